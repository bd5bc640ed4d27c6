"""The Riccati policy: optimal where an optimum is known, and the baseline elsewhere."""

import numpy as np

from mfgym.control import expected_path, filter_gains, solve
from mfgym.control.kalman import policy_filter
from mfgym.control.linear import LinearGains, optimal_gains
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
        self._path = self._expected_path() if problem.sharing == "none" else None
        self._filter = filter_gains(problem, policy_filter(problem)) if problem.noisy else ()
        # Rows of an infinite horizon show no time, so the memory's last column counts the steps.
        self._counts_steps = not problem.finite and (problem.noisy or self._path is not None)
        self.memory_size = problem.dx * problem.noisy + self._counts_steps

    def _gains(self) -> LinearGains:
        return optimal_gains(solve(self.problem))

    def _expected_path(self) -> Array:
        """The expected Z[t] under `self.gains`."""
        return expected_path(solve(self.problem))

    def act(self, rows: Rows, memory: Array, deterministic: bool) -> Array:
        problem, law = self.problem, self.gains
        dx, du = problem.dx, problem.du
        actions = np.empty((len(rows), du))
        for t, k, index in self.groups(rows, memory[:, -1] if self._counts_steps else None):
            group, kind = rows[index], problem.types[k]
            Kx = at(law.Kx, t)[k]
            own = self.layout.read(group, "own")
            Z = self.layout.read(group, "mean") if self._path is None else at(self._path, t)
            if problem.noisy:
                prior = memory[index, :dx]
                surprise = own - self._mean_reading(group, Z, t, k) - prior @ at(kind.Cx, t).T
                deviation = prior + surprise @ at(self._filter[k], t).T
                memory[index, :dx] = deviation @ (at(kind.A, t) + at(kind.B, t) @ Kx).T
            else:
                deviation = own - Z[..., block(k, dx)]
            mine = block(k, du)
            actions[index] = deviation @ Kx.T + Z @ at(law.Kz, t)[mine].T + at(law.k, t)[mine]
        if self._counts_steps:
            memory[:, -1] += 1
        return actions

    def _mean_reading(self, rows: Rows, Z: Array, t: int, k: int) -> Array:
        """The mean reading of type k, as far as the agent knows it."""
        problem, kind = self.problem, self.problem.types[k]
        if problem.sharing == "mean_observation":
            return self.layout.read(rows, "mean_reading")[:, block(k, problem.dy)]
        return Z[..., block(k, problem.dx)] @ at(kind.Cx, t).T + Z @ at(kind.Cz, t).T
