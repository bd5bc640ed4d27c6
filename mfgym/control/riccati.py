"""The optimal regulator of one LQ system, for a finite or an infinite horizon."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_discrete_are

from mfgym.control.system import System
from mfgym.errors import MfgymError
from mfgym.problem import Array, Problem, at

_RESIDUAL = 1e-6  # relative to the size of the equation's terms
_MARGIN = 1e-13  # rounding can put a pole that is on the unit circle just inside it


@dataclass(frozen=True, eq=False)
class Regulator:
    """u = K s + k, with cost-to-go s'Ms and H = R + discount B'M'B. All have a time axis.

    For an affine system M acts on (s, 1). `cost` is the least expected cost.
    """

    M: Array
    K: Array
    k: Array
    H: Array
    cost: float


def spectral_radius(matrix: Array) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max())


@np.errstate(over="ignore", invalid="ignore")
def regulate(system: System, problem: Problem) -> Regulator:
    """Solve `system` over the horizon and with the discount of `problem`."""
    discount, rate = problem.discount, 0.0
    if problem.finite:
        values, laws = [system.Q_final], []
        for t in reversed(range(problem.steps)):
            data = (at(matrix, t) for matrix in (system.A, system.B, system.Q, system.R))
            try:
                value, *law = _step(values[-1], discount, *data)
            except np.linalg.LinAlgError:
                raise _overflow(system) from None
            values.append(value)
            laws.append(law)
        M = np.array(values[::-1])
        K, H = map(np.array, zip(*laws[::-1], strict=True))
        weights = discount ** np.arange(1, problem.steps + 1)
        noise = weights @ np.einsum("tij,ij->t", M[1:], system.Sigma_W)
    else:
        value = _stationary_value(system, discount)
        stepped, gain, hessian = _step(value, discount, *_constant(system))
        rate = stepped[-1, -1] if system.affine else 0.0  # what the constant adds at each step
        if system.affine and not problem.average:
            value[-1, -1] = rate / (1 - discount)
        M, K, H = value[None], gain[None], hessian[None]
        noise = np.vdot(value, system.Sigma_W)
        noise *= 1.0 if problem.average else discount / (1 - discount)
    start = system.mean @ M[0] @ system.mean + np.vdot(M[0], system.Sigma_X)
    cost = float(noise + (rate if problem.average else start))
    if not np.isfinite(cost):
        raise _overflow(system)
    K, k = (K[..., :-1], K[..., -1]) if system.affine else (K, np.zeros(K.shape[:2]))
    for array in (M, K, k, H):
        array.setflags(write=False)
    return Regulator(M, K, k, H, cost)


def _constant(system: System) -> tuple[Array, Array, Array, Array]:
    return system.A[0], system.B[0], system.Q[0], system.R[0]


def _step(M: Array, discount: float, *data: Array) -> tuple[Array, Array, Array]:
    """One step back in time, in the form that keeps M semidefinite: (M, K, H)."""
    A, B, Q, R = data
    H = R + discount * B.T @ M @ B
    K: Array = -np.linalg.solve(H, discount * B.T @ M @ A).astype(float)
    closed = A + B @ K
    M = Q + K.T @ R @ K + discount * closed.T @ M @ closed
    return (M + M.T) / 2, K, H


def _stationary_value(system: System, discount: float) -> Array:
    """The stabilising M. The constant is not stabilisable, so its column takes a linear solve."""
    full_A, full_B, full_Q, R = _constant(system)
    size, root = len(full_A) - system.affine, np.sqrt(discount)
    A, B, Q = full_A[:size, :size], full_B[:size], full_Q[:size, :size]
    try:
        M = solve_discrete_are(root * A, root * B, (Q + Q.T) / 2, (R + R.T) / 2)
        stepped, K, _ = _step(M, discount, A, B, Q, R)
        closed = A + B @ K
        scale = np.linalg.norm(abs(Q) + abs(M) + abs(A).T @ abs(M) @ abs(A))
        solved = np.linalg.norm(stepped - M) <= _RESIDUAL * scale
        solved &= spectral_radius(root * closed) < 1 - _MARGIN
    except ValueError:  # LinAlgError is one
        solved = np.False_
    if not solved:
        raise MfgymError(f"The {system.name} {_diagnosis(root * A, B, Q)}")
    if not system.affine:
        return M
    pull = full_Q[:size, -1] + discount * closed.T @ M @ full_A[:size, -1]
    slope = np.linalg.solve(np.eye(size) - discount * closed.T, pull)
    return np.block([[M, slope[:, None]], [slope[None], np.zeros((1, 1))]])


def _diagnosis(A: Array, B: Array, Q: Array) -> str:
    """Why no stabilising solution exists, by the Hautus tests."""

    def misses(shifted: Array, reach: Array) -> bool:
        joined = np.hstack([shifted, reach / (np.linalg.norm(reach) or 1.0)])
        return bool(np.linalg.svd(joined, compute_uv=False)[-1] < 1e-7)

    poles = [pole for pole in np.linalg.eigvals(A) if abs(pole) > 1 - 1e-7]
    for pole in poles:
        if misses(A - pole * np.eye(len(A)), B):
            return (
                f"is not stabilisable: no action reaches a mode of discounted size {abs(pole):.6g},"
                " so no policy makes it settle. Use a finite horizon or a lower discount."
            )
    for pole in poles:
        if abs(pole) < 1 + 1e-7 and misses(A.T - pole * np.eye(len(A)), Q):
            return (
                "is not detectable: a mode on the unit circle costs nothing, so no stabilising "
                "policy is optimal. Give that mode a state cost, or use a lower discount."
            )
    return "is too badly scaled for its Riccati equation to be solved. Rescale its units."


def _overflow(system: System) -> MfgymError:
    return MfgymError(
        f"The {system.name}'s least cost overflows floating point, as when no action reaches an "
        "unstable mode. Shorten the horizon, or check A, B, D and E."
    )
