"""Where the Riccati policy takes a population: its expected path and its typical sizes."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mfgym.control.kalman import LONGEST_TRANSIENT
from mfgym.control.riccati import Regulator, regulate
from mfgym.control.solution import Solution
from mfgym.control.system import System, deviation_system, mean_field_system
from mfgym.errors import MfgymError
from mfgym.problem import Array, Problem, at

INFINITE_STEPS = 200  # how much of an infinite horizon the scales describe
ACTION_DEVIATIONS = 5.0


class Scales(NamedTuple):
    """Pooled over time and types. The spreads and the bound are strictly positive."""

    state_mean: Array
    state_std: Array
    reading_mean: Array
    reading_std: Array
    action_bound: Array


def expected_path(solution: Solution) -> Array:
    """The expected Z[t] under the optimal law."""
    return path_under(solution.problem, solution.mean_field.K, solution.mean_field.k)


def path_under(problem: Problem, Kz: Array, k: Array) -> Array:
    """The expected Z[t] under V = Kz[t] Z + k[t]; with an infinite horizon, until it rests."""
    system = mean_field_system(problem)
    path = [system.mean]
    for t in range(problem.steps if problem.finite else LONGEST_TRANSIENT):
        now = path[-1]
        path.append(at(system.A, t) @ now + at(system.B, t) @ (at(Kz, t) @ now[:-1] + at(k, t)))
        resting = np.allclose(path[-1], now, rtol=1e-14, atol=1e-100)
        if not problem.finite and (resting or problem.discount**t < 1e-30):
            break
    return np.array(path)[:, :-1]


@lru_cache(maxsize=64)
@np.errstate(over="ignore", invalid="ignore")
def typical_scales(problem: Problem) -> Scales:
    """Sizes under the fully informed optimal law in a large population, whatever n is."""
    dx, du, K = problem.dx, problem.du, problem.n_types
    steps = problem.steps if problem.finite else INFINITE_STEPS
    # Types of equal size keep the constants the same when a population is scaled up or down.
    even = _with_even_types(problem)
    system = mean_field_system(even)
    law = law_or_rest(system, even)
    path = path_under(even, law.K, law.k)
    common = (np.tile(Sigma, (K, K)) for Sigma in (even.Sigma_X_common, even.Sigma_W_common))
    Z_spread = _covariances(system.A[:, :-1, :-1], system.B[:, :-1], law.K, steps, *common)
    states, readings, actions = [], [], []
    for k, kind in enumerate(even.types):
        Kx = law_or_rest(deviation_system(even, k), even).K
        own = _covariances(kind.A, kind.B, Kx, steps, kind.Sigma_X, kind.Sigma_W)
        pick, mine = np.eye(K * dx)[k * dx : (k + 1) * dx], slice(k * du, (k + 1) * du)
        for t in range(steps):
            Z, Cx, Kz = at(path, t), at(kind.Cx, t), at(law.K, t)[mine]
            sensed = Cx @ pick + at(kind.Cz, t)
            states.append((pick @ Z, _variance(pick, Z_spread[t]) + np.diag(own[t])))
            noise = _variance(Cx, own[t]) + np.diag(kind.Sigma_V)
            readings.append((sensed @ Z, _variance(sensed, Z_spread[t]) + noise))
            spread = np.sqrt(_variance(Kz, Z_spread[t]) + _variance(at(Kx, t), own[t]))
            actions.append(abs(Kz @ Z + at(law.k, t)[mine]) + ACTION_DEVIATIONS * spread)
    scales = Scales(*_pooled(states), *_pooled(readings), _positive(np.max(actions, axis=0)))
    for array in scales:
        array.setflags(write=False)
    return scales


def _with_even_types(problem: Problem) -> Problem:
    if problem.n_types == 1:
        return problem
    tables = problem.to_dict()["types"]
    return problem.replace(
        types=[table | {"n_agents": min(table["n_agents"], 2)} for table in tables]
    )


def law_or_rest(system: System, problem: Problem) -> Regulator:
    """A problem with no finite optimum can still be simulated: it is sized up uncontrolled."""
    try:
        return regulate(system, problem)
    except MfgymError:
        K = np.zeros((1, system.B.shape[2], system.B.shape[1] - system.affine))
        return Regulator(system.Q, K, K[..., 0], system.R, np.inf)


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
    return mean, _positive(np.where(spread > 1e-12 * abs(mean), spread, 0.0))


def _positive(values: Array) -> Array:
    """A component that never varies keeps its own unit."""
    return np.where(np.isfinite(values) & (values > 0), values, 1.0)
