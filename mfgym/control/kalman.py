"""The Kalman filter for an agent's deviation from the mean of its type."""

import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import count, islice
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag, lapack

from mfgym.control.subspaces import Subspace, exploding_modes, observable_subspace, whole_state
from mfgym.control.system import deviation_system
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


def corrected(prior: Array, reading: Array, L: Array, Cx: Array) -> Array:
    """prior + L (reading - Cx prior), where all else that is known has been taken off `reading`."""
    return prior + L @ (reading - Cx @ prior)


def predicted(estimate: Array, action: Array, A: Array, B: Array) -> Array:
    """A estimate + B action."""
    return A @ estimate + B @ action


# A Kalman filter's two steps on the error, which is kept as a square root S of its covariance.
#
# A root holds twice the range of sizes, so a vague start does not swamp a precise reading. Rows of
# S
# are only ever combined with numbers that have no unit, so the filter needs no balancing.

# An exact reading is of a known state if it varies by less than these shares of its states'
# present standard deviations, and of the largest that they have had.
KNOWN_NOW, KNOWN_EVER = 1e-9, 1e-13


class Sensor(NamedTuple):
    """Combinations of a reading's components: `exact` y has no noise, `noisy` y has unit noise."""

    exact: Array
    noisy: Array

    @classmethod
    def of(cls, Sigma_V: Array) -> "Sensor":
        unit = diagonal_root(Sigma_V[None])[0]
        varied = unit > 0
        _, (values,), (axes,) = spectrum(Sigma_V[np.ix_(varied, varied)][None], unit[None, varied])
        mixed = axes.T @ (np.eye(len(unit))[varied] / unit[varied, None])
        noisy = values > ZERO_EIGENVALUE
        # Each component less its noisy part: unlike eigenvectors, these are the same in any units.
        quiet = axes[:, ~noisy][np.sum(axes[:, ~noisy] ** 2, axis=1) > ZERO_EIGENVALUE]
        exact = np.vstack([np.eye(len(unit))[~varied], quiet @ mixed[~noisy]])
        return cls(exact, mixed[noisy] / np.sqrt(values[noisy, None]))


def predict(S: Array, A: Array, noise_root: Array) -> Array:
    """The root of A S S' A' + Sigma_W. It stays square."""
    moved = A @ S
    if not noise_root.size or not S.size:
        return moved
    triangle = lapack.dgeqrf(np.concatenate([moved, noise_root], axis=1).T)[0][: len(S)]
    return triangle.T * np.tri(len(S))


def update(
    S: Array, Cx: Array, sensor: Sensor, largest: Array | float = 0.0
) -> tuple[Array, Array]:
    """The gain L = P Cx' (Cx P Cx' + Sigma_V)^-1 for P = S S', and the root of (I - L Cx) P.

    `largest` is the most that each state's standard deviation has been.
    """
    L = np.zeros(Cx.shape[::-1])
    if len(sensor.exact) and S.size:
        doubt = KNOWN_NOW * np.linalg.norm(S, axis=1) + KNOWN_EVER * largest
        doubt = abs(sensor.exact) @ abs(Cx) @ doubt
        readings = sensor.exact / np.where(doubt > 0, doubt, 1.0)[:, None]
        S, strengths, directions = _along_readings(S, readings @ Cx)
        learned = strengths > 1
        L = S[:, : len(strengths)] / np.where(learned, strengths, np.inf) @ directions @ readings
        S[:, : len(strengths)] *= ~learned
    if len(sensor.noisy) and S.size:
        S, strengths, directions = _along_readings(S, sensor.noisy @ Cx)
        seen, shrink = S[:, : len(strengths)], 1 / np.hypot(1, strengths)
        seen *= shrink
        gain = seen * (strengths * shrink) @ directions @ sensor.noisy
        L = L + gain - gain @ Cx @ L if len(sensor.exact) else gain
    return L, S


def _along_readings(S: Array, C: Array) -> tuple[Array, Array, Array]:
    """Turn the root so that its first columns each show in one direction of the readings C s.

    It returns that root, how strongly those columns show, and the directions as rows.
    """
    U, strengths, Vt, _ = lapack.dgesdd(C @ S)
    return S @ Vt.T, strengths, U.T[: len(strengths)]


LONGEST = 1_000_000  # steps, which bounds the memory of an endless episode


class Schedule:
    """What `values()` yields. If that ends, its last value holds from then on."""

    def __init__(self, values: Callable[[], Iterator[Array]]) -> None:
        self._make, self._lock = values, threading.Lock()
        self._values = islice(values(), LONGEST)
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

    def __deepcopy__(self, memo: object) -> "Schedule":
        return self


AT_REST = 1e-13  # the relative change in a step at which a filter's covariance has converged
_CHECK_EVERY = 16  # steps
TRACE = 1e-6  # of a standard deviation; it adds its square to the cost
_TRIAL_STEPS, _MOST_GROWTH = 500, 1e5  # of a rounding error, before that trace is needed


class Stationary(NamedTuple):
    """The limit of a filter."""

    gain: Array
    part: Subspace  # where an error lasts. Elsewhere it dies away, and the gain with it
    poles: Array  # the sizes of the error's. One of 1 stands for an error that falls like 1 / t

    @property
    def pole(self) -> float:
        return float(self.poles.max(initial=0.0))


@dataclass(frozen=True, eq=False)
class Filter:
    """For x' = A x + w and y = Cx x + noise. It estimates the coordinates `part` of x."""

    A: Array
    Cx: Array
    Sigma_X: Array
    Sigma_W: Array
    Sigma_V: Array
    steps: int | None  # None for an infinite horizon
    part: Subspace
    costed: Subspace  # what the cost or the readings depend on
    rounding: float

    @cached_property
    def gains(self) -> Schedule:
        """L[t], (dx, dy)."""
        return Schedule(_Transient(self, self.noise_root))

    @cached_property
    def stationary(self) -> Stationary:
        """On the `costed` part, from the Riccati equation of the transposed system.

        An error lasts where noise renews it, or where it began in a mode that explodes.
        """
        uncertain = self.uncertain(self.costed)
        A, C = uncertain.motion(self.A), self.Cx @ uncertain.lift
        if observable_subspace(A, C[:, :0], C, self.rounding).rest_growth > 1 - STABILITY_MARGIN:
            raise _not_detectable()
        exploding = uncertain.lift @ exploding_modes(A[0])
        part = uncertain.reached_by(self.A, self.noise_root, exploding, rounding=self.rounding)
        A, C, noise = part.motion(self.A[0]), self.Cx[0] @ part.lift, part.keep @ self.noise_root
        sensor = Sensor.of(self.Sigma_V)

        def gain_for(P: Array) -> Array:
            return update(predict(0 * P, A, root(P)), C, sensor)[0]

        found = stabilising_solution(
            A.T, C.T, block_diag(noise @ noise.T, self.Sigma_V), lambda P: -(A @ gain_for(P)).T
        )
        if not found:
            raise _not_detectable()
        P, dual_gain = found
        poles = np.abs(poles_of(block_diag(A + dual_gain.T @ C, part.rest_motion)))
        self.gains.upto(4 * _CHECK_EVERY + len(poles))
        if self.gains.is_complete:  # exact readings have shown at once what no noise renews
            poles = poles[poles < 1 - STABILITY_MARGIN]
        return Stationary(part.lift @ gain_for(P), part, poles)

    def uncertain(self, part: Subspace, noise_root: Array | None = None) -> Subspace:
        """What the noise or the start reaches of a part."""
        noise = self.noise_root if noise_root is None else noise_root
        return part.reached_by(self.A, noise, root(self.Sigma_X), rounding=self.rounding)

    @cached_property
    def _reach(self) -> Array:
        """The most that one draw moves each state: of the noise, or failing that of the start."""
        links = np.abs(self.A).max(axis=0).T
        links /= max(1.0, spectral_radius(links))  # so that going round a loop adds nothing
        by_noise, by_start = (
            strongest_paths(links, np.abs(root(Sigma)).max(axis=1, initial=0.0))
            for Sigma in (self.Sigma_W, self.Sigma_X)
        )
        return np.where(by_noise > 0, by_noise, by_start)

    @cached_property
    def noise_root(self) -> Array:
        """Of Sigma_W, with a trace of noise on every state if rounding errors would grow without.

        They can under exact readings, as a filter that is sure of a state stops correcting it.
        """
        noise = root(self.Sigma_W)
        if len(Sensor.of(self.Sigma_V).exact) and noise.shape[1] < len(noise):
            errors, unit = np.diag(self._reach), np.where(self._reach > 0, self._reach, np.inf)
            for t, (L, _) in enumerate(islice(_Transient(self, noise).steps(), _TRIAL_STEPS)):
                errors = at(self.A, t) @ (errors - L @ at(self.Cx, t) @ errors)
                if (
                    abs(self.costed.lift @ self.costed.keep @ errors / unit[:, None]).max()
                    > _MOST_GROWTH
                ):
                    return np.hstack([noise, np.diag(TRACE * self._reach)])
        return noise

    @property
    def is_beyond_rounding(self) -> bool:
        """Whether that trace raises the errors for good, so that the bound would be too high."""
        exact = root(self.Sigma_W)
        if self.noise_root.shape == exact.shape:
            return False
        unit = abs(self.costed.keep) @ self._reach
        keep = self.costed.keep[unit > 0] / unit[unit > 0, None]

        def total_variance(noise: Array) -> float:
            steps = islice(_Transient(self, noise).steps(), _TRIAL_STEPS)
            return sum(float(np.sum((keep @ S) ** 2)) for _, S in steps)

        with_trace, without = total_variance(self.noise_root), total_variance(exact)
        return with_trace - without > TRACE * (without + len(keep))


def _not_detectable() -> MfgymError:
    return MfgymError(
        "The deviation system is not detectable: the readings miss a mode that has a cost "
        "and does not settle, so its error is never forgotten. Let Cx see that mode, or "
        "use a discount or a finite horizon."
    )


class _Transient:
    """The filter step by step. Calling it gives the gains, until they end or come to rest."""

    def __init__(self, of: Filter, noise_root: Array) -> None:
        # Rounding must not wake a mode that would explode.
        uncertain = of.uncertain(of.part, noise_root)
        part = self._part = uncertain if uncertain.rest_explodes else of.part
        self._A, self._Cx, self._steps = part.motion(of.A), of.Cx @ part.lift, of.steps
        self._noise, self._start = part.keep @ noise_root, part.keep @ root(of.Sigma_X)
        self._sensor = Sensor.of(of.Sigma_V)

    def steps(self) -> Iterator[tuple[Array, Array]]:
        """Each step's gain, and the root of the error's covariance after its reading."""
        size, lift = len(self._start), self._part.lift
        prior, largest = predict(np.zeros((size, size)), np.eye(size), self._start), np.zeros(size)
        for t in count() if self._steps is None else range(self._steps):
            with np.errstate(over="ignore", invalid="ignore"):
                if not np.vdot(prior, prior) < np.inf:  # an unseen mode has overflowed
                    return
                if len(self._sensor.exact):
                    largest = np.maximum(largest, np.linalg.norm(prior, axis=1))
                L, posterior = update(prior, at(self._Cx, t), self._sensor, largest)
                prior = predict(posterior, at(self._A, t), self._noise)
            yield lift @ L, lift @ posterior

    def __call__(self) -> Iterator[Array]:
        for t, now in enumerate(self.steps()):
            yield now[0]
            if t % _CHECK_EVERY == _CHECK_EVERY - 2:
                before = now
            elif (
                t % _CHECK_EVERY == _CHECK_EVERY - 1
                and not self._steps
                and _is_at_rest(before, now)
            ):
                return


@np.errstate(over="ignore", invalid="ignore")
def _is_at_rest(before: tuple[Array, Array], after: tuple[Array, Array]) -> bool:
    """Of two steps' gains and roots."""
    old, new = before[1] @ before[1].T, after[1] @ after[1].T
    size = np.sqrt(np.diag(new))
    same_gain = np.allclose(before[0], after[0], rtol=TRACE, atol=0)
    return same_gain and bool((abs(new - old) <= AT_REST * np.outer(size, size)).all())


def policy_filter(problem: Problem) -> str:
    """The estimator that the Riccati policy runs under this problem's sharing."""
    by_sharing = {"mean_field": "baseline", "mean_observation": "central", "none": "local"}
    return by_sharing[problem.sharing]


def filters(problem: Problem, estimator: str) -> tuple[Filter, ...]:
    """One for each type.

    "central" and "local" are the ordinary filter, and "baseline" has Sigma_X and Sigma_W times
    1 - 1/n. They leave out a mode that explodes, unread and at no cost. "own" is the ordinary
    filter of the whole state, to which common noise is just more noise.
    """
    found = []
    for k, n in enumerate(each.n_agents for each in problem.types):
        # A lone agent has no deviation to estimate, even if its readings miss an unstable mode.
        shares = {"central": float(n > 1), "baseline": 1 - 1 / n, "local": 1.0, "own": 1.0}
        found.append(_filter(problem, k, shares[estimator], estimator == "own"))
    return tuple(found)


@lru_cache(maxsize=64)
def _filter(problem: Problem, k: int, share: float, own: bool) -> Filter:
    agent_type, system = problem.types[k], deviation_system(problem, k)
    costed = observable_subspace(agent_type.A, system.state_rows, agent_type.Cx, system.rounding)
    return Filter(
        agent_type.A,
        agent_type.Cx,
        share * agent_type.Sigma_X + own * common_covariance_of(problem, "Sigma_X_common", k),
        share * agent_type.Sigma_W + own * common_covariance_of(problem, "Sigma_W_common", k),
        agent_type.Sigma_V,
        problem.steps if problem.finite else None,
        costed if costed.rest_explodes and not own else whole_state(problem.dx),
        costed,
        system.rounding,
    )


def filter_gains(problem: Problem, kind: str, steps: int = 2000) -> tuple[Array, ...]:
    """L[t] (dx, dy) for each type, over the horizon or the first `steps` of an infinite one.

    `kind` is an estimator of `filters`, or "printed": the paper's gain, A times the ordinary one.
    """
    steps = problem.steps if problem.finite else steps
    found = filters(problem, "local" if kind == "printed" else kind)
    gains = [at_times(each.gains.upto(steps), steps) for each in found]
    return tuple(f.A @ L if kind == "printed" else L for f, L in zip(found, gains, strict=True))
