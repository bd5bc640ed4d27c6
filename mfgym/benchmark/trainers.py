"""A user's training function: how it is named, and how it reaches a worker.

A function goes by value, with its settings as they are in memory. A name is imported by each run,
from the files as they are on disk.
"""

import ast
import re
import sys
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from mfgym import by_value
from mfgym.benchmark.digests import MADE_WITH, plain_digest, whole_digest
from mfgym.errors import MfgymError, check_list
from mfgym.io import print_message
from mfgym.training.sources import being_imported, file_of, import_attribute, import_users_module

TrainerLike = str | Callable[..., Any]
Trainers = Sequence[TrainerLike] | Mapping[str, TrainerLike]
# Libraries that are slow to import, and that a process can still fork with.
SLOW_IMPORTS = ("jax", "optax", "flax", "torch", "stable_baselines3", "torchrl", "benchmarl")
_TEXT = re.compile(r"(?:(?P<label>.+?)=)?(?P<call>(?P<name>[\w.]+:[\w.]+)(?P<settings>\(.*\))?)")
_MAIN_GUARD = re.compile(rb"""__name__\s*==\s*["']__main__["']""")


@dataclass(frozen=True)
class UserTrainer:
    label: str
    name: str | None  # as module:attribute, if it is to be imported
    settings: dict[str, Any]  # the keywords of a name, or of a partial
    pickled: bytes | None = field(repr=False)
    digests: dict[str, str]  # of that pickle: see digests.py
    script: str | None = None  # the name by which the user's script may be imported

    def load(self) -> Callable[..., Any]:
        """Call this in a worker. A name that it cannot import, as on a cluster, goes by value."""
        if self.name and (self.pickled is None or file_of(self.name.partition(":")[0])):
            return _with_settings(import_attribute(self.name), self.settings)
        assert self.pickled is not None
        return by_value.loads(self.pickled, self._module_for)

    def libraries(self) -> tuple[str, ...]:
        """The slow ones that it seems to need."""
        code = self.pickled or b""
        return tuple(name for name in SLOW_IMPORTS if name in sys.modules and name.encode() in code)

    def _module_for(self, module: by_value.ModuleName) -> ModuleType:
        """The values are laid over the imported module, so that what it sets up still holds."""
        name = self.script if module.name == "__main__" else module.name
        if name is None:
            return module.empty_module()
        try:
            sys.modules[module.name] = import_users_module(name)
        except (Exception, SystemExit):  # the pickle holds all that the trainer refers to
            sys.modules[module.name] = module.empty_module()
        return sys.modules[module.name]


def trainers_of(given: Trainers, offered: Collection[str] = ()) -> list[UserTrainer]:
    """Refuse a wrong name or a function that cannot be sent, before any run begins.

    `offered` names the keywords that the caller will pass, if a trainer takes them.
    """
    pairs: list[tuple[Any, TrainerLike]]
    if isinstance(given, Mapping):
        pairs = list(given.items())
        for label in given:
            if not (isinstance(label, str) and label.strip()):
                raise MfgymError(f"trainers: expected a text as each label, got {label!r}.")
    else:
        pairs = [(None, each) for each in check_list("trainers", given)]
    found: dict[str, UserTrainer] = {}
    for label, each in pairs:
        if isinstance(each, str):
            trainer = _from_text(each, label, offered)
        else:
            trainer = _from_function(each, label, offered)
        other = found.setdefault(trainer.label, trainer)
        if (other.digests, other.settings) != (trainer.digests, trainer.settings):
            raise MfgymError(
                f"trainers: expected a label for each, got two called {trainer.label!r}. Pass a "
                'dict, as in {"slow": first, "fast": second}.'
            )
    return list(found.values())


def check_not_importing(what: str) -> None:
    """Each worker would import that module too, and start workers of its own."""
    if being_imported:
        raise MfgymError(
            f"{being_imported[-1]} starts {what} as it is imported. Put that call under `if "
            '__name__ == "__main__":`, or pass the trainer as a function and not by its name.'
        )


def _from_text(text: str, label: str | None, offered: Collection[str]) -> UserTrainer:
    """[label=]module:attribute[(key=value, ...)]"""
    parts = _TEXT.fullmatch(text)
    if parts is None:
        raise MfgymError(
            "trainer: expected module:attribute, with a label and settings if you like, as in "
            f'"slow=mine:train(lr=3e-4)", got {text!r}.'
        )
    name = parts["name"]
    label = label or parts["label"] or parts["call"]
    settings = _parsed_settings(parts["settings"] or "()")
    if name.startswith("__main__:"):  # which a worker does not import
        return _from_function(_with_settings(import_attribute(name), settings), label, offered)
    if _is_newer_than_its_import(name):
        return UserTrainer(label, name, settings, None, {})
    function = import_attribute(name)
    _check_callable(function, name, settings, offered)
    try:
        return UserTrainer(
            label, name, settings, *_pickle_and_digests(_with_settings(function, settings))
        )
    except Exception:  # it need not go by value
        return UserTrainer(label, name, settings, None, {})


def _from_function(
    function: Callable[..., Any], label: str | None, offered: Collection[str]
) -> UserTrainer:
    inner = function.func if isinstance(function, partial) else function
    keywords = function.keywords if isinstance(function, partial) else {}
    settings = {key: _shown(value) for key, value in keywords.items()}
    name = _name_of(inner)
    script = _importable_script()
    listed_settings = ", ".join(f"{key}={value!r}" for key, value in settings.items())
    if label is None:
        label = f"{name}({listed_settings})" if settings else name
    _check_callable(function, label, {}, offered)
    try:
        return UserTrainer(label, None, settings, *_pickle_and_digests(function), script)
    except Exception as error:  # an object may refuse to be pickled in any way
        module = getattr(function, "__module__", None)
        attribute = name.split(":")[-1]
        is_importable = getattr(sys.modules.get(module or ""), attribute, None) is function
        if not is_importable or (module == "__main__" and script is None):
            raise MfgymError(
                f"trainers: {label} cannot be sent to a worker ({error}). Make that object inside "
                "the trainer, or put the trainer in a file and pass its module:attribute."
            ) from error
        print_message(
            f"Warning: {label} cannot be sent by value ({error}), so each run imports it. What you "
            "have set since its file was imported, as under a main guard, does not reach the runs."
        )
        return UserTrainer(label, name, {}, None, {})


def _with_settings(function: Callable[..., Any], settings: dict[str, Any]) -> Callable[..., Any]:
    return partial(function, **settings) if settings else function


def _pickle_and_digests(function: Callable[..., Any]) -> tuple[bytes, dict[str, str]]:
    return by_value.Pickler().dumps(function), {
        "value_sha256": whole_digest(function),
        "plain_sha256": plain_digest(function),
        "digested_with": MADE_WITH,
    }


def _check_callable(
    function: Any, label: str, settings: dict[str, Any], offered: Collection[str]
) -> None:
    if not callable(function):
        raise MfgymError(
            f"trainers: expected {label!r} to be a function, got {type(function).__name__}."
        )
    try:
        signature = by_value.signature(function, follow_wrapped=False)
        taken = dict.fromkeys(signature.parameters.keys() & offered)
        signature.bind("task", "seed", **taken | settings)
    except TypeError as error:
        raise MfgymError(
            f"trainers: expected {label!r} to take a task, a seed and its settings, but: {error}. "
            "If you have just edited its file, reload the module."
        ) from None
    except ValueError:  # some built-in functions have no signature
        pass


def _parsed_settings(text: str) -> dict[str, Any]:
    try:
        call = ast.parse(f"f{text}", mode="eval").body
        if not isinstance(call, ast.Call) or call.args or not all(k.arg for k in call.keywords):
            raise ValueError(text)
        return {str(each.arg): ast.literal_eval(each.value) for each in call.keywords}
    except (SyntaxError, ValueError):
        raise MfgymError(
            "trainer: expected settings as Python keywords with plain values, such as "
            f"(lr=3e-4, sizes=[64, 64], activation='tanh'), got {text}."
        ) from None


def _shown(value: Any) -> Any:
    """A setting as a label or a stored run can show it."""
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list | tuple):
        return [_shown(each) for each in value]
    return getattr(value, "__name__", type(value).__name__)


def _name_of(function: Any) -> str:
    """Every script is "__main__", so it goes by its file's name. A notebook has none."""
    named = function if hasattr(function, "__name__") else type(function)
    module = _script_name() if named.__module__ == "__main__" else named.__module__
    return f"{module}:{named.__name__}" if module else named.__name__


def _script_name() -> str | None:
    script = sys.modules["__main__"]
    file = getattr(script, "__file__", None)
    return getattr(script.__spec__, "name", Path(file).stem) if file else None


def _importable_script() -> str | None:
    """Without a main guard, importing the script would run all of it again."""
    name = _script_name()
    file = file_of(name) if name else None
    if file is None or file.resolve() != Path(str(sys.modules["__main__"].__file__)).resolve():
        return None
    return name if _MAIN_GUARD.search(file.read_bytes()) else None


def _is_newer_than_its_import(name: str) -> bool:
    """Whether the file has gained this attribute since the module was imported here."""
    module, _, attribute = name.partition(":")
    first = attribute.split(".")[0]
    file = file_of(module)
    if module not in sys.modules or hasattr(sys.modules[module], first) or file is None:
        return False
    return re.search(rf"\b{first}\b".encode(), file.read_bytes()) is not None
