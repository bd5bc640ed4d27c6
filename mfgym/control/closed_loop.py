"""The cost, the value and the policy gradient of one LQ system under u = K s + k + noise.

The loop's state is (s - c_t, 1), about the law's own expected path c_t, so a distant origin loses
no digits. Let F be its dynamics, W its cost's weight, N its noise's covariance, G half the gradient
of a step's cost in u, X_t its second moment and M_t its cost-to-go:

    M_t = W + discount (F' M_{t+1} F + tr(M_{t+1} N) on the constant),      X_{t+1} = F X_t F' + N
    cost = tr(M_0 X_0),      d cost / d law_t = 2 discount^t (G + discount B' M_{t+1} F) X_t
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mfgym.control.subspaces import NEAR_UNIT_CIRCLE, reachable_subspace
from mfgym.control.system import StageCost, System
from mfgym.linalg import (
    applied,
    at_times,
    is_stable,
    product,
    root,
    spectral_radius,
    stacked,
    transposed,
)
from mfgym.problem import Array, Problem, at
from mfgym.schur import geometric_sum, lyapunov

_DOUBLINGS = 26  # over 2^26 steps, rounding moves a mode on the unit circle by about 1e-8
_CONVERGED = 1e-4  # two long averages that agree to this share have a limit


@dataclass(frozen=True, eq=False)
class Loop:
    """A system closed by a law. B to N have a leading time axis."""

    B: Array
    centres: Array  # c_t; one for an infinite horizon
    G: Array
    F: Array
    W: Array
    N: Array
    W_final: Array
    X_0: Array

    @property
    def closed_A(self) -> Array:
        """A + B K at the first step."""
        return self.F[0, :-1, :-1]

    def is_stable(self, problem: Problem) -> bool:
        """Whether every mode decays, at least after discounting. A finite horizon needs none to."""
        return problem.finite or is_stable(np.sqrt(problem.discount) * self.closed_A)


class Value(NamedTuple):
    """The cost-to-go |(keep s - centres[t], 1)|^2_M[t], with that of the noise to come."""

    keep: Array  # the projection on the subspace that has a cost
    centres: Array
    M: Array

    def of(self, t: int, states: Array) -> Array:
        """The cost-to-go of states whose components lie along the last axis."""
        offset = states @ self.keep.T - at(self.centres, t)
        M = at(self.M, t)
        return ((offset @ M[:-1, :-1] + 2 * M[-1, :-1]) * offset).sum(axis=-1) + M[-1, -1]


@np.errstate(over="ignore", invalid="ignore")
def close_loop(
    system: System, problem: Problem, K: Array, k: Array, exploration: Array | None = None
) -> Loop:
    """`exploration` is the covariance of the noise on u."""
    U = np.zeros(system.R.shape[1:]) if exploration is None else exploration
    A = system.A + system.B @ K
    drift = applied(system.B, k) + system.drift
    if problem.finite:
        path = [system.start]
        for t in range(problem.steps):
            path.append(at(A, t) @ path[-1] + at(drift, t))
        centres = np.array(path)
        running, final = centres[:-1], centres[-1:]
        shift = np.zeros((1, system.size))
    else:
        centre, shift = _stationary_centre(A[0], drift[0], system.start, problem.discount)
        centres = running = final = centre[None]
    F = _bordered(A, np.broadcast_to(shift, A.shape[:2]), np.ones(len(A)))
    F[:, -1, :-1] = 0.0
    W, G = _expand_cost(system.cost, running, at_times(K, len(running)), applied(K, running) + k)
    W_final, _ = _expand_cost(system.final_cost, final, K[:1, :0], k[:1, :0])
    W[:, -1, -1] += np.einsum("tij,ij->t", system.R, U)
    N = np.pad(system.Sigma_W + system.B @ U @ transposed(system.B), ((0, 0), (0, 1), (0, 1)))
    first = np.append(system.start - centres[0], 1.0)
    X_0 = np.pad(system.Sigma_X, (0, 1)) + np.outer(first, first)
    return Loop(system.B, centres, G, F, W, N, W_final[0], X_0)


@np.errstate(over="ignore", invalid="ignore")
def cost_of(loop: Loop, problem: Problem) -> float:
    """The cost: inf if it is unbounded or overflows. Every mode of the loop must have a cost."""
    if loop.is_stable(problem):
        cost, _ = cost_and_value(loop, problem)
    else:
        cost = infinite_horizon_cost(loop.F[0], loop.W[0], loop.X_0, loop.N[0], problem.discount)
    return cost if np.isfinite(cost) else np.inf


def cost_and_value(loop: Loop, problem: Problem) -> tuple[float, Array]:
    """The cost of a stable loop, and its cost-to-go matrices M_t."""
    M = _finite_value(loop, problem) if problem.finite else _stationary_value(loop, problem)
    if problem.average:
        return float(loop.W[0, -1, -1] + np.vdot(M[0], loop.N[0])), M
    return float(np.vdot(M[0], loop.X_0)), M


@np.errstate(over="ignore", invalid="ignore")
def gradient_of(loop: Loop, problem: Problem) -> tuple[Array, Array]:
    """The gradient of a stable loop's cost, in each step's K and k."""
    _, M = cost_and_value(loop, problem)
    M_next = M[1:] if problem.finite else M
    future = transposed(loop.B) @ M_next[:, :-1] @ loop.F
    slope = 2 * (loop.G + problem.discount * future) @ _second_moments(loop, problem)
    # The law's constant is K c_t + k.
    centres = loop.centres[: len(slope)]
    return slope[..., :-1] + slope[..., -1:] * centres[:, None], slope[..., -1]


@np.errstate(over="ignore", invalid="ignore")
def infinite_horizon_cost(F: Array, W: Array, start: Array, noise: Array, discount: float) -> float:
    """The discounted sum, or with a discount of 1 the long-run average. It may be infinite.

    `start` is the second moment of the first s. Every mode of F must be observable through W.
    """
    if discount < 1:
        return _summed_cost(np.sqrt(discount) * F, W, start + discount / (1 - discount) * noise)
    return _summed_cost(F, W, noise) + _persistent_cost(F, W, start)


def _finite_value(loop: Loop, problem: Problem) -> Array:
    F = np.sqrt(problem.discount) * loop.F
    M = np.empty((problem.steps + 1, *loop.X_0.shape))
    M[-1] = loop.W_final
    for t in reversed(range(problem.steps)):
        M[t] = loop.W[t] + at(F, t).T @ M[t + 1] @ at(F, t)
        M[t, -1, -1] += problem.discount * np.vdot(M[t + 1], at(loop.N, t))
    return M


def _stationary_value(loop: Loop, problem: Problem) -> Array:
    """For the average cost it is the relative value, which is 0 at the steady state."""
    discount = problem.discount
    A, W, N = loop.closed_A, loop.W[0], loop.N[0, :-1, :-1]
    shift = loop.F[0, :-1, -1]
    curvature = lyapunov(np.sqrt(discount) * A.T, W[:-1, :-1])
    slope = geometric_sum(discount * A.T, W[:-1, -1] + discount * A.T @ curvature @ shift)
    future = shift @ curvature @ shift + 2 * slope @ shift + np.vdot(curvature, N)
    level = 0.0 if problem.average else (W[-1, -1] + discount * future) / (1 - discount)
    return _bordered(curvature[None], slope[None], np.array([level]))


def _second_moments(loop: Loop, problem: Problem) -> Array:
    """Each step's discount^t X_t. An infinite horizon has their sum, or their long-run mean."""
    discount = problem.discount
    if problem.finite:
        X = [loop.X_0]
        for t in range(problem.steps - 1):
            F = at(loop.F, t)
            X.append(F @ X[t] @ F.T + at(loop.N, t))
        return np.einsum("t,tij->tij", discount ** np.arange(problem.steps), X)
    if problem.average:
        covariance = lyapunov(loop.closed_A, loop.N[0, :-1, :-1])
        return _bordered(covariance[None], np.zeros((1, len(covariance))), np.ones(1))
    source = loop.X_0 + discount / (1 - discount) * loop.N[0]
    return lyapunov(np.sqrt(discount) * loop.F[0], source)[None]


def _stationary_centre(
    A: Array, drift: Array, start: Array, discount: float
) -> tuple[Array, Array]:
    """The expected state's discounted mean over time, and the step that the loop takes from it."""
    if not is_stable(discount * A):
        return start, product(np.column_stack([A, drift, -start]), np.r_[start, 1.0, 1.0])
    centre = geometric_sum(discount * A, (1 - discount) * start + discount * drift)
    return centre, (1 - discount) / discount * (centre - start)


def _expand_cost(cost: StageCost, states: Array, K: Array, actions: Array) -> tuple[Array, Array]:
    """W and G, about these states and their actions."""
    size = states.shape[1]
    value, slope = cost.about(np.hstack([states, actions]))
    both = stacked([np.eye(size)[None], K])
    gradient = stacked([cost.weight @ both, slope[..., None]], axis=2)
    square = transposed(both) @ gradient
    return _bordered(square[..., :-1], square[..., -1], value), gradient[:, size:]


def _bordered(square: Array, edge: Array, corner: Array) -> Array:
    bordered = np.pad(square, ((0, 0), (0, 1), (0, 1)))
    bordered[:, :-1, -1] = bordered[:, -1, :-1] = edge
    bordered[:, -1, -1] = corner
    return bordered


def _summed_cost(F: Array, W: Array, source: Array) -> float:
    """sum_t tr(W F^t source F'^t)."""
    if not (np.isfinite(F).all() and np.isfinite(source).all()):
        return math.inf
    if not is_stable(F):
        F, W, source = _on_reachable(F, W, source)
    return float(np.vdot(W, lyapunov(F, source))) if is_stable(F) else math.inf


def _persistent_cost(F: Array, W: Array, start: Array) -> float:
    """The long-run average of tr(W F^t start F'^t): what poles on the unit circle keep."""
    if is_stable(F) or not np.isfinite(F).all():
        return 0.0
    F, W, start = _on_reachable(F, W, start)
    if is_stable(F):
        return 0.0
    if spectral_radius(F) > 1 + NEAR_UNIT_CIRCLE:
        return math.inf
    for _ in range(_DOUBLINGS):
        start = (start + F @ start @ F.T) / 2
        F = F @ F
    later = F @ start @ F.T
    first, second = float(np.vdot(W, later)), float(np.vdot(W, F @ later @ F.T))
    return first if second - first <= _CONVERGED * abs(first) else math.inf


def _on_reachable(F: Array, W: Array, source: Array) -> tuple[Array, Array, Array]:
    """The three on the reachable subspace. Other modes stay at zero, however unstable they are."""
    subspace = reachable_subspace(F[None], root(source))
    return subspace.restrict(F), subspace.basis.T @ W @ subspace.basis, subspace.covariance(source)
