"""Score a policy against the lower bound on the team's cost."""

import math
import sys
from collections import deque
from dataclasses import replace
from typing import Any

import numpy as np

from mfgym.actors import reads_other_rows
from mfgym.envs import Layout
from mfgym.envs.precision import precision_problem
from mfgym.errors import whole
from mfgym.problem import Array, ProblemLike
from mfgym.scoring.episodes import Player
from mfgym.scoring.exact import known_regret, with_exact_regret
from mfgym.scoring.horizon import trend_of
from mfgym.scoring.lengths import first_and_longest, in_light_of, is_beyond_precision, next_length
from mfgym.scoring.result import Score
from mfgym.scoring.summary import summarise, unbounded
from mfgym.tracking import Ledger, Tally
from mfgym.tracking.tally import regrets_of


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

    policy:        a `Policy`, a built-in policy's name, a Stable-Baselines3 model, a torch module,
                   an object with `predict`, a function, or a dict of those by agent or by type.
                   What it does not declare is found by trying a copy, and stated in `assumed`.
    problem:       a Problem, a task's name, a file or a dict.
    episodes:      how many to play.
    seed:          fixes the noise, which is the same for every policy and is never a training
                   env's, and a stochastic policy's own draws.
    acts_for:      "agent", "team" or "dict"; found from the policy if not given.
    episode_steps: fixes the length of an infinite horizon's episodes, which is otherwise
                   chosen from the loop's time constants, and raised until the regret settles.
    deterministic: passed on to the policy, if it takes that.
    env_options:   those that decide what it sees, such as `units`; by default the policy's own.

    Returns a `Score`.

    >>> result = mfgym.score(lambda row: -0.1 * row[:1], "Coupled", episodes=10)
    >>> result.regret > 0, result.by_step.shape
    (True, (50, 2))
    """
    episodes = whole("episodes", episodes, 1)
    player = Player(policy, problem, episodes, seed, acts_for, deterministic, **env_options)
    result, layout = _score(player, episodes, episode_steps), player.batch.layout
    return with_rounded_baseline(result, layout, episodes, seed)


def with_rounded_baseline(result: Score, layout: Layout, episodes: int, seed: int) -> Score:
    """On a grid of actions the least cost is not known: it lies below the rounded Riccati's."""
    if layout.action_levels is None:
        return result
    options = {key: getattr(layout, key) for key in ("units", "action_levels", "scaled_for")}
    rounded = _play(
        Player("riccati", layout.problem, episodes, seed, **options), episodes, result.episode_steps
    )
    cost = result.lower_bound + rounded[0].regret.mean
    return replace(
        result, baseline_cost=cost, optimal_cost=None, action_levels=layout.action_levels
    )


def _score(player: Player, episodes: int, episode_steps: int | None) -> Score:
    known = known_regret(player)
    first, longest = first_and_longest(player, known, episode_steps)
    tally, regrets, ledger = player.run(
        lambda: _play_until_settled(player, episodes, first, longest)
    )
    trend, notes = trend_of(tally, ledger), list(player.setting.notes)
    if known:
        trend = in_light_of(known, trend, ledger)
    if trend.verdict == "runaway":
        tally, regrets = unbounded(tally), np.full(episodes, np.inf)

    batch, centralised = player.batch, None
    if batch.sharing_is_limited:
        centralised = reads_other_rows(player.adapter)
        if centralised is None:
            notes.append("it could not be checked whether each agent kept to its own row")
    lengths = [ledger.span.steps]
    if is_beyond_precision(trend, player):
        trend = trend._replace(steps_needed=math.inf)
        lengths += [] if known else [sys.maxsize]
    notes += filter(None, (precision_problem(batch.layout, batch.dtype, each) for each in lengths))

    result = replace(
        summarise(tally, regrets, ledger, trend),
        acts_for=player.adapter.acts_for,
        assumed=tuple(dict.fromkeys(player.setting.assumed)),
        seed=player.seed,
        centralised=centralised,
        notes=tuple(dict.fromkeys(notes)),
    )
    is_unmeasured = episode_steps is None or result.regret == np.inf
    if known and trend.verdict == "unsettled" and is_unmeasured:
        return with_exact_regret(result, known)
    return result


def _play_until_settled(
    player: Player, episodes: int, steps: int, longest: int
) -> tuple[Tally, Array, Ledger]:
    while True:
        tally, regrets, ledger = _play(player, episodes, steps)
        longer = next_length(trend_of(tally, ledger), longest)
        if longer <= steps:
            return tally, regrets, ledger
        steps = longer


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
