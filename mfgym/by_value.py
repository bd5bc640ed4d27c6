"""Pickle the user's code together with its values, and a library's by name.

cloudpickle does the work. This module tells it which modules are the user's. The receiver says
where each of those lives: in a new, empty module for a copy, or in the imported one in a worker.
"""

import inspect
import io
import os
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, lru_cache
from importlib.metadata import distributions
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

import cloudpickle

# As the import system spells them, which may differ from sysconfig's paths by a symlink.
_LIBRARY_FOLDERS = tuple(f"{Path(file).parent}{os.sep}" for file in (inspect.__file__, __file__))
_TRACKING_ID = -2  # its place among the arguments from which cloudpickle makes a class
CACHED_FUNCTION = type(cache(len))


def users_modules() -> dict[str, ModuleType]:
    """The script or notebook, and each imported Python file that is no installed library's."""
    return _users_modules(tuple(map(id, list(sys.modules.values()))))


@lru_cache(maxsize=1)
def _users_modules(imported: tuple[int, ...]) -> dict[str, ModuleType]:
    return {
        name: module
        for name, module in list(sys.modules.items())
        if type(module) is ModuleType
        and vars(module).get("__name__") == name
        and (name == "__main__" or _is_users_file(name, vars(module).get("__file__")))
    }


def _is_users_file(name: str, file: str | None) -> bool:
    if file is None or not file.endswith(".py") or file.startswith(_LIBRARY_FOLDERS):
        return False
    if "site-packages" in file or "dist-packages" in file:
        return False
    folders = Path(file).parts[: -name.count(".") - 1 - file.endswith("__init__.py")]
    return name.partition(".")[0] not in _installed_in(Path(*folders))


@cache
def _installed_in(folder: Path) -> set[str]:
    """The packages and modules that an installer has put there, as `pip install --target` does."""
    records = [each.read_text("RECORD") or "" for each in distributions(path=[str(folder)])]
    paths = [line.partition(",")[0] for record in records for line in record.splitlines()]
    return {path.partition("/")[0].removesuffix(".py") for path in paths}


def signature(function: Callable[..., Any], **options: Any) -> inspect.Signature:
    """Python 3.14 evaluates annotations when they are read, and a name in one may not exist."""
    if sys.version_info >= (3, 14):
        from annotationlib import Format

        options["annotation_format"] = Format.FORWARDREF
    return inspect.signature(function, **options)


class ModuleName(NamedTuple):
    """Stands in a pickle for one of the user's modules."""

    name: str
    package: str | None

    def empty_module(self) -> ModuleType:
        module = ModuleType(self.name)
        module.__package__ = self.package
        return module


class NamespaceOf:
    """Unpickles as a module's dict, so that its functions and its attributes stay one namespace."""

    def __init__(self, module: ModuleName) -> None:
        self._module = module

    def __reduce__(self) -> tuple[Any, ...]:
        return vars, (self._module,)


class Pickler(cloudpickle.Pickler):
    def __init__(self) -> None:
        self._file = io.BytesIO()
        super().__init__(self._file)
        self.modules = users_modules()
        for module in self.modules.values():
            self.globals_ref[id(vars(module))] = NamespaceOf(_name_of(module))

    def dumps(self, value: Any) -> bytes:
        with _registered(self.modules):
            self.dump(value)
        return self._file.getvalue()

    def persistent_id(self, value: Any) -> Any:
        return list(value) if type(value) is ModuleName else None

    def reducer_override(self, value: Any) -> Any:
        if type(value) is ModuleType and self.modules.get(value.__name__) is value:
            contents = {name: item for name, item in vars(value).items() if name[:2] != "__"}
            return unchanged, (_name_of(value),), contents
        if type(value) is CACHED_FUNCTION and value.__module__ in self.modules:
            return _cached, (value.__wrapped__, value.cache_parameters())
        try:
            reduced = super().reducer_override(value)
        except NameError:  # cloudpickle has read annotations: see `signature`
            reduced = super().reducer_override(_with_quoted_annotations(value))
        if not is_class_by_value(value, reduced):
            return reduced
        # With its tracking id, loading a class in this process would rewrite the original.
        make, arguments, *state = reduced
        arguments = list(arguments)
        arguments[_TRACKING_ID] = None
        home = self.modules.get(value.__module__)
        is_at_home = home is not None and vars(home).get(value.__name__) is value
        module = _name_of(home) if home and is_at_home else None
        return _class, (module, value.__name__, make, arguments), *state


def loads(
    data: bytes, module_for: Callable[[ModuleName], ModuleType], others: Callable[[Any], Any] = str
) -> Any:
    """`others` gives what any other persistent id stands for."""
    module_once = cache(module_for)

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, key: Any) -> Any:
            return module_once(ModuleName(*key)) if isinstance(key, list) else others(key)

    return Unpickler(io.BytesIO(data)).load()


def copy(value: Any) -> Any:
    return loads(Pickler().dumps(value), ModuleName.empty_module)


def is_class_by_value(value: Any, reduced: Any) -> bool:
    """Whether cloudpickle's reduction of it rebuilds a class, with its members as the state."""
    return isinstance(value, type) and isinstance(reduced, tuple) and len(reduced) > 2


def unchanged(value: Any) -> Any:
    return value


def _class(module: ModuleType | None, name: str, make: Any, arguments: list[Any]) -> type:
    """An imported class is kept, since its decorators may have registered it, as JAX's do."""
    imported = getattr(module, name, None)
    return imported if isinstance(imported, type) else make(*arguments)


def _with_quoted_annotations(function: FunctionType) -> FunctionType:
    from annotationlib import Format, get_annotations

    namespace, cells = function.__globals__, function.__closure__
    twin = FunctionType(function.__code__, namespace, None, function.__defaults__, cells)
    for name in ("__name__", "__qualname__", "__module__", "__doc__", "__kwdefaults__", "__dict__"):
        setattr(twin, name, getattr(function, name))
    twin.__annotations__ = get_annotations(function, format=Format.STRING)
    return twin


def _cached(function: Any, parameters: dict[str, Any]) -> Any:
    return lru_cache(**parameters)(function)


def _name_of(module: ModuleType) -> ModuleName:
    return ModuleName(module.__name__, module.__package__)


@contextmanager
def _registered(modules: dict[str, ModuleType]) -> Iterator[None]:
    new = modules.keys() - cloudpickle.list_registry_pickle_by_value()
    for name in new:
        cloudpickle.register_pickle_by_value(modules[name])
    try:
        yield
    finally:
        for name in new:
            cloudpickle.unregister_pickle_by_value(modules[name])
