"""How long to run an infinite horizon, and whether the regret has settled by then."""

import math
from typing import Literal

import numpy as np

from mfgym.control import Solution
from mfgym.errors import MfgymError, whole
from mfgym.problem import Problem
from mfgym.tracking import EIGHTHS, Span, Tally

# Longer episodes may show that a growing regret settles, but not one that has run away.
Trend = Literal["settled", "unsettled", "growing", "runaway"]

LAST_DISCOUNT = 1e-6  # a discounted episode runs until a step's weight falls to this
TAIL = 1e-4  # the share of the regret that may lie beyond the end
ROUNDING = 1e-10  # regret below this share of the cost comes from float32 rows
SHORTEST_DISCOUNTED = 64
AVERAGE_STEPS = 400
DOUBLINGS = 4
LONGEST_START = 200_000


def episode_lengths(problem: Problem, episode_steps: int | None) -> list[int]:
    """The lengths to try in turn: an infinite horizon's is doubled until its regret settles."""
    if problem.finite:
        if episode_steps not in (None, problem.steps):
            raise MfgymError(
                f"episode_steps: a finite horizon is scored over all its {problem.steps} steps, "
                f"got {episode_steps!r}. Leave it out, or change the problem's horizon."
            )
        return [problem.steps]
    if episode_steps is not None:
        return [whole("episode_steps", episode_steps, EIGHTHS)]
    return [_first_length(problem) * 2**i for i in range(DOUBLINGS + 1)]


@np.errstate(over="ignore", invalid="ignore")
def trend_of(tally: Tally, solution: Solution, span: Span) -> Trend:
    """What these episodes suggest of longer ones."""
    problem = span.problem
    if span.whole:
        return "settled"
    if problem.finite or span.steps < EIGHTHS:
        return "unsettled"
    if not math.isfinite(tally.regret.mean):
        return "runaway"
    floor = ROUNDING * abs(solution.lower_bound)
    if problem.average:
        return "runaway" if tally.diverged else _average_trend(tally, floor)
    # A diverged state can still have a finite discounted cost.
    trend = _discounted_trend(tally, span, floor)
    return "runaway" if tally.diverged and trend == "growing" else trend


def _first_length(problem: Problem) -> int:
    if problem.average:
        return AVERAGE_STEPS
    steps = math.ceil(math.log(LAST_DISCOUNT) / math.log(problem.discount))
    if steps > LONGEST_START:
        raise MfgymError(
            f"discount: {problem.discount} needs episodes of {steps:,} steps. Pass that as "
            "episode_steps to run them, or score the long-run average with discount=1."
        )
    return max(steps, SHORTEST_DISCOUNTED)


def _discounted_trend(tally: Tally, span: Span, floor: float) -> Trend:
    """Extrapolate the last two quarters as a geometric series, and weigh what lies beyond."""
    _, _, before, last = (tally.eighths / tally.count).reshape(4, 2).sum(axis=1)
    per_eighth = span.steps / EIGHTHS
    if last * per_eighth <= floor:
        return "settled"
    if last >= 0.9 * before:
        return "growing"
    tail = per_eighth * last * (last / (before - last))
    return "settled" if tail <= TAIL * tally.regret.mean else "unsettled"


def _average_trend(tally: Tally, floor: float) -> Trend:
    """Hold the second half of the burn-in against the second half of the episode.

    They agree once the start is forgotten. For a random walk, the mildest instability, the later
    is four times the earlier at every length.
    """
    early, level = tally.eighths[1] / tally.count, tally.eighths[4:].mean() / tally.count
    change = abs(level - early)
    error = tally.drift.std / math.sqrt(tally.count) if tally.count > 1 else math.inf
    if change <= floor + min(3 * error + TAIL * level, 0.25 * level):
        return "settled"
    return "growing" if level > 2 * early else "unsettled"
