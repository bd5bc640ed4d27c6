"""A record of what a policy could remember, so that trying it out can be undone."""

import copy
import io
import os
import pickle
import random
import sys
import sysconfig
from argparse import Namespace
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from queue import Queue
from types import FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple

import gymnasium
import numpy as np

from mfgym.control import Solution
from mfgym.control.schedule import Schedule
from mfgym.envs import Layout
from mfgym.problem import Problem

MOST_OBJECTS = 200_000
LONGEST_CONTAINER = 2000
LARGEST_ARRAY = 2**22  # numbers; a larger array is taken for constant weights or data
_ATOMS = (type(None), int, float, complex, str, bytes, range, slice, np.generic, np.dtype)
_CONSTANTS = (Problem, Layout, Solution, Schedule)
_RECORDS = (SimpleNamespace, Namespace, Queue)
_LIBRARY_FOLDERS = (
    sysconfig.get_path("stdlib"),
    f"{Path(__file__).parents[1]}{os.sep}",
)


class _Place(NamedTuple):
    """Somewhere that can change, and what it held."""

    read: Callable[[], Any]
    write: Callable[[Any], object]
    held: Any

    def changed(self) -> bool:
        now = self.read()
        if isinstance(now, list):
            return list(map(id, now)) != list(map(id, self.held))
        if isinstance(now, np.ndarray):
            return now.tobytes() != self.held.tobytes()
        return not now.equal(self.held)


class _Generator(NamedTuple):
    read: Callable[[], Any]
    write: Callable[[Any], object]
    draw: Callable[[], object]


class Memory:
    """All that can be reached from a policy, as it is now.

    That is its attributes, containers, arrays, tensors and random generators, and for the user's
    own code also closures, the globals that it names and class attributes.
    """

    def __init__(self, policy: Any) -> None:
        self.holds_iterator = False  # which can be neither saved nor copied
        self._places: list[_Place] = []
        self._weights: list[_Place] = []
        self._generators: list[tuple[_Generator, Any]] = []
        self._shared: dict[int, Any] = {}  # what copies of the policy have in common
        seen: dict[int, Any] = {}
        queue = deque([policy])
        while queue and len(seen) < MOST_OBJECTS:
            item = queue.popleft()
            if not isinstance(item, _ATOMS) and id(item) not in seen:
                seen[id(item)] = item
                with suppress(Exception):  # such as a lazy tensor, which cannot be read
                    queue.extend(self._visit(item))

    def changed(self) -> bool:
        """Whether anything but a random generator differs from the record."""
        return any(place.changed() for place in self._places)

    def restore(self) -> None:
        """Make everything as it was."""
        for place in self._places:
            if place.changed():
                place.write(place.held)
        self.rewind_generators()

    def changed_weights(self) -> bool:
        """Whether a torch parameter differs from the record."""
        return any(place.changed() for place in self._weights)

    def rewind_generators(self, skip: int = 0) -> None:
        """Put the policy's own generators back, and then `skip` numbers further."""
        for generator, state in self._generators:
            generator.write(state)
            for _ in range(skip):
                generator.draw()

    def generator_states(self) -> tuple[bytes, ...]:
        """Equal for equal states of the policy's own generators."""
        states = (generator.read() for generator, _ in self._generators)
        return tuple(pickle.dumps(s.tolist() if hasattr(s, "tolist") else s) for s in states)

    def copy(self, policy: Any) -> Any:
        """A deep copy that shares the generators: copied ones would draw the same noise."""
        return copy.deepcopy(policy, dict(self._shared))

    def _visit(self, item: Any) -> Iterable[Any]:
        """Record the item, and return what it refers to."""
        if (generator := _generator(item)) is not None:
            self._shared[id(item)] = item
            self._generators.append((generator, generator.read()))
            return ()
        if isinstance(item, np.ndarray) or _is_dense_tensor(item):
            return self._visit_array(item)
        if isinstance(item, FunctionType):
            return self._visit_function(item)
        if isinstance(item, MethodType):
            return item.__self__, item.__func__
        if isinstance(item, staticmethod | classmethod):
            return (item.__func__,)
        if isinstance(item, partial):
            return item.func, item.args, item.keywords
        if isinstance(item, type):
            return self._visit_class(item)
        if isinstance(item, dict | list | set | deque | tuple | frozenset):
            # A long log or buffer is watched as a whole, and not entry by entry.
            entries = self._visit_container(item)
            return [
                *(entries if len(item) <= LONGEST_CONTAINER else ()),
                getattr(item, "__dict__", None),
            ]
        if _is_left_alone(item):
            self._shared[id(item)] = item
            self.holds_iterator |= isinstance(item, Iterator) and not isinstance(item, io.IOBase)
            return ()
        members = {n: v for c in reversed(type(item).__mro__) for n, v in vars(c).items()}
        slots = [name for name, member in members.items() if _is_slot(member)]
        values = [value for name in slots for value in self._watch_attribute(item, name)]
        return type(item), getattr(item, "__dict__", None), *values

    def _watch(self, read: Callable[[], Any], write: Callable[[Any], object]) -> Any:
        self._places.append(_Place(read, write, read()))
        return self._places[-1].held

    def _watch_attribute(self, owner: Any, name: str) -> list[Any]:
        def read() -> list[Any]:
            try:
                return [vars(owner)[name] if isinstance(owner, type) else getattr(owner, name)]
            except (AttributeError, KeyError, ValueError):  # ValueError: an empty closure cell
                return []

        return self._watch(read, lambda v: setattr(owner, name, *v) if v else delattr(owner, name))

    def _visit_container(self, item: Any) -> Iterable[Any]:
        if isinstance(item, tuple | frozenset):
            return item

        def refill(held: list[Any]) -> None:
            item.clear()
            if isinstance(item, dict):
                for key, value in zip(held[::2], held[1::2], strict=True):
                    item[key] = value
            else:
                (item.update if isinstance(item, set) else item.extend)(held)

        if isinstance(item, dict):
            return self._watch(lambda: [each for pair in item.items() for each in pair], refill)
        return self._watch(lambda: list(item), refill)

    def _visit_array(self, item: Any) -> Iterable[Any]:
        if np.prod(item.shape) > LARGEST_ARRAY:
            self._shared[id(item)] = item
        elif not isinstance(item, np.ndarray):
            # Through .data, which autograd does not see: a pending backward pass stays valid.
            self._watch(lambda: item.data.clone(), lambda held: item.data.copy_(held))
            if isinstance(item, sys.modules["torch"].nn.Parameter):
                self._weights.append(self._places[-1])
        elif item.dtype.hasobject:
            return item.flat
        elif item.flags.writeable:
            self._watch(item.copy, partial(np.copyto, item))
        return ()

    def _visit_function(self, function: FunctionType) -> Iterator[Any]:
        yield from (function.__defaults__, function.__kwdefaults__, vars(function))
        for cell in function.__closure__ or ():
            yield from self._watch_attribute(cell, "cell_contents")
        if _is_library(function.__code__.co_filename):
            return
        names, spaces = set(_names_in(function.__code__)), [function.__globals__]
        for name in names & function.__globals__.keys():
            value = function.__globals__[name]
            if isinstance(value, ModuleType) and not _is_library(getattr(value, "__file__", None)):
                spaces.append(vars(value))
        for space in spaces:
            for name in names:
                yield from self._watch(
                    partial(_read_global, space, name), partial(_write_global, space, name)
                )

    def _visit_class(self, cls: type) -> Iterator[Any]:
        if cls.__module__ == "builtins" or _is_library(_file_of(cls)):
            return
        yield from cls.__bases__
        for name in list(vars(cls)):
            if not name.startswith("__") or isinstance(vars(cls)[name], FunctionType):
                yield from self._watch_attribute(cls, name)


def _generator(item: Any) -> _Generator | None:
    if isinstance(item, gymnasium.Space):
        item = item.np_random
    if isinstance(item, np.random.Generator):
        bits = item.bit_generator
        return _Generator(lambda: bits.state, partial(setattr, bits, "state"), item.random)
    if isinstance(item, np.random.RandomState):
        return _Generator(item.get_state, item.set_state, item.random)
    if isinstance(item, random.Random) and not isinstance(item, random.SystemRandom):
        return _Generator(item.getstate, item.setstate, item.random)
    if (torch := sys.modules.get("torch")) and isinstance(item, torch.Generator):
        draw = partial(torch.rand, 1, generator=item, device=item.device)
        return _Generator(item.get_state, item.set_state, draw)
    return None


def _is_left_alone(item: Any) -> bool:
    """Constants, the standard library's files, locks and loggers, and SB3's models and envs.

    SB3 keeps scratch values between calls, but no memory, and may hold gigabytes.
    """
    packages = [cls.__module__.partition(".")[0] for cls in type(item).__mro__]
    is_standard = packages[0] in sys.stdlib_module_names and not isinstance(item, _RECORDS)
    return isinstance(item, _CONSTANTS) or is_standard or "stable_baselines3" in packages


def _is_dense_tensor(item: Any) -> bool:
    torch = sys.modules.get("torch")
    if not (torch and isinstance(item, torch.Tensor)):
        return False
    return item.layout == torch.strided and not item.is_meta


def _is_slot(member: Any) -> bool:
    return type(member).__name__ == "member_descriptor" and hasattr(
        member.__objclass__, "__slots__"
    )


def _file_of(cls: type) -> str:
    return getattr(sys.modules.get(cls.__module__), "__file__", None) or ""


def _is_library(file: str | None) -> bool:
    if file is None or file.startswith((*_LIBRARY_FOLDERS, "<frozen")):
        return True
    return "site-packages" in file or "dist-packages" in file  # of any environment on the path


def _names_in(code: Any) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if hasattr(constant, "co_names"):
            yield from _names_in(constant)


def _read_global(space: dict[str, Any], name: str) -> list[Any]:
    return [space[name]] if name in space else []


def _write_global(space: dict[str, Any], name: str, held: list[Any]) -> None:
    if held:
        space[name] = held[0]
    else:
        del space[name]
