"""The centres and scales behind `units` and `reward_scale`."""

import math
from numbers import Real
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from mfgym.control import solve, typical_scales
from mfgym.control.moments import ACTION_DEVIATIONS, CANCELLED, Spread, riccati_moments
from mfgym.errors import MfgymError
from mfgym.linalg import power_of_two
from mfgym.problem import Array, Problem, load

UNITS = ("normalized", "neutral", "physical")
# "auto" puts the best policy's reward near minus this at each step, so that a return over some
# tens of steps is of order one, as critics with no normalisation of their own need.
AUTO_STEP_REWARD = 1 / 16
_LENDERS: dict[str, str] = {}  # tasks' names


class Affine(NamedTuple):
    """value = offset + scale * column. Each is (types, width): a row for each type."""

    offset: Array
    scale: Array


class Scaling(NamedTuple):
    state: Affine
    measurement: Affine
    x_ref: Affine
    z_ref: Affine
    u_ref: Affine
    v_ref: Affine
    action: Array  # (types, du): the physical size of the action box


def lend_units(lender: str, to: str) -> None:
    """Give a task without sharing the units of another, in every env and score."""
    _LENDERS[to] = lender


def scaling_of(problem: Problem, units: str) -> Scaling:
    """Physical units use only the action box of the result, which is that of normalized units."""
    for task, lender in _LENDERS.items():
        if problem.sharing == "none" and problem == load(task):
            problem = load(lender)
    return _neutral(problem) if units == "neutral" else _normalized(problem)


def least_step_cost(problem: Problem) -> float:
    """The cost at every step that would add up to the lower bound."""
    steps = problem.steps if problem.finite else math.inf
    if problem.discount < 1:
        steps = (1 - problem.discount**steps) / (1 - problem.discount)
    return float(solve(problem).lower_bound) / (1 if problem.average else steps)


def reward_factor(reward_scale: float | str, problem: Problem) -> float:
    """The number by which rewards are multiplied."""
    if isinstance(reward_scale, str) and reward_scale == "auto":
        step_cost = least_step_cost(problem)
        if not step_cost > 0:
            raise MfgymError(
                'reward_scale: "auto" takes its size from the least cost, which is 0 here. '
                "Give a number."
            )
        return AUTO_STEP_REWARD / float(power_of_two(np.array(step_cost)))
    is_number = isinstance(reward_scale, Real) and not isinstance(reward_scale, bool)
    if not (is_number and 0 < float(reward_scale) < math.inf):
        raise MfgymError(
            f'reward_scale: expected "auto" or a positive number to multiply rewards by, got '
            f"{reward_scale!r}."
        )
    return float(reward_scale)


@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def share_outside(problem: Problem, box: Array) -> float:
    """How often the Riccati policy leaves a physical box (types, du), at worst over its entries."""
    mean, variance = riccati_moments(problem).action
    edge = box * (1 + 1e-6)
    std = np.sqrt(variance)
    shares = ndtr((mean - edge) / std) + ndtr((-mean - edge) / std)
    return float(np.nan_to_num(shares).mean(axis=0).max())


def _normalized(problem: Problem) -> Scaling:
    """Centred on the optimal policy's path, and the same for all types and any n."""
    scales = typical_scales(problem)

    def for_all(offset: Array, scale: Array) -> Affine:
        return Affine(*(np.tile(each, (problem.n_types, 1)) for each in (offset, scale)))

    def spanning(values: Array) -> Affine:
        low, high = values.min(axis=0), values.max(axis=0)
        return for_all((low + high) / 2, np.where(high > low, (high - low) / 2, 1.0))

    return Scaling(
        for_all(scales.state_mean, scales.state_std),
        for_all(scales.measurement_mean, scales.measurement_std),
        spanning(np.concatenate([agent_type.x_ref for agent_type in problem.types])),
        spanning(problem.z_ref),
        spanning(np.concatenate([agent_type.u_ref for agent_type in problem.types])),
        spanning(problem.v_ref),
        np.tile(scales.action_bound, (problem.n_types, 1)),
    )


@np.errstate(over="ignore", invalid="ignore")
def _neutral(problem: Problem) -> Scaling:
    """Centred on the expected start, and scaled by powers of two."""
    state, measurement, action = riccati_moments(problem)

    def about_start(spread: Spread) -> Affine:
        start = spread.mean[0]
        size = np.sqrt(np.mean((spread.mean - start) ** 2 + spread.variance, axis=0))
        return Affine(start, power_of_two(np.where(size > CANCELLED * abs(start), size, 0)))

    def reference(values: Array, start: Array) -> Affine:
        return Affine(start, power_of_two(abs(values - start).max(axis=0)))

    starts = state.mean[0]
    x_refs = np.stack(np.broadcast_arrays(*(m.x_ref for m in problem.types)), axis=1)
    u_refs = np.stack(np.broadcast_arrays(*(m.u_ref for m in problem.types)), axis=1)
    largest_action = (abs(action.mean) + ACTION_DEVIATIONS * np.sqrt(action.variance)).max(axis=0)
    return Scaling(
        about_start(state),
        about_start(measurement),
        reference(x_refs, starts),
        reference(problem.z_ref[:, None], np.tile(starts.ravel(), (problem.n_types, 1))),
        reference(u_refs, 0 * u_refs[0]),
        reference(problem.v_ref[:, None], np.zeros((problem.n_types, problem.v_ref.shape[1]))),
        power_of_two(largest_action, np.ceil),
    )
