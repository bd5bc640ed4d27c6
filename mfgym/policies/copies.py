"""Copies of a policy, made by value, so that each agent has its own memory.

The copies share one clone of each large array, so they never write to the user's. An array that
they are seen to write to is memory, and from then on each copy gets its own.
"""

import copy
import io
import math
import sys
from collections.abc import Iterable, Iterator
from types import FunctionType, ModuleType
from typing import Any

import gymnasium

from mfgym import by_value
from mfgym.errors import MfgymError
from mfgym.policies import parts
from mfgym.policies.networks import is_torch

SMALL_ARRAY = 256  # numbers; each copy has its own from the start
WRITE_A_POLICY = """Write it as an mfgym.Policy, whose agents need no copies:

    class Mine(mfgym.Policy):
        def predict(self, observation, state=None, episode_start=None, deterministic=True):
            # A row of `observation` for each agent. `state` is their memory, and None at first.
            action, state = ...
            return action, state"""
_PLAIN = {type(None), bool, int, float, str, bytes, tuple}
# With any of these in a class of the user's, pickle may lose an object's state or fail to build it.
_PICKLING_HOOKS = {
    *("__getstate__", "__setstate__", "__reduce__", "__reduce_ex__", "__new__", "__getattr__"),
}


class CannotCopy(MfgymError):
    def __init__(self, reason: str) -> None:
        super().__init__(f"policy: it cannot be copied, since {reason}. {WRITE_A_POLICY}")
        self.reason = reason

    def __reduce__(self) -> tuple[Any, ...]:
        return CannotCopy, (self.reason,)


class Snapshot:
    """A policy as it is now: its attributes, its closures, and the globals that its code names.

    Copies share the parts that cannot be copied, such as locks and open files.
    """

    def __init__(self, policy: Any) -> None:
        pickler = _PolicyPickler()
        self._data, self._failure = b"", None
        try:
            self._data = pickler.dumps(policy)
        except Exception as error:  # raised when a copy is asked for, as none may be needed
            self._failure = error
        self._parts = pickler.parts
        self._arrays = {i: part for i, part in enumerate(self._parts) if parts.is_array(part)}
        self._generators = {
            i: part for i, part in enumerate(self._parts) if parts.is_generator(part)
        }
        copied = self._arrays.keys() | self._generators.keys()
        self._shared = [part for i, part in enumerate(self._parts) if i not in copied]
        self._constants = pickler.constants
        self.copied_modules = pickler.modules_copied
        self._memory = {
            i for i, each in self._arrays.items() if math.prod(each.shape) <= SMALL_ARRAY
        }
        self._weights: dict[int, tuple[Any, object]] = {}  # the copies' clone, and its checksum

    @property
    def modules(self) -> list[Any]:
        """The torch modules that it holds, each before its own parts."""
        # A shared part is not searched, but an SB3 model holds its network as an attribute.
        held = [each for part in self._shared for each in (part, *_attributes(part))]
        return self.copied_modules + [each for each in held if is_torch(each, "nn", "Module")]

    @property
    def torch_parameters(self) -> list[Any]:
        return [each for each in self._arrays.values() if is_torch(each, "nn", "Parameter")]

    @property
    def shared_state(self) -> list[Any]:
        """The parts that all copies share, and that could carry something from call to call."""
        unnamed = [part for part in self._shared if id(part) not in self._constants]
        return list(filter(parts.may_hold_memory, unnamed))

    @property
    def has_generators(self) -> bool:
        return bool(self._generators)

    @property
    def holds_iterator(self) -> bool:
        return any(isinstance(p, Iterator) and not isinstance(p, io.IOBase) for p in self._shared)

    def fingerprint(self) -> object:
        """It changes with anything but a random generator's state, while this snapshot lives."""
        self._require_whole()
        return self._data, list(self.checksums().values()), [id(part) for part in self._shared]

    def checksums(self) -> dict[int, object]:
        """Of its arrays as they are now, by their ids."""
        return {id(each): parts.checksum(each) for each in self._arrays.values()}

    def generator_states(self) -> list[bytes]:
        return [parts.state_of(generator) for generator in self._generators.values()]

    def copy(self) -> Any:
        """It draws the random numbers that the original would."""
        return self._load(self._for_all_copies())

    def copies(self, agents: Iterable[int]) -> list[Any]:
        """One for each agent."""
        common = self._for_all_copies()
        return [
            self._load(common | {i: parts.for_agent(common[i], agent) for i in self._generators})
            for agent in agents
        ]

    def find_writes(self) -> bool:
        """Whether copies have written to an array that they share. Later ones will not share it."""
        written = [i for i, (array, was) in self._weights.items() if parts.checksum(array) != was]
        for i in written:
            del self._weights[i]
        self._memory.update(written)
        return bool(written)

    def _for_all_copies(self) -> dict[int, Any]:
        self._require_whole()
        self.find_writes()
        for i in self._arrays.keys() - self._memory - self._weights.keys():
            array = parts.clone(self._arrays[i])
            self._weights[i] = array, parts.checksum(array)
        generators = {i: parts.clone(each) for i, each in self._generators.items()}
        weights = {i: array for i, (array, _) in self._weights.items()}
        return dict(enumerate(self._parts)) | weights | generators

    def _load(self, common: dict[int, Any]) -> Any:
        own = common | {i: parts.clone(self._arrays[i]) for i in self._memory}
        try:
            return by_value.loads(self._data, by_value.ModuleName.empty_module, own.__getitem__)
        except Exception as error:
            raise CannotCopy(f"building it anew raised {error!r}") from error

    def _require_whole(self) -> None:
        if self._failure is not None:
            raise CannotCopy(f"pickling it raised {self._failure!r}") from self._failure


class _Shared:
    def __init__(self, part: Any) -> None:
        self.part = part


class _PolicyPickler(by_value.Pickler):
    """It leaves out arrays, random generators and shared things, and lists them in `parts`."""

    def __init__(self) -> None:
        super().__init__()
        self.parts: list[Any] = []
        self.modules_copied: list[Any] = []
        self.constants: set[int] = set()  # the parts that pickle knows by name, such as np.tanh
        self._places: dict[int, int] = {}

    def persistent_id(self, value: Any) -> Any:
        if type(value) in _PLAIN:
            return None
        if type(value) is _Shared:
            value = value.part
        elif not (parts.is_array(value) or parts.is_generator(value) or parts.is_shared(value)):
            return super().persistent_id(value)
        if id(value) not in self._places:
            self._places[id(value)] = len(self.parts)
            self.parts.append(value)
        return self._places[id(value)]

    def reducer_override(self, value: Any) -> Any:
        if (plain := parts.uncompiled(value)) is not value:
            return by_value.unchanged, (plain,)
        if isinstance(value, type | FunctionType | ModuleType | by_value.CACHED_FUNCTION):
            reduced = super().reducer_override(value)
            if by_value.is_class_by_value(value, reduced):
                members, _ = reduced[2]
                members.pop("__del__", None)  # a copy must not close what the original holds
            return reduced
        if self._owns_a_resource(type(value)):
            return by_value.unchanged, (_Shared(value),)
        if is_torch(value, "nn", "Module"):
            self.modules_copied.append(value)
        if is_torch(value, "jit", "ScriptModule"):
            return _script_module, (_Shared(value._c), _script_attributes(value))
        if isinstance(value, gymnasium.Space) and value.np_random:  # which seeds it, if nothing has
            return NotImplemented
        if self._has_own_pickling(value):
            return _by_attributes(value)
        try:
            reducer = self.dispatch_table.get(type(value))
            reduced = reducer(value) if reducer else value.__reduce_ex__(self.proto)
        except Exception:  # It is listed as shared, and the trial refuses it if it holds memory.
            reduced = _by_attributes(value) if is_torch(value, "nn", "Module") else None
        if isinstance(reduced, str):
            self.constants.add(id(value))
        return reduced if isinstance(reduced, tuple) else (by_value.unchanged, (_Shared(value),))

    def _owns_a_resource(self, cls: type) -> bool:
        """As files and pipes do, which close when they are collected."""
        closers = [base for base in cls.__mro__ if "__del__" in vars(base)]
        is_copied = all(
            base.__module__ in self.modules and not parts.is_shared(base) for base in closers
        )
        return not is_copied and cls is not io.BytesIO

    def _has_own_pickling(self, value: Any) -> bool:
        """And all of its state is in its attributes."""
        *classes, _ = type(value).__mro__
        users_classes = [cls for cls in classes if cls.__module__ in self.modules]
        return any(_PICKLING_HOOKS & vars(cls).keys() for cls in users_classes) and all(
            isinstance(vars(cls).get("__new__"), staticmethod | None)
            and not vars(cls).get("__slots__")
            for cls in classes
        )


def _attributes(part: Any) -> list[Any]:
    return [] if isinstance(part, type) else list(getattr(part, "__dict__", {}).values())


def _by_attributes(value: Any) -> tuple[Any, ...]:
    attributes = getattr(value, "__dict__", {})
    return object.__new__, (type(value),), attributes, None, None, _set_attributes


def _set_attributes(value: Any, attributes: dict[str, Any]) -> None:
    for name, attribute in attributes.items():
        vars(value)[name] = attribute


def _script_attributes(module: Any) -> dict[str, Any]:
    """Its weights, its buffers, its other values, and its submodules."""
    described = sys.modules["torch"]._C.ConcreteModuleType.from_jit_type(module._c._type())
    values = {name: module._c.getattr(name) for name in described.get_attributes()}
    return values | dict(module._modules.items())


def _script_module(compiled: Any, attributes: dict[str, Any]) -> Any:
    """A TorchScript module with the same compiled code."""
    module = sys.modules["torch"].jit._recursive.wrap_cpp_module(copy.copy(compiled))
    for name, value in attributes.items():
        setattr(module, name, value)
    return module
