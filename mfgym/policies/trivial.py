"""The two policies that ignore what they see."""

import numpy as np

from mfgym.policies.base import RowPolicy, Rows
from mfgym.problem import Array, ProblemLike


class ZeroPolicy(RowPolicy):
    """u_i = 0: the system left to itself."""

    def act(self, rows: Rows, memory: Array, deterministic: bool) -> Array:
        return np.zeros((len(rows), self.problem.du))


class RandomPolicy(RowPolicy):
    """Each action is uniform on the action space, whatever `deterministic` says."""

    def __init__(
        self,
        problem: ProblemLike,
        units: str = "normalized",
        seed: int = 0,
        *,
        action_levels: int | None = None,
    ) -> None:
        super().__init__(problem, units, action_levels=action_levels)
        self._generator = np.random.default_rng(seed)

    def act(self, rows: Rows, memory: Array, deterministic: bool) -> Array:
        draws = self._generator.uniform(-1.0, 1.0, (len(rows), self.problem.du))
        layout = self.layout
        if layout.action_levels:  # so that rounding gives the grid's ends their full share
            draws *= layout.action_levels / (layout.action_levels - 1)
        return draws * (layout.action_bound * layout.action_units[layout.type_of(rows)])
