"""The optimal cost-to-go of a team's state, and what an action adds to it (full observation)."""

import numpy as np
from numpy.typing import NDArray

from mfgym.control.regret import mean_action_error, regret_terms, split_means, transform
from mfgym.control.solution import Solution
from mfgym.control.system import deviation_system, mean_field_system
from mfgym.problem import Array, Problem, at


def cost_to_go(solution: Solution, t: NDArray[np.int64], x: Array) -> Array:
    """The least expected cost from step t (...) and states x (..., n, dx), discounted to step t.

        sum_k weight_k mean_i |x_i - z_k|^2_Mx + |(Z, 1)|^2_Mz + the cost of the noise to come

    It is 0 at t = T, since the last step has paid the final cost. For the average cost it is
    the relative value, in which only differences have meaning.
    """
    problem, to_come, costs = solution.problem, _noise_to_come(solution), np.zeros(t.shape)
    for step, chosen in _steps(problem, t):
        deviations, Z = split_means(x[chosen].transpose(2, 0, 1), problem)
        total = _square(np.vstack([Z, np.ones(Z.shape[1])]), at(solution.mean_field.M, step))
        for kind, law, d in zip(problem.types, solution.deviation, deviations, strict=True):
            total += kind.weight * _square(d, at(law.M, step)).mean(axis=-1)
        costs[chosen] = total + at(to_come, step)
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


def _noise_to_come(solution: Solution) -> Array:
    """[t]: sum over s >= t of discount^(s + 1 - t) tr(M_{s+1} W), over all the LQ problems."""
    problem = solution.problem
    if problem.average:
        return np.zeros(1)
    laws = (*solution.deviation, solution.mean_field)
    weights = (*(kind.weight for kind in problem.types), 1.0)
    systems = [deviation_system(problem, k) for k in range(problem.n_types)]
    noises = [system.Sigma_W for system in (*systems, mean_field_system(problem))]
    parts = list(zip(weights, laws, noises, strict=True))
    to_come = np.zeros(problem.steps + 1)
    for t in reversed(range(problem.steps)):
        now = sum(weight * np.vdot(at(law.M, t + 1), W) for weight, law, W in parts)
        to_come[t] = problem.discount * (now + to_come[t + 1])
    return to_come if problem.finite else to_come[:1] / (1 - problem.discount)


def _steps(problem: Problem, t: NDArray[np.int64]) -> list[tuple[int, NDArray[np.bool_]]]:
    """Each step before the end that occurs in `t`, and where."""
    return [(int(step), t == step) for step in np.unique(t) if step < problem.steps]


def _square(vectors: Array, matrix: Array) -> Array:
    return (vectors * transform(matrix, vectors)).sum(axis=0)
