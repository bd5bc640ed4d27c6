"""Each agent's part in a step's cost, and the team's cost where its terms cancel."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mfgym.control.regret import split_means
from mfgym.control.system import StageCost, deviation_system, mean_field_system
from mfgym.envs.clock import Clock, Mask
from mfgym.envs.equations import StepMatrices, Values, coupling_cost, mean_cost, own_cost
from mfgym.linalg import applied, signed_spectrum
from mfgym.problem import Array, Problem, at
from mfgym.problem.split import mean_field_problem


def local_costs(
    step: StepMatrices, x: Sequence[Values], u: Sequence[Values], Z: Values, V: Values, xp: Any = np
) -> Values:
    """Each agent's own cost with all of the means', (..., n). Their mean is the team's."""
    n = sum(states.shape[-2] for states in x)
    own = [
        m.weight
        * n
        / states.shape[-2]
        * (own_cost(m, states, actions) + coupling_cost(m, states, Z))
        for m, states, actions in zip(step.types, x, u, strict=True)
    ]
    return xp.concatenate(own, axis=-1) + mean_cost(step.shared, Z, V)


def with_mean(costs: Values, team: Values) -> Values:
    """Local costs (..., n), whose mean has lost its digits where terms cancel, with the team's."""
    return costs + (team - costs.mean(axis=-1))[..., None]


def difference_costs(
    step: StepMatrices, x: Sequence[Values], u: Sequence[Values], Z: Values, V: Values, xp: Any = np
) -> Values:
    """Its own terms, plus n times its effect on the terms that hold only means, (..., n).

    The effect is measured against the means of the type's other agents. An agent alone in its
    type is measured against `init_mean` and no action.
    """
    n, K, costs = sum(states.shape[-2] for states in x), len(x), []
    for k, (m, states, actions) in enumerate(zip(step.types, x, u, strict=True)):
        count, Zs, Vs = states.shape[-2], xp.split(Z, K, axis=-1), xp.split(V, K, axis=-1)
        if count > 1:
            shifts = (states - Zs[k]) / (count - 1), (actions - Vs[k]) / (count - 1)
        else:
            shifts = states - m.init_mean, actions
        Z_without, V_without = (
            means - xp.concatenate([shift * (j == k) for j in range(K)], axis=-1)
            for means, shift in zip((Z, V), shifts, strict=True)
        )
        effect = _of_means(step, Z, V, xp) - _of_means(step, Z_without, V_without, xp)
        costs.append(n * (m.weight / count * own_cost(m, states, actions) + effect))
    return xp.concatenate(costs, axis=-1)


def _of_means(step: StepMatrices, Z: Values, V: Values, xp: Any) -> Values:
    means = zip(step.types, xp.split(Z, len(step.types), axis=-1), strict=True)
    return mean_cost(step.shared, Z, V) + sum(m.weight * coupling_cost(m, z, Z) for m, z in means)


# The team's cost for problems in which its terms cancel, such as consensus with Q = 1, S = -1.
#
# Far from the origin, or once the mean has drifted, those terms are huge and their sum is not. Here
# the deviations and the mean-field pay separately, as in the solver, and nothing cancels.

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
