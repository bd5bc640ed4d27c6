"""The optimal cost-to-go of a team's state, and what an action adds to it (full observation)."""

import numpy as np
from numpy.typing import NDArray

from mfgym.control.regret import mean_action_error, regret_terms, split_means
from mfgym.control.solution import Solution
from mfgym.problem import Array, Problem


def cost_to_go(solution: Solution, t: NDArray[np.int64], x: Array) -> Array:
    """The least expected cost from step t (...) and states x (..., n, dx), discounted to step t.

        sum_k weight_k mean_i (the value of x_i - z_k) + the value of Z

    It is 0 at t = T, since the last step has paid the final cost. For the average cost it is
    the relative value, which is 0 where all agents are at the optimal resting point.
    """
    problem, costs = solution.problem, np.zeros(t.shape)
    for step, chosen in _steps(problem, t):
        deviations, Z = split_means(x[chosen].transpose(2, 0, 1), problem)
        assert solution.mean_field.value is not None
        total = solution.mean_field.value.of(step, Z.T)
        for agent_type, law, d in zip(problem.types, solution.deviation, deviations, strict=True):
            if law.value is not None:  # else the agent is alone, and never deviates
                total += agent_type.weight * law.value.of(step, d.transpose(1, 2, 0)).mean(axis=-1)
        costs[chosen] = total
    return costs


def excess_cost(solution: Solution, t: NDArray[np.int64], x: Array, u: Array) -> Array:
    """What actions u (..., n, du) add to the cost-to-go, if all later ones are optimal."""
    problem, costs = solution.problem, np.zeros(t.shape)
    for step, chosen in _steps(problem, t):
        deviations, Z = split_means(x[chosen].transpose(2, 0, 1), problem)
        efforts, V = split_means(u[chosen].transpose(2, 0, 1), problem)
        error = mean_action_error(solution, step, Z, V)
        costs[chosen] = regret_terms(solution, step, deviations, efforts, error).sum(axis=(0, 1))
    return costs


def _steps(problem: Problem, t: NDArray[np.int64]) -> list[tuple[int, NDArray[np.bool_]]]:
    """Each step before the end that occurs in `t`, and where."""
    return [(int(step), t == step) for step in np.unique(t) if step < problem.stages]
