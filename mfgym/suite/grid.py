"""A fair verdict on discrete actions: a learner is not charged for what rounding alone costs."""

import math
from functools import partial
from typing import Any, NamedTuple

from mfgym.io import percent
from mfgym.problem import Problem
from mfgym.scoring import Score
from mfgym.scoring.scorer import relative_regret
from mfgym.suite.ability import AnyLevel, Level
from mfgym.suite.protocol import MOST_ROUNDING, SOLVED

MOST_LEVELS = 1025  # that are tried in the search for a grid that would do


class Rounding(NamedTuple):
    """What a grid adds to the regret of the optimal policy, as a share of the optimal cost."""

    regret: float
    enough_levels: int | None = None  # of a finer grid that would do, if this one is too coarse

    @property
    def is_too_coarse(self) -> bool:
        return not self.regret <= MOST_ROUNDING

    def __str__(self) -> str:
        cost = percent(self.regret) if math.isfinite(self.regret) else "infinitely much"
        if not self.is_too_coarse:
            return f"rounding alone costs {cost}, so up to {percent(self.regret + SOLVED)} solves"
        fix = f"action_levels={self.enough_levels}" if self.enough_levels else "more action levels"
        return (
            f"rounding alone costs {cost}, and a grid on which that is over {MOST_ROUNDING:.0%} "
            f"solves nothing. Use {fix}"
        )


def rounding_of(score: Score, level: AnyLevel, episodes: int, seed: int) -> Rounding | None:
    """That of the grid on which a policy got this score; None for continuous actions."""
    if score.action_levels is None:
        return None
    played_with = score.env_options or {}
    options = {key: played_with[key] for key in ("units", "scaled_for") if played_with.get(key)}
    problem = level.problem
    if isinstance(level, Level) and level.allows_messages:  # whose optimal policy is its control's
        problem = level.control.problem
    regret_on = partial(_regret_on_grid, problem, episodes, seed, options)
    unrounded = regret_on(None)  # above 0 only where the optimum is not known
    scale = score.lower_bound / score.headline.bound

    def rounded_to(levels: int) -> Rounding:
        return Rounding(max(regret_on(levels) - unrounded, 0.0) * scale)

    rounding = rounded_to(score.action_levels)
    if not rounding.is_too_coarse or rounded_to(MOST_LEVELS).is_too_coarse:
        return rounding
    too_few, enough = score.action_levels // 2, MOST_LEVELS // 2  # levels on each side of 0
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        if rounded_to(2 * middle + 1).is_too_coarse:
            too_few = middle
        else:
            enough = middle
    return rounding._replace(enough_levels=2 * enough + 1)


def _regret_on_grid(
    problem: Problem, episodes: int, seed: int, options: dict[str, Any], levels: int | None
) -> float:
    return relative_regret("team", problem, episodes, seed, action_levels=levels, **options)
