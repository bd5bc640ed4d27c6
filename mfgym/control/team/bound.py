"""The regret that no team can avoid, by one-step-delayed sharing.

Grant the agents all earlier measurements and actions of the whole team, so that only the newest
measurement is private. Each step is then a static team problem on the filters' innovations, whose
least regret does not depend on the policy. Agents that know less can do no better.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import chain, islice, repeat
from typing import NamedTuple

import numpy as np

from mfgym.control.kalman import jitter_raises_errors, mean_filter
from mfgym.control.regulator import Regulator
from mfgym.control.team.blocks import Block, Blocks, blocks_of
from mfgym.control.team.static import Term, best_gains
from mfgym.errors import MfgymError
from mfgym.linalg import at_times, block_diagonal
from mfgym.problem import Array, Problem, at

# A measurement's resolution: these shares of its terms, and of the largest that they have been.
_BLURRED_NOW, _BLURRED_EVER = 1e-8, 1e-13
_TOLERANCE = 1e-11  # a discounted sum is followed until it changes by this share
_FIRST_STEPS, _MAX_STEPS = 32, 2**15


class _Prediction(NamedTuple):
    """Of a block's state, from all earlier measurements."""

    error: Array  # the root of its covariance
    L: Array  # the gain on the newest measurement


def unavoidable_regret(problem: Problem, laws: Sequence[Regulator], mean_field: Regulator) -> float:
    """Over the whole horizon."""
    if problem.finite:
        regrets = unavoidable_by_step(problem, laws, mean_field, problem.steps)
        return float(problem.discount ** np.arange(problem.steps) @ regrets)
    blocks = _granted(problem, laws, mean_field)
    if problem.average:
        predictions = [_stationary(block) for block in (*blocks.deviations, blocks.means)]
        return next(_least_regrets(blocks, iter([predictions])))
    return _discounted_sum(_least_regrets(blocks, _predictions(blocks)), problem.discount)


def unavoidable_by_step(
    problem: Problem, laws: Sequence[Regulator], mean_field: Regulator, steps: int
) -> Array:
    """In each of the first `steps` steps, undiscounted. It is 0 once a filter has overflowed."""
    blocks = _granted(problem, laws, mean_field)
    regrets = chain(_least_regrets(blocks, _predictions(blocks)), repeat(0.0))
    known = np.zeros(0)
    while len(known) < steps:
        more = np.fromiter(regrets, float, min(max(len(known), _FIRST_STEPS), steps - len(known)))
        known = np.concatenate([known, more])
        if not problem.finite and np.ptp(more) <= _TOLERANCE * more[-1]:  # the filters have settled
            break
    return at_times(known, steps)


def _granted(problem: Problem, laws: Sequence[Regulator], mean_field: Regulator) -> Blocks:
    """Where the means' filter cannot be computed, granting the means too gives a weaker bound."""
    is_hidden = problem.sharing == "none" and (not problem.noisy or _can_filter_means(problem))
    return blocks_of(problem, laws, mean_field, sees_means=not is_hidden)


def _can_filter_means(problem: Problem) -> bool:
    kalman = mean_filter(problem)
    if jitter_raises_errors(kalman):
        return False
    if problem.average:
        try:
            _ = kalman.stationary
        except MfgymError:  # it has no limit
            return False
    return True


def _discounted_sum(regrets: Iterator[float], discount: float) -> float:
    """Follow the steps until it no longer matters that the last is taken to repeat.

    If that never comes, the sum leaves out the later steps, and so is still a lower bound.
    """
    t, so_far, before = 0, 0.0, math.nan
    while t < _MAX_STEPS:
        more = np.fromiter(islice(regrets, max(t, _FIRST_STEPS)), float)
        if not len(more):
            break
        so_far += float(discount ** np.arange(t, t + len(more)) @ more)
        t += len(more)
        total = so_far + discount**t / (1 - discount) * more[-1]
        if abs(total - before) <= _TOLERANCE * total:
            return float(total)
        before = total
    return so_far


def _predictions(blocks: Blocks) -> Iterator[Sequence[_Prediction | None]]:
    """At each step, one for each type's deviations and then one for the means."""
    return zip(*map(_transient, (*blocks.deviations, blocks.means)), strict=False)


def _transient(block: Block | None) -> Iterator[_Prediction | None]:
    if block is None:
        yield from repeat(None)
    elif block.filter is None:
        yield _without_filter(block, block.start)
        yield from repeat(_without_filter(block, block.w))
    else:
        error = block.start
        for t, (L, filtered) in enumerate(block.filter.recursion()):
            yield _Prediction(error, L)
            error = np.hstack([at(block.A, t) @ filtered, block.filter.noise_root])


def _stationary(block: Block | None) -> _Prediction | None:
    if block is None:
        return None
    if block.filter is None:
        return _without_filter(block, block.w)
    return _Prediction(block.filter.stationary.error, block.filter.stationary.gain)


def _without_filter(block: Block, newest_noise: Array) -> _Prediction:
    """All else is known exactly."""
    _, measurements, states = block.C.shape
    return _Prediction(newest_noise, np.eye(states, measurements))


def _least_regrets(
    blocks: Blocks, predictions: Iterator[Sequence[_Prediction | None]]
) -> Iterator[float]:
    """Each step's least regret above the central controller's, who would see the means."""
    problem, means = blocks.problem, blocks.means
    largest = np.zeros((problem.n_types, problem.dy))
    for t, (*of_deviations, of_means) in enumerate(predictions):
        assert of_means is not None
        innovation, mean_sizes = _innovation(means, t, of_means.error)
        wanted = np.pad(at(means.K, t) @ of_means.error, ((0, 0), (0, means.v.shape[1])))
        mean_term = Term(innovation, wanted, at(means.H, t))
        sizes = mean_sizes.reshape(largest.shape)

        terms, defaults = [], []
        for k, (block, prediction) in enumerate(zip(blocks.deviations, of_deviations, strict=True)):
            if block is None or prediction is None:
                gain = (at(means.K, t) @ of_means.L)[blocks.actions[k], blocks.measurements[k]]
                innovation = np.zeros((problem.dy, 0))
            else:
                gain = at(block.K, t) @ prediction.L
                innovation, own_sizes = _innovation(block, t, prediction.error)
                sizes[k] += own_sizes
            terms.append(Term(innovation, gain @ innovation, blocks.own_price(t, k)))
            defaults.append(gain)

        largest = np.maximum(largest, sizes)
        if not np.isfinite(largest).all():
            return
        resolutions = list(_BLURRED_NOW * sizes + _BLURRED_EVER * largest)
        with np.errstate(over="ignore", invalid="ignore"):
            gains = best_gains(terms, mean_term, defaults, resolutions)
            regret = sum(map(Term.cost, terms, gains)) + mean_term.cost(block_diagonal(gains))
        if not math.isfinite(regret):
            return
        yield regret


@np.errstate(over="ignore", invalid="ignore")
def _innovation(block: Block, t: int, error: Array) -> tuple[Array, Array]:
    """The newest measurement less its prediction, and the size of the terms in it."""
    C = at(block.C, t)
    sizes = abs(C) @ np.linalg.norm(error, axis=1) + np.linalg.norm(block.v, axis=1)
    return np.hstack([C @ error, block.v]), sizes
