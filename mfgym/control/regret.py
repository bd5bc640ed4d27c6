"""The regret formula: what one step's actions add to the least cost.

    regret_t = sum_types weight mean_i |u_i - v - Kx d_i|^2_Hx  +  |V - Kz Z - k|^2_Hz

The first term is individual: agent i has the deviation d_i = x_i - z, where z and v are its type's
mean state and action. The second is collective: Z and V are the types' means stacked. K and H come
from the Riccati equations of mfgym/riccati.py. A policy's expected cost is the lower bound plus the
expected sum of discount^t regret_t. Under noisy measurements, d_i is the central filter's estimate.

Arrays are (components, envs, agents), and `xp` is NumPy or JAX's.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfgym.control.solution import Solution
from mfgym.linalg import transposed
from mfgym.problem import Array, Problem, at


def regret_terms(
    solution: Solution,
    t: int,
    deviations: list[Array],
    action_deviations: list[Array],
    mean_error: Array,
    xp: Any = np,
) -> Array:
    """A step's undiscounted regret, (2, types, envs): individual and collective, for each type.

    The arguments are as in `StepRegret`. With e the `mean_error`, the collective term e' Hz e
    couples the types; type k is given e_k' (Hz e)_k.
    """
    problem = solution.problem
    individual = []
    for k, agent_type in enumerate(problem.types):
        Kx, Hx = at(solution.deviation[k].K, t, xp), at(solution.deviation[k].H, t, xp)
        error = action_deviations[k] - _transform(Kx, deviations[k], xp)
        squares = xp.einsum("aei,aei->e", error, _transform(Hx, error, xp))
        individual.append(agent_type.weight / agent_type.n_agents * squares)
    Hz = at(solution.mean_field.H, t, xp)
    collective = (mean_error * (Hz @ mean_error)).reshape(problem.n_types, problem.du, -1)
    return xp.array([individual, collective.sum(axis=1)])


def mean_action_error(solution: Solution, t: int, Z: Array, V: Array, xp: Any = np) -> Array:
    """e = V - Kz Z - k, (types*du, envs)."""
    return V - solution.gains.mean_action(t, Z, xp)


@np.errstate(over="ignore", invalid="ignore")
def split_means(values: Array, problem: Problem, xp: Any = np) -> tuple[list[Array], Array]:
    """Each type's deviations from its mean, and the means stacked."""
    by_type = [values[:, :, agents] for agents in problem.slices]
    means = [each.sum(axis=2) / each.shape[2] for each in by_type]  # twice as fast as mean()
    deviations = [each - mean[:, :, None] for each, mean in zip(by_type, means, strict=True)]
    return deviations, xp.concatenate(means)


class StepRegret(NamedTuple):
    """The formula's quantities at one step, in physical units."""

    deviations: list[Array]  # for each type, d_i (dx, envs, n_k), before the step
    Z: Array  # (types*dx, envs), before the step
    action_deviations: list[Array]  # for each type, u_i - v_k (du, envs, n_k)
    V: Array  # (types*du, envs)
    mean_error: Array  # (types*du, envs): V - Kz Z - k


def excess_cost(solution: Solution, t: NDArray[np.int64], x: Array, u: Array) -> Array:
    """What actions u (..., n, du) add to the cost-to-go, if all later ones are optimal."""
    problem = solution.problem
    costs = np.zeros(t.shape)
    for step, chosen in _steps(problem, t):
        deviations, Z = split_means(x[chosen].transpose(2, 0, 1), problem)
        action_deviations, V = split_means(u[chosen].transpose(2, 0, 1), problem)
        error = mean_action_error(solution, step, Z, V)
        costs[chosen] = regret_terms(solution, step, deviations, action_deviations, error).sum(
            axis=(0, 1)
        )
    return costs


def cost_to_go(solution: Solution, t: NDArray[np.int64], x: Array) -> Array:
    """The least expected cost from step t (...) and states x (..., n, dx), discounted to step t.

        sum_k weight_k mean_i (the value of x_i - z_k) + the value of Z

    It is 0 at t = T, since the last step has paid the final cost. For the average cost it is
    the relative value, which is 0 where all agents are at the optimal steady state.
    """
    problem = solution.problem
    costs = np.zeros(t.shape)
    for step, chosen in _steps(problem, t):
        deviations, Z = split_means(x[chosen].transpose(2, 0, 1), problem)
        assert solution.mean_field.value is not None
        total = solution.mean_field.value.of(step, Z.T)
        for agent_type, law, d in zip(problem.types, solution.deviation, deviations, strict=True):
            if law.value is not None:  # else the agent is alone, and never deviates
                total += agent_type.weight * law.value.of(step, d.transpose(1, 2, 0)).mean(axis=-1)
        costs[chosen] = total
    return costs


def error_prices(solution: Solution) -> tuple[Array, Array]:
    """The Riccati policy's regret for a unit of error in what agents observe.

    Each is (time, types, dx, dx): for an agent's own state, and for its type's mean.
    """
    problem, mean = solution.problem, solution.mean_field
    laws = zip(problem.types, solution.deviation, strict=True)
    own = np.stack([each.weight * transposed(law.K) @ law.H @ law.K for each, law in laws], axis=1)
    shape = problem.n_types, problem.dx
    blocks = (transposed(mean.K) @ mean.H @ mean.K).reshape(-1, *shape, *shape)
    return own, own + np.einsum("tkikj->tkij", blocks)


def _steps(problem: Problem, t: NDArray[np.int64]) -> list[tuple[int, NDArray[np.bool_]]]:
    """Each step before the end that occurs in `t`, and where."""
    return [(int(step), t == step) for step in np.unique(t) if step < problem.stages]


def _transform(matrix: Array, vectors: Array, xp: Any = np) -> Array:
    """Apply a matrix to vectors whose components lie along the first axis."""
    return xp.dot(matrix, vectors.reshape(len(vectors), -1)).reshape(-1, *vectors.shape[1:])
