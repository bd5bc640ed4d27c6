"""The cost, the value and the policy gradient of one LQ system under u = K s + k + noise."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mfgym.control.subspaces import NEAR_UNIT_CIRCLE, reachable_subspace
from mfgym.control.system import StageCost, System
from mfgym.linalg import (
    applied,
    at_times,
    geometric_sum,
    is_stable,
    lyapunov,
    product,
    root,
    spectral_radius,
    stacked,
    transposed,
)
from mfgym.problem import Array, Problem, at

# The cost, the value and the policy gradient of one LQ system under u = K s + k + own noise.
#
# The loop's state is (s - c_t, 1), about the law's own expected path c_t, so no origin costs
# digits.
# With F its motion, W its charge, N its noise, X_t its second moment and M_t its cost-to-go:
#
#     M_t = W + discount (F' M_{t+1} F + tr(M_{t+1} N) on the constant),      X_{t+1} = F X_t F' + N
#     cost = tr(M_0 X_0),      d cost / d law_t = 2 discount^t (pull + discount B' M_{t+1} F) X_t


@dataclass(frozen=True, eq=False)
class Loop:
    """A system closed by a law. All but `final_charge` and `start` have a leading time axis."""

    system: System
    centres: Array  # c_t; one for an infinite horizon
    pull: Array  # half the gradient of the step's cost in u, as a matrix on (s - c_t, 1)
    motion: Array
    charge: Array
    noise: Array
    final_charge: Array
    start: Array  # X_0

    @property
    def moving(self) -> Array:
        """The first step's motion of s alone."""
        return self.motion[0, :-1, :-1]


class Value(NamedTuple):
    """The cost-to-go |(keep s - centres[t], 1)|^2_M[t], with that of the noise to come."""

    keep: Array
    centres: Array
    M: Array

    def of(self, t: int, states: Array) -> Array:
        """Components lie along the last axis."""
        away, M = states @ self.keep.T - at(self.centres, t), at(self.M, t)
        return ((away @ M[:-1, :-1] + 2 * M[-1, :-1]) * away).sum(axis=-1) + M[-1, -1]


@np.errstate(over="ignore", invalid="ignore")
def close(
    system: System, problem: Problem, K: Array, k: Array, exploration: Array | None = None
) -> Loop:
    """`exploration` is the covariance of the noise on u."""
    U = np.zeros(system.R.shape[1:]) if exploration is None else exploration
    F, push = system.A + system.B @ K, applied(system.B, k) + system.drift
    if problem.finite:
        centres = expected_states(F, push, system.start, problem.steps)
        now, lag, end = centres[:-1], np.zeros((1, len(system.start))), centres[-1:]
    else:
        centre, lag = _resting_point(F[0], push[0], system.start, problem.discount)
        centres = now = end = centre[None]
    motion = _bordered(F, np.broadcast_to(lag, F.shape[:2]), np.ones(len(F)))
    motion[:, -1, :-1] = 0.0
    charge, pull = _charge(system.cost, now, at_times(K, len(now)), applied(K, now) + k)
    final_charge, _ = _charge(system.final_cost, end, K[:1, :0], k[:1, :0])
    charge[:, -1, -1] += np.einsum("tij,ij->t", system.R, U)
    noise = np.pad(system.Sigma_W + system.B @ U @ transposed(system.B), ((0, 0), (0, 1), (0, 1)))
    first = np.append(system.start - centres[0], 1.0)
    start = np.pad(system.Sigma_X, (0, 1)) + np.outer(first, first)
    return Loop(system, centres, pull, motion, charge, noise, final_charge[0], start)


def expected_states(F: Array, push: Array, start: Array, steps: int) -> Array:
    """s_0 ... s_steps under s' = F[t] s + push[t]."""
    states = [start]
    for t in range(steps):
        states.append(at(F, t) @ states[-1] + at(push, t))
    return np.array(states)


def _resting_point(F: Array, push: Array, start: Array, discount: float) -> tuple[Array, Array]:
    """The expected state's discounted mean over time, and the step that the loop takes from it."""
    if not is_stable(discount * F):
        return start, product(np.column_stack([F, push, -start]), np.r_[start, 1.0, 1.0])
    centre = geometric_sum(discount * F, (1 - discount) * start + discount * push)
    return centre, (1 - discount) / discount * (centre - start)


def _charge(cost: StageCost, states: Array, K: Array, actions: Array) -> tuple[Array, Array]:
    """W and the pull, about these states and their actions."""
    size, (value, slope) = states.shape[1], cost.about(np.hstack([states, actions]))
    both = stacked([np.eye(size)[None], K])
    pull = stacked([cost.weight @ both, slope[..., None]], axis=2)
    square = transposed(both) @ pull
    return _bordered(square[..., :-1], square[..., -1], value), pull[:, size:]


def _bordered(square: Array, edge: Array, corner: Array) -> Array:
    bordered = np.pad(square, ((0, 0), (0, 1), (0, 1)))
    bordered[:, :-1, -1] = bordered[:, -1, :-1] = edge
    bordered[:, -1, -1] = corner
    return bordered


def settles(loop: Loop, problem: Problem) -> bool:
    """Whether every mode dies away, at least after discounting. A finite horizon needs none to."""
    return problem.finite or is_stable(np.sqrt(problem.discount) * loop.moving)


@np.errstate(over="ignore", invalid="ignore")
def cost_of(loop: Loop, problem: Problem) -> float:
    """Infinite where it is unbounded or overflows. Every mode of the loop must have a cost."""
    if settles(loop, problem):
        cost = value_of(loop, problem, np.empty(0))[0]
    else:
        first = loop.motion[0], loop.charge[0], loop.start, loop.noise[0]
        cost = infinite_horizon_cost(*first, problem.discount)
    return cost if np.isfinite(cost) else np.inf


def value_of(loop: Loop, problem: Problem, keep: Array) -> tuple[float, Value]:
    """The cost and the cost-to-go of a loop that `settles`, on the part `keep` of some state."""
    M = (
        _finite_cost_to_go(loop, problem)
        if problem.finite
        else _stationary_cost_to_go(loop, problem)
    )
    cost = np.vdot(M[0], loop.start)
    if problem.average:
        cost = loop.charge[0, -1, -1] + np.vdot(M[0], loop.noise[0])
    return float(cost), Value(keep, loop.centres, M)


def _finite_cost_to_go(loop: Loop, problem: Problem) -> Array:
    M, F = np.empty((problem.steps + 1, *loop.start.shape)), np.sqrt(problem.discount) * loop.motion
    M[-1] = loop.final_charge
    for t in reversed(range(problem.steps)):
        M[t] = loop.charge[t] + at(F, t).T @ M[t + 1] @ at(F, t)
        M[t, -1, -1] += problem.discount * np.vdot(M[t + 1], at(loop.noise, t))
    return M


def _stationary_cost_to_go(loop: Loop, problem: Problem) -> Array:
    """For the average cost it is the relative value, which is 0 at the resting point."""
    discount, F, charge = problem.discount, loop.moving, loop.charge[0]
    lag, noise = loop.motion[0, :-1, -1], loop.noise[0, :-1, :-1]
    curvature = lyapunov(np.sqrt(discount) * F.T, charge[:-1, :-1])
    slope = geometric_sum(discount * F.T, charge[:-1, -1] + discount * F.T @ curvature @ lag)
    ahead = lag @ curvature @ lag + 2 * slope @ lag + np.vdot(curvature, noise)
    level = 0.0 if problem.average else (charge[-1, -1] + discount * ahead) / (1 - discount)
    return _bordered(curvature[None], slope[None], np.array([level]))


@np.errstate(over="ignore", invalid="ignore")
def gradient_of(loop: Loop, problem: Problem) -> tuple[Array, Array]:
    """Of the cost of a loop that `settles`, in each step's K and k."""
    M, system = value_of(loop, problem, np.empty(0))[1].M, loop.system
    ahead = transposed(system.B) @ (M[1:] if problem.finite else M)[:, :-1] @ loop.motion
    slope = 2 * (loop.pull + problem.discount * ahead) @ _moments(loop, problem)
    # The law's constant is K c_t + k.
    centres = loop.centres[: len(slope)]
    return slope[..., :-1] + slope[..., -1:] * centres[:, None], slope[..., -1]


def _moments(loop: Loop, problem: Problem) -> Array:
    """Each step's discount^t X_t. An infinite horizon has their sum, or their long-run mean."""
    discount, noise = problem.discount, loop.noise[0]
    if problem.finite:
        moments = [loop.start]
        for t in range(problem.steps - 1):
            F = at(loop.motion, t)
            moments.append(F @ moments[t] @ F.T + at(loop.noise, t))
        return np.einsum("t,tij->tij", discount ** np.arange(problem.steps), moments)
    if problem.average:
        spread = lyapunov(loop.moving, noise[:-1, :-1])
        return _bordered(spread[None], np.zeros((1, len(spread))), np.ones(1))
    return lyapunov(
        np.sqrt(discount) * loop.motion[0], loop.start + discount / (1 - discount) * noise
    )[None]


# Over 2^26 steps, rounding moves a mode on the unit circle by about 1e-8.
_DOUBLINGS = 26
_STEADY = 1e-4  # two long averages that agree to this share have a limit


@np.errstate(over="ignore", invalid="ignore")
def infinite_horizon_cost(F: Array, W: Array, start: Array, noise: Array, discount: float) -> float:
    """The discounted sum, or with a discount of 1 the long-run average. It may be infinite.

    `start` is the second moment of the first s. Every mode of F must show in W sooner or later.
    """
    if discount < 1:
        return _summed(np.sqrt(discount) * F, W, start + discount / (1 - discount) * noise)
    return _summed(F, W, noise) + _lasting(F, W, start)


def _stirred(F: Array, W: Array, source: Array) -> tuple[Array, Array, Array]:
    """A mode that nothing stirs stays at zero, however unstable it is."""
    part = reachable_subspace(F[None], root(source))
    return part.motion(F), part.lift.T @ W @ part.lift, part.covariance(source)


def _summed(F: Array, W: Array, source: Array) -> float:
    """sum_t tr(W F^t source F'^t)."""
    if not (np.isfinite(F).all() and np.isfinite(source).all()):
        return math.inf
    if not is_stable(F):
        F, W, source = _stirred(F, W, source)
    return float(np.vdot(W, lyapunov(F, source))) if is_stable(F) else math.inf


def _lasting(F: Array, W: Array, start: Array) -> float:
    """The long-run average of tr(W F^t start F'^t): what poles on the unit circle keep."""
    if is_stable(F) or not np.isfinite(F).all():
        return 0.0
    F, W, start = _stirred(F, W, start)
    if is_stable(F):
        return 0.0
    if spectral_radius(F) > 1 + NEAR_UNIT_CIRCLE:
        return math.inf
    for _ in range(_DOUBLINGS):
        start, F = (start + F @ start @ F.T) / 2, F @ F
    later = F @ start @ F.T
    first, second = float(np.vdot(W, later)), float(np.vdot(W, F @ later @ F.T))
    return first if second - first <= _STEADY * abs(first) else math.inf
