"""What one step's actions add to the least cost.

Arrays are (components, envs, agents), and `xp` is NumPy or JAX's.
"""

from typing import Any

import numpy as np

from mfgym.algebra.matrices import transposed
from mfgym.control.solution import Solution
from mfgym.problem import Array, Problem, at


def transform(matrix: Array, vectors: Array, xp: Any = np) -> Array:
    """Apply a matrix to vectors whose components lie along the first axis."""
    return xp.dot(matrix, vectors.reshape(len(vectors), -1)).reshape(-1, *vectors.shape[1:])


@np.errstate(over="ignore", invalid="ignore")
def split_means(values: Array, problem: Problem, xp: Any = np) -> tuple[list[Array], Array]:
    """Each type's deviations from its mean, and the means stacked."""
    parts = [values[:, :, agents] for agents in problem.slices]
    means = [part.sum(axis=2) / part.shape[2] for part in parts]  # twice as fast as mean()
    return [p - m[:, :, None] for p, m in zip(parts, means, strict=True)], xp.concatenate(means)


def mean_action_error(solution: Solution, t: int, Z: Array, V: Array, xp: Any = np) -> Array:
    """e = V - Kz Z - k, (types*du, envs)."""
    return V - solution.gains.mean_action(t, Z, xp)


def regret_terms(
    solution: Solution,
    t: int,
    deviations: list[Array],
    efforts: list[Array],
    mean_error: Array,
    xp: Any = np,
) -> Array:
    """A step's undiscounted regret, (2, types, envs): individual and collective, for each type.

        sum_k weight_k mean_i |u_i - v_k - Kx d_i|^2_Hx  +  |e|^2_Hz

    The collective term e' Hz e couples the types; type k is given e_k' (Hz e)_k.
    """
    problem, individual = solution.problem, []
    for k, (agent_type, regulator) in enumerate(
        zip(problem.types, solution.deviation, strict=True)
    ):
        error = efforts[k] - transform(at(regulator.K, t, xp), deviations[k], xp)
        squares = xp.einsum("aei,aei->e", error, transform(at(regulator.H, t, xp), error, xp))
        individual.append(agent_type.weight / agent_type.n_agents * squares)
    squares = mean_error * (at(solution.mean_field.H, t, xp) @ mean_error)
    return xp.array([individual, squares.reshape(problem.n_types, problem.du, -1).sum(axis=1)])


def error_prices(solution: Solution) -> tuple[Array, Array]:
    """The Riccati policy's regret for a unit of error in what agents see.

    Each is (time, types, dx, dx): for an agent's own state, and for its type's mean.
    """
    problem, mean = solution.problem, solution.mean_field
    laws = zip(problem.types, solution.deviation, strict=True)
    own = np.stack(
        [agent_type.weight * transposed(law.K) @ law.H @ law.K for agent_type, law in laws], axis=1
    )
    blocks = (transposed(mean.K) @ mean.H @ mean.K).reshape(-1, *(problem.n_types, problem.dx) * 2)
    return own, own + np.einsum("tkikj->tkij", blocks)
