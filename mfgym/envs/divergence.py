"""When an episode counts as diverged."""

from typing import Any

import numpy as np

from mfgym.control import typical_scales
from mfgym.control.modes import free_to_drift
from mfgym.control.system import mean_field_system
from mfgym.problem import Array, Problem
from mfgym.simulator import Mask

# In typical sizes. Learners fail silently near 1e10, and no sound policy comes near 1e6.
DIVERGENCE_FACTOR = 1e6
_PUSH_SHARE = 1e-3  # so that the limit is at least a thousand steps of a full action


class DivergenceTest:
    """Each component is held against its own centre and size, so neither origin nor units matter.

    A component that may drift at no cost has no limit, and the step's cost is watched instead.
    """

    def __init__(self, problem: Problem) -> None:
        scales, system = typical_scales(problem), mean_field_system(problem)
        pushes = [
            abs(agent_type.B).max(axis=0) @ scales.action_bound for agent_type in problem.types
        ]
        size = np.maximum(scales.state_std, _PUSH_SHARE * np.max(pushes, axis=0))
        free = free_to_drift(problem)
        self._centre = scales.state_mean[:, None, None]
        self._limit = np.where(free, np.inf, DIVERGENCE_FACTOR * size)[:, None, None]
        self._most_cost = np.inf
        if free.any():
            weights = np.max([np.diag(agent_type.Q[0]) for agent_type in problem.types], axis=0)
            means = (
                np.diag(system.cost.weight[0])[: system.size].reshape(-1, problem.dx).sum(axis=0)
            )
            efforts = np.diag(system.R[0]) @ np.tile(scales.action_bound, problem.n_types) ** 2
            self._most_cost = DIVERGENCE_FACTOR**2 * ((weights + means) @ size**2 + efforts)
        self._safe = max(float(np.min(DIVERGENCE_FACTOR * size - abs(scales.state_mean))), 0) ** 2

    def check(self, x: Array, cost: Array) -> Mask | None:
        """The envs that have diverged, or None if no state is even near a limit."""
        # One sum of squares clears all envs at once in the usual case. NaN fails it too.
        if float(np.vdot(x, x)) <= self._safe:
            return None
        return self.outside(x, cost)

    def outside(self, x: Array, cost: Array, xp: Any = np) -> Mask:
        """The envs that have diverged. `xp` is NumPy or JAX's."""
        inside = (abs(x - xp.asarray(self._centre)) <= xp.asarray(self._limit)).all(axis=(0, 2))
        return ~(inside & (cost <= self._most_cost))
