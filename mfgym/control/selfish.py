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
from scipy.linalg import block_diag, ordqz

from mfgym.control.linear import LinearGains, optimal_gains
from mfgym.control.solution import solve
from mfgym.control.system import mean_field_system
from mfgym.errors import MfgymError
from mfgym.problem import Array, Problem, at

_SINGULAR = 1e-10


class _Own(NamedTuple):
    """What agents see as their own problem at one step, stacked over the types."""

    A: Array
    response: Array  # V = -response E[p']
    slope: Array  # half the gradient of the step's cost in x, on (Z, 1)


def selfish_gains(problem: Problem) -> LinearGains:
    """The gains of the equilibrium. Raises `MfgymError` unless there is exactly one."""
    system, size = mean_field_system(problem), problem.n_types * problem.dx
    motion, push = system.A, system.B  # of (Z, 1)
    if problem.finite:
        N = _tracking(problem, [kind.Q_final for kind in problem.types], problem.steps - 1)
        laws = []
        for t in reversed(range(problem.steps)):
            own = _own(problem, t)
            laws.append(_consistent_law(own, N, at(motion, t), at(push, t), f"at step {t}"))
            N = own.slope + problem.discount * own.A.T @ N @ (
                at(motion, t) + at(push, t) @ laws[-1]
            )
        law = np.array(laws[::-1])
    else:
        law = _stationary_law(_own(problem, 0), motion[0], push[0], problem.discount)[None]
    return LinearGains(optimal_gains(solve(problem)).Kx, law[..., :size], law[..., size])


def _tracking(problem: Problem, weights: list[Array], t: int) -> Array:
    """Q (Z - x_ref) as a matrix on (Z, 1)."""
    Q = block_diag(*weights)
    return np.column_stack([Q, -Q @ np.concatenate([at(k.x_ref, t) for k in problem.types])])


def _own(problem: Problem, t: int) -> _Own:
    types = problem.types
    slope = _tracking(problem, [at(kind.Q, t) for kind in types], t)
    slope[:, :-1] += np.vstack([at(kind.S, t) for kind in types]) / 2
    response = block_diag(*(np.linalg.solve(at(kind.R, t), at(kind.B, t).T) for kind in types))
    return _Own(block_diag(*(at(kind.A, t) for kind in types)), problem.discount * response, slope)


def _consistent_law(own: _Own, N: Array, motion: Array, push: Array, when: str) -> Array:
    """The V = law (Z, 1) that is the agents' response to the next Z that it brings about."""
    feedback = own.response @ N @ push
    if not np.isfinite(feedback).all() or _cancels(feedback):
        raise _no_equilibrium(
            f"{when}, the mean action that agents choose follows the one they expect one for "
            "one, so the two agree either never or in many ways"
        )
    law = np.linalg.solve(np.eye(len(feedback)) + feedback, own.response @ N @ motion)
    return -np.asarray(law, dtype=np.float64)


def _stationary_law(own: _Own, motion: Array, push: Array, discount: float) -> Array:
    """The law on the stable subspace of the conditions, as a difference equation in (Z, p)."""
    size = len(own.A)
    identity, zero, root = np.eye(size), np.zeros((size, size)), np.sqrt(discount)
    reaction = push[:-1] @ own.response
    now = np.block([[motion[:-1, :-1], zero], [-own.slope[:, :-1], identity]])
    later = np.block([[identity, reaction], [zero, discount * own.A.T]])

    def stable(alpha: Array, beta: Array) -> NDArray[np.bool_]:
        # The margin keeps a pair of roots on the unit circle from being split by rounding.
        return np.abs(alpha) < (1 - _SINGULAR) * np.abs(beta)

    _, _, alpha, beta, _, basis = ordqz(root * now, later, sort=stable, output="real")
    count = int(stable(alpha, beta).sum())
    if count > size:
        raise _no_equilibrium("many paths of the mean-field confirm the agents' expectations")
    states, costates = basis[:size, :size], basis[size:, :size]
    if count < size or np.linalg.svd(states, compute_uv=False)[-1] < _SINGULAR:
        raise _no_equilibrium("no stable path of the mean-field confirms the agents' expectations")
    N = np.linalg.solve(states.T, costates.T).T

    # The constant: E[p'] = N Z' + g, with Z' = drift - reaction E[p'] at Z = 0.
    ahead = discount * own.A.T
    feedback = N @ reaction - ahead
    if _cancels(feedback):
        raise _no_equilibrium("no single resting point confirms the agents' expectations")
    expected = np.linalg.solve(identity + feedback, N @ motion[:-1, -1] + own.slope[:, -1])
    g = own.slope[:, -1] + ahead @ expected
    return _consistent_law(own, np.column_stack([N, g]), motion, push, "in the long run")


def _cancels(feedback: Array) -> bool:
    """Whether I + feedback is singular. Eigenvalues, unlike singular values, ignore units."""
    return bool(np.abs(1 + np.linalg.eigvals(feedback)).min() < _SINGULAR)


def _no_equilibrium(reason: str) -> MfgymError:
    return MfgymError(
        f"There is no selfish policy, because the mean-field game has no unique equilibrium: "
        f"{reason}. Weaken the coupling (D, E or S), or use the policy 'riccati'."
    )
