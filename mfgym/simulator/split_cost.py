"""The team's cost for problems in which its terms cancel, such as consensus with Q = 1, S = -1.

Far from the origin, or once the mean has drifted, those terms are huge and their sum is not. Here
the deviations and the mean-field pay separately, as in the solver, and nothing cancels.
"""

from typing import Any

import numpy as np

from mfgym.algebra.matrices import applied
from mfgym.algebra.rounding import signed_spectrum
from mfgym.control.regret import split_means
from mfgym.control.stage_cost import StageCost
from mfgym.control.system import deviation_system, mean_field_system
from mfgym.problem import Array, Problem, at
from mfgym.problem.split import mean_field_problem
from mfgym.simulator.clock import Clock, Mask

_MOST_CANCELLED = 1e5
_FIRM = 1e-2  # an eigenvalue of a weight on a unit diagonal


def terms_cancel(problem: Problem) -> bool:
    """Whether a product in the cost can be far larger than the cost: only firm squares cannot."""
    if any(agent_type.S.any() for agent_type in problem.types):
        return True
    split = mean_field_problem(problem)
    for weight, _ in (*split.running, *split.final):
        found = signed_spectrum([weight])
        if ((found.values > _FIRM).sum(axis=1) < weight.any(axis=2).sum(axis=1)).any():
            return True
    return False


def cancel_in_float64(problem: Problem) -> bool:
    """Whether they can do so by enough to be worth a check at every step of the NumPy simulator."""
    system, split = mean_field_system(problem), mean_field_problem(problem)
    noise = sum(k.weight * np.vdot(abs(k.Q).max(axis=0), abs(k.Sigma_W)) for k in problem.types)
    for cost, terms in ((system.cost, split.running), (system.final_cost, split.final)):
        touched = np.any([weight.any(axis=(0, 1)) for weight, _ in terms], axis=0)
        shown = cost.rows[:, :, touched]
        lengths = np.linalg.norm(shown, axis=1, keepdims=True)
        shown = shown / np.where(lengths > 0, lengths, 1.0)
        if touched.any() and np.any(np.linalg.matrix_rank(shown) < touched.sum()):
            return True  # the means can move together at no cost, however far
        aways = [(abs(weight), abs(cost.centre - reference)) for weight, reference in terms]
        size = sum((away * applied(weight, away)).sum(axis=1) for weight, away in aways)
        if np.any(size > _MOST_CANCELLED * (abs(cost.constant) + noise)):
            return True  # they are held far from the origin
    return False


class SplitCost:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._mean = problem, mean_field_system(problem)
        self._deviations = [deviation_system(problem, k) for k in range(problem.n_types)]
        terms, size = mean_field_problem(problem).running, self._mean.size
        self._weights = sum(abs(term.weight).sum(axis=2).max(axis=0)[:size] for term in terms)
        self._references = sum(
            abs(term.weight).sum(axis=2).max(axis=0)[:size] @ (term.reference**2).max(axis=0)[:size]
            for term in terms
        )

    def loses_digits(self, Z: Array, cost: Array) -> Mask:
        """The envs in which the terms may be far larger than their sum, `cost`."""
        return self._weights @ (Z * Z) + self._references > _MOST_CANCELLED * cost

    def __call__(self, t: Clock, x: Array, u: Array | None, xp: Any = np) -> Array:
        """From the simulator's arrays. Without actions it is the final cost, not discounted."""
        problem = self._problem
        parts = [split_means(each, problem, xp) for each in (x, u) if each is not None]
        mean, *own = (
            StageCost(*(at(each, t, xp) for each in (s.final_cost if u is None else s.cost)))
            for s in (self._mean, *self._deviations)
        )
        total = mean.about(xp.concatenate([means for _, means in parts]).T)[0]
        for k, (agent_type, cost) in enumerate(zip(problem.types, own, strict=True)):
            away = xp.concatenate([deviations[k] for deviations, _ in parts]).transpose(1, 0, 2)
            squares = ((cost.rows @ away) ** 2).mean(axis=2)
            total = total + agent_type.weight * (cost.signs * squares).sum(axis=1)
        return total
