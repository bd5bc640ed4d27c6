"""The Riccati equation of s' = A s + B u at the cost s'Qs + u'Ru: one step, and its fixed point.

    H = R + B'M'B,      K = -H^-1 B'M'A,      M = Q + K'RK + (A + BK)' M' (A + BK)

A discount enters as sqrt(discount) on A and B. The matrices are those of a balanced system.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgWarning, solve_discrete_are

from mfgym.control.matrices import STABILITY_MARGIN, is_stable, lyapunov, spectral_radius
from mfgym.problem import Array

SOLVED = 1e-14  # the change in M, as a share of its diagonal, at which Newton's method ends
MOST_NEWTON_STEPS = 300  # it halves its distance at worst, and takes longer for a chain of poles
_UNREACHED = 1e-7  # in the Hautus test, which only words an error


class Step(NamedTuple):
    M: Array
    K: Array
    H: Array


def step_back(M_next: Array, A: Array, B: Array, Q: Array, R: Array) -> Step:
    """In the form that keeps M semidefinite."""
    H = R + B.T @ M_next @ B
    K: Array = -np.linalg.solve(H, B.T @ M_next @ A).astype(float)
    closed = A + B @ K
    M = Q + K.T @ R @ K + closed.T @ M_next @ closed
    return Step((M + M.T) / 2, K, H)


def stabilising_solution(
    A: Array, B: Array, Q: Array, R: Array, best_gain: Callable[[Array], Array] | None = None
) -> tuple[Array, Array] | None:
    """(M, K) of the best law among the stabilising ones, or None if there are none.

    SciPy's solution is checked, and improved by Newton's method: M becomes the cost of the gain
    that is best for M. That converges from any stabilising gain, so if SciPy fails, as it does
    for a singular R or an unweighted pole on the unit circle, it starts from a tame problem's.
    Where stabilising laws only approach the best cost, it goes as near as floating point allows.
    """
    if not len(A):
        return A, np.zeros((B.shape[1], 0))
    gain_for = best_gain or (lambda M: step_back(M, A, B, Q, R).K)
    M, K = _from_scipy(A, B, Q, R)
    if K is not None and _is_close(Q + K.T @ R @ K + (A + B @ K).T @ M @ (A + B @ K), M):
        return M, K
    if K is None:
        pushes = np.linalg.norm(B, axis=0)
        K = _from_scipy(A, B, np.eye(len(A)), np.diag(np.where(pushes > 0, pushes, 1.0) ** 2))[1]
    if K is None:
        return None
    M = lyapunov((A + B @ K).T, Q + K.T @ R @ K)
    for _ in range(MOST_NEWTON_STEPS):
        better = gain_for(M)
        if spectral_radius(A + B @ better) > 1 - 4 * STABILITY_MARGIN:
            break
        before, K = np.diag(M), better
        M = lyapunov((A + B @ K).T, Q + K.T @ R @ K)
        # In exact arithmetic it only falls, so a rise is as large as the rounding.
        fall = (before - np.diag(M)) / np.where(before > 0, before, 1.0)
        if fall.max() <= SOLVED:
            break
    return M, K


def _from_scipy(A: Array, B: Array, Q: Array, R: Array) -> tuple[Array, Array | None]:
    """The gain is None unless it stabilises."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", LinAlgWarning)  # the result is checked instead
            M = solve_discrete_are(A, B, (Q + Q.T) / 2, (R + R.T) / 2)
        K = step_back(M, A, B, Q, R).K
    except ValueError:  # LinAlgError is one
        return Q, None
    return M, K if is_stable(A + B @ K) else None


def _is_close(M: Array, other: Array) -> bool:
    size = np.sqrt(abs(np.diag(M)))
    return bool((abs(M - other) <= SOLVED * np.outer(size, size)).all())


def unreached_pole(A: Array, B: Array) -> float | None:
    """The size of a pole that is not stable and that no action reaches."""
    pushes = np.linalg.norm(B, axis=0)
    for pole in np.linalg.eigvals(A):
        joined = np.hstack([A - pole * np.eye(len(A)), B / np.where(pushes > 0, pushes, 1.0)])
        if abs(pole) > 1 - _UNREACHED and np.linalg.svd(joined, compute_uv=False)[-1] < _UNREACHED:
            return float(abs(pole))
    return None
