"""What it costs, above the fully informed optimum, to act on estimates.

That loss is the expected regret (see regret.py): the error of each action, weighted by H. It splits
into a deviation block for each type and one mean block, so it takes no longer for a larger n.
"""

import math
from collections.abc import Sequence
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
from mfgym.control.system import STRUCTURE, mean_field_system, measurement_of_means, type_blocks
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

NEGLIGIBLE_DISCOUNT = 1e-30  # no step is followed whose discount^t is below this
_TOLERANCE = 1e-10  # a discounted transient is followed until the loss changes by this share
# A long-run average that depends on the filters' start follows them for these lengths.
_FIRST_STEPS, _MAX_STEPS, _TIME_CONSTANTS = 256, 50_000, 10
_FALLING = 0.75  # the most that is left of a loss that dies away, when the length doubles
_AGREE = 1e-7  # the share by which two such lengths may differ
_CHUNK = 64  # steps whose matrices are built at once


def deviation_losses(
    problem: Problem, laws: Sequence[Regulator], filters: Sequence[Filter]
) -> Array:
    """For each type, the cost of the errors in its agents' estimated deviations."""
    losses = np.zeros(problem.n_types)
    for k, agent_type in enumerate(problem.types):
        if agent_type.n_agents == 1:
            continue
        errors = _Errors(
            problem,
            [filters[k]],
            innovation=-agent_type.Cx,
            output=definite_root(laws[k].H) @ laws[k].K,
            A=agent_type.A,
            Sigma_X=agent_type.Sigma_X,
            Sigma_W=agent_type.Sigma_W,
            Sigma_V=agent_type.Sigma_V,
            is_one_filter=True,
        )
        share = agent_type.weight * (1 - 1 / agent_type.n_agents)
        losses[k] = share * _loss(errors, _loss_scale(problem, laws))
    return losses


def mean_loss(
    problem: Problem, mean_field: Regulator, laws: Sequence[Regulator], filters: Sequence[Filter]
) -> float:
    """The cost of the error in the mean action.

    The errors are (e, m): the types' mean estimates, and m = Z minus the Z that agents act on,
    which is zero unless sharing is "none". The mean action is off by Kx e - Kz m.
    """
    A, B, Cx = (type_blocks(problem, key) for key in ("A", "B", "Cx"))
    Kx = diagonal([law.K for law in laws])
    zero = np.zeros((1, *A.shape[1:]))
    C, Sigma_V = measurement_of_means(problem)
    if problem.sharing == "none":
        system = mean_field_system(problem)
        innovation = stacked([-Cx, C], axis=2)
        action_error = stacked([Kx, -mean_field.K], axis=2)
        dynamics = stacked([stacked([A + B @ Kx, zero], 2), stacked([system.B @ Kx, system.A], 2)])
        Sigma_X, Sigma_W = block_diag(zero[0], system.Sigma_X), block_diag(zero[0], system.Sigma_W)
    else:
        innovation = -Cx
        action_error = Kx
        dynamics = A + B @ Kx
        Sigma_X = Sigma_W = zero[0]
    output = definite_root(mean_field.H) @ action_error
    errors = _Errors(problem, filters, innovation, output, dynamics, Sigma_X, Sigma_W, Sigma_V)
    return _loss(errors, _loss_scale(problem, laws))


class Stages(NamedTuple):
    """For s just before a measurement: the loss is |output s|^2 + constant; s <- F s + noise."""

    F: Array
    noise: Array  # its covariance
    output: Array
    constant: Array


@dataclass(frozen=True, eq=False)
class _Errors:
    """Errors s that begin with the filters' own, one for each type. At each step:

        s <- s + (L_t, 0) (innovation s + measurement noise);  loss = |output s|^2;  s <- A s + w

    `innovation`, `output` and A have a leading time axis.
    """

    problem: Problem
    filters: Sequence[Filter]  # none under full observation, where L = I
    innovation: Array
    output: Array
    A: Array
    Sigma_X: Array
    Sigma_W: Array
    Sigma_V: Array
    is_one_filter: bool = False  # whether s is that filter's own error and no more

    @cached_property
    def subspace(self) -> Subspace:
        """All that the loss depends on, whatever the gains are."""
        if self.is_one_filter and self.problem.average:
            return self.filters[0].stationary.subspace
        rounding = self.problem.rounding_of(*STRUCTURE)
        observable = observable_subspace(self.A, self.output, self.innovation, rounding)
        if self.is_one_filter:
            observable = self.filters[0].uncertain(observable, self.filters[0].noise_root)
        return observable.without_cancellation(self.A)

    @cached_property
    def on_subspace(self) -> tuple[Array, Array]:
        """A and Sigma_W."""
        return self.subspace.restrict(self.A), self.subspace.covariance(self.Sigma_W)

    def stages(self, times: NDArray[np.int64], gains: list[Array]) -> Stages:
        """The stages at these times, on the subspace, given each filter's gains at them."""
        projection, basis = self.subspace.projection, self.subspace.basis
        L = diagonal(gains) if gains else np.eye(len(self.Sigma_V))[None]
        L = projection[:, : L.shape[1]] @ L
        update = np.eye(len(projection)) + L @ at_times(self.innovation, times) @ basis
        update_noise = L @ self.Sigma_V @ transposed(L)
        output = at_times(self.output, times) @ basis
        A, Sigma_W = self.on_subspace
        A = at_times(A, times)
        noise = A @ update_noise @ transposed(A) + Sigma_W
        constant = np.sum(output @ update_noise * output, axis=(1, 2))
        return Stages(A @ update, noise, output @ update, constant)

    def at(self, times: NDArray[np.int64]) -> Stages:
        end = int(times[-1]) + 1
        return self.stages(times, [at_times(each.gains.upto(end), times) for each in self.filters])


@np.errstate(over="ignore", invalid="ignore")
def _loss(errors: _Errors, scale: float) -> float:
    """The loss over the problem's horizon. `scale` is a cost beside which rounding is judged."""
    problem = errors.problem
    start = errors.subspace.covariance(errors.Sigma_X)
    if problem.finite:
        loss, _ = _propagate(errors, 0, problem.steps, start)
    elif problem.average:
        loss = _average_loss(errors, start, scale)
    else:
        loss = _discounted_loss(errors, start)
    # Squares sum to less than 0 only if rounding has excited an unstable mode, as it will in use.
    return max(loss, 0.0) if loss >= -_TOLERANCE * scale else math.inf


def _propagate(errors: _Errors, first: int, end: int, Sigma: Array) -> tuple[float, Array]:
    """The discounted loss of these steps, and the errors' covariance after them."""
    total = 0.0
    for start in range(first, end, _CHUNK):
        times = np.arange(start, min(start + _CHUNK, end), dtype=np.int64)
        F, noise, output, constant = errors.at(times)
        covariances = np.empty_like(F)
        for t in range(len(times)):
            covariances[t] = Sigma
            Sigma = F[t] @ Sigma @ F[t].T + noise[t]
        losses = np.sum(output @ covariances * output, axis=(1, 2)) + constant
        total += float(errors.problem.discount**times @ losses)
    return total, Sigma


def _discounted_loss(errors: _Errors, Sigma: Array) -> float:
    """Follow the filters until it no longer matters that their gains are held from then on."""
    discount = errors.problem.discount
    t, so_far = 0, 0.0
    before = math.nan
    while True:
        loss = so_far + discount**t * _stationary_loss(errors, errors.at(np.array([t])), Sigma)
        schedules = [each.gains for each in errors.filters]
        gains_converged = all(each.is_complete and len(each.upto(t)) <= t + 1 for each in schedules)
        loss_converged = abs(loss - before) <= _TOLERANCE * loss < math.inf
        if gains_converged or loss_converged or discount**t < NEGLIGIBLE_DISCOUNT:
            return float(loss)
        chunk = int(np.clip(t // 4, _CHUNK, 16 * _CHUNK))
        more, Sigma = _propagate(errors, t, t + chunk, Sigma)
        t += chunk
        so_far += more
        before = loss


def _average_loss(errors: _Errors, start: Array, scale: float) -> float:
    """What the noise costs under the filters' limits, and what is left of the start for good."""
    limit = errors.stages(np.zeros(1, int), [each.stationary.gain[None] for each in errors.filters])
    if not errors.filters or is_stable(limit.F[0]):
        return _stationary_loss(errors, limit, start)
    steady = _stationary_loss(errors, limit, 0 * start)
    if steady == math.inf:
        return steady
    _, Sigma = _propagate(errors, 0, _FIRST_STEPS, start)
    uncorrected = _persistent_loss(errors, limit, Sigma)
    if not uncorrected:
        return steady

    # A mode never fades, so the filters' first steps decide its size. Follow them until each gain
    # has converged or falls like 1 / t. One that falls so still removes an error in the end, as
    # it would if it were held.
    poles = np.concatenate([each.stationary.poles for each in errors.filters])
    slowest = poles[poles < 1 - ON_UNIT_CIRCLE].max(initial=0.0)
    steps = max(_FIRST_STEPS, math.ceil(_TIME_CONSTANTS / (1 - slowest)))
    if steps > _MAX_STEPS:
        raise _too_slow()
    time = _FIRST_STEPS
    lasting, excess = [], []
    for end in 2 * steps, 4 * steps:
        loss, Sigma = _propagate(errors, time, end, Sigma)
        lasting.append(_persistent_loss(errors, errors.at(np.array([end])), Sigma))
        excess.append(loss / (end - time) - steady)
        time = end
    if math.inf in lasting:
        return math.inf
    # A held gain is no guide to an error that would grow without it, so that must be seen to fall.
    is_confirmed = uncorrected < math.inf or excess[1] < _FALLING * excess[0]
    if is_confirmed and math.isclose(*lasting, rel_tol=_AGREE, abs_tol=_TOLERANCE * scale):
        return steady + lasting[1]
    raise _too_slow()


def _stationary_loss(errors: _Errors, stage: Stages, Sigma: Array) -> float:
    """`repeated_loss`, for the first of some stages."""
    return repeated_loss(errors.problem, Stages(*(each[0] for each in stage)), Sigma)


def repeated_loss(problem: Problem, stage: Stages, Sigma: Array) -> float:
    """The loss if one stage, with no time axis, repeats for ever from an s of this covariance."""
    F, noise, output, constant = stage
    if not np.isfinite(F).all():
        return math.inf
    discount = problem.discount
    observable = observable_subspace(F[None], output)
    output = output @ observable.basis
    start, noise = observable.covariance(Sigma), observable.covariance(noise)
    loss = infinite_horizon_cost(observable.restrict(F), output.T @ output, start, noise, discount)
    repeats = 1.0 if problem.average else 1 / (1 - discount)
    return loss + repeats * float(constant)


def _persistent_loss(errors: _Errors, stage: Stages, Sigma: Array) -> float:
    """The long-run loss for errors of this covariance, if one stage repeats without noise."""
    if not np.isfinite(Sigma).all():
        return math.inf
    S = root(Sigma, _TOLERANCE)  # many steps leave rounding in modes that nothing excites
    noiseless = stage._replace(noise=0 * stage.noise, constant=0 * stage.constant)
    return _stationary_loss(errors, noiseless, S @ S.T)


def _loss_scale(problem: Problem, laws: Sequence[Regulator]) -> float:
    """The order of a step's loss with no measurements at all."""
    return sum(
        abs(float(np.vdot(law.K[0].T @ law.H[0] @ law.K[0], each.Sigma_X + each.Sigma_W)))
        + abs(law.cost)
        for each, law in zip(problem.types, laws, strict=True)
    )


def _too_slow() -> MfgymError:
    return MfgymError(
        "The baseline's long-run cost depends on how its filter starts, and the filter converges "
        "too slowly to follow. Give Sigma_W a positive diagonal, or use a discount or a finite "
        "horizon."
    )
