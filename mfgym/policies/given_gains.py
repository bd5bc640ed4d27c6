"""Linear policies other than the optimal one: any gains, and the mean-field game's."""

import numpy as np
from numpy.typing import ArrayLike

from mfgym.control.linear import (
    LinearGains,
    exploration_std,
    linear_cost,
    linear_gradient,
    require_full_observation,
)
from mfgym.control.selfish import selfish_gains
from mfgym.policies.base import RowPolicy, Rows, block
from mfgym.policies.riccati import RiccatiPolicy
from mfgym.problem import Array, ProblemLike


class LinearPolicy(RowPolicy):
    """u_i = Kx (x_i - z) + Kz z + k + exploration * (a standard normal draw), in physical units.

    Gains have the shapes of `Solution.Kx`, `.Kz` and `.k`, with or without the time axis.
    `exploration` is a standard deviation: a number, or one for each action component. `predict`
    adds the noise unless `deterministic` is true; `cost` and `gradient` always count it.
    `units` are those of the observations and actions that `predict` handles.
    """

    def __init__(
        self,
        problem: ProblemLike,
        Kx: ArrayLike = 0,
        Kz: ArrayLike = 0,
        k: ArrayLike = 0,
        exploration: ArrayLike = 0,
        units: str = "normalized",
        seed: int = 0,
        *,
        action_levels: int | None = None,
    ) -> None:
        super().__init__(problem, units, action_levels=action_levels)
        require_full_observation(self.problem, "LinearPolicy")
        self.gains = LinearGains.build(self.problem, Kx, Kz, k)
        self.exploration = exploration_std(self.problem, exploration)
        self._generator = np.random.default_rng(seed)

    def cost(self) -> float:
        """The exact expected cost; inf if the horizon is infinite and the loop unstable."""
        return linear_cost(self.problem, self.gains, self.exploration)

    def gradient(self) -> LinearGains:
        """The exact gradient of `cost()`, in the shapes of `self.gains`."""
        return linear_gradient(self.problem, self.gains, self.exploration)

    def act(self, rows: Rows, memory: Array, deterministic: bool) -> Array:
        actions = np.empty((len(rows), self.problem.du))
        for t, k, index in self.groups(rows):
            x, Z = (self.layout.read(rows[index], field).T for field in ("own", "mean"))
            actions[index] = self.gains.action(t, k, x - Z[block(k, len(x))], Z).T
        if not deterministic and self.exploration.any():
            actions += self.exploration * self._generator.standard_normal(actions.shape)
        return actions


class SelfishPolicy(RiccatiPolicy):
    """The mean-field game's equilibrium: each agent minimises its own cost, given z and v.

    It differs from `RiccatiPolicy` only in Kz and k, and shares its filter under noisy
    observation. Raises `MfgymError` where the game has no equilibrium, or more than one.
    """

    def _gains(self) -> LinearGains:
        return selfish_gains(self.problem)
