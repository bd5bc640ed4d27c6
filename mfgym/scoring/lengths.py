"""How long the episodes of one score are, at first and if their regret has not settled."""

import numpy as np

from mfgym.control import solve
from mfgym.control.modes import longest_episode
from mfgym.envs.precision import precision_problem
from mfgym.errors import MfgymError, whole
from mfgym.scoring.episodes import Player
from mfgym.scoring.exact import Known
from mfgym.scoring.horizon import SHORTEST_AVERAGE, Trend, forgets, steps_for
from mfgym.tracking import EIGHTHS, Ledger

# The longest episodes that are played unasked.
LONGEST, LONGEST_SIDE_BY_SIDE, LONGEST_DISCOUNTED = 6400, 25_600, 200_000
ONE_MORE_LOOK = 3200


def first_and_longest(
    player: Player, known: Known | None, episode_steps: int | None
) -> tuple[int, int]:
    """The episodes' first length, and the most that it may be raised to."""
    problem, dtype = player.problem, player.batch.dtype
    if problem.finite:
        if episode_steps not in (None, problem.steps):
            raise MfgymError(
                f"episode_steps: a finite horizon is scored over all its {problem.steps} steps, "
                f"got {episode_steps!r}. Leave it out, or change the problem's horizon."
            )
        return problem.steps, problem.steps
    carried = max(longest_episode(problem, dtype), EIGHTHS)
    if episode_steps is not None:
        if (asked := whole("episode_steps", episode_steps, EIGHTHS)) > carried:
            words = precision_problem(player.batch.layout, dtype, asked)
            raise MfgymError(
                f"episode_steps: expected at most {carried:,}, got {asked:,}, as {words}."
            )
        return asked, asked
    solution = solve(problem)
    longest = LONGEST_SIDE_BY_SIDE if player.adapter.batched and not known else LONGEST
    if known:
        steps = steps_for(solution, known.pole) if known.is_finite else np.inf
        return min(int(steps) if steps <= longest else SHORTEST_AVERAGE, carried), 0
    steps = steps_for(solution)
    if not problem.average:
        if steps > LONGEST_DISCOUNTED:
            raise MfgymError(
                f"discount: {problem.discount} needs episodes of {steps:,.0f} steps. Pass that as "
                "episode_steps to run them, or score the long-run average with discount=1."
            )
        longest = int(max(longest, 4 * steps))
    return int(min(steps if steps <= longest else SHORTEST_AVERAGE, carried)), min(longest, carried)


def in_light_of(known: Known, trend: Trend, ledger: Ledger) -> Trend:
    """Whether the cost is finite need not be guessed, nor how long the loop takes to settle."""
    if not known.is_finite:
        return Trend("runaway")
    span, explodes = ledger.span, known.pole > 1
    if trend.verdict == "settled" and (not span.problem.average or forgets(known.pole, span)):
        return trend._replace(explodes=explodes)
    return Trend("unsettled", max(steps_for(ledger.solution, known.pole), 2 * span.steps), explodes)


def next_length(trend: Trend, longest: int) -> int:
    """0 if there is no call for longer episodes."""
    if trend.verdict != "unsettled":
        return 0
    # Where no end is in sight, one longer look may still show that it was a slow start.
    return int(trend.steps_needed if trend.steps_needed <= longest else min(ONE_MORE_LOOK, longest))


def is_beyond_precision(trend: Trend, player: Player) -> bool:
    """Whether episodes that are long enough would be spoilt by rounding."""
    carried = longest_episode(player.problem, player.batch.dtype)
    return trend.verdict == "unsettled" and trend.steps_needed > carried
