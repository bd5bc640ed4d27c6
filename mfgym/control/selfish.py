"""The Nash equilibrium of the mean-field game in which each agent takes Z and V as given.

An agent then minimises its own terms alone: it cannot move those in P, R_mean and cross_mean. Its
gain on its own deviation is the team's Kx. Averaging its first-order conditions over each type,
with the mean costate p = N (Z, 1), gives

    0 = R (V - u_ref) + cross' (Z - x_ref) + discount B' E[p+]
    p = Q (Z - x_ref) + S Z / 2 + cross (V - u_ref) + discount A' E[p+]

where A, B, Q, R and cross are block-diagonal in the types. The team's conditions have A + D and
B + E here. The game has them only in the dynamics of Z, so N is asymmetric, and need not exist.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag, ordqz

from mfgym.control.linear import LinearGains, optimal_gains
from mfgym.control.solution import Solution, solve
from mfgym.control.subspaces import observable_subspace
from mfgym.control.system import deviation_system, mean_field_system, type_blocks
from mfgym.errors import MfgymError
from mfgym.linalg import (
    applied,
    balancing_scales,
    diagonal,
    diagonal_root,
    power_of_two,
    rescaled,
    stacked,
    transposed,
)
from mfgym.problem import Array, Problem, at
from mfgym.problem.split import deviation_problem
from mfgym.problem.validation import step_without_optimum

_SINGULAR = 1e-10  # a singular value that is this share of its terms is zero


def selfish_gains(problem: Problem) -> LinearGains:
    """The gains of the equilibrium. Raises `MfgymError` unless there is exactly one."""
    solution = solve(problem)
    for k, agent_type in enumerate(problem.types):
        if agent_type.n_agents == 1 and not _has_own_optimum(problem, k):  # the team's needs none
            raise MfgymError(
                f"There is no selfish policy, because the own cost of {agent_type.name!r} has no "
                "minimum, or many. Give its actions a cost in R, or use the policy 'riccati'."
            )
        if not problem.finite:
            subspace, cancelling_gain = deviation_system(problem, k).frame
            if subspace.omitted_drifts and cancelling_gain.any():
                raise _no_equilibrium("agents can let a mode drift, as an action cancels its cost")
    game = _game(solution)
    law = _finite(game, problem.steps) if problem.finite else _stationary(game, problem)[None]
    law = game.units[:, None] * law
    return LinearGains(optimal_gains(solution).Kx, law[..., :-1] @ game.projection, law[..., -1])


def _has_own_optimum(problem: Problem, k: int) -> bool:
    if problem.finite:
        return step_without_optimum(deviation_problem(problem, k), problem) is None
    return deviation_system(problem, k).cost.is_convex


class _Conditions(NamedTuple):
    """The first-order conditions, on the observable subspaces of Z and p.

    Z+ = dynamics (Z, V, 1)
    0  = action_slope (Z, V, 1) + B_adjoint E[p+]
    p  = state_slope (Z, V, 1) + A_adjoint E[p+]
    """

    dynamics: Array
    action_slope: Array
    B_adjoint: Array
    state_slope: Array
    A_adjoint: Array

    def at(self, t: int) -> "_Conditions":
        return _Conditions(*(at(each, t) for each in self))


class _Game(NamedTuple):
    conditions: _Conditions  # with a time axis
    final_slope: Array  # p at the horizon, on (Z, 1)
    projection: Array  # from the whole of Z
    units: Array  # of V


def _game(solution: Solution) -> _Game:
    problem = solution.problem
    team = mean_field_system(problem)
    A, B, Q, R, cross = (type_blocks(problem, key) for key in ("A", "B", "Q", "R", "cross"))
    x_ref, u_ref, S = (
        stacked([getattr(each, key) for each in problem.types]) for key in ("x_ref", "u_ref", "S")
    )
    # An agent has a costate only for what its own cost observes. The team's may observe more of Z.
    own = block_diag(*(deviation_system(problem, k).cost_outputs for k in range(problem.n_types)))
    costates = observable_subspace(A, own, transposed(S), team.rounding)
    states = observable_subspace(team.A, np.vstack([own, team.cost_outputs]), S, team.rounding)
    costates, states = costates.without_cancellation(A), states.without_cancellation(team.A)
    root_H = np.concatenate([diagonal_root(law.H).max(axis=0) for law in solution.deviation])
    units = 1 / power_of_two(root_H)

    def affine(by_state: Array, by_action: Array, constant: Array) -> Array:
        return stacked([by_state @ states.basis, by_action * units, constant[..., None]], axis=2)

    by_u = affine(transposed(cross), R, -applied(R, u_ref) - applied(transposed(cross), x_ref))
    by_x = affine(S / 2, cross, -applied(Q, x_ref) - applied(cross, u_ref))
    by_Q = _own_curvature(problem, costates.basis, states.basis)
    by_Q = np.pad(by_Q, ((0, 0), (0, 0), (0, len(units) + 1)))
    conditions = _Conditions(
        dynamics=states.projection @ affine(team.A, team.B, team.drift),
        action_slope=units[:, None] * by_u,
        B_adjoint=problem.discount * transposed(costates.projection @ B * units),
        state_slope=costates.basis.T @ by_x + by_Q,
        A_adjoint=problem.discount * transposed(costates.restrict(A)),
    )
    Q_final = block_diag(*(each.Q_final for each in problem.types))
    final_slope = costates.basis.T @ np.column_stack([Q_final @ states.basis, -Q_final @ x_ref[-1]])
    return _Game(conditions, final_slope, states.projection, units)


def _own_curvature(problem: Problem, left: Array, right: Array) -> Array:
    """left' Q right for all types. It goes by way of Q's root, in which less cancels."""
    costs = [deviation_system(problem, k).cost for k in range(problem.n_types)]
    rows = diagonal([cost.rows[:, :, : problem.dx] for cost in costs])
    signs = stacked([cost.signs for cost in costs])
    return transposed(rows @ left) @ (signs[:, :, None] * (rows @ right))


def _finite(game: _Game, steps: int) -> Array:
    """V at each step, as a matrix on (Z, 1)."""
    N = game.final_slope
    laws = []
    for t in reversed(range(steps)):
        law, N = _step_back(N, game.conditions.at(t), when=f"at step {t}")
        laws.append(law)
    return np.array(laws[::-1])


def _step_back(N: Array, conditions: _Conditions, when: str) -> tuple[Array, Array]:
    """The V that agents choose if they expect it, and p, given the next p = N (Z', 1)."""
    dynamics, action_slope, B_adjoint, state_slope, A_adjoint = conditions
    actions = slice(len(dynamics), -1)
    expected = N @ np.vstack([dynamics, np.eye(dynamics.shape[1])[-1]])
    response = action_slope + B_adjoint @ expected
    size = abs(action_slope[:, actions]) + abs(B_adjoint) @ abs(expected[:, actions])
    if _is_singular(response[:, actions], size):
        raise _no_equilibrium(
            f"{when}, the mean action that agents choose follows the one they expect one for "
            "one, so the two agree either never or in many ways"
        )
    law = -np.linalg.solve(response[:, actions], np.delete(response, actions, axis=1)).astype(float)
    p = state_slope + A_adjoint @ expected
    return law, np.delete(p, actions, axis=1) + p[:, actions] @ law


def _stationary(game: _Game, problem: Problem) -> Array:
    """V on the stable subspace of the conditions, as a difference equation in (Z, V, p)."""
    conditions = game.conditions.at(0)
    dynamics, action_slope, B_adjoint, state_slope, A_adjoint = conditions
    size, actions, costates = len(dynamics), len(action_slope), len(state_slope)
    on_p = np.eye(size + actions + costates)[:, size + actions :]
    now = np.hstack([np.vstack([dynamics, -action_slope, -state_slope])[:, :-1], on_p])
    adjoints = np.pad(np.vstack([B_adjoint, A_adjoint]), ((0, 0), (actions, 0)))
    later = block_diag(np.eye(size), adjoints)
    curvature = _stable_paths(np.sqrt(problem.discount) * now, later, size)[size + actions :]

    def step_back(g: Array, conditions: _Conditions) -> tuple[Array, Array]:
        """The law, and the g of the step before, where p = curvature Z + g."""
        law, N = _step_back(np.column_stack([curvature, g]), conditions, when="in the long run")
        return law, N[:, -1]

    # g is a fixed point: a step back turns it into feedback g + offset.
    homogeneous = conditions._replace(
        dynamics=_without_constant(dynamics),
        action_slope=_without_constant(action_slope),
        state_slope=_without_constant(state_slope),
    )
    identity = np.eye(costates)
    feedback = np.reshape([step_back(g, homogeneous)[1] for g in identity], identity.shape).T
    balanced = rescaled(feedback, balancing_scales(feedback - identity))
    if _is_singular(identity - balanced, identity + abs(balanced)):
        raise _no_equilibrium("no single steady state confirms the agents' expectations")
    _, offset = step_back(np.zeros(costates), conditions)
    g = np.linalg.solve(identity - feedback, offset).astype(float)
    law, _ = step_back(g, conditions)
    return law


def _without_constant(condition: Array) -> Array:
    return np.pad(condition[:, :-1], ((0, 0), (0, 1)))


def _stable_paths(now: Array, later: Array, size: int) -> Array:
    """For later w+ = now w: the matrix that gives a stable w from its first `size` entries."""

    def stable(alpha: Array, beta: Array) -> NDArray[np.bool_]:
        # The margin keeps a pair of roots on the unit circle from being split by rounding.
        return np.abs(alpha) < (1 - _SINGULAR) * np.abs(beta)

    coupling = abs(now) + abs(later)
    scales = balancing_scales(coupling - np.diag(np.diag(coupling)))  # QZ does not do it itself
    _, _, alpha, beta, _, basis = ordqz(
        rescaled(now, scales), rescaled(later, scales), sort=stable, output="real"
    )
    count = int(stable(alpha, beta).sum())
    states = basis[:size, :size]
    if count > size:
        raise _no_equilibrium("many paths of the mean-field confirm the agents' expectations")
    if count < size or _is_singular(states, np.ones_like(states)):
        raise _no_equilibrium("no stable path of the mean-field confirms the agents' expectations")
    paths = np.linalg.solve(states.T, basis[:, :size].T).T
    return paths / scales[:, None] * scales[:size]


def _is_singular(matrix: Array, size: Array) -> bool:
    """Judged beside the `size` of the terms that it is the sum of."""
    if not np.isfinite(matrix).all():
        return True
    unit = np.sqrt(np.where(np.diag(size) > 0, np.diag(size), 1.0))
    singular_values = np.linalg.svd(matrix / np.outer(unit, unit), compute_uv=False)
    return bool(singular_values.min(initial=1) < _SINGULAR)


def _no_equilibrium(reason: str) -> MfgymError:
    return MfgymError(
        "There is no selfish policy, because the mean-field game has no unique equilibrium: "
        f"{reason}. Weaken the coupling (D, E or S), or use the policy 'riccati'."
    )
