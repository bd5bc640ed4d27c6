"""The exact mean and variance of what an agent sees and does under the Riccati policy.

Unlike `typical_scales`, this is at the problem's own number of agents, with its own filters.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mfgym.algebra.matrices import applied, diagonal, stacked
from mfgym.control.kalman import filter_gains, policy_filter
from mfgym.control.modes import steps_until_grown
from mfgym.control.scales import INFINITE_STEPS, law_or_rest, mean_actions, path_under
from mfgym.control.solution import solve
from mfgym.control.system import deviation_system, mean_field_system
from mfgym.errors import MfgymError
from mfgym.problem import Array, Problem, at

# A baseline that costs this many times the lower bound has lost the mean, and sizes nothing.
LOST = 100.0
MOST_GROWTH = 1e3  # a mode that explodes at no cost is followed this far


class Spread(NamedTuple):
    """Each is (steps, types, width)."""

    mean: Array
    variance: Array


class Spreads(NamedTuple):
    state: Spread
    reading: Spread
    action: Spread


class _Loop(NamedTuple):
    """A part s of the state, and the part e of the estimates that goes with it.

    e <- e + L (seen s + heard noise - Cx e);  u = direct s + Kx e;  s <- A s + B u + w
    """

    A: Array
    B: Array
    direct: Array
    sensed: Array  # a reading is sensed s + noise
    seen: Array
    heard: bool
    Sigma_X: Array
    Sigma_W: Array
    Sigma_V: Array


@lru_cache(maxsize=16)
@np.errstate(over="ignore", invalid="ignore")
def riccati_spreads(problem: Problem) -> Spreads:
    """Over the horizon, or the start of an infinite one.

    Each variance is that of an agent's deviation plus that of its type's mean.
    """
    problem, types = _as_sized(problem), problem.types
    if problem.finite:
        steps = problem.steps
    else:
        steps = min(INFINITE_STEPS, steps_until_grown(problem, MOST_GROWTH))
    system, n_types = mean_field_system(problem), problem.n_types
    law = law_or_rest(system, problem)
    Kx = diagonal([law_or_rest(deviation_system(problem, k), problem).K for k in range(n_types)])
    A, B, Cx = (
        diagonal([getattr(agent_type, key) for agent_type in types]) for key in ("A", "B", "Cx")
    )
    sensed = Cx + stacked([agent_type.Cz for agent_type in types])
    L = _filter(problem)

    def noise(key: str, of_mean: bool) -> Array:
        shares = [
            1 / agent_type.n_agents if of_mean else 1 - 1 / agent_type.n_agents
            for agent_type in types
        ]
        return diagonal([s * getattr(k, key)[None] for s, k in zip(shares, types, strict=True)])[0]

    own_noises = (noise(key, False) for key in ("Sigma_X", "Sigma_W", "Sigma_V"))
    deviations = _Loop(A, B, 0 * Kx, Cx, Cx, True, *own_noises)
    unshared = float(problem.sharing == "none")
    means = _Loop(
        system.A,
        system.B,
        (1 - unshared) * law.K,
        sensed,
        unshared * sensed,
        problem.sharing != "mean_observation",
        system.Sigma_X,
        system.Sigma_W,
        noise("Sigma_V", True),
    )
    parts = [
        zip(*_variances(loop, L, Cx, Kx, A, B, steps), strict=True) for loop in (deviations, means)
    ]
    variances = [np.add(own, mean) for own, mean in zip(*parts, strict=True)]
    Z = path_under(problem, law.K, law.k, steps)[:steps]
    centres = Z, applied(sensed, Z), mean_actions(law.K, law.k, Z)
    return Spreads(
        *(
            Spread(mean.reshape(steps, n_types, -1), abs(variance).reshape(steps, n_types, -1))
            for mean, variance in zip(centres, variances, strict=True)
        )
    )


def _as_sized(problem: Problem) -> Problem:
    """The problem itself, or a better informed one if its baseline is no guide."""
    try:
        solution = solve(problem)
    except MfgymError:
        return problem
    lost = solution.baseline_cost > LOST * solution.lower_bound
    return problem.replace(sharing="mean_field") if lost and problem.sharing == "none" else problem


def _filter(problem: Problem) -> Array:
    if not problem.noisy:
        return np.eye(problem.n_types * problem.dx)[None]
    return diagonal(filter_gains(problem, policy_filter(problem), INFINITE_STEPS))


def _variances(
    loop: _Loop, L: Array, Cx: Array, Kx: Array, A: Array, B: Array, steps: int
) -> Iterator[tuple[Array, Array, Array]]:
    """Of the state, the reading and the action, at each step. L to B are the agents' own."""
    size = len(loop.Sigma_X)
    s, e = slice(size), slice(size, None)
    Sigma, update, motion = np.pad(loop.Sigma_X, (0, size)), np.eye(2 * size), np.eye(2 * size)
    for t in range(steps):
        gain, sensed, act = at(L, t), at(loop.sensed, t), np.hstack([at(loop.direct, t), at(Kx, t)])
        update[e, s], update[e, e] = gain @ at(loop.seen, t), np.eye(size) - gain @ at(Cx, t)
        Sigma = update @ Sigma @ update.T
        Sigma[e, e] += loop.heard * gain @ loop.Sigma_V @ gain.T
        reading = sensed @ Sigma[s, s] @ sensed.T + loop.Sigma_V
        yield np.diag(Sigma)[s].copy(), np.diag(reading), np.diag(act @ Sigma @ act.T)
        motion[s] = at(loop.B, t) @ act
        motion[s, s] += at(loop.A, t)
        motion[e, e] = at(A, t) + at(B, t) @ at(Kx, t)
        Sigma = motion @ Sigma @ motion.T
        Sigma[s, s] += loop.Sigma_W
