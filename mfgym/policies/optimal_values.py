"""The optimal value, action value and advantage, read from an env's observations."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mfgym.control import solve
from mfgym.control.linear import require_full_observation
from mfgym.control.regret import cost_to_go, excess_cost
from mfgym.envs import Layout
from mfgym.errors import MfgymError
from mfgym.problem import Array, ProblemLike, load


class OptimalValues:
    """The truth that a critic of the team's reward estimates, under full observation.

    The sign is the reward's: a value is MINUS the expected cost still to come, discounted to the
    present step, and an advantage is never positive. With r the env's reward,

        action_value(s, a) = E[r + discount value(s')] = value(s) + advantage(s, a)

    The last reward of a finite horizon includes the final cost, so the value after it is 0.
    For the average cost, values are relative: add `lower_bound` to r above.

    Observations are the team's, flat (..., n * row_size) or by agent (..., n, row_size), and
    actions are (..., n * du) or (..., n, du) to match, both in `units`. Results have shape (...).
    With a single agent both forms fit, and observations are read as flat.
    """

    def __init__(self, problem: ProblemLike, units: str = "normalized") -> None:
        self.problem = load(problem)
        require_full_observation(self.problem, "OptimalValues")
        self.layout = Layout(self.problem, units)
        self.solution = solve(self.problem)

    def value(self, observation: ArrayLike) -> Array:
        """V*(s): the expected return of the optimal policy from here."""
        return -cost_to_go(self.solution, *self._read(observation))

    def advantage(self, observation: ArrayLike, action: ArrayLike) -> Array:
        """Q*(s, a) - V*(s): minus the regret of this step."""
        t, x = self._read(observation)
        n, du = self.problem.n_agents, self.problem.du
        action = np.asarray(action, dtype=np.float64)
        if action.shape not in ((*t.shape, n * du), (*t.shape, n, du)):
            raise MfgymError(
                f"action: expected shape {(*t.shape, n * du)} or {(*t.shape, n, du)}, one for "
                f"each observation, got {action.shape}."
            )
        u = action.reshape(*t.shape, n, du) * self.layout.action_scale
        return -excess_cost(self.solution, t, x, u)

    def action_value(self, observation: ArrayLike, action: ArrayLike) -> Array:
        """Q*(s, a): the expected return of this action, then the optimal policy."""
        return self.value(observation) + self.advantage(observation, action)

    def _read(self, observation: ArrayLike) -> tuple[NDArray[np.int64], Array]:
        """The steps (...) and physical states (..., n, dx) behind team observations."""
        observations = np.asarray(observation, dtype=np.float64)
        problem, n, size = self.problem, self.problem.n_agents, self.layout.row_size
        if observations.shape[-1:] == (n * size,):
            observations = observations.reshape(*observations.shape[:-1], n, size)
        elif observations.shape[-2:] != (n, size):
            raise MfgymError(
                f"observation: expected the whole team's, of shape (..., {n * size}) or "
                f"(..., {n}, {size}), got {observations.shape}. Leave out any history or Kalman "
                "columns."
            )
        if not np.isfinite(observations).all():
            raise MfgymError("observation: expected finite numbers, got NaN or infinity.")
        first = observations[..., 0, :]
        t = np.asarray(self.layout.step_of(first) if problem.finite else np.zeros(first.shape[:-1]))
        if ((t < 0) | (t > problem.stages)).any():
            raise MfgymError(
                f"observation: its time lies outside the horizon of {problem.steps} steps. "
                f"Check that the env has this problem and units={self.layout.units!r}."
            )
        return t.astype(np.int64), self.layout.read(observations, "own")
