"""The optimal law of one LQ system, for a finite or an infinite horizon.

The gain comes from the Riccati equation alone. The constant k then follows from a recursion that
is linear in the references. With (b, a) the cost's centre, F = A + BK, and p half the gradient of
the cost-to-go at b:

    ahead = M' (A b + B a + drift - b') + p'
    u     = a + K (s - b) - H^-1 (tilt_u + discount B' ahead)
    p     = tilt_s + K' tilt_u + discount F' ahead
"""

from dataclasses import dataclass, replace

import numpy as np

from mfgym.control.closed_loop import Value, close, value_of
from mfgym.control.subspaces import reachable_subspace, whole_state
from mfgym.control.system import Frame, System
from mfgym.errors import MfgymError
from mfgym.linalg import (
    CANCELLED,
    STABILITY_MARGIN,
    applied,
    at_times,
    geometric_sum,
    is_definite,
    solve_definite,
    spectral_radius,
)
from mfgym.problem import Array, Problem, at
from mfgym.riccati import stabilising_solution, step_back

Law = tuple[Array, Array, Array]  # K, k and H, with a time axis


@dataclass(frozen=True, eq=False)
class Regulator:
    """u = K s + k, and H = R + discount B'M'B, the price of an error in u. All have a time axis."""

    K: Array
    k: Array
    H: Array
    cost: float  # the least expected cost
    value: Value | None = None  # None if the system has no optimum, and is left alone
    pole: float = 0.0  # an infinite horizon's slowest, among the modes that cost something


def regulate(system: System, problem: Problem) -> Regulator:
    """Solve `system` over the horizon and with the discount of `problem`.

    A mode that costs nothing is left alone, even if it then runs away, as on any finite horizon.
    """
    return _regulate_in(system.frame, system, problem)


def stabilising(system: System, problem: Problem) -> Regulator:
    """An infinite horizon's best law among those that hold the cost-free modes too."""
    return _regulate_in(system.frame_on(whole_state(system.size)), system, problem)


@np.errstate(over="ignore", invalid="ignore")
def _regulate_in(frame: Frame, system: System, problem: Problem) -> Regulator:
    framed = system.in_frame(frame)
    try:
        K, k, H = (_finite_law if problem.finite else _stationary_law)(framed, problem)
    except np.linalg.LinAlgError:
        raise (_overflow if problem.finite else _no_single_law)(system) from None
    cost, value = value_of(close(framed, problem, K, k), problem, frame.part.keep)
    if not np.isfinite(cost):
        raise _overflow(system)
    pole = 0.0 if problem.finite else spectral_radius(framed.A[0] + framed.B[0] @ K[0])
    law = frame.gain(K), k, H
    for array in law:
        array.setflags(write=False)
    return Regulator(*law, cost, value, pole)


def left_alone(system: System, steps: int = 1) -> Regulator:
    K = np.zeros((steps, system.B.shape[2], system.B.shape[1]))
    return Regulator(K, np.zeros(K.shape[:2]), system.R, 0.0)


def _finite_law(system: System, problem: Problem) -> Law:
    steps, root, size = problem.steps, np.sqrt(problem.discount), system.size
    states, actions = np.hsplit(at_times(system.cost.centre, steps), [size])
    later = np.vstack([states[1:], system.final_cost.centre])
    misses = applied(system.A, states) + applied(system.B, actions) + system.drift - later
    A, B, W = root * system.A, root * system.B, system.cost.weight
    M, p, laws = system.final_cost.weight[0], system.final_cost.tilt[0], []
    for t in reversed(range(steps)):
        ahead, tilt = root * (M @ misses[t] + p), at(system.cost.tilt, t)
        M, K, H = step_back(M, at(A, t), at(B, t), at(W, t))
        pull = tilt[size:] + at(B, t).T @ ahead
        p = tilt[:size] + at(A, t).T @ ahead + K.T @ pull
        laws.append((K, actions[t] - K @ states[t] - solve_definite(H, pull), H))
    K, k, H = map(np.array, zip(*laws[::-1], strict=True))
    return K, k, H


def _stationary_law(system: System, problem: Problem) -> Law:
    """On the part that the squares see, only a stabilising law has a finite cost."""
    A, B = (np.sqrt(problem.discount) * each[0] for each in (system.A, system.B))
    if system.cost.tilt.any():
        untilted = replace(system, cost=system.cost._replace(tilt=0 * system.cost.tilt))
        if np.sqrt(problem.discount) * untilted.costed.rest_growth > 1 - STABILITY_MARGIN:
            raise MfgymError(
                f"The {system.name} has no least cost: along a mode that does not settle, the "
                "squares in the cost cancel, and their references leave a reward for moving on for "
                "ever. Give them the same reference, or use a finite horizon."
            )
    pole = reachable_subspace(A[None], B[:, :0], B, rounding=system.rounding).rest_growth
    if pole > 1 - STABILITY_MARGIN:
        raise MfgymError(
            f"The {system.name} is not stabilisable: no action reaches a mode of discounted size "
            f"{pole:.6g} that has a cost, so no policy makes it settle. Use a finite horizon or a "
            "lower discount."
        )
    if found := stabilising_solution(A, B, system.cost.weight[0]):
        return _law_for(found[0], system, problem)
    raise MfgymError(
        f"The {system.name} is all but unstabilisable: its actions reach a mode that does not "
        "settle too faintly for floating point. Use a finite horizon or a lower discount."
    )


def _law_for(M: Array, system: System, problem: Problem) -> Law:
    root = np.sqrt(problem.discount)
    A, B = root * system.A[0], root * system.B[0]
    (state, action), (tilt, action_tilt) = (
        np.split(each[0], [system.size]) for each in (system.cost.centre, system.cost.tilt)
    )
    _, K, H = step_back(M, A, B, system.cost.weight[0])
    if not (is_definite(system.R[0]) or is_definite(H)):
        raise _no_single_law(system)
    K = K * (np.diag(H)[:, None] * K**2 > CANCELLED**2 * np.diag(M))  # what is left of a zero
    miss = system.A[0] @ state + system.B[0] @ action + system.drift[0] - state
    ahead = geometric_sum(root * (A + B @ K).T, root * (M @ miss + tilt + K.T @ action_tilt))
    k = action - K @ state - solve_definite(H, action_tilt + B.T @ ahead)
    return K[None], k[None], H[None]


def _no_single_law(system: System) -> MfgymError:
    return MfgymError(
        f"The {system.name} has no single optimum: at every step, H = R + discount B'MB is "
        "singular, so some action costs nothing and changes no cost. Give it a cost in R."
    )


def _overflow(system: System) -> MfgymError:
    return MfgymError(
        f"The {system.name}'s least cost overflows floating point, as when no action reaches an "
        "unstable mode. Shorten the horizon, or check A, B, D and E."
    )
