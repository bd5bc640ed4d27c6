"""The cost and the policy gradient of one LQ problem under u = K s + independent noise.

With F = A + B K, X_t the second moment of s_t, and M_t the cost-to-go matrix of this very law:

    M_t = Q + K' R K + discount F' M_{t+1} F,      X_{t+1} = F X_t F' + W + B U B'
    cost = sum_t discount^t [ tr((Q + K' R K) X_t) + tr(R U) ] + discount^T tr(Q_final X_T)
    d cost / d K_t = 2 discount^t (R K + discount B' M_{t+1} F) X_t
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from mfgym.control.riccati import spectral_radius
from mfgym.control.system import System
from mfgym.problem import Array, Problem, at

# Rounding can put a pole that is on the unit circle just inside it.
_MARGIN = 1e-12


@dataclass(frozen=True)
class Loop:
    """An LQ problem closed by gains K[t]."""

    system: System
    K: Array
    exploration: Array  # U

    @property
    def start(self) -> Array:
        """X_0."""
        return self.system.Sigma_X + np.outer(self.system.mean, self.system.mean)

    def motion(self, t: int) -> Array:
        """F."""
        return at(self.system.A, t) + at(self.system.B, t) @ at(self.K, t)

    def charge(self, t: int) -> Array:
        """Q + K' R K."""
        K = at(self.K, t)
        return at(self.system.Q, t) + K.T @ at(self.system.R, t) @ K

    def disturbance(self, t: int) -> Array:
        """W + B U B'."""
        B = at(self.system.B, t)
        return self.system.Sigma_W + B @ self.exploration @ B.T

    def slope(self, t: int, M_next: Array, discount: float) -> Array:
        """2 (R K + discount B' M_next F)."""
        ahead = discount * at(self.system.B, t).T @ M_next @ self.motion(t)
        return 2 * (at(self.system.R, t) @ at(self.K, t) + ahead)


def evaluate(problem: Problem, loop: Loop) -> tuple[float, Array]:
    """The cost and its gradient in K. The cost is inf where it is unbounded or overflows."""
    with np.errstate(over="ignore", invalid="ignore"):
        cost, gradient = (_finite if problem.finite else _infinite)(problem, loop)
    return (float(cost) if np.isfinite(cost) else np.inf), gradient


def _finite(problem: Problem, loop: Loop) -> tuple[float, Array]:
    discount, moments = problem.discount, [loop.start]
    for t in range(problem.steps):
        F = loop.motion(t)
        moments.append(F @ moments[t] @ F.T + loop.disturbance(t))
    M = loop.system.Q_final
    cost = discount**problem.steps * np.vdot(M, moments[-1])
    gradient = np.empty((problem.steps, *loop.K.shape[1:]))
    for t in reversed(range(problem.steps)):
        F, charge = loop.motion(t), loop.charge(t)
        effort = np.vdot(at(loop.system.R, t), loop.exploration)
        cost += discount**t * (np.vdot(charge, moments[t]) + effort)
        gradient[t] = discount**t * loop.slope(t, M, discount) @ moments[t]
        M = charge + discount * F.T @ M @ F
    return float(cost), gradient


def _infinite(problem: Problem, loop: Loop) -> tuple[float, Array]:
    discount, charge = problem.discount, loop.charge(0)
    F = np.sqrt(discount) * loop.motion(0)
    moving = F[:-1, :-1] if loop.system.affine else F
    if not np.isfinite(F).all() or spectral_radius(moving) > 1 - _MARGIN:
        return np.inf, np.full(loop.K.shape, np.nan)
    if problem.average:
        duration, (X, M) = 1.0, _long_run(F, loop.disturbance(0), charge, loop.system.affine)
    else:
        duration = 1 / (1 - discount)
        X = solve_discrete_lyapunov(F, loop.start + discount * duration * loop.disturbance(0))
        M = solve_discrete_lyapunov(F.T, charge)
    cost = np.vdot(charge, X) + duration * np.vdot(loop.system.R[0], loop.exploration)
    return cost, (loop.slope(0, M, discount) @ X)[None]


def _long_run(F: Array, disturbance: Array, charge: Array, affine: bool) -> tuple[Array, Array]:
    """The stationary second moment, and the matrix of the relative value."""
    if not affine:
        return solve_discrete_lyapunov(F, disturbance), solve_discrete_lyapunov(F.T, charge)
    # The constant is a pole at 1, so solve about the resting point, where it drops out.
    G = F[:-1, :-1]
    rest = np.append(np.linalg.solve(np.eye(len(G)) - G, F[:-1, -1]), 1.0)
    spread, curvature = _long_run(G, disturbance[:-1, :-1], charge[:-1, :-1], affine=False)
    M = np.pad(curvature, (0, 1))
    M[:-1, -1] = M[-1, :-1] = np.linalg.solve(
        np.eye(len(G)) - G.T, charge[:-1, -1] + G.T @ curvature @ F[:-1, -1]
    )
    return np.pad(spread, (0, 1)) + np.outer(rest, rest), M
