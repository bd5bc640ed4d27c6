"""The team's cost for problems in which its terms cancel, such as consensus with Q = 1, S = -1.

Far from the origin, or once the mean has drifted, those terms are huge and their sum is not. Here
the deviations and the mean-field pay separately, as in the solver, and nothing cancels.
"""

import numpy as np

from mfgym.control.matrices import applied, held
from mfgym.control.regret import split_means
from mfgym.control.system import deviation_system, mean_field_system
from mfgym.problem import Array, Problem
from mfgym.simulator.arrays import Clock
from mfgym.simulator.buffers import Buffers
from mfgym.simulator.cost import Cost


class SplitCost(Cost):
    def __init__(self, problem: Problem, buffers: Buffers, final: bool = False) -> None:
        super().__init__(problem, buffers, final)
        deviations = [deviation_system(problem, k) for k in range(problem.n_types)]
        *self._deviations, self._mean = (
            (system.final_cost, 0 * system.R) if final else (system.cost, system.R)
            for system in (*deviations, mean_field_system(problem))
        )

    def team(self, t: Clock) -> Array:
        problem, buffers, times = self._problem, self._buffers, np.atleast_1d(t)
        (deviations, _), (efforts, _) = (
            split_means(each, problem) for each in (buffers.x, buffers.u)
        )
        cost, R = self._mean
        total = type(cost)(*(held(each, times) for each in cost)).about(buffers.Z.T)[0]
        total += np.sum(buffers.V.T * applied(held(R, times), buffers.V.T), axis=1)
        for kind, (cost, R), d, e in zip(
            problem.types, self._deviations, deviations, efforts, strict=True
        ):
            d, e = d.transpose(1, 0, 2), e.transpose(1, 0, 2)
            own = np.sum((held(cost.rows, times) @ d) ** 2, axis=(1, 2))
            total += (
                kind.weight / kind.n_agents * (own + np.sum(held(R, times) @ e * e, axis=(1, 2)))
            )
        return problem.discount * total if self._final else total


def cost_for(problem: Problem, buffers: Buffers, final: bool = False) -> Cost:
    """The split form is the slower, so it is used only where the mean-field's terms cancel."""
    system = mean_field_system(problem)
    rows = (system.final_cost if final else system.cost).rows
    coupled = problem.P_final[None] if final else problem.P
    touched = coupled.any(axis=(0, 1))
    for kind in () if final else problem.types:
        touched |= kind.S.any(axis=(0, 1))
    # They cancel if the means that P and S act on can move together at no cost.
    shown = rows[:, :, touched]
    lengths = np.linalg.norm(shown, axis=1, keepdims=True)
    rank = (
        np.linalg.matrix_rank(shown / np.where(lengths > 0, lengths, 1.0)) if touched.any() else 0
    )
    return (SplitCost if np.any(rank < touched.sum()) else Cost)(problem, buffers, final)
