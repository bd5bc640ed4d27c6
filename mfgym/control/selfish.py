"""The equilibrium of the mean-field game in which each agent takes Z and V as given.

An agent then minimises (x - x_ref)' Q (x - x_ref) + x' S z + u' R u alone: it cannot move the
terms in P and R_mean. Its gain on its own deviation is the team's Kx. Averaging its first-order
conditions over each type, with the mean costate p = N (Z, 1), gives

    R V = -discount B' E[p'],      p = (Q + S/2) Z - Q x_ref + discount A' E[p'],

where A, B, Q and R are block-diagonal in the types. The team's conditions have A + D and B + E
here. The game has them only in the motion of Z, so N is not symmetric, and need not exist.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import ordqz

from mfgym.control.linear_gains import LinearGains
from mfgym.control.matrices import applied, diagonal, is_stable, stacked, transposed
from mfgym.control.part import part_seen
from mfgym.control.solution import solve
from mfgym.control.system import deviation_system, mean_field_system
from mfgym.errors import MfgymError
from mfgym.problem import Array, Problem, at
from mfgym.problem.rounding import diagonal_root

_SINGULAR = 1e-10


class _Game(NamedTuple):
    """The conditions on the balanced parts of Z and p that matter. Most have a time axis.

    Z' = motion (Z, 1) - reaction E[p'],      p = slope (Z, 1) + ahead E[p']
    """

    keep: Array  # from all of Z to that part
    motion: Array
    reaction: Array
    slope: Array
    ahead: Array
    final_slope: Array  # p at the horizon
    response: Array  # V = -response E[p']


def selfish_gains(problem: Problem) -> LinearGains:
    """The gains of the equilibrium. Raises `MfgymError` unless there is exactly one."""
    game = _game(problem)
    expected = _finite(game, problem.steps) if problem.finite else _stationary(game, problem)[None]
    law = -game.response @ expected
    return LinearGains(solve(problem).gains.Kx, law[..., :-1] @ game.keep, law[..., -1])


def _game(problem: Problem) -> _Game:
    types, team, discount = problem.types, mean_field_system(problem), problem.discount
    own = [deviation_system(problem, k) for k in range(len(types))]
    A, B, R = (diagonal([getattr(kind, key) for kind in types]) for key in ("A", "B", "R"))
    rows = diagonal([each.cost.rows for each in own])
    final_rows = diagonal([each.final_cost.rows for each in own])
    x_ref, S = (stacked([getattr(kind, key) for kind in types]) for key in ("x_ref", "S"))
    # An agent puts a price only on what its own cost sees. The team's cost may see more of Z.
    mine = np.concatenate([rows, final_rows])
    priced = part_seen(A, mine, transposed(S), team.rounding)
    seen = np.concatenate([mine, team.cost.rows, team.final_cost.rows])
    part = part_seen(team.A, seen, S, team.rounding)

    def slope(rows: Array, coupling: Array, reference: Array) -> Array:
        Q = transposed(rows) @ rows
        pull = stacked([(Q + coupling) @ part.lift, -applied(Q, reference)[..., None]], axis=2)
        return priced.lift.T @ pull

    unit = diagonal_root(R)[:, :, None]
    pushes = transposed(priced.keep @ B) / unit
    response = discount * np.linalg.solve(R / unit / transposed(unit), pushes) / unit
    return _Game(
        keep=part.keep,
        motion=stacked([part.motion(team.A), part.keep @ team.drift[..., None]], axis=2),
        reaction=part.keep @ team.B @ response,
        slope=slope(rows, S / 2, x_ref),
        ahead=discount * transposed(priced.motion(A)),
        final_slope=slope(final_rows, 0 * S[:1], x_ref[-1:])[0],
        response=response,
    )


def _finite(game: _Game, steps: int) -> Array:
    """E[p'] at each step, as a matrix on (Z, 1)."""
    N, expected = game.final_slope, []
    for t in reversed(range(steps)):
        expected.append(_consistent(N, at(game.motion, t), at(game.reaction, t), f"at step {t}"))
        N = at(game.slope, t) + at(game.ahead, t) @ expected[-1]
    return np.array(expected[::-1])


def _consistent(N: Array, motion: Array, reaction: Array, when: str) -> Array:
    """The E[p'] = N (Z', 1) that brings about the very Z' which it expects."""
    feedback = N[:, :-1] @ reaction
    if not np.isfinite(feedback).all() or _cancels(feedback):
        raise _no_equilibrium(
            f"{when}, the mean action that agents choose follows the one they expect one for "
            "one, so the two agree either never or in many ways"
        )
    unopposed = N @ np.vstack([motion, np.eye(motion.shape[1])[-1]])
    return np.linalg.solve(np.eye(len(feedback)) + feedback, unopposed).astype(float)


def _stationary(game: _Game, problem: Problem) -> Array:
    """E[p'] on the stable subspace of the conditions, as a difference equation in (Z, p)."""
    (motion,), (reaction,), (slope,), (ahead,) = game.motion, game.reaction, game.slope, game.ahead
    curvature = _stable_subspace(
        np.sqrt(problem.discount), motion[:, :-1], reaction, slope[:, :-1], ahead
    )
    # The constant: E[p'] = curvature Z' + g, with Z' = drift - reaction E[p'] at Z = 0.
    feedback = curvature @ reaction - ahead
    if _cancels(feedback):
        raise _no_equilibrium("no single resting point confirms the agents' expectations")
    pull = curvature @ motion[:, -1] + slope[:, -1]
    g = slope[:, -1] + ahead @ np.linalg.solve(np.eye(len(feedback)) + feedback, pull)
    return _consistent(np.column_stack([curvature, g]), motion, reaction, "in the long run")


def _stable_subspace(root: float, A: Array, reaction: Array, Q: Array, ahead: Array) -> Array:
    """N, such that p = N Z on the paths that settle after discounting."""
    (size, prices), no_path = (
        reaction.shape,
        "no stable path of the mean-field confirms the agents' expectations",
    )
    if not (size and prices):
        if not is_stable(root * A):
            raise _no_equilibrium(no_path)
        return np.zeros((prices, size))
    now = np.block([[A, np.zeros((size, prices))], [-Q, np.eye(prices)]])
    later = np.block([[np.eye(size), reaction], [np.zeros((prices, size)), ahead]])

    def stable(alpha: Array, beta: Array) -> NDArray[np.bool_]:
        # The margin keeps a pair of roots on the unit circle from being split by rounding.
        return np.abs(alpha) < (1 - _SINGULAR) * np.abs(beta)

    _, _, alpha, beta, _, basis = ordqz(root * now, later, sort=stable, output="real")
    count = int(stable(alpha, beta).sum())
    if count > size:
        raise _no_equilibrium("many paths of the mean-field confirm the agents' expectations")
    states, costates = basis[:size, :size], basis[size:, :size]
    if count < size or np.linalg.svd(states, compute_uv=False)[-1] < _SINGULAR:
        raise _no_equilibrium(no_path)
    return np.linalg.solve(states.T, costates.T).T.astype(float)


def _cancels(feedback: Array) -> bool:
    """Whether I + feedback is singular. Eigenvalues, unlike singular values, ignore units."""
    return bool(np.abs(1 + np.linalg.eigvals(feedback)).min(initial=1.0) < _SINGULAR)


def _no_equilibrium(reason: str) -> MfgymError:
    return MfgymError(
        f"There is no selfish policy, because the mean-field game has no unique equilibrium: "
        f"{reason}. Weaken the coupling (D, E or S), or use the policy 'riccati'."
    )
