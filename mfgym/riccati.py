"""The Riccati equation of s' = A s + B u at a cost with the weight W = [[Q, C], [C', R]] on (s, u).

    H = R + B'M'B,      K = -H^-1 (C' + B'M'A),      M = (I, K)' W (I, K) + (A + BK)' M' (A + BK)

A discount enters as sqrt(discount) on A and B.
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
    lyapunov,
    modes_of,
    output_scales,
    poles_of,
    rescaled,
    solve_definite,
    spectral_radius,
)

SOLVED = 1e-14  # the change in M, as a share of its diagonal, at which Newton's method ends
RESIDUAL = 1e-6  # the share by which a solution may miss its equation
MOST_NEWTON_STEPS = 300  # it halves its distance at worst, and takes longer for a chain of poles


class RiccatiStep(NamedTuple):
    M: Array
    K: Array
    H: Array


def charge(W: Array, K: Array) -> Array:
    """The weight on s alone under u = K s."""
    both = np.concatenate([np.eye(K.shape[1]), K])
    return both.T @ W @ both


def step_back(M_next: Array, A: Array, B: Array, W: Array) -> RiccatiStep:
    """In the form that keeps M semidefinite if W is."""
    size, ahead = len(A), B.T @ M_next
    H = W[size:, size:] + ahead @ B
    K = -solve_definite(H, W[size:, :size] + ahead @ A)
    closed = A + B @ K
    M = charge(W, K) + closed.T @ M_next @ closed
    return RiccatiStep((M + M.T) / 2, K, H)


def stabilising_solution(
    A: Array, B: Array, W: Array, best_gain: Callable[[Array], Array] | None = None
) -> tuple[Array, Array] | None:
    """(M, K) of the best law among the stabilising ones, or None if none can be found.

    SciPy's solution is improved by Newton's method: M becomes the cost of the gain that is best
    for M. That converges from any stabilising gain, so it also serves where SciPy fails, as for a
    singular R. Where stabilising laws only approach the best cost, it goes as near as floating
    point allows. What is returned satisfies the equation to `RESIDUAL`.
    """
    if not len(A):
        return A, np.zeros((B.shape[1], 0))
    gain_for = best_gain or (lambda M: step_back(M, A, B, W).K)
    K = _from_scipy(A, B, W)
    if K is None:
        K = _any_stabilising_gain(A, B)
    if K is None:
        return None
    M = lyapunov((A + B @ K).T, charge(W, K))
    zero = np.finfo(float).eps * abs(np.diag(M))  # an entry below this is on its way to 0
    for _ in range(MOST_NEWTON_STEPS):
        better = gain_for(M)
        if spectral_radius(A + B @ better) > 1 - 4 * STABILITY_MARGIN:
            break
        before, K = np.diag(M), better
        M = lyapunov((A + B @ K).T, charge(W, K))
        # In exact arithmetic it only falls, so a rise is as large as the rounding.
        if (before - np.diag(M) <= SOLVED * (abs(before) + zero)).all():
            break
    return (M, K) if _satisfies(M, gain_for(M), A, B, W, zero) else None


def _any_stabilising_gain(A: Array, B: Array) -> Array | None:
    """One that moves only the poles that do not decay, at unit weights in balanced units."""
    reach = output_scales(A.T[None], B.T[:0], B.T)
    scales = 1 / np.where(reach > 0, reach, 1.0)
    balanced = rescaled(A, scales)
    poles = poles_of(balanced)
    onto_modes = modes_of(balanced.T, poles, abs(poles) > 1 - ON_UNIT_CIRCLE).T
    if not len(onto_modes):
        return np.zeros(B.T.shape)
    pushes = onto_modes * scales @ B
    strengths = np.linalg.norm(pushes, axis=0)
    strengths[strengths == 0] = 1.0
    weights = np.eye(sum(pushes.shape))
    K = _from_scipy(onto_modes @ balanced @ onto_modes.T, pushes / strengths, weights)
    if K is None:
        return None
    K = K / strengths[:, None] @ onto_modes * scales
    return K if is_stable(A + B @ K) else None


def _from_scipy(A: Array, B: Array, W: Array) -> Array | None:
    """The optimal gain, or None unless it stabilises."""
    W, s, u = (W + W.T) / 2, slice(len(A)), slice(len(A), None)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", LinAlgWarning)  # the result is checked instead
            M = solve_discrete_are(A, B, W[s, s], W[u, u], s=W[s, u])
        K = step_back(M, A, B, W).K
    except ValueError:  # LinAlgError is one
        return None
    return K if is_stable(A + B @ K) else None


def _satisfies(M: Array, K: Array, A: Array, B: Array, W: Array, zero: Array) -> bool:
    """Whether a step with the gain K changes M by at most `RESIDUAL` of the step's terms."""
    closed = A + B @ K
    residual = charge(W, K) + closed.T @ M @ closed - M
    terms = abs(A) + abs(B) @ abs(K)
    size = np.sqrt(zero + np.diag(charge(abs(W), abs(K)) + terms.T @ abs(M) @ terms))
    return bool((abs(residual) <= RESIDUAL * np.outer(size, size)).all())
