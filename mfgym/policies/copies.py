"""Copies of a policy, made by value, so that the user's own object stays as it is.

The global random generators of Python, NumPy and torch are kept and seeded here too.
"""

import copy
import io
import math
import pickle
import random
import sys
from abc import ABCMeta
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from types import CodeType, FunctionType, ModuleType
from typing import Any

import gymnasium
import numpy as np

from mfgym import by_value
from mfgym.control import Solution
from mfgym.control.kalman import Schedule
from mfgym.envs import Layout
from mfgym.policies.adapter import Setting
from mfgym.problem import Problem

# Anything larger is taken for data, which copies share.
LONGEST_CONTAINER = 10_000
LARGEST_ARRAY = 2**22
# Their objects talk to other threads and processes, or keep caches and no memory.
_SHARED_PACKAGES = {
    "threading",
    "queue",
    "multiprocessing",
    "concurrent",
    "asyncio",
    "stable_baselines3",
}
_PLAIN = {type(None), bool, int, float, str, bytes, tuple}


class Snapshot:
    """A policy as it is now: its attributes, its closures, and the globals that its code names.

    Copies share the parts that cannot be copied, such as locks and open files.
    """

    def __init__(self, policy: Any) -> None:
        self._policy = policy
        pickler = _PolicyPickler()
        try:
            self._data = pickler.dumps(policy)
        except Exception:  # Then it cannot be copied, and stands for its own copies.
            self._data = b""
        self._parts = pickler.parts
        self.torch_parameters = pickler.torch_parameters
        self.generators = [part for part in self._parts if _is_generator(part)]
        self.holds_iterator = any(map(_is_iterator, self._parts))

    def differs_from(self, policy: Any) -> bool:
        """Whether anything has changed, other than the state of a random generator."""
        now = Snapshot(policy)
        return now._data != self._data or now._shared_ids() != self._shared_ids()

    def copy(self) -> Any:
        """It draws the random numbers that the original would."""
        return self._load(self._with_new_generators())

    def copies(self, agents: Iterable[int]) -> list[Any]:
        """One for each agent. They draw from one generator, and each from a JAX key of its own."""
        parts = self._with_new_generators()
        return [self._load([_for_agent(part, agent) for part in parts]) for agent in agents]

    def generator_states(self) -> list[bytes]:
        return [_state_of(generator) for generator in self.generators]

    def _shared_ids(self) -> list[int]:
        return [id(part) for part in self._parts if not _is_generator(part)]

    def _with_new_generators(self) -> list[Any]:
        return [_clone(part) if _is_generator(part) else part for part in self._parts]

    def _load(self, parts: list[Any]) -> Any:
        try:
            return by_value.loads(self._data, by_value.ModuleName.empty_module, parts.__getitem__)
        except Exception:
            return self._policy


class _Shared:
    def __init__(self, part: Any) -> None:
        self.part = part


class _PolicyPickler(by_value.Pickler):
    """It leaves out random generators and shared parts, and lists them in `parts`."""

    def __init__(self) -> None:
        super().__init__()
        self.parts: list[Any] = []
        self.torch_parameters: list[Any] = []
        self._places: dict[int, int] = {}

    def persistent_id(self, value: Any) -> Any:
        if type(value) in _PLAIN:
            return None
        if type(value) is _Shared:
            value = value.part
        elif not (_is_generator(value) or _is_shared(value)):
            return super().persistent_id(value)
        if id(value) not in self._places:
            self._places[id(value)] = len(self.parts)
            self.parts.append(value)
        return self._places[id(value)]

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, type | FunctionType | ModuleType | by_value.CACHED_FUNCTION):
            reduced = super().reducer_override(value)
            if by_value.is_class_by_value(value, reduced):
                members, _ = reduced[2]
                members.pop("__del__", None)  # a copy must not close what the original holds
            return reduced
        if self._owns_a_resource(type(value)):
            return by_value.unchanged, (_Shared(value),)
        if is_torch(value, "nn", "Parameter"):
            self.torch_parameters.append(value)
        if is_torch(value, "jit", "ScriptModule"):
            return sys.modules["torch"].jit.load, (io.BytesIO(value.save_to_buffer()),)
        if isinstance(value, gymnasium.Space) and value.np_random:  # which seeds it, if nothing has
            return NotImplemented
        if self._has_own_pickling(value):  # which may leave out what a copy needs
            return _by_attributes(value)
        try:
            reducer = self.dispatch_table.get(type(value))
            reduced = reducer(value) if reducer else value.__reduce_ex__(self.proto)
        except Exception:  # an object may refuse in any way
            reduced = _by_attributes(value) if is_torch(value, "nn", "Module") else None
        return reduced if isinstance(reduced, tuple) else (by_value.unchanged, (_Shared(value),))

    def _owns_a_resource(self, cls: type) -> bool:
        """As files and pipes do, which close when they are collected."""
        closers = [base for base in cls.__mro__ if "__del__" in vars(base)]
        is_copied = all(
            base.__module__ in self.modules and not _is_shared(base) for base in closers
        )
        return not is_copied and cls is not io.BytesIO

    def _has_own_pickling(self, value: Any) -> bool:
        hooks = {"__getstate__", "__reduce__", "__reduce_ex__"}
        users_classes = [cls for cls in type(value).__mro__ if cls.__module__ in self.modules]
        is_plain = type(value).__new__ is object.__new__ and hasattr(value, "__dict__")
        return is_plain and any(hooks & vars(cls).keys() for cls in users_classes)


def _by_attributes(value: Any) -> tuple[Any, ...]:
    return object.__new__, (type(value),), vars(value), None, None, _set_attributes


def _set_attributes(value: Any, attributes: dict[str, Any]) -> None:
    vars(value).update(attributes)


def _is_shared(value: Any) -> bool:
    cls = type(value)
    if issubclass(cls, type):  # only a plain class means the same when it is copied
        jax = sys.modules.get("jax")
        is_pytree = jax is not None and jax.tree_util.is_tree_node(value)
        return cls not in (type, ABCMeta) or issubclass(value, tuple) or is_pytree
    if cls in (list, dict, set, deque):
        return len(value) > LONGEST_CONTAINER
    if cls.__name__ in ("ndarray", "Tensor", "Parameter") and hasattr(value, "shape"):
        return math.prod(value.shape) > LARGEST_ARRAY
    if cls is FunctionType:  # a copy would be compiled anew
        return hasattr(value, "_torchdynamo_orig_callable")
    packages = {base.__module__.partition(".")[0] for base in cls.__mro__}
    return (
        issubclass(cls, CodeType | Problem | Layout | Solution | Schedule | Setting | Snapshot)
        or bool(packages & _SHARED_PACKAGES)
        or ("jaxlib" in packages and callable(value))
        or _is_global_generator(value)
    )


def _is_iterator(part: Any) -> bool:
    return isinstance(part, Iterator) and not isinstance(part, io.IOBase)


def _is_generator(value: Any) -> bool:
    is_stateful = isinstance(value, np.random.Generator | np.random.RandomState | random.Random)
    if is_stateful or is_torch(value, "Generator"):
        return not (_is_global_generator(value) or isinstance(value, random.SystemRandom))
    return _is_jax_key(value)


def _is_global_generator(value: Any) -> bool:
    torch = sys.modules.get("torch")
    if torch is not None and value is torch.default_generator:
        return True
    return any(
        value is getattr(draw, "__self__", None) for draw in (random.gauss, np.random.normal)
    )


def _is_jax_key(value: Any) -> bool:
    jax = sys.modules.get("jax")
    if jax is None or not isinstance(value, jax.Array):
        return False
    is_typed = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
    return is_typed or (value.dtype == np.uint32 and value.shape == (2,))


def _clone(generator: Any) -> Any:
    if is_torch(generator, "Generator"):
        return sys.modules["torch"].Generator(generator.device).set_state(generator.get_state())
    return generator if _is_jax_key(generator) else copy.deepcopy(generator)


def _for_agent(part: Any, agent: int) -> Any:
    if not _is_jax_key(part):
        return part
    jax = sys.modules["jax"]
    fold_in = jax.random.fold_in
    if part.dtype != np.uint32:  # a typed key may be an array of keys
        fold_in = jax.numpy.vectorize(fold_in, excluded={1})
    return fold_in(part, agent)


def _state_of(generator: Any) -> bytes:
    if is_torch(generator, "Generator"):
        return generator.get_state().numpy().tobytes()
    if _is_jax_key(generator):
        return sys.modules["jax"].random.key_data(generator).tobytes()
    return pickle.dumps(generator)


def is_torch(value: Any, *path: str) -> bool:
    """Whether it is an instance of torch's class at this path, without importing torch."""
    found = sys.modules.get("torch")
    for name in path if found else ():
        found = getattr(found, name)
    return isinstance(found, type) and isinstance(value, found)


def seed_generators(seed: int) -> None:
    """Seed the global generators. Torch is left out unless the user has imported it."""
    random.seed(seed)
    np.random.seed(seed)
    if torch := sys.modules.get("torch"):
        torch.default_generator.manual_seed(seed)
        if torch.cuda.is_initialized():
            torch.cuda.manual_seed_all(seed)


def generator_states() -> bytes:
    """Equal for equal states of the global generators."""
    torch = sys.modules.get("torch")
    ours = pickle.dumps((random.getstate(), np.random.get_state()))
    return ours + (torch.get_rng_state().numpy().tobytes() if torch else b"")


@contextmanager
def keeping_generators() -> Iterator[None]:
    """Put the generators back afterwards, whatever has drawn from them or seeded them."""
    with ExitStack() as undo:
        undo.callback(random.setstate, random.getstate())
        undo.callback(np.random.set_state, np.random.get_state())
        if torch := sys.modules.get("torch"):
            gpus = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else ()
            undo.enter_context(torch.random.fork_rng(devices=list(gpus)))
        yield


@contextmanager
def seeded_generators(seed: int) -> Iterator[None]:
    """Seed the generators for a while. They are not those of a training run with this seed."""
    with keeping_generators():
        seed_generators(int(np.random.SeedSequence([seed, 0x5EED]).generate_state(1)[0]))
        yield
