"""The global random generators of Python, NumPy and torch, which all threads share.

A score seeds them and then puts them back, so that a stochastic policy's draws repeat. That would
make another thread's draws repeat too. So if there are other threads, a generator is left alone
until it is shown that the policy, and no one else, draws from it.
"""

import pickle
import random
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import numpy as np

_ROUNDS = 8  # of playing and then pausing, in all of which only the playing must draw


class StartAgain(Exception):
    """The policy has been tried for its draws, so the score must start from the policy as given."""


class _Global(NamedTuple):
    get: Callable[[], Any]
    set: Callable[[Any], Any]
    seed: Callable[[int], Any]

    def state(self) -> bytes:
        """Equal for equal states."""
        state = self.get()
        if isinstance(state, tuple | dict):
            return pickle.dumps(state)
        return b"".join(each.numpy().tobytes() for each in state)


def _globals() -> list[_Global]:
    """Torch is left out unless the user has imported it."""
    found = [
        _Global(random.getstate, random.setstate, random.seed),
        _Global(np.random.get_state, np.random.set_state, np.random.seed),
    ]
    if torch := sys.modules.get("torch"):
        cpu, cuda = torch.default_generator, torch.cuda
        found.append(
            _Global(lambda: [cpu.get_state()], lambda s: cpu.set_state(*s), cpu.manual_seed)
        )
        if cuda.is_initialized():
            found.append(
                _Global(cuda.get_rng_state_all, cuda.set_rng_state_all, cuda.manual_seed_all)
            )
    return found


@contextmanager
def keeping_generators(generators: Iterable[_Global] | None = None) -> Iterator[None]:
    """Put the generators back afterwards, whatever has drawn from them or seeded them."""
    with ExitStack() as undo:
        for each in _globals() if generators is None else generators:
            undo.callback(each.set, each.get())
        yield


class Generators:
    """Those that one score may seed."""

    def __init__(self) -> None:
        is_alone = threading.active_count() == 1
        self._ours = _globals() if is_alone else []
        # Each with its state when the score began, in both forms.
        self._watched = (
            [] if is_alone else [(each, each.get(), each.state()) for each in _globals()]
        )

    def seed(self, seed: int) -> None:
        for each in self._ours:
            each.seed(seed)

    def states(self) -> bytes:
        return b"".join(each.state() for each in self._ours)

    @contextmanager
    def kept(self) -> Iterator[None]:
        with keeping_generators(self._ours):
            yield

    @contextmanager
    def seeded(self, seed: int) -> Iterator[None]:
        """For a while. The draws are not those of a training run with this seed."""
        with self.kept():
            self.seed(int(np.random.SeedSequence([seed, 0x5EED]).generate_state(1)[0]))
            yield

    def check(self, play: Callable[[], object]) -> None:
        """If a watched generator has moved, find out whether `play` moves it, and start again."""
        moved = {each: first for each, first, state in self._watched if each.state() != state}
        if not moved:
            return
        self._watched = [entry for entry in self._watched if entry[0] not in moved]
        for each in _drawn_only_by(play, list(moved)):
            each.set(moved[each])
            self._ours.append(each)
        raise StartAgain


def _drawn_only_by(play: Callable[[], object], suspects: list[_Global]) -> list[_Global]:
    for _ in range(_ROUNDS):
        before, started = [each.state() for each in suspects], time.perf_counter()
        play()
        played = [each.state() for each in suspects]
        time.sleep(2 * (time.perf_counter() - started))
        states = zip(suspects, before, played, strict=True)
        suspects = [each for each, old, new in states if old != new == each.state()]
        if not suspects:
            break
    return suspects


def is_global_generator(value: Any) -> bool:
    torch = sys.modules.get("torch")
    if torch is not None and value is torch.default_generator:
        return True
    return any(
        value is getattr(draw, "__self__", None) for draw in (random.gauss, np.random.normal)
    )
