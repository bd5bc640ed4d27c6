"""The Kalman filter, for agents that see their states through noise.

For x+ = A x + B u + w and y = Cx x + noise, with P the covariance of the estimate's error:

    predict:   estimate <- A estimate + B u
               P        <- A P A' + Sigma_W

    update:    L         = P Cx' (Cx P Cx' + Sigma_V)^-1
               estimate <- estimate + L (y - Cx estimate)
               P        <- (I - L Cx) P

Each step updates and then predicts. P does not depend on the data, so a `Filter` computes the gains
L[t] once. `RiccatiPolicy` and envs/tracking.py apply them to estimate x_i - z, and the env option
`kalman` to estimate x_i itself: `filters` lists the variants. Guards on rounding end the file.

P is kept as a square root S, with P = S S' (neither is the cost weight of that name). A root holds
twice the range of sizes, so a vague start does not swamp a precise measurement. Rows of S are only
ever combined with numbers that have no unit, so the filter needs no balancing.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import count, islice
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag, lapack

from mfgym.control.subspaces import Subspace, exploding_modes, observable_subspace, whole_state
from mfgym.control.system import deviation_system, mean_field_system, measurement_of_means
from mfgym.errors import MfgymError
from mfgym.linalg import (
    STABILITY_MARGIN,
    ZERO_EIGENVALUE,
    at_times,
    diagonal_root,
    poles_of,
    root,
    spectral_radius,
    spectrum,
    strongest_paths,
)
from mfgym.problem import Array, Problem, at
from mfgym.problem.split import common_covariance_of
from mfgym.riccati import stabilising_solution

_MAX_STEPS = 1_000_000  # of a schedule, which bounds the memory of an infinite horizon
_CONVERGED = 1e-13  # the relative change in a step at which a covariance has converged
_CHECK_EVERY = 16  # steps
# An exact measurement is of a known state if it varies by less than these shares of its states'
# present standard deviations, and of the largest that they have had.
_KNOWN_NOW, _KNOWN_EVER = 1e-9, 1e-13
_JITTER = 1e-6  # added process noise, in standard deviations; it adds its square to the cost
_TRIAL_STEPS, _MAX_GROWTH = 500, 1e5  # of a rounding error, before jitter is needed


def predicted(estimate: Array, action: Array, A: Array, B: Array) -> Array:
    """The estimate of the next state."""
    return A @ estimate + B @ action


def corrected(prior: Array, measurement: Array, L: Array, Cx: Array) -> Array:
    """The estimate after a measurement, from which all known terms have been subtracted."""
    return prior + L @ (measurement - Cx @ prior)


def predict_covariance(S: Array, A: Array, noise_root: Array) -> Array:
    """The root of A P A' + Sigma_W. A QR factorisation keeps it square."""
    moved = A @ S
    if not noise_root.size or not S.size:
        return moved
    factors, *_ = lapack.dgeqrf(np.concatenate([moved, noise_root], axis=1).T)
    return factors[: len(S)].T * np.tri(len(S))


def update_covariance(
    S: Array, Cx: Array, sensor: Sensor, largest: Array | float = 0.0
) -> tuple[Array, Array]:
    """The gain L, and the root of (I - L Cx) P. `largest` is as for `_update_on_exact`."""
    L = np.zeros(Cx.shape[::-1])
    if len(sensor.exact) and S.size:
        L, S = _update_on_exact(S, Cx, sensor.exact, largest)
    if len(sensor.noisy) and S.size:
        # Aligned, each column is a scalar filter with P = Sigma_V = 1 and Cx = its strength c.
        # Its gain is then c / (1 + c^2), and its root shrinks by sqrt(1 + c^2).
        S, strengths, directions = _align(S, sensor.noisy @ Cx)
        shrink = 1 / np.hypot(1, strengths)
        S[:, : len(strengths)] *= shrink
        gain = S[:, : len(strengths)] * (strengths * shrink) @ directions @ sensor.noisy
        L = L + gain - gain @ Cx @ L if len(sensor.exact) else gain
    return L, S


def _align(S: Array, C: Array) -> tuple[Array, Array, Array]:
    """Rotate the root so that its first columns each show in one direction of the outputs C x.

    It returns that root, how strongly those columns show, and the directions as rows.
    """
    U, strengths, Vt, _ = lapack.dgesdd(C @ S)
    return S @ Vt.T, strengths, U.T[: len(strengths)]


def filter_gains(problem: Problem, kind: str, steps: int = 2000) -> tuple[Array, ...]:
    """L[t] (dx, dy) for each type, over the horizon or the first `steps` of an infinite one.

    `kind` is an estimator of `filters`, or "printed": the paper's gain, A times the ordinary one.
    """
    steps = problem.steps if problem.finite else steps
    found = filters(problem, "local" if kind == "printed" else kind)
    gains = [at_times(each.gains.upto(steps), steps) for each in found]
    return tuple(f.A @ L if kind == "printed" else L for f, L in zip(found, gains, strict=True))


def policy_filter(problem: Problem) -> str:
    """The estimator that the Riccati policy runs under this problem's sharing."""
    by_sharing = {"mean_field": "baseline", "mean_observation": "central", "none": "local"}
    return by_sharing[problem.sharing]


def filters(problem: Problem, estimator: str) -> tuple[Filter, ...]:
    """A filter for each type.

    "central":  of x_i - z, by a controller that sees all measurements, or by agents that share
                their mean measurement. The lower bound and the regret use it.
    "baseline": of x_i - z, by an agent that knows the true z. A deviation has only 1 - 1/n of an
                agent's variance, so Sigma_X and Sigma_W are scaled by that.
    "local":    of x_i - z, by an agent that shares nothing. It is "central" but for a lone agent.
    "own":      of the whole state x_i, to which common noise is just more noise.

    The first three omit a mode that explodes, unmeasured and at no cost.
    """
    found = []
    for k, n in enumerate(each.n_agents for each in problem.types):
        # A lone agent has no deviation to estimate, even if an unstable mode is unobservable.
        shares = {"central": float(n > 1), "baseline": 1 - 1 / n, "local": 1.0, "own": 1.0}
        found.append(_filter(problem, k, shares[estimator], estimator == "own"))
    return tuple(found)


@lru_cache(maxsize=64)
def _filter(problem: Problem, k: int, share: float, own: bool) -> Filter:
    agent_type, system = problem.types[k], deviation_system(problem, k)
    A, Cx = agent_type.A, agent_type.Cx
    observable = observable_subspace(A, system.cost_outputs, Cx, system.rounding)
    return Filter(
        A,
        Cx,
        share * agent_type.Sigma_X + own * common_covariance_of(problem, "Sigma_X_common", k),
        share * agent_type.Sigma_W + own * common_covariance_of(problem, "Sigma_W_common", k),
        agent_type.Sigma_V,
        problem.steps if problem.finite else None,
        observable if observable.omitted_explodes and not own else whole_state(problem.dx),
        observable,
        system.rounding,
    )


@lru_cache(maxsize=16)
def mean_filter(problem: Problem) -> Filter:
    """The filter of the types' means Z from their mean measurements, for where Z is hidden."""
    system = mean_field_system(problem)
    C, Sigma_V = measurement_of_means(problem)
    observable = observable_subspace(system.A, system.cost_outputs, C, system.rounding)
    return Filter(
        system.A,
        C,
        system.Sigma_X,
        system.Sigma_W,
        Sigma_V,
        problem.steps if problem.finite else None,
        observable if observable.omitted_explodes else whole_state(system.size),
        observable,
        system.rounding,
    )


@dataclass(frozen=True, eq=False)
class Filter:
    """The gains of the filter for x+ = A x + w and y = Cx x + noise."""

    A: Array
    Cx: Array
    Sigma_X: Array
    Sigma_W: Array
    Sigma_V: Array
    steps: int | None  # None for an infinite horizon
    estimated: Subspace  # the coordinates of x that it estimates
    observable: Subspace  # through the cost or the measurements
    rounding: float

    @cached_property
    def gains(self) -> Schedule:
        """L[t], (dx, dy)."""
        return Schedule(_Recursion(self, self.noise_root))

    def recursion(self) -> Iterator[tuple[Array, Array]]:
        """Each step's L, and the root of the error's covariance after its measurement."""
        return _Recursion(self, self.noise_root).steps()

    @cached_property
    def stationary(self) -> Stationary:
        """The limit on the observable subspace, from the dual algebraic Riccati equation.

        An error lasts where noise renews it, or where it began in a mode that explodes.
        """
        uncertain = self.uncertain(self.observable, self.noise_root)
        A, C = uncertain.restrict(self.A), self.Cx @ uncertain.basis
        if observable_subspace(A, C[:, :0], C, self.rounding).omitted_radius > 1 - STABILITY_MARGIN:
            raise MfgymError(
                "The deviation system is not detectable: the measurements miss a mode that has a "
                "cost and does not decay, so its error is never forgotten. Let Cx see that mode, "
                "or use a discount or a finite horizon."
            )
        exploding = uncertain.basis @ exploding_modes(A[0])
        lasting = uncertain.reachable_by(self.A, self.noise_root, exploding, rounding=self.rounding)
        lasting = lasting.without_cancellation(self.A)
        A, C = lasting.restrict(self.A[0]), self.Cx[0] @ lasting.basis
        noise = lasting.projection @ self.noise_root
        sensor = Sensor.of(self.Sigma_V)

        def gain_for(P: Array) -> Array:
            S = predict_covariance(0 * P, A, root(P))  # a root of P that is square
            return update_covariance(S, C, sensor)[0]

        W = block_diag(noise @ noise.T, self.Sigma_V)
        found = stabilising_solution(A.T, C.T, W, lambda P: -(A @ gain_for(P)).T)
        if found is None:
            raise MfgymError(
                "The deviation system is all but undetectable: a mode does not decay, and the "
                "measurements show it too faintly for floating point. Let Cx see more of the "
                "state, or use a finite horizon."
            )
        P, dual_gain = found
        poles = np.abs(poles_of(block_diag(A + dual_gain.T @ C, lasting.omitted_A)))
        self.gains.upto(4 * _CHECK_EVERY + len(poles))
        if self.gains.is_complete:  # exact measurements have shown at once what no noise renews
            poles = poles[poles < 1 - STABILITY_MARGIN]
        return Stationary(lasting.basis @ gain_for(P), lasting, poles, lasting.basis @ root(P))

    def uncertain(self, subspace: Subspace, noise_root: Array) -> Subspace:
        """What the noise or the initial state's variance reaches of a subspace."""
        return subspace.reachable_by(self.A, noise_root, root(self.Sigma_X), rounding=self.rounding)

    @cached_property
    def noise_root(self) -> Array:
        """The root of Sigma_W, with jitter on every state if rounding errors would grow without."""
        noise = root(self.Sigma_W)
        if _rounding_errors_grow(self, noise):
            return np.hstack([noise, np.diag(_JITTER * _state_scales(self))])
        return noise


class Stationary(NamedTuple):
    """The limit of a filter."""

    gain: Array
    subspace: Subspace  # where an error lasts. Elsewhere it dies away, and the gain with it
    poles: Array  # the moduli of the error's. One of 1 stands for an error that falls like 1 / t
    # The root of its covariance before a measurement. Older pickled envs lack it, and never ask.
    error: Array = np.zeros((0, 0))


class _Recursion:
    """The covariance step by step. Calling it gives the gains, until they end or converge."""

    def __init__(self, kalman: Filter, noise_root: Array) -> None:
        # Rounding must not excite a mode that would explode.
        uncertain = kalman.uncertain(kalman.estimated, noise_root)
        subspace = uncertain if uncertain.omitted_explodes else kalman.estimated
        subspace = subspace.without_cancellation(kalman.A)
        self._basis = subspace.basis
        self._A = subspace.restrict(kalman.A)
        self._Cx = kalman.Cx @ subspace.basis
        self._noise = subspace.projection @ noise_root
        self._start = subspace.projection @ root(kalman.Sigma_X)
        self._sensor = Sensor.of(kalman.Sigma_V)
        self._steps = kalman.steps

    def steps(self) -> Iterator[tuple[Array, Array]]:
        """Each step's gain, and the root of the error's covariance after its measurement."""
        size = len(self._start)
        prior = predict_covariance(np.zeros((size, size)), np.eye(size), self._start)
        largest = np.zeros(size)
        for t in count() if self._steps is None else range(self._steps):
            with np.errstate(over="ignore", invalid="ignore"):
                if not np.vdot(prior, prior) < np.inf:  # an unobservable mode has overflowed
                    return
                if len(self._sensor.exact):
                    largest = np.maximum(largest, np.linalg.norm(prior, axis=1))
                L, posterior = update_covariance(prior, at(self._Cx, t), self._sensor, largest)
                prior = predict_covariance(posterior, at(self._A, t), self._noise)
            yield self._basis @ L, self._basis @ posterior

    def __call__(self) -> Iterator[Array]:
        for t, (L, S) in enumerate(self.steps()):
            yield L
            if t % _CHECK_EVERY == _CHECK_EVERY - 2:
                L_before, S_before = L, S
            elif t % _CHECK_EVERY == _CHECK_EVERY - 1 and self._steps is None:
                if _has_converged(L_before, S_before, L, S):
                    return


@np.errstate(over="ignore", invalid="ignore")
def _has_converged(L_before: Array, S_before: Array, L: Array, S: Array) -> bool:
    P_before, P = S_before @ S_before.T, S @ S.T
    std = np.sqrt(np.diag(P))
    same_gain = np.allclose(L_before, L, rtol=_JITTER, atol=0)
    return same_gain and bool((abs(P - P_before) <= _CONVERGED * np.outer(std, std)).all())


class Schedule:
    """What `values()` yields, computed on demand. If that ends, its last value repeats."""

    def __init__(self, values: Callable[[], Iterator[Array]]) -> None:
        self._make = values
        self._lock = threading.Lock()
        self._values = islice(values(), _MAX_STEPS)
        self._known = next(self._values)[None]
        self.is_complete = False

    def upto(self, steps: int) -> Array:
        """A stack that `at` can be asked for any step below `steps`. It may hold more."""
        if steps > len(self._known) and not self.is_complete:
            with self._lock:
                # Some steps ahead, so that an episode does not copy the stack at every step.
                wanted = max(steps - len(self._known), len(self._known) // 16)
                new = list(islice(self._values, wanted))
                self._known = np.concatenate([self._known, new]) if new else self._known
                self.is_complete = len(new) < wanted
        return self._known

    def at(self, t: int) -> Array:
        return at(self.upto(t + 1), t)

    def __reduce__(self) -> tuple[Any, ...]:
        return Schedule, (self._make,)

    def __deepcopy__(self, memo: object) -> Schedule:
        return self


class Sensor(NamedTuple):
    """Sigma_V, whitened: exact @ y has no noise, and noisy @ y has unit noise."""

    exact: Array
    noisy: Array

    @classmethod
    def of(cls, Sigma_V: Array) -> Sensor:
        unit = diagonal_root(Sigma_V[None])[0]
        varied = unit > 0
        found = spectrum(Sigma_V[np.ix_(varied, varied)][None], unit[None, varied])
        values, axes = found.values[0], found.vectors[0]
        mixed = axes.T @ (np.eye(len(unit))[varied] / unit[varied, None])
        noisy = values > ZERO_EIGENVALUE
        # Each component less its noisy part: unlike eigenvectors, these are the same in any units.
        quiet = axes[:, ~noisy][np.sum(axes[:, ~noisy] ** 2, axis=1) > ZERO_EIGENVALUE]
        exact = np.vstack([np.eye(len(unit))[~varied], quiet @ mixed[~noisy]])
        return cls(exact, mixed[noisy] / np.sqrt(values[noisy, None]))


# Guards on rounding. Only exact measurements, where Sigma_V is singular, need them.


def _update_on_exact(
    S: Array, Cx: Array, exact: Array, largest: Array | float
) -> tuple[Array, Array]:
    """The update on the measurements exact @ y. It ignores those of states that are known already.

    `largest` is the most that each state's standard deviation has been.
    """
    resolution = _KNOWN_NOW * np.linalg.norm(S, axis=1) + _KNOWN_EVER * largest
    resolution = abs(exact) @ abs(Cx) @ resolution
    scaled = exact / np.where(resolution > 0, resolution, 1.0)[:, None]
    S, strengths, directions = _align(S, scaled @ Cx)
    learned = strengths > 1
    L = S[:, : len(strengths)] / np.where(learned, strengths, np.inf) @ directions @ scaled
    S[:, : len(strengths)] *= ~learned
    return L, S


def _rounding_errors_grow(kalman: Filter, noise_root: Array) -> bool:
    """They can under exact measurements: a filter that is sure of a state stops correcting it."""
    if not len(Sensor.of(kalman.Sigma_V).exact) or noise_root.shape[1] == len(noise_root):
        return False
    scales = _state_scales(kalman)
    unit = np.where(scales > 0, scales, np.inf)
    errors = np.diag(scales)
    for t, (L, _) in enumerate(islice(_Recursion(kalman, noise_root).steps(), _TRIAL_STEPS)):
        errors = at(kalman.A, t) @ (errors - L @ at(kalman.Cx, t) @ errors)
        observed = kalman.observable.basis @ kalman.observable.projection @ errors
        if abs(observed / unit[:, None]).max() > _MAX_GROWTH:
            return True
    return False


def jitter_raises_errors(kalman: Filter) -> bool:
    """Whether the added noise raises the errors for good, so that the lower bound is too high."""
    true_root = root(kalman.Sigma_W)
    if kalman.noise_root.shape == true_root.shape:
        return False
    unit = abs(kalman.observable.projection) @ _state_scales(kalman)
    projection = kalman.observable.projection[unit > 0] / unit[unit > 0, None]

    def total_variance(noise_root: Array) -> float:
        steps = islice(_Recursion(kalman, noise_root).steps(), _TRIAL_STEPS)
        return sum(float(np.sum((projection @ S) ** 2)) for _, S in steps)

    with_jitter, without = total_variance(kalman.noise_root), total_variance(true_root)
    return with_jitter - without > _JITTER * (without + len(projection))


def _state_scales(kalman: Filter) -> Array:
    """The most that one draw moves each state: of the noise, or failing that of the start."""
    links = np.abs(kalman.A).max(axis=0).T
    links /= max(1.0, spectral_radius(links))  # so that going round a loop adds nothing
    by_noise, by_start = (
        strongest_paths(links, np.abs(root(Sigma)).max(axis=1, initial=0.0))
        for Sigma in (kalman.Sigma_W, kalman.Sigma_X)
    )
    return np.where(by_noise > 0, by_noise, by_start)
