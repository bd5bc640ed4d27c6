"""The Riccati equation of s' = A s + B u at a cost with the weight W = [[Q, C], [C', R]] on (s, u).

    H = R + B'M'B,      K = -H^-1 (C' + B'M'A),      M = (I, K)' W (I, K) + (A + BK)' M' (A + BK)

A discount enters as sqrt(discount) on A and B. The fixed point needs balanced matrices.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgWarning, solve_discrete_are

from mfgym.algebra import Array
from mfgym.algebra.matrices import STABILITY_MARGIN, is_stable, lyapunov, spectral_radius

SOLVED = 1e-14  # the change in M, as a share of its diagonal, at which Newton's method ends
MOST_NEWTON_STEPS = 300  # it halves its distance at worst, and takes longer for a chain of poles


class Step(NamedTuple):
    M: Array
    K: Array
    H: Array


def charge(W: Array, K: Array) -> Array:
    """The weight on s alone under u = K s."""
    both = np.concatenate([np.eye(K.shape[1]), K])
    return both.T @ W @ both


def step_back(M_next: Array, A: Array, B: Array, W: Array) -> Step:
    """In the form that keeps M semidefinite if W is."""
    size, ahead = len(A), B.T @ M_next
    H = W[size:, size:] + ahead @ B
    K: Array = -np.linalg.solve(H, W[size:, :size] + ahead @ A).astype(float)
    closed = A + B @ K
    M = charge(W, K) + closed.T @ M_next @ closed
    return Step((M + M.T) / 2, K, H)


def stabilising_solution(
    A: Array, B: Array, W: Array, best_gain: Callable[[Array], Array] | None = None
) -> tuple[Array, Array] | None:
    """(M, K) of the best law among the stabilising ones, or None if there are none.

    SciPy's solution is checked, and improved by Newton's method: M becomes the cost of the gain
    that is best for M. That converges from any stabilising gain, so if SciPy fails, as it does
    for a singular R or an unweighted pole on the unit circle, it starts from a tame problem's.
    Where stabilising laws only approach the best cost, it goes as near as floating point allows.
    """
    if not len(A):
        return A, np.zeros((B.shape[1], 0))
    gain_for = best_gain or (lambda M: step_back(M, A, B, W).K)
    M, K = _from_scipy(A, B, W)
    if K is not None and _is_close(charge(W, K) + (A + B @ K).T @ M @ (A + B @ K), M):
        return M, K
    if K is None:
        pushes = np.linalg.norm(B, axis=0)
        K = _from_scipy(
            A, B, np.diag(np.r_[np.ones(len(A)), np.where(pushes > 0, pushes, 1.0) ** 2])
        )[1]
    if K is None:
        return None
    M = lyapunov((A + B @ K).T, charge(W, K))
    for _ in range(MOST_NEWTON_STEPS):
        better = gain_for(M)
        if spectral_radius(A + B @ better) > 1 - 4 * STABILITY_MARGIN:
            break
        before, K = np.diag(M), better
        M = lyapunov((A + B @ K).T, charge(W, K))
        # In exact arithmetic it only falls, so a rise is as large as the rounding.
        fall = (before - np.diag(M)) / np.where(before > 0, before, 1.0)
        if fall.max() <= SOLVED:
            break
    return M, K


def _from_scipy(A: Array, B: Array, W: Array) -> tuple[Array, Array | None]:
    """The gain is None unless it stabilises."""
    W, s, u = (W + W.T) / 2, slice(len(A)), slice(len(A), None)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", LinAlgWarning)  # the result is checked instead
            M = solve_discrete_are(A, B, W[s, s], W[u, u], s=W[s, u])
        K = step_back(M, A, B, W).K
    except ValueError:  # LinAlgError is one
        return W[s, s], None
    return M, K if is_stable(A + B @ K) else None


def _is_close(M: Array, other: Array) -> bool:
    size = np.sqrt(abs(np.diag(M)))
    return bool((abs(M - other) <= SOLVED * np.outer(size, size)).all())
