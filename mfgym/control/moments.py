"""Where the Riccati policy takes a population: its expected path, variances and typical sizes."""

from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache, partial
from itertools import count, islice
from typing import NamedTuple

import numpy as np

from mfgym.control.kalman import Schedule, filter_gains, policy_filter
from mfgym.control.modes import steps_until_grown
from mfgym.control.regulator import Regulator, left_alone, regulate, stabilising
from mfgym.control.solution import Solution, solve
from mfgym.control.subspaces import NEAR_UNIT_CIRCLE
from mfgym.control.system import System, deviation_system, mean_field_system
from mfgym.errors import MfgymError
from mfgym.linalg import applied, at_times, diagonal, poles_of, stacked
from mfgym.problem import Array, Problem, at
from mfgym.problem.split import common_covariance

INFINITE_STEPS = 200  # how much of an infinite horizon the scales describe
ACTION_DEVIATIONS = 5.0
CANCELLED = 1e-12  # a spread or a sum that is this share of its terms is rounding error
_NO_WEIGHT = 1e-30  # the discount at which the path is no longer followed


class Scales(NamedTuple):
    """Pooled over time and types. The spreads and the bound are strictly positive."""

    state_mean: Array
    state_std: Array
    reading_mean: Array
    reading_std: Array
    action_bound: Array


def expected_path(solution: Solution, steps: int = INFINITE_STEPS) -> Array:
    """The expected Z[t] under the optimal law: to the horizon, or `steps` of an infinite one."""
    return path_under(solution.problem, solution.mean_field.K, solution.mean_field.k, steps)


@np.errstate(over="ignore", invalid="ignore")
def path_under(problem: Problem, Kz: Array, k: Array, steps: int = INFINITE_STEPS) -> Array:
    """The same under V = Kz[t] Z + k[t]."""
    steps = problem.steps if problem.finite else steps
    return np.array(list(islice(_expected_means(problem, Kz, k), steps + 1)))


def infinite_horizon_path(problem: Problem, Kz: Array, k: Array) -> Schedule:
    """The same for any step."""
    return Schedule(partial(_expected_means, problem, Kz, k))


def _expected_means(problem: Problem, Kz: Array, k: Array) -> Iterator[Array]:
    system = mean_field_system(problem)
    F, push, Z = system.A + system.B @ Kz, applied(system.B, k) + system.drift, system.start
    for t in count():
        yield Z
        with np.errstate(over="ignore", invalid="ignore"):
            Z = at(F, t) @ Z + at(push, t)


def mean_actions(Kz: Array, k: Array, path: Array) -> Array:
    """Kz[t] Z[t] + k[t], which is exactly zero where it is so but for rounding."""
    V, terms = applied(Kz, path) + k, applied(abs(Kz), abs(path)) + abs(k)
    return np.where(abs(V) > CANCELLED * terms, V, 0.0)


@lru_cache(maxsize=64)
@np.errstate(over="ignore", invalid="ignore")
def typical_scales(problem: Problem) -> Scales:
    """Sizes under the fully informed optimal law in a large population, whatever n is."""
    dx, du = problem.dx, problem.du
    steps = problem.steps if problem.finite else INFINITE_STEPS
    # Types of equal size keep the constants the same when a population is scaled up or down.
    even = _with_even_types(problem)
    system = mean_field_system(even)
    law = _settling_law(system, even)
    weighty = int(np.sum(problem.discount ** np.arange(INFINITE_STEPS) >= _NO_WEIGHT)) + 1
    path = at_times(path_under(even, law.K, law.k, weighty), steps)
    V = mean_actions(law.K, law.k, path)
    common = (common_covariance(even, key) for key in ("Sigma_X_common", "Sigma_W_common"))
    Z_spread = _covariances(system.A, system.B, law.K, steps, *common)
    states, readings, actions = [], [], []
    for k, agent_type in enumerate(even.types):
        Kx = _settling_law(deviation_system(even, k), even).K
        own = _covariances(
            agent_type.A, agent_type.B, Kx, steps, agent_type.Sigma_X, agent_type.Sigma_W
        )
        pick, mine = (
            np.eye(problem.n_types * dx)[k * dx : (k + 1) * dx],
            slice(k * du, (k + 1) * du),
        )
        for t in range(steps):
            Z, Cx, Kz = at(path, t), at(agent_type.Cx, t), at(law.K, t)[mine]
            sensed = Cx @ pick + at(agent_type.Cz, t)
            states.append((pick @ Z, _variance(pick, Z_spread[t]) + np.diag(own[t])))
            noise = _variance(Cx, own[t]) + np.diag(agent_type.Sigma_V)
            readings.append((sensed @ Z, _variance(sensed, Z_spread[t]) + noise))
            spread = np.sqrt(_variance(Kz, Z_spread[t]) + _variance(at(Kx, t), own[t]))
            actions.append(abs(V[t, mine]) + ACTION_DEVIATIONS * spread)
    scales = Scales(*_pooled(states), *_pooled(readings), _positive(np.max(actions, axis=0)))
    for array in scales:
        array.setflags(write=False)
    return scales


def _with_even_types(problem: Problem) -> Problem:
    if problem.n_types == 1:
        return problem
    tables = problem.to_dict()["types"]
    try:
        return problem.replace(types=[t | {"n_agents": min(t["n_agents"], 2)} for t in tables])
    except MfgymError:  # with other shares it has no optimum
        return problem


def law_or_rest(system: System, problem: Problem) -> Regulator:
    """A problem with no finite optimum can still be simulated: it is sized up uncontrolled."""
    try:
        return regulate(system, problem)
    except MfgymError:
        return left_alone(system)


def _settling_law(system: System, problem: Problem) -> Regulator:
    """A mode that the optimal law lets explode has no typical size: hold it, to size it up."""
    if problem.finite or not system.costed.rest_explodes:
        return law_or_rest(system, problem)
    root = np.sqrt(problem.discount)
    free_poles = root * np.abs(poles_of(system.costed.rest_motion))
    if free_poles.max() > 1 and (abs(free_poles - 1) > NEAR_UNIT_CIRCLE).all():
        with suppress(MfgymError):
            law = stabilising(system, problem)
            if root * law.pole <= 1 - NEAR_UNIT_CIRCLE:
                return law
    return law_or_rest(system, problem)


def _covariances(A: Array, B: Array, K: Array, steps: int, *noise: Array) -> list[Array]:
    start, each_step = noise
    path = [start]
    for t in range(steps - 1):
        closed = at(A, t) + at(B, t) @ at(K, t)
        path.append(closed @ path[-1] @ closed.T + each_step)
    return path


def _variance(matrix: Array, covariance: Array) -> Array:
    return abs(np.einsum("ij,jk,ik->i", matrix, covariance, matrix))


def _pooled(moments: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    means, variances = map(np.array, zip(*moments, strict=True))
    mean = np.nan_to_num(means.mean(axis=0), posinf=0.0, neginf=0.0)
    spread = np.sqrt(variances.mean(axis=0) + means.var(axis=0))
    return mean, _positive(np.where(spread > CANCELLED * abs(mean), spread, 0.0))


def _positive(values: Array) -> Array:
    """A component that never varies keeps its own unit."""
    return np.where(np.isfinite(values) & (values > 0), values, 1.0)


# The exact mean and variance of what an agent sees and does under the Riccati policy.
#
# Unlike `typical_scales`, this is at the problem's own number of agents, with its own filters.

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
