"""The gains of the Kalman filter for an agent's deviation from the mean of its type."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import count

import numpy as np

from mfgym.control.covariances import Sensor, predict, update
from mfgym.control.matrices import held, root, spectral_radius
from mfgym.control.part import Part, part_seen, reach_of_noise, whole_state
from mfgym.control.riccati import stabilising_solution
from mfgym.control.schedule import Schedule
from mfgym.control.system import STRUCTURE, deviation_system
from mfgym.errors import MfgymError
from mfgym.problem import Array, Problem, at

AT_REST = 1e-13  # the relative change in a step at which a filter's covariance has converged
_CHECK_EVERY = 16  # steps
TRACE = 1e-6  # of a standard deviation; it adds its square to the cost


@dataclass(frozen=True, eq=False)
class Filter:
    """For x' = A x + w and y = Cx x + noise. It estimates the coordinates `part` of x."""

    A: Array
    Cx: Array
    Sigma_X: Array
    Sigma_W: Array
    Sigma_V: Array
    steps: int | None  # None for an infinite horizon
    part: Part
    costed: Part  # what the cost or the readings depend on
    rounding: float

    @cached_property
    def gains(self) -> Schedule:
        """L[t], (dx, dy)."""
        return Schedule(_Transient(self))

    @cached_property
    def stationary(self) -> tuple[Array, float]:
        """The limit of the gains on the `costed` part, and the error's slowest pole under it.

        It solves the Riccati equation of the transposed system. Modes that neither the start nor
        the noise reaches are known, and need no gain.
        """
        part, sensor = self.stirred(self.costed), Sensor.of(self.Sigma_V)
        A, noise, lift = part.motion(self.A[0]), part.keep @ self.noise_root, part.lift
        size = np.sqrt(np.diag(self.Sigma_V) + ((self.Cx[0] @ lift) ** 2).sum(axis=1))
        per_unit = 1 / np.where(size > 0, size, 1.0)
        C, V = per_unit[:, None] * self.Cx[0] @ lift, self.Sigma_V * np.outer(per_unit, per_unit)

        def gain_for(P: Array) -> Array:
            return update(predict(0 * P, A, root(P)), self.Cx[0] @ lift, sensor)[0] / per_unit

        found = stabilising_solution(A.T, C.T, noise @ noise.T, V, lambda P: -(A @ gain_for(P)).T)
        if found is None:
            raise MfgymError(
                "The deviation system is not detectable: the readings miss a mode that has a cost "
                "and does not settle, so its error is never forgotten. Let Cx see that mode, or "
                "use a discount or a finite horizon."
            )
        return lift @ gain_for(found[0]) * per_unit, spectral_radius(A + found[1].T @ C)

    def stirred(self, part: Part) -> Part:
        """What of it is ever uncertain."""
        return part.stirred_by(self.A, self.noise_root, root(self.Sigma_X), rounding=self.rounding)

    @cached_property
    def noise_root(self) -> Array:
        """Of Sigma_W, with a trace of noise on every state if some could be known exactly.

        A filter that is sure of a state stops correcting it, and rounding errors then grow with A.
        """
        noise = root(self.Sigma_W)
        if not len(Sensor.of(self.Sigma_V).exact):
            return noise
        return np.hstack(
            [noise, np.diag(TRACE * reach_of_noise(self.A, noise, root(self.Sigma_X)))]
        )


class _Transient:
    """The gains step by step, until the horizon ends or the filter comes to rest."""

    def __init__(self, of: Filter) -> None:
        # Rounding must not wake a mode that would explode.
        part = self._part = stirred if (stirred := of.stirred(of.part)).rest_explodes else of.part
        self._A, self._Cx, self._steps = part.motion(of.A), of.Cx @ part.lift, of.steps
        self._noise, self._start = part.keep @ of.noise_root, part.keep @ root(of.Sigma_X)
        self._sensor = Sensor.of(of.Sigma_V)

    def __call__(self) -> Iterator[Array]:
        size = len(self._start)
        prior, largest = predict(np.zeros((size, size)), np.eye(size), self._start), np.zeros(size)
        for t in count() if self._steps is None else range(self._steps):
            with np.errstate(over="ignore", invalid="ignore"):
                if len(self._sensor.exact):
                    largest = np.maximum(largest, np.linalg.norm(prior, axis=1))
                L, posterior = update(prior, at(self._Cx, t), self._sensor, largest)
                before, prior = prior, predict(posterior, at(self._A, t), self._noise)
                is_over = not np.vdot(prior, prior) < np.inf  # an unseen mode has overflowed
                if self._steps is None and t % _CHECK_EVERY == 0:
                    is_over |= _is_at_rest(before @ before.T, prior @ prior.T)
            yield self._part.lift @ L
            if is_over:
                return


def _is_at_rest(before: Array, after: Array) -> bool:
    size = np.sqrt(np.diag(after))
    return bool((abs(after - before) <= AT_REST * np.outer(size, size)).all())


def policy_filter(problem: Problem) -> str:
    """The kind of filter that the Riccati policy runs under this problem's sharing."""
    return {"mean_field": "baseline", "mean_observation": "central", "none": "local"}[
        problem.sharing
    ]


def filters(problem: Problem, kind: str) -> tuple[Filter, ...]:
    """One for each type.

    "central" and "local" are the ordinary filter, and "baseline" has Sigma_X and Sigma_W times
    1 - 1/n. They leave out a mode that explodes, unread and at no cost. "own" is the ordinary
    filter of the whole state, to which common noise is just more noise.
    """
    found = []
    for k, agent in enumerate(problem.types):
        # A lone agent has no deviation to estimate, even if its readings miss an unstable mode.
        shares = {"central": float(agent.n_agents > 1), "baseline": 1 - 1 / agent.n_agents}
        found.append(
            _filter(problem, k, (shares | {"local": 1.0, "own": 1.0})[kind], kind == "own")
        )
    return tuple(found)


@lru_cache(maxsize=64)
def _filter(problem: Problem, k: int, share: float, own: bool) -> Filter:
    kind, system = problem.types[k], deviation_system(problem, k)
    rounding = problem.rounding_of(*STRUCTURE)
    rows = np.concatenate([system.cost.rows, system.final_cost.rows])
    costed = part_seen(kind.A, rows, kind.Cx, rounding)
    return Filter(
        kind.A,
        kind.Cx,
        share * kind.Sigma_X + own * problem.Sigma_X_common,
        share * kind.Sigma_W + own * problem.Sigma_W_common,
        kind.Sigma_V,
        problem.steps if problem.finite else None,
        costed if costed.rest_explodes and not own else whole_state(problem.dx),
        costed,
        rounding,
    )


def filter_gains(problem: Problem, kind: str, steps: int = 2000) -> tuple[Array, ...]:
    """L[t] (dx, dy) for each type, over the horizon or the first `steps` of an infinite one.

    `kind` is as for `filters`, or "printed": the paper's predictor gain, A times the ordinary one.
    """
    steps = problem.steps if problem.finite else steps
    found = filters(problem, "local" if kind == "printed" else kind)
    gains = [held(each.gains.upto(steps), steps) for each in found]
    return tuple(f.A @ L if kind == "printed" else L for f, L in zip(found, gains, strict=True))
