"""What one step's actions add to the least cost.

Arrays are (components, envs, agents), and `xp` is NumPy or JAX's.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfgym.control.solution import Solution
from mfgym.linalg import transposed
from mfgym.problem import Array, Problem, at


class Measurement(NamedTuple):
    """One step in physical units. Components come first, as in the simulator."""

    deviations: list[Array]  # a type: d_i (dx, envs, n_k), before the step
    Z: Array  # (types*dx, envs), before the step
    efforts: list[Array]  # a type: u_i - v_k (du, envs, n_k)
    V: Array  # (types*du, envs)
    mean_error: Array  # (types*du, envs): V - Kz Z - k
    terms: Array  # (2, types, envs): individual and collective regret, undiscounted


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
