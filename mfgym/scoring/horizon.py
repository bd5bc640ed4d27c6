"""How long to run an infinite horizon, and whether the regret has settled by then."""

import math
from typing import Literal

import numpy as np

from mfgym.control import Solution
from mfgym.errors import MfgymError, whole
from mfgym.problem import Problem
from mfgym.scoring.episodes import Player
from mfgym.scoring.regret import EIGHTHS, Tally, tally

Trend = Literal["settled", "unsettled", "growing"]

LAST_DISCOUNT = 1e-6  # a discounted episode runs until a step's weight falls to this
TAIL = 1e-4  # the share of the regret that may lie beyond the end
ROUNDING = 1e-10  # regret below this share of the cost comes from float32 rows
SHORTEST_DISCOUNTED = 64
AVERAGE_STEPS = 400
DOUBLINGS = 4
LONGEST_START = 200_000


def run_to_settle(
    player: Player, solution: Solution, episodes: int, episode_steps: int | None
) -> tuple[Tally, Trend]:
    """Tally the episodes, doubling an infinite horizon's length until its regret settles."""
    problem = player.problem
    if problem.finite:
        if episode_steps not in (None, problem.steps):
            raise MfgymError(
                f"episode_steps: a finite horizon is scored over all its {problem.steps} steps, "
                f"got {episode_steps!r}. Leave it out, or change the problem's horizon."
            )
        return tally(player, solution, episodes, problem.steps, 0), "settled"
    if episode_steps is None:
        lengths = [_first_length(problem) * 2**i for i in range(DOUBLINGS + 1)]
    else:
        lengths = [whole("episode_steps", episode_steps, EIGHTHS)]
    judge = _average_trend if problem.average else _discounted_trend
    for steps in lengths:
        result = tally(player, solution, episodes, steps, steps // 4 if problem.average else 0)
        if not np.isfinite(result.regrets).all():
            return result, "growing"
        with np.errstate(over="ignore", invalid="ignore"):
            trend = judge(result, ROUNDING * abs(solution.lower_bound))
        # A diverged state can still have a finite discounted cost, but never a finite average.
        if result.diverged.any() and (trend == "growing" or problem.average):
            return result, "growing"
        if trend == "settled":
            break
    return result, trend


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


def _discounted_trend(result: Tally, floor: float) -> Trend:
    """Extrapolate the last two quarters as a geometric series, and weigh what lies beyond."""
    _, _, before, last = result.eighths.mean(axis=0).reshape(4, 2).sum(axis=1)
    per_eighth = len(result.by_step) / EIGHTHS
    if last * per_eighth <= floor:
        return "settled"
    if last >= 0.9 * before:
        return "growing"
    tail = per_eighth * last * (last / (before - last))
    return "settled" if tail <= TAIL * result.regrets.mean() else "unsettled"


def _average_trend(result: Tally, floor: float) -> Trend:
    """Hold the second half of the burn-in against the second half of the episode.

    They agree once the start is forgotten. For a random walk, the mildest instability, the later
    is four times the earlier at every length.
    """
    early, late = result.eighths[:, 1], result.eighths[:, 4:].mean(axis=1)
    change, level = abs(late.mean() - early.mean()), late.mean()
    error = (late - early).std(ddof=1) / math.sqrt(len(late)) if len(late) > 1 else math.inf
    if change <= floor + min(3 * error + TAIL * level, 0.25 * level):
        return "settled"
    return "growing" if level > 2 * early.mean() else "unsettled"
