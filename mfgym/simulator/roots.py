"""How independent draws of variance 1 become a problem's noise."""

from typing import Any, NamedTuple

import numpy as np

from mfgym.algebra.matrices import root
from mfgym.equations import Values, times
from mfgym.problem import Array, Problem


class NoiseRoots(NamedTuple):
    """Each is (types, components, rank). All agents share the common draws."""

    start: Array
    common_start: Array
    own: Array
    common: Array
    reading: Array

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


class Draws:
    """The numbers that one env uses up, laid out as (own, common, readings).

    The methods take them as (..., numbers). Noises are (..., agents, components) for each type.
    `xp` is NumPy or JAX's.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self.roots, n = problem, NoiseRoots.of(problem), problem.n_agents
        start, common_start, own, common, readings = (each.shape[2] for each in self.roots)
        self.per_reading = readings * n
        self.per_start = start * n + common_start + self.per_reading
        self.per_step = own * n + common + self.per_reading

    def own_and_common(self, draw: Values, rank: int) -> tuple[Values, Values]:
        """(..., rank, n) and (..., numbers)."""
        n = self._problem.n_agents
        own = draw[..., : rank * n].reshape(*draw.shape[:-1], rank, n)
        return own, draw[..., rank * n : draw.shape[-1] - self.per_reading]

    def readings(self, draw: Values) -> Values:
        """(..., rank, n)."""
        shape = *draw.shape[:-1], self.roots.reading.shape[2], self._problem.n_agents
        return draw[..., draw.shape[-1] - self.per_reading :].reshape(shape)

    def starts(self, draw: Values, xp: Any = np) -> list[Values]:
        own, common = self._noises(self.roots.start, self.roots.common_start, draw, xp)
        means = (xp.asarray(agent_type.init_mean) for agent_type in self._problem.types)
        return [a + (mean + b) for a, b, mean in zip(own, common, means, strict=True)]

    def disturbances(self, draw: Values, xp: Any = np) -> list[Values]:
        own, common = self._noises(self.roots.own, self.roots.common, draw, xp)
        return [a + b for a, b in zip(own, common, strict=True)]

    def reading_errors(self, draw: Values, xp: Any = np) -> list[Values]:
        return self._by_type(self.roots.reading, self.readings(draw), xp)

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
