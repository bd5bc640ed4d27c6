"""Each env's random numbers, and how they become a problem's noise."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from mfgym.envs.clock import Clock, Mask, set_clock
from mfgym.envs.equations import Values, times
from mfgym.errors import MfgymError
from mfgym.linalg import root
from mfgym.problem import Array, Problem

Seed = int | np.integer | np.random.SeedSequence | np.random.Generator | None

_BLOCK_SIZE = 1024  # numbers an env draws at once: enough to hide the cost of the call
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


class NoiseStreams:
    """Each env's own generator, read ahead in blocks.

    No number is ever skipped, so what an env receives depends on its seed alone: not on the
    block size, the number of envs or what the other envs do.
    """

    def __init__(self, num_envs: int, largest_draw: int, distribution: str = "gaussian") -> None:
        self._distribution = distribution
        block = min(_BLOCK_SIZE, _ALL_BLOCKS // num_envs)
        self._size = max(1, block // max(1, largest_draw)) * largest_draw
        self._buffer = np.zeros((num_envs, self._size))
        self._used: Clock = self._size
        self.generators: dict[int, np.random.Generator] = {}

    def seed(self, seeds: Sequence[Seed] | None, mask: Mask | None) -> None:
        """Restart the selected streams that have a seed; the others continue."""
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
        if mask is None:
            if (start if isinstance(start, int) else start.max()) + count > self._size:
                # All are refilled at once, which brings their places in the buffer together again.
                self._refill(np.arange(len(self._buffer)))
                start = 0
            if isinstance(start, int):
                self._used = start + count
                return self._buffer[:, start : start + count]
        starts = np.full(len(self._buffer), start)
        if mask is not None:
            exhausted = np.flatnonzero(mask & (starts + count > self._size))
            self._refill(exhausted)
            starts[exhausted] = 0
        self._used = set_clock(starts, starts + count, mask)
        windows = sliding_window_view(self._buffer, count, axis=1)
        return windows[np.arange(len(starts)), np.minimum(starts, self._size - count)]

    def latest(self) -> Array:
        """The last number that each env took, (envs,); NaN if the problem has no noise."""
        envs = np.arange(len(self._buffer))
        return self._buffer[envs, self._used - 1] if self._size else np.full(len(envs), np.nan)

    def _refill(self, envs: NDArray[np.int64]) -> None:
        """Move these envs' unused numbers to the front, and draw new ones behind them."""
        used = np.broadcast_to(self._used, len(self._buffer))[envs]
        for env, count in zip(envs.tolist(), used.tolist(), strict=True):
            numbers = self._buffer[env]
            if count < self._size:
                numbers[: self._size - count] = numbers[count:]
            rest = numbers[self._size - count :]
            if self._distribution == "gaussian":
                self.generators[env].standard_normal(out=rest)
            else:
                rest[:] = _OTHER_DRAWS[self._distribution](self.generators[env], count)


class Draws:
    """The numbers that one env uses up, laid out as (own, common, measurement noise).

    The methods take them as (..., numbers). Noises are (..., agents, components) for each type.
    `xp` is NumPy or JAX's.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.roots = NoiseRoots.of(problem)
        n = problem.n_agents
        start, common_start, own, common, measurement = (each.shape[2] for each in self.roots)
        self.per_measurement = measurement * n
        self.per_start = start * n + common_start + self.per_measurement
        self.per_step = own * n + common + self.per_measurement

    def own_and_common(self, draw: Values, rank: int) -> tuple[Values, Values]:
        """(..., rank, n) and (..., numbers)."""
        n = self._problem.n_agents
        own = draw[..., : rank * n].reshape(*draw.shape[:-1], rank, n)
        return own, draw[..., rank * n : draw.shape[-1] - self.per_measurement]

    def for_measurements(self, draw: Values) -> Values:
        """(..., rank, n)."""
        shape = *draw.shape[:-1], self.roots.measurement.shape[2], self._problem.n_agents
        return draw[..., draw.shape[-1] - self.per_measurement :].reshape(shape)

    def starts(self, draw: Values, xp: Any = np) -> list[Values]:
        own, common = self._noises(self.roots.start, self.roots.common_start, draw, xp)
        means = (xp.asarray(agent_type.init_mean) for agent_type in self._problem.types)
        return [a + (mean + b) for a, b, mean in zip(own, common, means, strict=True)]

    def disturbances(self, draw: Values, xp: Any = np) -> list[Values]:
        own, common = self._noises(self.roots.own, self.roots.common, draw, xp)
        return [a + b for a, b in zip(own, common, strict=True)]

    def measurement_noise(self, draw: Values, xp: Any = np) -> list[Values]:
        return self._by_type(self.roots.measurement, self.for_measurements(draw), xp)

    def _noises(
        self, own_roots: Array, common_roots: Array, draw: Values, xp: Any
    ) -> tuple[list[Values], list[Values]]:
        own, common = self.own_and_common(draw, own_roots.shape[2])
        shared = [times(xp.asarray(root), common[..., None, :]) for root in common_roots]
        return self._by_type(own_roots, own, xp), shared

    def _by_type(self, roots: Array, draws: Values, xp: Any) -> list[Values]:
        return [
            times(xp.asarray(root), draws[..., agents].swapaxes(-1, -2))
            for root, agents in zip(roots, self._problem.slices, strict=True)
        ]


class NoiseRoots(NamedTuple):
    """Roots of the covariances, each (types, components, rank). All agents share common draws."""

    start: Array
    common_start: Array
    own: Array
    common: Array
    measurement: Array

    @classmethod
    def of(cls, problem: Problem) -> "NoiseRoots":
        def by_type(key: str) -> Array:
            roots = [root(getattr(agent_type, key)) for agent_type in problem.types]
            rank = max(each.shape[1] for each in roots)
            return np.array([np.pad(each, ((0, 0), (0, rank - each.shape[1]))) for each in roots])

        def common(Sigma: Array) -> Array:
            parts = np.array(np.split(root(Sigma), len(Sigma) // problem.dx))
            return np.broadcast_to(parts, (problem.n_types, *parts.shape[1:]))

        starts = by_type("Sigma_X"), common(problem.Sigma_X_common)
        return cls(*starts, by_type("Sigma_W"), common(problem.Sigma_W_common), by_type("Sigma_V"))


def _generator(seed: Seed) -> np.random.Generator:
    is_natural = isinstance(seed, int | np.integer) and seed >= 0
    if not (is_natural or isinstance(seed, np.random.SeedSequence | np.random.Generator | None)):
        raise MfgymError(f"seed must be a whole number of at least 0, or None; got {seed!r}.")
    return np.random.default_rng(seed)
