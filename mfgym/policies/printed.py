"""The controller of the paper's Theorem 2, kept so that its readers can see what it costs."""

import numpy as np

from mfgym.control import solve
from mfgym.control.estimates import corrected, predicted
from mfgym.control.kalman import filters
from mfgym.errors import MfgymError
from mfgym.policies.base import RowPolicy, Rows, block
from mfgym.problem import Array, ProblemLike, at


class PrintedPolicy(RowPolicy):
    """Theorem 2 of Arabneydi and Mahajan (2015) as printed, which is not optimal.

        u_i = Kx (s_i - z) + Kz z + k
        s_i <- A s_i + B u_i + L_t (y_i - Cx s_i - Cz z),    L_t the predictor gain

    The filter omits D z, and the action ignores the current reading. The paper has no initial
    mean and no drift: where a problem has them, s_i starts at the one and moves with the other.
    """

    def __init__(
        self, problem: ProblemLike, units: str = "normalized", *, action_levels: int | None = None
    ) -> None:
        super().__init__(problem, units, action_levels=action_levels)
        if not self.problem.noisy:
            raise MfgymError(
                "The printed policy is a filter for noisy observation, and this problem has no "
                "Sigma_V. With full observation the paper's controller is the policy 'riccati'."
            )
        if self.problem.sharing == "none":
            raise MfgymError(
                'The printed policy needs the mean-field, which sharing="none" hides. '
                "Set sharing=\"mean_field\", or use the policy 'riccati'."
            )
        self.solution = solve(self.problem)
        self._filter = [each.gains for each in filters(self.problem, "local")]
        self.memory_size = self.problem.dx + 1  # s_i - init_mean, then a count of the steps

    def act(self, rows: Rows, memory: Array, deterministic: bool) -> Array:
        problem = self.problem
        actions = np.empty((len(rows), problem.du))
        for t, k, index in self.groups(rows, memory[:, -1]):
            agent_type, L = problem.types[k], self._filter[k].at(t)
            y, Z = (self.layout.read(rows[index], field).T for field in ("own", "mean"))
            estimate = (memory[index, :-1] + agent_type.init_mean).T
            u = self.solution.gains.action(t, k, estimate - Z[block(k, problem.dx)], Z)
            # The predictor gain is A L: the reading enters after the action has been chosen.
            estimate = corrected(estimate, y - at(agent_type.Cz, t) @ Z, L, at(agent_type.Cx, t))
            prediction = predicted(estimate, u, at(agent_type.A, t), at(agent_type.B, t)).T + at(
                agent_type.drift, t
            )
            memory[index, :-1], actions[index] = prediction - agent_type.init_mean, u.T
        memory[:, -1] += 1
        return actions
