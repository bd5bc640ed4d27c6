"""The Riccati policy: optimal where an optimum is known, and the baseline elsewhere."""

import numpy as np

from mfgym.control import solve
from mfgym.control.estimates import corrected, predicted
from mfgym.control.kalman import filters, policy_filter
from mfgym.control.linear import LinearGains, optimal_gains
from mfgym.control.scales import endless_path
from mfgym.policies.base import RowPolicy, Rows, block
from mfgym.problem import Array, ProblemLike, at


class RiccatiPolicy(RowPolicy):
    """u_i = Kx e_i + Kz z + k, where e_i is the agent's estimate of x_i - z.

    With full observation e_i is exact. With noisy observation it comes from a Kalman filter,
    carried in `predict`'s state:

        e_i <- e_i + L_t (y_i - m - Cx e_i);   act;   e_i <- (A + B Kx) e_i

    m is the mean reading where that is shared, and (Cx + Cz) z otherwise. With sharing="none",
    z is replaced by its expected path throughout.
    """

    def __init__(
        self, problem: ProblemLike, units: str = "normalized", *, action_levels: int | None = None
    ) -> None:
        super().__init__(problem, units, action_levels=action_levels)
        problem = self.problem
        self.gains = self._gains()
        unshared = problem.sharing == "none"
        self._path = endless_path(problem, self.gains.Kz, self.gains.k) if unshared else None
        found = filters(problem, policy_filter(problem)) if problem.noisy else ()
        self._filter = [each.gains for each in found]
        # Rows of an infinite horizon show no time, so the memory's last column counts the steps.
        self._counts_steps = not problem.finite and (problem.noisy or unshared)
        self.memory_size = problem.dx * problem.noisy + self._counts_steps

    def _gains(self) -> LinearGains:
        return optimal_gains(solve(self.problem))

    def act(self, rows: Rows, memory: Array, deterministic: bool) -> Array:
        problem, dx = self.problem, self.problem.dx
        actions = np.empty((len(rows), problem.du))
        for t, k, index in self.groups(rows, memory[:, -1] if self._counts_steps else None):
            group, agent_type = rows[index], problem.types[k]
            own = self.layout.read(group, "own").T
            Z = self._path.at(t)[:, None] if self._path else self.layout.read(group, "mean").T
            if problem.noisy:
                reading, L = own - self._mean_reading(group, Z, t, k), self._filter[k].at(t)
                deviation = corrected(memory[index, :dx].T, reading, L, at(agent_type.Cx, t))
                effort = at(self.gains.Kx, t)[k] @ deviation
                memory[index, :dx] = predicted(
                    deviation, effort, at(agent_type.A, t), at(agent_type.B, t)
                ).T
            else:
                deviation = own - Z[block(k, dx)]
            actions[index] = self.gains.action(t, k, deviation, Z).T
        if self._counts_steps:
            memory[:, -1] += 1
        return actions

    def _mean_reading(self, rows: Rows, Z: Array, t: int, k: int) -> Array:
        """The mean reading of type k, as far as the agent knows it."""
        problem, agent_type = self.problem, self.problem.types[k]
        if problem.sharing == "mean_observation":
            return self.layout.read(rows, "mean_reading").T[block(k, problem.dy)]
        return at(agent_type.Cx, t) @ Z[block(k, problem.dx)] + at(agent_type.Cz, t) @ Z
