"""The optimal law u = K s + k of one LQ system, for a finite or an infinite horizon.

K comes from the Riccati equation of mfgym/riccati.py alone. k then follows from a recursion that
is linear in the references. Let (b, a) be the cost's centre, (l_s, l_u) its linear term, p half the
gradient of the cost-to-go at b, and + mark the next step:

    costate = M+ (A b + B a + drift - b+) + p+
    u       = a + K (s - b) - H^-1 (l_u + discount B' costate)
    p       = l_s + K' l_u + discount (A + B K)' costate
"""

from dataclasses import dataclass, replace

import numpy as np

from mfgym.control.closed_loop import Value, close_loop, cost_and_value
from mfgym.control.subspaces import reachable_subspace, whole_state
from mfgym.control.system import Frame, System
from mfgym.errors import MfgymError
from mfgym.linalg import (
    CANCELLED,
    STABILITY_MARGIN,
    applied,
    at_times,
    is_definite,
    solve_definite,
    spectral_radius,
)
from mfgym.problem import Array, Problem, at
from mfgym.riccati import stabilising_solution, step_back
from mfgym.schur import geometric_sum


@dataclass(frozen=True, eq=False)
class Regulator:
    """u = K s + k, and H = R + discount B'MB, the price of an error in u. All have a time axis."""

    K: Array
    k: Array
    H: Array
    cost: float  # the least expected cost
    value: Value | None = None  # None if the system has no optimum, and is uncontrolled
    pole: float = 0.0  # an infinite horizon's slowest, among the modes that cost something
    cancels: bool = False  # whether A needed Schur coordinates, so that its last digits matter


def regulate(system: System, problem: Problem) -> Regulator:
    """Solve `system` over the horizon and with the discount of `problem`.

    A mode that costs nothing is left alone, even if it then diverges, as on any finite horizon.
    `system.frame` leaves such modes out. Most problems have none, and it is then the identity.
    """
    return _regulate_in(system.frame, system, problem)


def regulate_stabilising(system: System, problem: Problem) -> Regulator:
    """An infinite horizon's best law among those that stabilise the cost-free modes too."""
    return _regulate_in(system.frame_on(whole_state(system.size)), system, problem)


def uncontrolled(system: System, steps: int = 1) -> Regulator:
    K = np.zeros((steps, system.B.shape[2], system.B.shape[1]))
    return Regulator(K, np.zeros(K.shape[:2]), system.R, 0.0)


def _finite_law(system: System, problem: Problem) -> tuple[Array, Array, Array]:
    """K, k and H at each step, by the Riccati recursion."""
    size, root = system.size, np.sqrt(problem.discount)
    b, a = np.hsplit(at_times(system.cost.centre, problem.steps), [size])
    b_next = np.vstack([b[1:], system.final_cost.centre])
    offsets = applied(system.A, b) + applied(system.B, a) + system.drift - b_next
    A, B, W = root * system.A, root * system.B, system.cost.weight
    M, p = system.final_cost.weight[0], system.final_cost.linear[0]
    laws = []
    for t in reversed(range(problem.steps)):
        costate = root * (M @ offsets[t] + p)
        M, K, H = step_back(M, at(A, t), at(B, t), at(W, t))
        linear = at(system.cost.linear, t)
        action_slope = linear[size:] + at(B, t).T @ costate
        p = linear[:size] + at(A, t).T @ costate + K.T @ action_slope
        laws.append((K, a[t] - K @ b[t] - solve_definite(H, action_slope), H))
    K, k, H = map(np.array, zip(*laws[::-1], strict=True))
    return K, k, H


def _stationary_law(system: System, problem: Problem) -> tuple[Array, Array, Array]:
    """K, k and H with a time axis of length 1, by the algebraic Riccati equation."""
    root = np.sqrt(problem.discount)
    A, B, W = root * system.A[0], root * system.B[0], system.cost.weight[0]
    _require_finite_cost(system, root)
    # On the subspace that the cost observes, only a stabilising law has a finite cost.
    found = stabilising_solution(A, B, W)
    if found is None:
        raise MfgymError(
            f"The {system.name} is all but unstabilisable: a mode does not decay, and its actions "
            "reach it too weakly for floating point. Use a finite horizon or a lower discount."
        )
    M, _ = found
    _, K, H = step_back(M, A, B, W)
    if not (is_definite(system.R[0]) or is_definite(H)):
        raise _no_single_law(system)
    K = K * (np.diag(H)[:, None] * K**2 > CANCELLED**2 * np.diag(M))  # zero, if only rounding

    b, a = np.split(system.cost.centre[0], [system.size])
    l_s, l_u = np.split(system.cost.linear[0], [system.size])
    offset = system.A[0] @ b + system.B[0] @ a + system.drift[0] - b
    costate = geometric_sum(root * (A + B @ K).T, root * (M @ offset + l_s + K.T @ l_u))
    k = a - K @ b - solve_definite(H, l_u + B.T @ costate)
    return K[None], k[None], H[None]


@np.errstate(over="ignore", invalid="ignore")
def _regulate_in(frame: Frame, system: System, problem: Problem) -> Regulator:
    """Solve in the frame's coordinates, and give the law in the system's own."""
    subspace = frame.subspace.without_cancellation(system.A)
    cancels = subspace is not frame.subspace
    reduced = system.in_frame(frame._replace(subspace=subspace))
    law_of = _finite_law if problem.finite else _stationary_law
    try:
        K, k, H = law_of(reduced, problem)
    except np.linalg.LinAlgError:
        error = _overflow(system) if problem.finite else _no_single_law(system)
        raise error from None
    loop = close_loop(reduced, problem, K, k)
    cost, M = cost_and_value(loop, problem)
    if not np.isfinite(cost):
        raise _overflow(system)
    pole = 0.0 if problem.finite else spectral_radius(reduced.A[0] + reduced.B[0] @ K[0])
    K = frame.cancelling_gain + K @ subspace.projection
    for array in (K, k, H):
        array.setflags(write=False)
    return Regulator(K, k, H, cost, Value(subspace.projection, loop.centres, M), pole, cancels)


def _require_finite_cost(system: System, root: float) -> None:
    """Raise if an infinite horizon's least cost is not finite. `root` is that of the discount."""
    if system.cost.linear.any():
        quadratic = replace(system, cost=system.cost._replace(linear=0 * system.cost.linear))
        if root * quadratic.cost_subspace.omitted_radius > 1 - STABILITY_MARGIN:
            raise MfgymError(
                f"The {system.name} has no least cost: along a mode that does not decay, the "
                "squares in the cost cancel, and their references leave a reward for moving on for "
                "ever. Give them the same reference, or use a finite horizon."
            )
    A, B = root * system.A[0], root * system.B[0]
    pole = reachable_subspace(A[None], B[:, :0], B, rounding=system.rounding).omitted_radius
    if pole > 1 - STABILITY_MARGIN:
        raise MfgymError(
            f"The {system.name} is not stabilisable: no action reaches a mode of discounted size "
            f"{pole:.6g} that has a cost, so no policy makes it decay. Use a finite horizon or a "
            "lower discount."
        )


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
