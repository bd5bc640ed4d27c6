"""The two Riccati equations of Arabneydi and Mahajan (2015), Theorem 1.

problem/model.py defines the matrices. E, S, R_mean, the cross terms and the discount extend the
paper. A prime transposes, and a + marks the next step.

For an agent's deviation x_i - z from the mean of its type, back from Mx = Q_final:

    Hx = R + B' Mx+ B
    Kx = -Hx^-1 (cross' + B' Mx+ A)
    Mx = Q + A' Mx+ A - Kx' Hx Kx

For the mean-field z, back from Mz = Q_final + P_final:

    Hz = R + R_mean + (B + E)' Mz+ (B + E)
    Kz = -Hz^-1 ((cross + cross_mean)' + (B + E)' Mz+ (A + D))
    Mz = Q + P + (S + S') / 2 + (A + D)' Mz+ (A + D) - Kz' Hz Kz

The optimal law is u_i = Kx (x_i - z) + Kz z + k. A discount multiplies each M+, so callers scale
the dynamics by its square root. With several types, each has an Mx, and z is their means stacked.

Both are one recursion, `step_back`. An infinite horizon needs its fixed point, the algebraic
equation, which is `stabilising_solution`. control/system.py builds the two systems, from the
matrices of problem/split.py. control/solution.py hands each to control/regulator.py, which runs
the recursion and finds k. This file lies outside control/ because problem/ uses `step_back` to
check that an optimum exists.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgWarning, solve_discrete_are

from mfgym.linalg import (
    ON_UNIT_CIRCLE,
    STABILITY_MARGIN,
    Array,
    is_stable,
    modes_of,
    output_scales,
    poles_of,
    rescaled,
    solve_definite,
    spectral_radius,
)
from mfgym.schur import lyapunov

CONVERGED = 1e-14  # the change in M, as a share of its diagonal, at which Newton's method ends
RESIDUAL = 1e-6  # the share by which a solution may miss its equation
MAX_NEWTON_STEPS = 300  # it halves its distance at worst, and takes longer for a chain of poles


class RiccatiStep(NamedTuple):
    M: Array
    K: Array
    H: Array


def step_back(M_next: Array, A: Array, B: Array, W: Array) -> RiccatiStep:
    """One step for s+ = A s + B u, at a cost with the weight W = [[Q, cross], [cross', R]].

    M is computed as the cost of playing K, a form that stays semidefinite if W is.
    """
    s, u = slice(len(A)), slice(len(A), None)
    BM = B.T @ M_next
    H = W[u, u] + BM @ B
    K = -solve_definite(H, W[u, s] + BM @ A)
    closed = A + B @ K
    M = _state_weight(W, K) + closed.T @ M_next @ closed
    return RiccatiStep((M + M.T) / 2, K, H)


def _state_weight(W: Array, K: Array) -> Array:
    """(I, K)' W (I, K): the cost's weight on s alone, under u = K s."""
    both = np.concatenate([np.eye(K.shape[1]), K])
    return both.T @ W @ both


def stabilising_solution(
    A: Array, B: Array, W: Array, best_gain: Callable[[Array], Array] | None = None
) -> tuple[Array, Array] | None:
    """(M, K) of the best law among the stabilising ones, or None if none can be found.

    SciPy's solution is improved by Newton's method: M becomes the cost of the gain that is best
    for M. That converges from any stabilising gain, so it also serves where SciPy fails, as for a
    singular R. Where stabilising laws only approach the best cost, it goes as near as floating
    point allows. What is returned satisfies the equation to `RESIDUAL`.
    `best_gain` replaces `step_back` as the way from M to K.
    """
    if not len(A):
        return A, np.zeros((B.shape[1], 0))

    def gain_for(M: Array) -> Array:
        return step_back(M, A, B, W).K if best_gain is None else best_gain(M)

    K = _from_scipy(A, B, W)
    if K is None:
        K = _any_stabilising_gain(A, B)
    if K is None:
        return None
    M = lyapunov((A + B @ K).T, _state_weight(W, K))
    zero = np.finfo(float).eps * abs(np.diag(M))  # an entry below this is on its way to 0
    for _ in range(MAX_NEWTON_STEPS):
        better = gain_for(M)
        if spectral_radius(A + B @ better) > 1 - 4 * STABILITY_MARGIN:
            break
        before = np.diag(M)
        K = better
        M = lyapunov((A + B @ K).T, _state_weight(W, K))
        # In exact arithmetic it only falls, so a rise is as large as the rounding.
        if (before - np.diag(M) <= CONVERGED * (abs(before) + zero)).all():
            break
    return (M, K) if _satisfies(M, gain_for(M), A, B, W, zero) else None


def _from_scipy(A: Array, B: Array, W: Array) -> Array | None:
    """SciPy's optimal gain, or None unless it stabilises."""
    W = (W + W.T) / 2
    s, u = slice(len(A)), slice(len(A), None)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", LinAlgWarning)  # the result is checked instead
            M = solve_discrete_are(A, B, W[s, s], W[u, u], s=W[s, u])
        K = step_back(M, A, B, W).K
    except ValueError:  # LinAlgError is one
        return None
    return K if is_stable(A + B @ K) else None


def _any_stabilising_gain(A: Array, B: Array) -> Array | None:
    """A gain that moves only the poles that do not decay, at unit weights in balanced units."""
    reach = output_scales(A.T[None], B.T[:0], B.T)
    scales = 1 / np.where(reach > 0, reach, 1.0)
    balanced = rescaled(A, scales)
    poles = poles_of(balanced)
    onto_modes = modes_of(balanced.T, poles, abs(poles) > 1 - ON_UNIT_CIRCLE).T
    if not len(onto_modes):
        return np.zeros(B.T.shape)
    modal_B = onto_modes * scales @ B
    strengths = np.linalg.norm(modal_B, axis=0)
    strengths[strengths == 0] = 1.0
    weights = np.eye(sum(modal_B.shape))
    K = _from_scipy(onto_modes @ balanced @ onto_modes.T, modal_B / strengths, weights)
    if K is None:
        return None
    K = K / strengths[:, None] @ onto_modes * scales
    return K if is_stable(A + B @ K) else None


def _satisfies(M: Array, K: Array, A: Array, B: Array, W: Array, zero: Array) -> bool:
    """Whether a step with the gain K changes M by at most `RESIDUAL` of the step's terms."""
    closed = A + B @ K
    residual = _state_weight(W, K) + closed.T @ M @ closed - M
    terms = abs(A) + abs(B) @ abs(K)
    size = np.sqrt(zero + np.diag(_state_weight(abs(W), abs(K)) + terms.T @ abs(M) @ terms))
    return bool((abs(residual) <= RESIDUAL * np.outer(size, size)).all())
