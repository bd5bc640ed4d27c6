"""What one step's actions add to the least cost. Arrays are (components, envs, agents)."""

import numpy as np

from mfgym.algebra.matrices import transposed
from mfgym.control.solution import Solution
from mfgym.problem import Array, Problem, at


def transform(matrix: Array, vectors: Array) -> Array:
    """Apply a matrix to vectors whose components lie along the first axis."""
    return np.dot(matrix, vectors.reshape(len(vectors), -1)).reshape(-1, *vectors.shape[1:])


@np.errstate(over="ignore", invalid="ignore")
def split_means(values: Array, problem: Problem) -> tuple[list[Array], Array]:
    """Each type's deviations from its mean, and the means stacked."""
    parts = [values[:, :, agents] for agents in problem.slices]
    means = [part.sum(axis=2) / part.shape[2] for part in parts]  # twice as fast as mean()
    return [p - m[:, :, None] for p, m in zip(parts, means, strict=True)], np.concatenate(means)


def mean_action_error(solution: Solution, t: int, Z: Array, V: Array) -> Array:
    """e = V - Kz Z - k, (K du, envs)."""
    return V - solution.gains.mean_action(t, Z)


def regret_terms(
    solution: Solution, t: int, deviations: list[Array], efforts: list[Array], mean_error: Array
) -> Array:
    """A step's undiscounted regret, (2, K, envs): individual and collective, for each type.

        sum_k weight_k mean_i |u_i - v_k - Kx d_i|^2_Hx  +  |e|^2_Hz

    The collective term e' Hz e couples the types; type k is given e_k' (Hz e)_k.
    """
    problem = solution.problem
    terms = np.empty((2, problem.n_types, mean_error.shape[1]))
    for k, (kind, regulator) in enumerate(zip(problem.types, solution.deviation, strict=True)):
        error = efforts[k] - transform(at(regulator.K, t), deviations[k])
        squares = np.einsum("aei,aei->e", error, transform(at(regulator.H, t), error))
        terms[0, k] = kind.weight / kind.n_agents * squares
    squares = mean_error * (at(solution.mean_field.H, t) @ mean_error)
    terms[1] = squares.reshape(problem.n_types, problem.du, -1).sum(axis=1)
    return terms


def error_prices(solution: Solution) -> tuple[Array, Array]:
    """The Riccati policy's regret for a unit of error in what agents see, each (time, K, dx, dx).

    The first is for each agent's own state, and the second for its type's mean.
    """
    problem, mean = solution.problem, solution.mean_field
    laws = zip(problem.types, solution.deviation, strict=True)
    own = np.stack([kind.weight * transposed(law.K) @ law.H @ law.K for kind, law in laws], axis=1)
    blocks = (transposed(mean.K) @ mean.H @ mean.K).reshape(-1, *(problem.n_types, problem.dx) * 2)
    return own, own + np.einsum("tkikj->tkij", blocks)
