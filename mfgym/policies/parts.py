"""What is not pickled with a policy: its arrays, its random generators, and shared things."""

import copy
import io
import pickle
import random
import sys
import threading
import zlib
from abc import ABCMeta
from collections import deque
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from mfgym.control import Solution
from mfgym.control.kalman import Schedule
from mfgym.envs import Layout
from mfgym.policies.adapter import Setting
from mfgym.policies.generators import is_global_generator
from mfgym.policies.networks import is_torch
from mfgym.problem import Problem

LONGEST_CONTAINER = 10_000  # a longer one is taken for data
# Their objects talk to other threads and processes, or keep caches and no memory.
_SHARED_PACKAGES = {
    "threading",
    "queue",
    "multiprocessing",
    "concurrent",
    "asyncio",
    "stable_baselines3",
}
_CONSTANTS = (CodeType, Problem, Layout, Solution, Schedule, Setting)
_LOCKS = (type(threading.Lock()), type(threading.RLock()))


def is_shared(value: Any) -> bool:
    """Whether all copies are to use the original."""
    cls = type(value)
    if issubclass(cls, type):  # only a plain class means the same when it is copied
        jax = sys.modules.get("jax")
        is_pytree = jax is not None and jax.tree_util.is_tree_node(value)
        return cls not in (type, ABCMeta) or issubclass(value, tuple) or is_pytree
    if cls in (list, dict, set, deque):
        return len(value) > LONGEST_CONTAINER
    if cls is FunctionType:  # a compiled one under a decorator, which cannot be taken off
        return "_torchdynamo_orig_callable" in vars(value) and uncompiled(value) is value
    if issubclass(cls, ModuleType):  # a library's with properties, such as torch.backends.cudnn
        return cls is not ModuleType
    packages = {base.__module__.partition(".")[0] for base in cls.__mro__}
    return (
        issubclass(cls, _CONSTANTS)
        or bool(packages & _SHARED_PACKAGES)
        or ("jaxlib" in packages and callable(value))
        or is_torch(value, "fx", "GraphModule")
        or is_global_generator(value)
    )


def uncompiled(value: Any) -> Any:
    """What `torch.compile` was given, or else the value itself."""
    if type(value).__name__ == "OptimizedModule":
        return value._orig_mod
    # A decorator may have copied these two attributes to another function.
    if type(value) is FunctionType and vars(value).get("_torchdynamo_wrapper_id") == id(value):
        return vars(value).get("_torchdynamo_orig_callable", value)
    return value


def may_hold_memory(shared: Any) -> bool:
    """Whether a part that copies share could carry something from one call to the next."""
    is_code = isinstance(shared, type | ModuleType) or type(shared).__module__.startswith("jaxlib")
    return not (
        is_code
        or isinstance(shared, (*_CONSTANTS, *_LOCKS, io.IOBase))
        or is_torch(shared, "ScriptModule")
        or is_global_generator(shared)
    )


def is_array(value: Any) -> bool:
    """Of numbers, in NumPy, torch or JAX."""
    if type(value) is np.ndarray:
        return not value.dtype.hasobject
    if torch := sys.modules.get("torch"):
        if type(value) in (torch.Tensor, torch.nn.Parameter):
            is_unusual = value.is_quantized or value.is_meta or value.is_nested
            return value.layout == torch.strided and not is_unusual
    jax = sys.modules.get("jax")
    return jax is not None and isinstance(value, jax.Array) and not _is_jax_key(value)


def is_generator(value: Any) -> bool:
    """A random generator of the policy's own."""
    is_stateful = isinstance(value, np.random.Generator | np.random.RandomState | random.Random)
    if is_stateful or is_torch(value, "Generator"):
        return not (is_global_generator(value) or isinstance(value, random.SystemRandom))
    return _is_jax_key(value)


def clone(part: Any) -> Any:
    """Of an array or a generator."""
    torch: Any = sys.modules.get("torch")
    if is_torch(part, "Tensor"):
        values = part.detach().clone().requires_grad_(part.requires_grad)
        if isinstance(part, torch.nn.Parameter):
            values = torch.nn.Parameter(values, part.requires_grad)
        vars(values).update(vars(part))
        return values
    if is_torch(part, "Generator"):
        return torch.Generator(part.device).set_state(part.get_state())
    return part if _is_jax_key(part) else copy.deepcopy(part)


def checksum(array: Any) -> object:
    """It changes when the array is written to."""
    if is_torch(array, "Tensor"):
        values = array.detach().cpu().contiguous().view(-1).view(sys.modules["torch"].uint8)
        return array.shape, zlib.crc32(values.numpy())
    if not isinstance(array, np.ndarray) and array.is_deleted():  # given to a jitted function
        return None
    return array.shape, zlib.crc32(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)


def for_agent(generator: Any, agent: int) -> Any:
    """Agents draw from one generator in turn, but each from a JAX key of its own."""
    if not _is_jax_key(generator):
        return generator
    jax = sys.modules["jax"]
    fold_in = jax.random.fold_in
    if generator.dtype != np.uint32:  # a typed key may be an array of keys
        fold_in = jax.numpy.vectorize(fold_in, excluded={1})
    return fold_in(generator, agent)


def state_of(generator: Any) -> bytes:
    if is_torch(generator, "Generator"):
        return generator.get_state().numpy().tobytes()
    if _is_jax_key(generator):
        return sys.modules["jax"].random.key_data(generator).tobytes()
    return pickle.dumps(generator)


def _is_jax_key(value: Any) -> bool:
    jax = sys.modules.get("jax")
    if jax is None or not isinstance(value, jax.Array):
        return False
    is_typed = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
    return is_typed or (value.dtype == np.uint32 and value.shape == (2,))
