"""Means and variances under the Riccati policy, from which envs take their scales.

`expected_path` is the mean-field's expected path. `typical_scales` are sizes in a large, fully
informed population. `riccati_moments` are exact, at the problem's own n and with its own filters.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache, partial
from itertools import count, islice
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from mfgym.control.estimation import NEGLIGIBLE_DISCOUNT
from mfgym.control.kalman import Schedule, filter_gains, policy_filter
from mfgym.control.modes import steps_until_grown
from mfgym.control.regulator import Regulator, regulate, regulate_stabilising, uncontrolled
from mfgym.control.solution import Solution, solve
from mfgym.control.subspaces import NEAR_UNIT_CIRCLE, whole_state
from mfgym.control.system import (
    System,
    deviation_system,
    mean_field_system,
    measurement_of_means,
    type_blocks,
)
from mfgym.errors import MfgymError
from mfgym.linalg import applied, at_times, diagonal, poles_of
from mfgym.problem import Array, Problem, at
from mfgym.problem.split import common_covariance

INFINITE_STEPS = 200  # how much of an infinite horizon the scales describe
ACTION_DEVIATIONS = 5.0  # the action bound lies this many standard deviations beyond the mean
CANCELLED = 1e-12  # a standard deviation or a sum that is this share of its terms is rounding error
_MAX_COST_RATIO = 100.0  # a baseline that costs more times the lower bound is no guide to sizes
_MAX_GROWTH = 1e3  # a mode that explodes at no cost is followed this far


class Scales(NamedTuple):
    """Pooled over time and types. The standard deviations and the bound are strictly positive."""

    state_mean: Array
    state_std: Array
    measurement_mean: Array  # of a measurement
    measurement_std: Array
    action_bound: Array


class Spread(NamedTuple):
    """Each is (steps, types, width)."""

    mean: Array
    variance: Array


class Spreads(NamedTuple):
    state: Spread
    measurement: Spread
    action: Spread


def expected_path(solution: Solution, steps: int = INFINITE_STEPS) -> Array:
    """The expected Z[t] under the optimal law: to the horizon, or `steps` of an infinite one."""
    return _path_under(solution.problem, solution.mean_field, steps)


def infinite_horizon_path(problem: Problem, Kz: Array, k: Array) -> Schedule:
    """The expected Z[t] under V = Kz[t] Z + k[t], for any step."""
    return Schedule(partial(_expected_means, problem, Kz, k))


@np.errstate(over="ignore", invalid="ignore")
def _path_under(problem: Problem, law: Regulator, steps: int) -> Array:
    steps = problem.steps if problem.finite else steps
    return np.array(list(islice(_expected_means(problem, law.K, law.k), steps + 1)))


def _expected_means(problem: Problem, Kz: Array, k: Array) -> Iterator[Array]:
    system = mean_field_system(problem)
    F = system.A + system.B @ Kz
    drift = applied(system.B, k) + system.drift
    Z = system.start
    for t in count():
        yield Z
        with np.errstate(over="ignore", invalid="ignore"):
            Z = at(F, t) @ Z + at(drift, t)


@lru_cache(maxsize=64)
@np.errstate(over="ignore", invalid="ignore")
def typical_scales(problem: Problem) -> Scales:
    """Sizes under the fully informed optimal law in a large population, whatever n is."""
    dx, du = problem.dx, problem.du
    steps = problem.steps if problem.finite else INFINITE_STEPS
    # Types of equal size keep the constants the same when a population is scaled up or down.
    even = _with_even_types(problem)
    system = mean_field_system(even)
    law = _bounded_law(system, even)
    followed = int(np.sum(problem.discount ** np.arange(INFINITE_STEPS) >= NEGLIGIBLE_DISCOUNT)) + 1
    path = at_times(_path_under(even, law, followed), steps)
    V = _mean_actions(law, path)
    start, noise = (common_covariance(even, key) for key in ("Sigma_X_common", "Sigma_W_common"))
    Sigma_Z = _Covariances(system.A, system.B, law.K, start, noise, steps)
    states, measurements, actions = [], [], []
    for k, each in enumerate(even.types):
        Kx = _bounded_law(deviation_system(even, k), even).K
        Sigma_d = _Covariances(each.A, each.B, Kx, each.Sigma_X, each.Sigma_W, steps)
        pick = np.eye(problem.n_types * dx)[k * dx : (k + 1) * dx]  # z_k, from Z
        mine = slice(k * du, (k + 1) * du)
        for t in range(steps):
            Z, Cx, Kz = at(path, t), at(each.Cx, t), at(law.K, t)[mine]
            C = Cx @ pick + at(each.Cz, t)
            states.append((pick @ Z, Sigma_Z.of(pick, t) + Sigma_d.of(np.eye(dx), t)))
            own_variance = Sigma_d.of(Cx, t) + np.diag(each.Sigma_V)
            measurements.append((C @ Z, Sigma_Z.of(C, t) + own_variance))
            std = np.sqrt(Sigma_Z.of(Kz, t) + Sigma_d.of(at(Kx, t), t))
            actions.append(abs(V[t, mine]) + ACTION_DEVIATIONS * std)
    scales = Scales(*_pooled(states), *_pooled(measurements), _positive(np.max(actions, axis=0)))
    for array in scales:
        array.setflags(write=False)
    return scales


@lru_cache(maxsize=16)
@np.errstate(over="ignore", invalid="ignore")
def riccati_moments(problem: Problem) -> Spreads:
    """The mean and variance of an agent's state, measurement and action at each step.

    They cover the horizon, or the start of an infinite one. Each variance is that of an agent's
    deviation plus that of its type's mean.
    """
    types = problem.types
    problem = _with_usable_baseline(problem)
    if problem.finite:
        steps = problem.steps
    else:
        steps = min(INFINITE_STEPS, steps_until_grown(problem, _MAX_GROWTH))
    system = mean_field_system(problem)
    law = _law_or_zero(system, problem)
    laws = [_law_or_zero(deviation_system(problem, k), problem) for k in range(len(types))]
    Kx = diagonal([each.K for each in laws])
    A, B, Cx = (type_blocks(problem, key) for key in ("A", "B", "Cx"))
    C, mean_Sigma_V = measurement_of_means(problem)
    if problem.noisy:
        L = diagonal(filter_gains(problem, policy_filter(problem), INFINITE_STEPS))
    else:
        L = np.eye(problem.n_types * problem.dx)[None]

    # The estimates are in the coordinates of the deviations.
    estimates = whole_state(len(A[0])).without_cancellation(A)
    own_A, own_B = estimates.restrict(A), estimates.projection @ B
    own_K, own_C, L = Kx @ estimates.basis, Cx @ estimates.basis, estimates.projection @ L

    def variances(block: _Block) -> Iterator[tuple[Array, Array, Array]]:
        """Those of the state, the measurement and the action, at each step."""
        block, basis = block.without_cancellation()
        size = len(block.Sigma_X)
        s, e = slice(size), slice(size, None)
        Sigma = np.pad(block.Sigma_X, (0, size))
        update, F = np.eye(2 * size), np.eye(2 * size)
        for t in range(steps):
            gain = at(L, t)
            update[e, s] = gain @ at(block.filtered, t)
            update[e, e] = np.eye(size) - gain @ at(own_C, t)
            Sigma = update @ Sigma @ update.T
            if block.filters_noise:
                Sigma[e, e] += gain @ block.Sigma_V @ gain.T
            Sigma_y = at(block.C, t) @ Sigma[s, s] @ at(block.C, t).T + block.Sigma_V
            K = np.hstack([at(block.K, t), at(own_K, t)])
            yield np.diag(basis @ Sigma[s, s] @ basis.T), np.diag(Sigma_y), np.diag(K @ Sigma @ K.T)
            F[s] = at(block.B, t) @ K
            F[s, s] += at(block.A, t)
            F[e, e] = at(own_A, t) + at(own_B, t) @ at(own_K, t)
            Sigma = F @ Sigma @ F.T
            Sigma[s, s] += block.Sigma_W

    own_noises = (
        block_diag(*((1 - 1 / each.n_agents) * getattr(each, key) for each in types))
        for key in ("Sigma_X", "Sigma_W", "Sigma_V")
    )
    deviations = _Block(A, B, 0 * Kx, Cx, Cx, True, *own_noises)
    unshared = float(problem.sharing == "none")
    means = _Block(
        system.A,
        system.B,
        K=(1 - unshared) * law.K,
        C=C,
        filtered=unshared * C,
        filters_noise=problem.sharing != "mean_observation",
        Sigma_X=system.Sigma_X,
        Sigma_W=system.Sigma_W,
        Sigma_V=mean_Sigma_V,
    )
    of_deviations = zip(*variances(deviations), strict=True)
    of_means = zip(*variances(means), strict=True)
    Z = _path_under(problem, law, steps)[:steps]
    expected = Z, applied(C, Z), _mean_actions(law, Z)
    shape = steps, len(types), -1
    spreads = [
        Spread(mean.reshape(shape), abs(np.add(own, shared)).reshape(shape))
        for mean, own, shared in zip(expected, of_deviations, of_means, strict=True)
    ]
    return Spreads(*spreads)


class _Block(NamedTuple):
    """The deviations or the means, s, with the share e of the estimates that goes with them.

    y = C s + noise;  e <- e + L (filtered s + noise - Cx e);  u = K s + Kx e;  s <- A s + B u + w
    """

    A: Array
    B: Array
    K: Array
    C: Array
    filtered: Array
    filters_noise: bool  # whether the noise enters e
    Sigma_X: Array
    Sigma_W: Array
    Sigma_V: Array

    def without_cancellation(self) -> tuple["_Block", Array]:
        """The same in coordinates that keep a covariance's digits, and the way back to s."""
        frame = whole_state(len(self.Sigma_X)).without_cancellation(self.A)
        block = self._replace(
            A=frame.restrict(self.A),
            B=frame.projection @ self.B,
            K=self.K @ frame.basis,
            C=self.C @ frame.basis,
            filtered=self.filtered @ frame.basis,
            Sigma_X=frame.covariance(self.Sigma_X),
            Sigma_W=frame.covariance(self.Sigma_W),
        )
        return block, frame.basis


def _with_even_types(problem: Problem) -> Problem:
    if problem.n_types == 1:
        return problem
    tables = problem.to_dict()["types"]
    try:
        return problem.replace(types=[t | {"n_agents": min(t["n_agents"], 2)} for t in tables])
    except MfgymError:  # with other shares it has no optimum
        return problem


def _with_usable_baseline(problem: Problem) -> Problem:
    """The problem itself, or a better informed one if its baseline is no guide to sizes."""
    try:
        solution = solve(problem)
    except MfgymError:
        return problem
    is_poor = solution.baseline_cost > _MAX_COST_RATIO * solution.lower_bound
    if is_poor and problem.sharing == "none":
        return problem.replace(sharing="mean_field")
    return problem


def _law_or_zero(system: System, problem: Problem) -> Regulator:
    """A problem with no finite optimum can still be simulated: its scales are those of u = 0."""
    try:
        return regulate(system, problem)
    except MfgymError:
        return uncontrolled(system)


def _bounded_law(system: System, problem: Problem) -> Regulator:
    """A mode that the optimal law lets explode has no typical size: stabilise it if possible."""
    if problem.finite or not system.cost_subspace.omitted_explodes:
        return _law_or_zero(system, problem)
    root = np.sqrt(problem.discount)
    free_poles = root * np.abs(poles_of(system.cost_subspace.omitted_A))
    if free_poles.max() > 1 and (abs(free_poles - 1) > NEAR_UNIT_CIRCLE).all():
        with suppress(MfgymError):
            law = regulate_stabilising(system, problem)
            if root * law.pole <= 1 - NEAR_UNIT_CIRCLE:
                return law
    return _law_or_zero(system, problem)


class _Covariances:
    """Of s+ = (A + B K) s + noise, at each step."""

    def __init__(
        self, A: Array, B: Array, K: Array, start: Array, noise: Array, steps: int
    ) -> None:
        frame = whole_state(len(start)).without_cancellation(A)
        A, B, K = frame.restrict(A), frame.projection @ B, K @ frame.basis
        noise = frame.covariance(noise)
        self._basis = frame.basis
        self._path = [frame.covariance(start)]
        for t in range(steps - 1):
            closed = at(A, t) + at(B, t) @ at(K, t)
            self._path.append(closed @ self._path[-1] @ closed.T + noise)

    def of(self, matrix: Array, t: int) -> Array:
        """The variances of matrix @ s."""
        matrix = matrix @ self._basis
        return abs(np.einsum("ij,jk,ik->i", matrix, self._path[t], matrix))


def _mean_actions(law: Regulator, path: Array) -> Array:
    """Kz[t] Z[t] + k[t], which is exactly zero where it is so but for rounding."""
    V = applied(law.K, path) + law.k
    terms = applied(abs(law.K), abs(path)) + abs(law.k)
    return np.where(abs(V) > CANCELLED * terms, V, 0.0)


def _pooled(moments: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    means, variances = map(np.array, zip(*moments, strict=True))
    mean = np.nan_to_num(means.mean(axis=0), posinf=0.0, neginf=0.0)
    std = np.sqrt(variances.mean(axis=0) + means.var(axis=0))
    return mean, _positive(np.where(std > CANCELLED * abs(mean), std, 0.0))


def _positive(values: Array) -> Array:
    """A component that never varies keeps its own unit."""
    return np.where(np.isfinite(values) & (values > 0), values, 1.0)
