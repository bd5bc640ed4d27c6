"""Each agent's cost, for per-agent rewards, and the team's cost where its terms cancel."""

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

_MAX_CANCELLATION = 1e5  # the largest tolerated ratio of a cost's terms to their sum
_WELL_CONDITIONED = 1e-2  # the least such eigenvalue of a weight, scaled to a unit diagonal


def local_costs(
    step: StepMatrices, x: Sequence[Values], u: Sequence[Values], Z: Values, V: Values, xp: Any = np
) -> Values:
    """Each agent's own cost plus the cost of the means, (..., n). Their mean is the team's cost."""
    n = sum(states.shape[-2] for states in x)
    own = []
    for m, states, actions in zip(step.types, x, u, strict=True):
        weight = m.weight * n / states.shape[-2]
        own.append(weight * (own_cost(m, states, actions) + coupling_cost(m, states, Z)))
    return xp.concatenate(own, axis=-1) + mean_cost(step.shared, Z, V)


def difference_costs(
    step: StepMatrices, x: Sequence[Values], u: Sequence[Values], Z: Values, V: Values, xp: Any = np
) -> Values:
    """An agent's own terms, plus n times its effect on the terms that hold only means, (..., n).

    The effect is measured against the means of the type's other agents. An agent alone in its
    type is measured against `init_mean` and no action.
    """
    n = sum(states.shape[-2] for states in x)
    K = len(x)
    Zs, Vs = xp.split(Z, K, axis=-1), xp.split(V, K, axis=-1)
    costs = []
    for k, (m, states, actions) in enumerate(zip(step.types, x, u, strict=True)):
        count = states.shape[-2]
        if count > 1:
            shifts = (states - Zs[k]) / (count - 1), (actions - Vs[k]) / (count - 1)
        else:
            shifts = states - m.init_mean, actions
        Z_without, V_without = (  # only the agent's own type's mean shifts
            means - xp.concatenate([shift * (j == k) for j in range(K)], axis=-1)
            for means, shift in zip((Z, V), shifts, strict=True)
        )
        effect = _cost_of_means(step, Z, V, xp) - _cost_of_means(step, Z_without, V_without, xp)
        costs.append(n * (m.weight / count * own_cost(m, states, actions) + effect))
    return xp.concatenate(costs, axis=-1)


def with_mean(costs: Values, team: Values) -> Values:
    """Local costs (..., n), shifted so that their mean is `team`, which is the more precise."""
    return costs + (team - costs.sum(axis=-1) / costs.shape[-1])[..., None]


class SplitCost:
    """The team's cost for problems in which its terms cancel, such as consensus with Q = 1, S = -1.

    Far from the origin, or once the mean has drifted, those terms are huge and their sum is not.
    Here the deviations and the mean-field pay separately, as in the solver, and nothing cancels.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._mean_system = mean_field_system(problem)
        self._deviation_systems = [deviation_system(problem, k) for k in range(problem.n_types)]
        size = self._mean_system.size
        self._weights, self._references = np.zeros(size), 0.0
        for weight, reference in mean_field_problem(problem).running:
            row_sums = abs(weight).sum(axis=2).max(axis=0)[:size]
            self._weights += row_sums
            self._references += row_sums @ (reference**2).max(axis=0)[:size]

    def loses_digits(self, Z: Array, cost: Array) -> Mask:
        """The envs in which the terms may be far larger than their sum, `cost`."""
        return self._weights @ (Z * Z) + self._references > _MAX_CANCELLATION * cost

    def __call__(self, t: Clock, x: Array, u: Array | None, xp: Any = np) -> Array:
        """From the simulator's arrays. Without actions it is the final cost, not discounted."""
        problem = self._problem
        parts = [split_means(each, problem, xp) for each in (x, u) if each is not None]
        systems = self._mean_system, *self._deviation_systems
        costs = [system.final_cost if u is None else system.cost for system in systems]
        mean, *own = (StageCost(*(at(each, t, xp) for each in cost)) for cost in costs)
        total = mean.about(xp.concatenate([means for _, means in parts]).T)[0]
        for k, (agent_type, cost) in enumerate(zip(problem.types, own, strict=True)):
            d = xp.concatenate([deviations[k] for deviations, _ in parts]).transpose(1, 0, 2)
            squares = ((cost.rows @ d) ** 2).mean(axis=2)
            total = total + agent_type.weight * (cost.signs * squares).sum(axis=1)
        return total


def terms_cancel(problem: Problem) -> bool:
    """Whether a term can be far larger than the cost. Only well-conditioned squares cannot."""
    if any(agent_type.S.any() for agent_type in problem.types):
        return True
    split = mean_field_problem(problem)
    for weight, _ in (*split.running, *split.final):
        found = signed_spectrum([weight])
        if ((found.values > _WELL_CONDITIONED).sum(axis=1) < weight.any(axis=2).sum(axis=1)).any():
            return True
    return False


def cancel_in_float64(problem: Problem) -> bool:
    """Whether terms can cancel by enough to be worth a check at each step of the simulator."""
    system, split = mean_field_system(problem), mean_field_problem(problem)
    noise = sum(k.weight * np.vdot(abs(k.Q).max(axis=0), abs(k.Sigma_W)) for k in problem.types)
    for cost, terms in ((system.cost, split.running), (system.final_cost, split.final)):
        weighted = np.any([weight.any(axis=(0, 1)) for weight, _ in terms], axis=0)
        columns = cost.rows[:, :, weighted]
        lengths = np.linalg.norm(columns, axis=1, keepdims=True)
        columns = columns / np.where(lengths > 0, lengths, 1.0)
        if weighted.any() and np.any(np.linalg.matrix_rank(columns) < weighted.sum()):
            return True  # the means can move together at no cost, however far
        gaps = [(abs(weight), abs(cost.centre - reference)) for weight, reference in terms]
        size = sum((gap * applied(weight, gap)).sum(axis=1) for weight, gap in gaps)
        if np.any(size > _MAX_CANCELLATION * (abs(cost.constant) + noise)):
            return True  # they are held far from the origin
    return False


def _cost_of_means(step: StepMatrices, Z: Values, V: Values, xp: Any) -> Values:
    means = zip(step.types, xp.split(Z, len(step.types), axis=-1), strict=True)
    return mean_cost(step.shared, Z, V) + sum(m.weight * coupling_cost(m, z, Z) for m, z in means)
