"""What it costs, above the fully informed optimum, to act on estimates.

That cost is the expected regret: the error of each action, weighted by H. It splits into a
deviation block for each type and one mean block, so its price does not depend on n.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from mfgym.control.closed_loop import infinite_horizon_cost
from mfgym.control.kalman import Filter
from mfgym.control.regulator import Regulator
from mfgym.control.subspaces import Subspace, observable_subspace
from mfgym.control.system import STRUCTURE, mean_field_system
from mfgym.errors import MfgymError
from mfgym.linalg import (
    ON_UNIT_CIRCLE,
    at_times,
    definite_root,
    diagonal,
    is_stable,
    root,
    stacked,
    transposed,
)
from mfgym.problem import Array, Problem

# A discounted transient is followed until going on changes the loss by less than this share.
MATTERS = 1e-10
NO_WEIGHT = 1e-30  # a step's discount, beyond which nothing is followed
# A long-run average that depends on the filters' start follows them for these lengths.
_FIRST_STEPS, _MOST_STEPS, _TIME_CONSTANTS = 256, 50_000, 10
_FALLING = 0.75  # the most that is left of a payment that dies away, when the length doubles
_AGREE = 1e-7  # the share by which two such lengths may differ
_CHUNK = 64  # steps whose matrices are built at once


class _Stages(NamedTuple):
    """From one reading's eve to the next's: s <- motion s + noise; pay |priced s|^2 + constant."""

    motion: Array
    noise: Array  # its covariance
    priced: Array
    constant: Array


@dataclass(frozen=True, eq=False)
class _Errors:
    """Errors s that begin with the filters' own, one for each type. At each step:

        s <- s + (L_t, 0) (innovation s + reading noise);  pay |priced s|^2;  s <- motion s + noise

    `innovation`, `priced` and `motion` have a leading time axis.
    """

    problem: Problem
    filters: Sequence[Filter]  # none under full observation, where L = I
    innovation: Array
    priced: Array
    motion: Array
    Sigma_X: Array
    Sigma_W: Array
    Sigma_V: Array
    is_one_filter: bool = False  # whether s is that filter's own error and no more

    @cached_property
    def part(self) -> Subspace:
        """Whatever the gains are, the payments depend on nothing else."""
        if self.is_one_filter and self.problem.average:
            return self.filters[0].stationary.part
        rounding = self.problem.rounding_of(*STRUCTURE)
        part = observable_subspace(self.motion, self.priced, self.innovation, rounding)
        return self.filters[0].uncertain(part) if self.is_one_filter else part

    def _gains(self, gain_of: Callable[[Filter], Array]) -> Array:
        return diagonal([*map(gain_of, self.filters)] or [np.eye(len(self.Sigma_V))[None]])

    def stages(self, times: NDArray[np.int64], gain_of: Callable[[Filter], Array]) -> _Stages:
        """At these times, on `part`."""
        part, L = self.part, self._gains(gain_of)
        L = part.keep[:, : L.shape[1]] @ L
        update = np.eye(len(part.keep)) + L @ at_times(self.innovation, times) @ part.lift
        heard = L @ self.Sigma_V @ transposed(L)
        priced, motion = (
            at_times(self.priced, times) @ part.lift,
            part.motion(at_times(self.motion, times)),
        )
        noise = motion @ heard @ transposed(motion) + part.covariance(self.Sigma_W)
        constant = np.sum(priced @ heard * priced, axis=(1, 2))
        return _Stages(motion @ update, noise, priced @ update, constant)

    def at(self, times: NDArray[np.int64]) -> _Stages:
        return self.stages(times, lambda each: at_times(each.gains.upto(int(times[-1]) + 1), times))


def deviation_losses(
    problem: Problem, laws: Sequence[Regulator], filters: Sequence[Filter]
) -> Array:
    """For each type, the cost of the errors in its agents' estimated deviations."""

    def loss(k: int) -> float:
        agent_type = problem.types[k]
        noises = agent_type.Sigma_X, agent_type.Sigma_W, agent_type.Sigma_V
        errors = _Errors(
            problem,
            [filters[k]],
            -agent_type.Cx,
            definite_root(laws[k].H) @ laws[k].K,
            agent_type.A,
            *noises,
            True,
        )
        return (
            agent_type.weight
            * (1 - 1 / agent_type.n_agents)
            * _loss(errors, _blind_cost(problem, laws))
        )

    return np.array(
        [loss(k) if agent_type.n_agents > 1 else 0.0 for k, agent_type in enumerate(problem.types)]
    )


def mean_loss(
    problem: Problem, mean_field: Regulator, laws: Sequence[Regulator], filters: Sequence[Filter]
) -> float:
    """The cost of the error in the mean action.

    The errors are (e, m): the types' mean estimates, and m = Z minus the Z that agents act on,
    which is zero unless sharing is "none". The mean action is off by Kx e - Kz m.
    """
    types, system = problem.types, mean_field_system(problem)
    A, B, Cx = (
        diagonal([getattr(agent_type, key) for agent_type in types]) for key in ("A", "B", "Cx")
    )
    Kx, zero = diagonal([law.K for law in laws]), np.zeros((1, *A.shape[1:]))
    innovation, error, motion = -Cx, Kx, A + B @ Kx
    Sigma_X = Sigma_W = zero[0]
    if problem.sharing == "none":
        innovation = stacked([-Cx, Cx + stacked([agent_type.Cz for agent_type in types])], axis=2)
        error = stacked([Kx, -mean_field.K], axis=2)
        motion = stacked([stacked([motion, zero], 2), stacked([system.B @ Kx, system.A], 2)])
        Sigma_X, Sigma_W = (block_diag(zero[0], each) for each in (system.Sigma_X, system.Sigma_W))
    Sigma_V = block_diag(*(agent_type.Sigma_V / agent_type.n_agents for agent_type in types))
    priced = definite_root(mean_field.H) @ error
    errors = _Errors(problem, filters, innovation, priced, motion, Sigma_X, Sigma_W, Sigma_V)
    return _loss(errors, _blind_cost(problem, laws))


def _blind_cost(problem: Problem, laws: Sequence[Regulator]) -> float:
    """The order of a step's loss with no readings at all."""
    return sum(
        abs(
            float(
                np.vdot(law.K[0].T @ law.H[0] @ law.K[0], agent_type.Sigma_X + agent_type.Sigma_W)
            )
        )
        + abs(law.cost)
        for agent_type, law in zip(problem.types, laws, strict=True)
    )


@np.errstate(over="ignore", invalid="ignore")
def _loss(errors: _Errors, scale: float) -> float:
    """`scale` is a cost beside which rounding is judged."""
    problem, start = errors.problem, errors.part.covariance(errors.Sigma_X)
    if problem.finite:
        loss, _ = _follow(errors, 0, problem.steps, start)
    elif problem.average:
        loss = _average_loss(errors, start, scale)
    else:
        loss = _discounted_loss(errors, start)
    # Squares add up to less than 0 only if rounding has woken an unstable mode, as it will in use.
    return max(loss, 0.0) if loss >= -MATTERS * scale else math.inf


def _follow(errors: _Errors, first: int, end: int, Sigma: Array) -> tuple[float, Array]:
    """The discounted payments of these steps, and the errors' covariance after them."""
    paid = 0.0
    for start in range(first, end, _CHUNK):
        times = np.arange(start, min(start + _CHUNK, end), dtype=np.int64)
        F, noise, priced, constant = errors.at(times)
        covariances = np.empty_like(F)
        for t in range(len(times)):
            covariances[t] = Sigma
            Sigma = F[t] @ Sigma @ F[t].T + noise[t]
        payments = np.sum(priced @ covariances * priced, axis=(1, 2)) + constant
        paid += float(errors.problem.discount**times @ payments)
    return paid, Sigma


def _for_ever(errors: _Errors, stage: _Stages, Sigma: Array) -> float:
    """The payments if one stage repeats, from errors of this covariance."""
    (F,), (noise,), (priced,), (constant,) = stage
    if not np.isfinite(F).all():
        return math.inf
    discount, part = errors.problem.discount, observable_subspace(F[None], priced)
    priced = priced @ part.lift
    spreads = part.covariance(Sigma), part.covariance(noise)
    repeats = 1.0 if errors.problem.average else 1 / (1 - discount)
    return (
        infinite_horizon_cost(part.motion(F), priced.T @ priced, *spreads, discount)
        + repeats * constant
    )


def _average_loss(errors: _Errors, start: Array, scale: float) -> float:
    """What the noise costs under the filters' limits, and what is left of the start for good."""
    limit = errors.stages(np.zeros(1, int), lambda each: each.stationary.gain[None])
    if not errors.filters or is_stable(limit.motion[0]):
        return _for_ever(errors, limit, start)
    steady = _for_ever(errors, limit, 0 * start)
    if steady == math.inf:
        return steady
    _, Sigma = _follow(errors, 0, _FIRST_STEPS, start)
    uncorrected = _left_for_good(errors, limit, Sigma)
    if not uncorrected:
        return steady

    # A mode never fades, so the filters' first steps decide its size. Follow them until each gain
    # has converged or falls like 1 / t. One that falls so still removes an error in the end, as
    # it would if it were held.
    poles = np.concatenate([each.stationary.poles for each in errors.filters])
    slowest = poles[poles < 1 - ON_UNIT_CIRCLE].max(initial=0.0)
    steps = max(_FIRST_STEPS, math.ceil(_TIME_CONSTANTS / (1 - slowest)))
    if steps > _MOST_STEPS:
        raise _too_slow()
    time, lasting, excess = _FIRST_STEPS, [], []
    for end in 2 * steps, 4 * steps:
        paid, Sigma = _follow(errors, time, end, Sigma)
        lasting.append(_left_for_good(errors, errors.at(np.array([end])), Sigma))
        excess.append(paid / (end - time) - steady)
        time = end
    if math.inf in lasting:
        return math.inf
    # A held gain is no guide to an error that would grow without it, so that must be seen to fall.
    is_confirmed = uncorrected < math.inf or excess[1] < _FALLING * excess[0]
    if is_confirmed and math.isclose(*lasting, rel_tol=_AGREE, abs_tol=MATTERS * scale):
        return steady + lasting[1]
    raise _too_slow()


def _left_for_good(errors: _Errors, stage: _Stages, Sigma: Array) -> float:
    """The long-run payment for errors of this covariance, if one stage repeats without noise."""
    if not np.isfinite(Sigma).all():
        return math.inf
    spread = root(Sigma, MATTERS)  # many steps leave rounding in modes that nothing excites
    quiet = stage._replace(noise=0 * stage.noise, constant=0 * stage.constant)
    return _for_ever(errors, quiet, spread @ spread.T)


def _too_slow() -> MfgymError:
    return MfgymError(
        "The baseline's long-run cost depends on how its filter starts, and the filter converges "
        "too slowly to follow. Give Sigma_W a positive diagonal, or use a discount or a finite "
        "horizon."
    )


def _discounted_loss(errors: _Errors, Sigma: Array) -> float:
    """Follow the filters until it no longer matters that their gains are held from then on."""
    discount, t, paid, before = errors.problem.discount, 0, 0.0, math.nan
    while True:
        loss = paid + discount**t * _for_ever(errors, errors.at(np.array([t])), Sigma)
        at_rest = all(f.gains.is_complete and len(f.gains.upto(t)) <= t + 1 for f in errors.filters)
        if at_rest or abs(loss - before) <= MATTERS * loss < math.inf or discount**t < NO_WEIGHT:
            return float(loss)
        chunk = int(np.clip(t // 4, _CHUNK, 16 * _CHUNK))
        more, Sigma = _follow(errors, t, t + chunk, Sigma)
        t, paid, before = t + chunk, paid + more, loss
