"""Score a policy against the lower bound on the team's cost."""

import math
import sys
from collections import deque
from dataclasses import replace
from typing import Any

import numpy as np

from mfgym.actors import reads_other_rows
from mfgym.actors.protocol import CARRIED_OVER
from mfgym.control import solve
from mfgym.control.modes import longest_episode
from mfgym.envs import Layout
from mfgym.envs.precision import precision_problem
from mfgym.errors import MfgymError, whole
from mfgym.problem import Array, ProblemLike
from mfgym.scoring.episodes import Player
from mfgym.scoring.exact import Known, known_regret, with_exact_regret
from mfgym.scoring.horizon import SHORTEST_AVERAGE, Trend, forgets, steps_for, trend_of
from mfgym.scoring.report import Score
from mfgym.scoring.summary import summarise, unbounded
from mfgym.tracking import EIGHTHS, Ledger, Tally
from mfgym.tracking.tally import regrets_of

# The longest episodes that are played unasked.
LONGEST, LONGEST_SIDE_BY_SIDE, LONGEST_DISCOUNTED = 6400, 25_600, 200_000
ONE_MORE_LOOK = 3200


def score(
    policy: Any,
    problem: ProblemLike,
    episodes: int = 100,
    seed: int = 0,
    *,
    acts_for: str | None = None,
    episode_steps: int | None = None,
    deterministic: bool = True,
    **env_options: Any,
) -> Score:
    """Estimate regret = J(policy) - lower_bound, without bias, as a plain env loop would.

    policy:        a name in `POLICY_NAMES`, a Stable-Baselines3 model, a torch module, an object
                   with `predict`, a function from observations to actions, or a dict of those by
                   agent or by type.
    seed:          fixes the noise, which is the same for every policy and is never a training
                   env's, and a stochastic policy's own draws.
    acts_for:      "agent", "team" or "dict"; found from the policy if not given.
    episode_steps: fixes the length of an infinite horizon's episodes, which is otherwise
                   chosen from the loop's time constants, and raised until the regret settles.
    deterministic: passed on to the policy, if it takes that.
    env_options:   any of `ENV_OPTIONS`; they default to those that the policy was made for.
    """
    episodes = whole("episodes", episodes, 1)
    player = Player(policy, problem, seed, acts_for, deterministic, **env_options)
    result, layout = _score(player, episodes, episode_steps), player.stage.batch.layout
    return with_rounded_baseline(result, layout, episodes, seed)


def with_rounded_baseline(result: Score, layout: Layout, episodes: int, seed: int) -> Score:
    """On a grid of actions the least cost is not known: it lies below the rounded Riccati's."""
    if layout.action_levels is None:
        return result
    options = {key: getattr(layout, key) for key in ("units", "action_levels", "scaled_for")}
    rounded = _play(
        Player("riccati", layout.problem, seed, **options), episodes, result.episode_steps
    )
    cost = result.lower_bound + rounded[0].regret.mean
    return replace(
        result, baseline_cost=cost, optimal_cost=None, action_levels=layout.action_levels
    )


def _score(player: Player, episodes: int, episode_steps: int | None) -> Score:
    notes, centralised, known = [*player.actor.notes, *player.notes], None, known_regret(player)
    steps, longest = _lengths(player, known, episode_steps)
    with player.playing() as memory:
        while True:
            tally, regrets, ledger = _play(player, episodes, steps)
            trend = trend_of(tally, ledger)
            # Where no end is in sight, one longer look may still show that it was a slow start.
            longer = (
                trend.steps_needed if trend.steps_needed <= longest else min(ONE_MORE_LOOK, longest)
            )
            if trend.verdict != "unsettled" or longer <= steps:
                break
            steps = int(longer)
        if player.actor.carries_over and episodes > 1 and memory.changed():
            notes.append(CARRIED_OVER)
    trend = trend if known is None else _in_light_of(known, trend, ledger)
    if trend.verdict == "runaway":
        tally, regrets = unbounded(tally), np.full(episodes, np.inf)
    batch = player.stage.batch
    if batch.sharing_is_limited:
        centralised = reads_other_rows(player.actor, player.policy, player.stage)
        if centralised is None:
            notes.append("it could not be checked whether each agent kept to its own row")
    notes += filter(None, [precision_problem(batch.layout, batch.dtype, steps)])
    if trend.verdict == "unsettled" and trend.steps_needed > longest_episode(
        player.problem, batch.dtype
    ):
        notes += filter(
            None, [precision_problem(batch.layout, batch.dtype, sys.maxsize)] * (not known)
        )
        trend = trend._replace(steps_needed=math.inf)
    result = replace(
        summarise(tally, regrets, ledger, trend),
        acts_for=player.actor.acts_for,
        seed=player.seed,
        centralised=centralised,
        notes=tuple(dict.fromkeys(notes)),
    )
    if (
        known
        and trend.verdict == "unsettled"
        and (episode_steps is None or result.regret == np.inf)
    ):
        return with_exact_regret(result, known)
    return result


def _lengths(player: Player, known: Known | None, episode_steps: int | None) -> tuple[int, int]:
    """The episodes' first length, and the most that it may be raised to."""
    problem, dtype = player.problem, player.stage.batch.dtype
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
            words = precision_problem(player.stage.batch.layout, dtype, asked)
            raise MfgymError(
                f"episode_steps: expected at most {carried:,}, got {asked:,}, as {words}."
            )
        return asked, asked
    solution = solve(problem)
    longest = LONGEST_SIDE_BY_SIDE if player.actor.side_by_side and not known else LONGEST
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


def _in_light_of(known: Known, trend: Trend, ledger: Ledger) -> Trend:
    """Whether the cost is finite need not be guessed, nor how long the loop takes to settle."""
    if not known.is_finite:
        return Trend("runaway")
    span, explodes = ledger.span, known.pole > 1
    if trend.verdict == "settled" and (not span.problem.average or forgets(known.pole, span)):
        return trend._replace(explodes=explodes)
    return Trend("unsettled", max(steps_for(ledger.solution, known.pole), 2 * span.steps), explodes)


def _play(player: Player, episodes: int, steps: int) -> tuple[Tally, Array, Ledger]:
    """The episodes' sums, each one's regret, and the last ledger that they passed through."""
    total, regrets = None, []
    for batch, rows in player.batches(episodes, steps):
        deque(player.steps(batch, rows), maxlen=0)
        ledger = batch.regret_ledger
        assert ledger is not None
        finished = ledger.take()
        tally = Tally.of(finished, ledger.solution, ledger.span)
        total = tally if total is None else total + tally
        regrets.append(regrets_of(finished))
    assert total is not None and ledger is not None
    return total, np.concatenate(regrets), ledger
