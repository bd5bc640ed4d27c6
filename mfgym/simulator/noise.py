"""One stream of numbers of mean 0 and variance 1 for each env."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mfgym.errors import MfgymError
from mfgym.problem import Array
from mfgym.simulator.clock import Clock, Mask, set_clock

Seed = int | np.integer | np.random.SeedSequence | np.random.Generator | None

_BLOCK = 1024  # numbers an env draws at once: enough to hide the cost of the call
_ALL_BLOCKS = 2**22  # with very many envs, blocks shrink to this many numbers in all
STUDENT_DEGREES = 5
# What gives each distribution a variance of 1.
SCALES = {
    "uniform": 3**0.5,
    "laplace": 0.5**0.5,
    "student": ((STUDENT_DEGREES - 2) / STUDENT_DEGREES) ** 0.5,
}
_OTHER_DRAWS: dict[str, Callable[[np.random.Generator, int], Array]] = {
    "uniform": lambda rng, count: rng.uniform(-SCALES["uniform"], SCALES["uniform"], count),
    "laplace": lambda rng, count: rng.laplace(0, SCALES["laplace"], count),
    "student": lambda rng, count: rng.standard_t(STUDENT_DEGREES, count) * SCALES["student"],
}


def _generator(seed: Seed) -> np.random.Generator:
    whole = isinstance(seed, int | np.integer) and seed >= 0
    if not (whole or isinstance(seed, np.random.SeedSequence | np.random.Generator | None)):
        raise MfgymError(f"seed must be a whole number of at least 0, or None; got {seed!r}.")
    return np.random.default_rng(seed)


class NoiseStreams:
    """Each env's own generator, read ahead in blocks.

    No number is ever skipped, so what an env receives depends on its seed alone: not on the
    block size, the number of envs or what the other envs do.
    """

    def __init__(self, num_envs: int, largest_draw: int, distribution: str = "gaussian") -> None:
        self._distribution = distribution
        block = min(_BLOCK, _ALL_BLOCKS // num_envs)
        self._size = max(1, block // max(1, largest_draw)) * largest_draw
        self._buffer = np.zeros((num_envs, self._size))
        self._used: Clock = self._size
        self.generators: dict[int, np.random.Generator] = {}

    def seed(self, seeds: Sequence[Seed] | None, mask: Mask | None) -> None:
        """Restart the selected streams that have a seed; the others carry on."""
        num_envs = len(self._buffer)
        if seeds is None:
            if len(self.generators) == num_envs:
                return
            seeds = [None] * num_envs
        if len(seeds) != num_envs:
            raise MfgymError(f"Expected {num_envs} seeds, one for each env; got {len(seeds)}.")
        fresh = {
            env: _generator(seed)
            for env, seed in enumerate(seeds)
            if (mask is None or mask[env]) and (seed is not None or env not in self.generators)
        }
        self.generators.update(fresh)
        emptied = np.zeros(num_envs, dtype=bool)
        emptied[list(fresh)] = True
        self._used = set_clock(self._used, self._size, emptied)

    def take(self, count: int, mask: Mask | None = None) -> Array:
        """The next (envs, count) numbers. Envs outside `mask` get filler and use nothing up."""
        start = self._used
        if mask is None and isinstance(start, int):
            if start + count > self._size:
                self._refill(slice(None), start)
                start = 0
            self._used = start + count
            return self._buffer[:, start : start + count]
        starts = np.full(len(self._buffer), start)
        short = starts + count > self._size
        if mask is not None:
            short &= mask
        for env in np.flatnonzero(short):
            self._refill(slice(env, env + 1), starts[env])
        starts[short] = 0
        self._used = set_clock(starts, starts + count, mask)
        windows = sliding_window_view(self._buffer, count, axis=1)
        return windows[np.arange(len(starts)), np.minimum(starts, self._size - count)]

    def latest(self) -> Array:
        """The last number that each env took, (envs,); NaN if the problem has no noise."""
        envs = np.arange(len(self._buffer))
        return self._buffer[envs, self._used - 1] if self._size else np.full(len(envs), np.nan)

    def _refill(self, envs: slice, used: int) -> None:
        left = self._size - used
        self._buffer[envs, :left] = self._buffer[envs, used:]
        for env, rest in enumerate(self._buffer[envs, left:], envs.start or 0):
            if self._distribution == "gaussian":
                self.generators[env].standard_normal(out=rest)
            else:
                rest[:] = _OTHER_DRAWS[self._distribution](self.generators[env], len(rest))
