"""The optimal cost-to-go of a team's state, and what an action adds to it (full observation)."""

import numpy as np
from numpy.typing import NDArray

from mfgym.control.solution import Solution
from mfgym.control.system import deviation_system, mean_field_system
from mfgym.problem import Array, Problem, at


def cost_to_go(solution: Solution, t: NDArray[np.int64], x: Array) -> Array:
    """The least expected cost from step t (...) and states x (..., n, dx), discounted to step t.

        sum_k weight_k mean_i |x_i - z_k|^2_Mx + |(Z, 1)|^2_Mz + the cost of the noise to come

    It is 0 at t = T, since the last step has paid the final cost. For the average cost it is
    the relative value, in which only differences have meaning.
    """
    problem = solution.problem
    deviations, Z = _split(problem, x)
    total = _square(np.append(Z, np.ones((*t.shape, 1)), axis=-1), solution.mean_field.M, t)
    for kind, law, d in zip(problem.types, solution.deviation, deviations, strict=True):
        total = total + kind.weight * _square(d, law.M, t[..., None]).mean(axis=-1)
    return np.where(t < problem.steps, total + _pick(_noise_to_come(solution), t), 0.0)


def excess_cost(solution: Solution, t: NDArray[np.int64], x: Array, u: Array) -> Array:
    """What actions u (..., n, du) add to the cost-to-go, if all later ones are optimal.

    sum_k weight_k mean_i |u_i - v_k - Kx (x_i - z_k)|^2_Hx + |V - Kz Z - k|^2_Hz
    """
    problem, mean_field = solution.problem, solution.mean_field
    (deviations, Z), (efforts, V) = _split(problem, x), _split(problem, u)
    error = V - _times(mean_field.K, Z, t) - _pick(mean_field.k, t)
    total = _square(error, mean_field.H, t)
    for kind, law, d, e in zip(problem.types, solution.deviation, deviations, efforts, strict=True):
        error = e - _times(law.K, d, t[..., None])
        total = total + kind.weight * _square(error, law.H, t[..., None]).mean(axis=-1)
    return np.where(t < problem.steps, total, 0.0)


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


def _split(problem: Problem, values: Array) -> tuple[list[Array], Array]:
    """Each type's deviations from its mean, and the means stacked."""
    groups = [values[..., agents, :] for agents in problem.slices]
    means = [group.mean(axis=-2) for group in groups]
    deviations = [group - mean[..., None, :] for group, mean in zip(groups, means, strict=True)]
    return deviations, np.concatenate(means, axis=-1)


def _pick(timed: Array, t: NDArray[np.int64]) -> Array:
    """`at` for an array of steps."""
    return timed[np.minimum(t, len(timed) - 1)]


def _times(matrix: Array, vector: Array, t: NDArray[np.int64]) -> Array:
    return np.einsum("...ij,...j->...i", _pick(matrix, t), vector)


def _square(vector: Array, matrix: Array, t: NDArray[np.int64]) -> Array:
    return (vector * _times(matrix, vector, t)).sum(axis=-1)
