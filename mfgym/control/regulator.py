"""The optimal law of one LQ system, for a finite or an infinite horizon.

The gain comes from the Riccati equation alone. The constant k then follows from a recursion that
is linear in the references. With b the cost's centre, F = A + BK, and p half the gradient of the
cost-to-go at b:

    ahead = M' (A b + drift - b') + p'
    u     = K (s - b) - discount H^-1 B' ahead,      p = tilt + discount F' ahead
"""

from dataclasses import dataclass

import numpy as np

from mfgym.control.linear_loop import Value, close, value_of
from mfgym.control.matrices import applied, geometric_sum, held, is_stable, spectral_radius
from mfgym.control.part import NEAR_UNIT_CIRCLE, part_seen, part_stirred
from mfgym.control.riccati import stabilising_solution, step_back, unreached_pole
from mfgym.control.system import System
from mfgym.errors import MfgymError
from mfgym.problem import Array, Problem, at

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


@np.errstate(over="ignore", invalid="ignore")
def regulate(system: System, problem: Problem) -> Regulator:
    """Solve `system` over the horizon and with the discount of `problem`.

    A mode that costs nothing is left alone, even if it then runs away, as on any finite horizon.
    """
    balanced, keep, units = system.balanced, system.costed.keep, system.action_units
    try:
        K, k, H = (_finite_law if problem.finite else _stationary_law)(balanced, problem)
    except np.linalg.LinAlgError:
        raise _overflow(system) from None
    cost, value = value_of(close(balanced, problem, K, k), problem, keep)
    if not np.isfinite(cost):
        raise _overflow(system)
    pole = 0.0 if problem.finite else spectral_radius(balanced.A[0] + balanced.B[0] @ K[0])
    law = units[:, None] * K @ keep, units * k, H / np.outer(units, units)
    for array in law:
        array.setflags(write=False)
    return Regulator(*law, cost, value, pole)


def stabilising(system: System, problem: Problem) -> Regulator | None:
    """An infinite horizon's best law among those that hold the cost-free modes too, if any does."""
    if not system.costed.rest_explodes:
        return None
    root = np.sqrt(problem.discount)
    pushes = system.B[0] * system.action_units
    part = part_stirred(system.A, pushes, np.eye(len(pushes)))
    whole = system.in_part(part)
    found = stabilising_solution(
        root * whole.A[0], root * whole.B[0], whole.cost.weight[0], whole.R[0]
    )
    if (
        found is None
        or spectral_radius(root * (whole.A[0] + whole.B[0] @ found[1])) > 1 - NEAR_UNIT_CIRCLE
    ):
        return None
    K, k, H = _law_for(found[0], whole, problem)
    return Regulator(K @ part.keep, k, H, np.nan)


def left_alone(system: System, steps: int = 1) -> Regulator:
    K = np.zeros((steps, system.B.shape[2], system.B.shape[1]))
    return Regulator(K, np.zeros(K.shape[:2]), system.R, 0.0)


def _finite_law(system: System, problem: Problem) -> Law:
    steps, root = problem.steps, np.sqrt(problem.discount)
    centres = np.vstack([held(system.cost.centre, steps), system.final_cost.centre])
    misses = applied(system.A, centres[:-1]) + system.drift - centres[1:]
    A, B, Q = root * system.A, root * system.B, system.cost.weight
    M, p, laws = system.final_cost.weight[0], system.final_cost.tilt[0], []
    for t in reversed(range(steps)):
        ahead = root * (M @ misses[t] + p)
        M, K, H = step_back(M, at(A, t), at(B, t), at(Q, t), at(system.R, t))
        p = at(system.cost.tilt, t) + (at(A, t) + at(B, t) @ K).T @ ahead
        laws.append((K, at(B, t).T @ ahead, H))
    K, pull, H = map(np.array, zip(*laws[::-1], strict=True))
    return K, -np.linalg.solve(H, pull[..., None])[..., 0] - applied(K, centres[:-1]), H


def _stationary_law(system: System, problem: Problem) -> Law:
    return _law_for(_least_cost(system, problem), system, problem)


def _law_for(M: Array, system: System, problem: Problem) -> Law:
    root, centre = np.sqrt(problem.discount), system.cost.centre[0]
    A, B, Q, R = root * system.A[0], root * system.B[0], system.cost.weight[0], system.R[0]
    _, K, H = step_back(M, A, B, Q, R)
    closed = A + B @ K
    if not is_stable(closed):
        raise MfgymError(
            f"The {system.name} has no least cost: along a mode that does not settle, the squares "
            "in Q, P and S cancel, and their references leave a reward for moving on for ever. "
            "Give them the same reference, or use a finite horizon."
        )
    miss = system.A[0] @ centre + system.drift[0] - centre
    ahead = geometric_sum(root * closed.T, root * (M @ miss + system.cost.tilt[0]))
    return K[None], (-np.linalg.solve(H, B.T @ ahead) - K @ centre)[None], H[None]


def _least_cost(system: System, problem: Problem) -> Array:
    """M. On the part that the squares see, only a stabilising law has a finite cost."""
    A, B = (np.sqrt(problem.discount) * each[0] for each in (system.A, system.B))
    part = part_seen(A[None], system.cost.rows, rounding=system.rounding)
    A, B, rows = part.motion(A), part.keep @ B, system.cost.rows[0] @ part.lift
    found = stabilising_solution(A, B, rows.T @ rows, system.R[0])
    if found is not None:
        return part.keep.T @ found[0] @ part.keep
    if (pole := unreached_pole(A, B)) is None:
        raise MfgymError(
            f"The {system.name} is all but unstabilisable: its actions reach a mode that does not "
            "settle too faintly for floating point. Use a finite horizon or a lower discount."
        )
    raise MfgymError(
        f"The {system.name} is not stabilisable: no action reaches a mode of discounted size "
        f"{pole:.6g} that has a cost, so no policy makes it settle. Use a finite horizon or a "
        "lower discount."
    )


def _overflow(system: System) -> MfgymError:
    return MfgymError(
        f"The {system.name}'s least cost overflows floating point, as when no action reaches an "
        "unstable mode. Shorten the horizon, or check A, B, D and E."
    )
