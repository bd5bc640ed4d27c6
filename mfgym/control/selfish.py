"""The equilibrium of the mean-field game in which each agent takes Z and V as given.

An agent then minimises its own terms alone: it cannot move those in P, R_mean and cross_mean. Its
gain on its own deviation is the team's Kx. Averaging its first-order conditions over each type,
with the mean costate p = N (Z, 1), gives

    0 = R (V - u_ref) + cross' (Z - x_ref) + discount B' E[p']
    p = Q (Z - x_ref) + S Z / 2 + cross (V - u_ref) + discount A' E[p']

where A, B, Q, R and cross are block-diagonal in the types. The team's conditions have A + D and
B + E here. The game has them only in the motion of Z, so N is not symmetric, and need not exist.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag, ordqz

from mfgym.control.linear import LinearGains, optimal_gains
from mfgym.control.solution import Solution, solve
from mfgym.control.subspaces import observable_subspace
from mfgym.control.system import deviation_system, mean_field_system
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

_SINGULAR = 1e-10


class _Game(NamedTuple):
    """The conditions on V, and on what matters of Z and p. The first five have a time axis.

    Z' = motion (Z, V, 1)
    0  = effort (Z, V, 1) + lever E[p']
    p  = slope (Z, V, 1) + ahead E[p']
    """

    motion: Array
    effort: Array
    lever: Array
    slope: Array
    ahead: Array
    final_slope: Array  # p at the horizon, on (Z, 1)
    keep: Array  # the part of Z, from Z
    units: Array  # of V


def selfish_gains(problem: Problem) -> LinearGains:
    """The gains of the equilibrium. Raises `MfgymError` unless there is exactly one."""
    solution = solve(problem)
    for k, agent_type in enumerate(problem.types):
        system = deviation_system(problem, k)
        if agent_type.n_agents == 1 and not _has_own_optimum(problem, k):  # the team's needs none
            raise MfgymError(
                f"There is no selfish policy, because the own cost of {agent_type.name!r} has no "
                "minimum, or many. Give its actions a cost in R, or use the policy 'riccati'."
            )
        if not problem.finite and system.costed.rest_drifts and system.frame.cancelling_gain.any():
            raise _no_equilibrium("agents can let a mode drift at no cost by acting along with it")
    game = _game(solution)
    law = _finite(game, problem.steps) if problem.finite else _stationary(game, problem)[None]
    law = game.units[:, None] * law
    return LinearGains(optimal_gains(solution).Kx, law[..., :-1] @ game.keep, law[..., -1])


def _has_own_optimum(problem: Problem, k: int) -> bool:
    if problem.finite:
        return step_without_optimum(deviation_problem(problem, k), problem) is None
    return deviation_system(problem, k).cost.is_convex


def _game(solution: Solution) -> _Game:
    problem = solution.problem
    types, team, discount = problem.types, mean_field_system(problem), problem.discount
    own = [deviation_system(problem, k) for k in range(len(types))]
    A, B, Q, R, cross = (
        diagonal([getattr(k, key) for k in types]) for key in ("A", "B", "Q", "R", "cross")
    )
    x_ref, u_ref, S = (stacked([getattr(k, key) for k in types]) for key in ("x_ref", "u_ref", "S"))
    # An agent puts a price only on what its own cost sees. The team's cost may see more of Z.
    mine = block_diag(*(each.state_rows for each in own))
    priced = observable_subspace(A, mine, transposed(S), team.rounding)
    part = observable_subspace(team.A, np.vstack([mine, team.state_rows]), S, team.rounding)
    prices = np.concatenate([diagonal_root(law.H).max(axis=0) for law in solution.deviation])
    units = 1 / power_of_two(prices)

    def on_all(by_state: Array, by_action: Array, constant: Array) -> Array:
        return stacked([by_state @ part.lift, by_action * units, constant[..., None]], axis=2)

    effort = on_all(transposed(cross), R, -applied(R, u_ref) - applied(transposed(cross), x_ref))
    slope = on_all(Q + S / 2, cross, -applied(Q, x_ref) - applied(cross, u_ref))
    Q_final = block_diag(*(agent_type.Q_final for agent_type in types))
    return _Game(
        motion=part.keep @ on_all(team.A, team.B, team.drift),
        effort=units[:, None] * effort,
        lever=discount * transposed(priced.keep @ B * units),
        slope=priced.lift.T @ slope,
        ahead=discount * transposed(priced.motion(A)),
        final_slope=priced.lift.T @ np.column_stack([Q_final @ part.lift, -Q_final @ x_ref[-1]]),
        keep=part.keep,
        units=units,
    )


def _finite(game: _Game, steps: int) -> Array:
    """V at each step, as a matrix on (Z, 1)."""
    N, laws = game.final_slope, []
    for t in reversed(range(steps)):
        law, N = _step_back(N, *(at(each, t) for each in game[:5]), when=f"at step {t}")
        laws.append(law)
    return np.array(laws[::-1])


def _step_back(N: Array, *conditions: Array, when: str) -> tuple[Array, Array]:
    """The V that agents choose if they expect it, and p, given the next p = N (Z', 1)."""
    motion, effort, lever, slope, ahead = conditions
    expected, actions = N @ np.vstack([motion, np.eye(motion.shape[1])[-1]]), slice(len(motion), -1)
    response = effort + lever @ expected
    size = abs(effort[:, actions]) + abs(lever) @ abs(expected[:, actions])
    if _is_singular(response[:, actions], size):
        raise _no_equilibrium(
            f"{when}, the mean action that agents choose follows the one they expect one for "
            "one, so the two agree either never or in many ways"
        )
    law = -np.linalg.solve(response[:, actions], np.delete(response, actions, axis=1)).astype(float)
    price = slope + ahead @ expected
    return law, np.delete(price, actions, axis=1) + price[:, actions] @ law


def _stationary(game: _Game, problem: Problem) -> Array:
    """V on the stable subspace of the conditions, as a difference equation in (Z, V, p)."""
    motion, effort, lever, slope, ahead = conditions = [each[0] for each in game[:5]]
    size, actions, prices = len(motion), len(effort), len(slope)
    on_p = np.eye(size + actions + prices)[:, size + actions :]
    now = np.hstack([np.vstack([motion, -effort, -slope])[:, :-1], on_p])
    later = block_diag(np.eye(size), np.pad(np.vstack([lever, ahead]), ((0, 0), (actions, 0))))
    curvature = _stable_paths(np.sqrt(problem.discount) * now, later, size)[size + actions :]

    def step_back(g: Array, conditions: list[Array]) -> tuple[Array, Array]:
        return _step_back(np.column_stack([curvature, g]), *conditions, when="in the long run")

    # The g in p = curvature Z + g is a fixed point: a step back turns it into feedback g + pull.
    linear = [_without_constant(motion), _without_constant(effort), lever]
    linear += [_without_constant(slope), ahead]
    columns = [step_back(g, linear)[1][:, -1] for g in np.eye(prices)]
    feedback = np.reshape(columns, (prices, prices)).T
    balanced = rescaled(feedback, balancing_scales(feedback - np.eye(prices)))
    if _is_singular(np.eye(prices) - balanced, np.eye(prices) + abs(balanced)):
        raise _no_equilibrium("no single resting point confirms the agents' expectations")
    pull = step_back(np.zeros(prices), conditions)[1][:, -1]
    g = np.linalg.solve(np.eye(prices) - feedback, pull).astype(float)
    return step_back(g, conditions)[0]


def _without_constant(condition: Array) -> Array:
    return np.pad(condition[:, :-1], ((0, 0), (0, 1)))


def _stable_paths(now: Array, later: Array, size: int) -> Array:
    """Of later w' = now w, each w on a path that settles, from its first `size` entries."""

    def stable(alpha: Array, beta: Array) -> NDArray[np.bool_]:
        # The margin keeps a pair of roots on the unit circle from being split by rounding.
        return np.abs(alpha) < (1 - _SINGULAR) * np.abs(beta)

    coupling = abs(now) + abs(later)
    scales = balancing_scales(coupling - np.diag(np.diag(coupling)))  # QZ does not do it itself
    _, _, alpha, beta, _, basis = ordqz(
        rescaled(now, scales), rescaled(later, scales), sort=stable, output="real"
    )
    count, states = int(stable(alpha, beta).sum()), basis[:size, :size]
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
    return bool(
        np.linalg.svd(matrix / np.outer(unit, unit), compute_uv=False).min(initial=1) < _SINGULAR
    )


def _no_equilibrium(reason: str) -> MfgymError:
    return MfgymError(
        f"There is no selfish policy, because the mean-field game has no unique equilibrium: "
        f"{reason}. Weaken the coupling (D, E or S), or use the policy 'riccati'."
    )
