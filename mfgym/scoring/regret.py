"""A policy's regret: `score` plays it, and `tracked_score` reads what an env has measured."""

import math
import sys
from collections import deque
from collections.abc import Iterable
from dataclasses import replace
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from mfgym.envs import Batch, Layout
from mfgym.envs.precision import precision_problem
from mfgym.envs.statistics import Episodes, RegretStatistics, regrets_of
from mfgym.envs.tracking import EpisodeLog
from mfgym.errors import MfgymError, check_integer
from mfgym.policies.trial import reads_other_agents
from mfgym.problem import Array, ProblemLike
from mfgym.scoring.convergence import (
    Trend,
    first_and_longest,
    in_light_of,
    is_beyond_precision,
    known_regret,
    next_length,
    trend_of,
    with_exact_regret,
)
from mfgym.scoring.episodes import Player
from mfgym.scoring.result import Score, interval_of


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
    episodes = check_integer("episodes", episodes, 1)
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
    statistics, regrets, episode_log = player.run(
        lambda: _play_until_settled(player, episodes, first, longest)
    )
    trend, notes = trend_of(statistics, episode_log), list(player.setting.notes)
    if known:
        trend = in_light_of(known, trend, episode_log)
    if trend.verdict == "runaway":
        statistics, regrets = unbounded(statistics), np.full(episodes, np.inf)

    batch, centralised = player.batch, None
    if batch.sharing_is_limited:
        centralised = reads_other_agents(player.adapter)
        if centralised is None:
            notes.append("it could not be checked whether each agent kept to its own row")
    lengths = [episode_log.window.steps]
    if is_beyond_precision(trend, player):
        trend = trend._replace(steps_needed=math.inf)
        lengths += [] if known else [sys.maxsize]
    notes += filter(None, (precision_problem(batch.layout, batch.dtype, each) for each in lengths))

    result = replace(
        summarise(statistics, regrets, episode_log, trend),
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
) -> tuple[RegretStatistics, Array, EpisodeLog]:
    while True:
        statistics, regrets, episode_log = _play(player, episodes, steps)
        longer = next_length(trend_of(statistics, episode_log), longest)
        if longer <= steps:
            return statistics, regrets, episode_log
        steps = longer


def _play(player: Player, episodes: int, steps: int) -> tuple[RegretStatistics, Array, EpisodeLog]:
    """The episodes' sums, each one's regret, and the last ledger that they passed through."""
    total, regrets = None, []
    for batch, rows in player.batches(episodes, steps):
        deque(player.steps(batch, rows), maxlen=0)
        episode_log = batch.episode_log
        assert episode_log is not None
        finished = episode_log.take()
        statistics = RegretStatistics.of(finished, episode_log.solution, episode_log.window)
        total = statistics if total is None else total + statistics
        regrets.append(regrets_of(finished))
    assert total is not None and episode_log is not None
    return total, np.concatenate(regrets), episode_log


MOST_ADVISED = 10**7  # steps; an estimate beyond this only says that no end is in sight


def summarise(
    statistics: RegretStatistics, regrets: Array, episode_log: EpisodeLog, trend: Trend
) -> Score:
    """All that the episodes themselves tell. `regrets` are those that are known one by one."""
    solution, window = episode_log.solution, episode_log.window
    regret, (low, high), count = (
        statistics.regret.mean,
        interval_of(statistics.regret),
        statistics.count,
    )
    with np.errstate(over="ignore"):
        individual, collective = (statistics.by_bin / count).sum(axis=0).tolist()
    mean_path = math.nan
    if math.isfinite(regret):
        mean_path = float(np.clip(statistics.mean_path_regret(solution, window), 0, collective))
    bound, names = (
        float(solution.lower_bound),
        [agent_type.name for agent_type in window.problem.types],
    )
    return Score(
        regret=regret,
        regret_ci=(max(low, 0.0), high),
        relative_regret=regret / bound if bound > 0 else math.nan,
        cost=bound + regret,
        sampled_cost=statistics.cost.mean,
        sampled_cost_ci=interval_of(statistics.cost),
        episodes=count,
        diverged=statistics.diverged * trend.explodes,  # a stable loop may go far, and come to rest
        saturated=statistics.saturated / count,
        lower_bound=bound,
        baseline_cost=solution.baseline_cost,
        optimal_cost=solution.optimal_cost,
        acts_for=None,
        seed=None,
        episode_steps=window.steps,
        burn_in=window.burn_in,
        settled=trend.verdict == "settled",
        steps_needed=int(trend.steps_needed) if 0 < trend.steps_needed <= MOST_ADVISED else None,
        individual=individual,
        collective=collective,
        by_type=dict(zip(names, (statistics.by_type / count).tolist(), strict=True)),
        by_step=window.by_step(statistics.by_bin / count),
        episode_regrets=regrets,
        mean_path=mean_path,
        mean_feedback=collective - mean_path,
        covers=None if window.whole else str(window),
    )


def unbounded(statistics: RegretStatistics) -> RegretStatistics:
    """Replace sums that have no limit by infinity, so that they cannot pass for estimates.

    The last step stands for all later ones: it is infinite in the part that dominates there.
    """
    by_bin = statistics.by_bin.copy()
    by_bin[-1, by_bin[-1].argmax()] = np.inf
    endless = replace(statistics.regret, mean=math.inf)
    return replace(
        statistics,
        regret=endless,
        cost=endless,
        by_bin=by_bin,
        by_type=np.full_like(statistics.by_type, np.inf),
        diverged=statistics.diverged or statistics.count,
    )


# Where wrappers and vector envs keep what they hold: Gymnasium's, SB3's, PettingZoo's,
# SuperSuit's, TorchRL's and skrl's.
_INNER = ("env", "envs", "venv", "aec_env", "par_env", "vec_envs", "base_env", "_env", "_envs")


def tracked_score(env: Any, last: int | None = None) -> Score:
    """Score the episodes that have finished in an env made with `track_regret=True`.

    env:  any of mfgym's envs, under any wrappers; a vector env of them; or a list of them.
    last: score only this many of the latest episodes.

    Returns the `Score` of whatever chose the actions, with its exploration and its learning.

    >>> import gymnasium
    >>> env = gymnasium.make("mfgym/Coupled-v0", track_regret=True)
    >>> _ = env.reset(seed=0), [env.step(env.action_space.sample()) for _ in range(50)]
    >>> mfgym.tracked_score(env).episodes
    1
    """
    episode_logs = _comparable(list({id(each): each for each in _episode_logs_in(env)}.values()))
    solution, window, setting = (
        episode_logs[0].solution,
        episode_logs[0].window,
        episode_logs[0].setting,
    )
    episodes = np.concatenate([episode_log.latest for episode_log in episode_logs])
    order = "clock" if isinstance(env, list | tuple) else "ended_at"  # a vector env's are in step
    episodes = episodes[np.argsort(episodes[order], kind="stable")]
    earlier = [
        episode_log.earlier for episode_log in episode_logs if episode_log.earlier is not None
    ]
    left_out = _left_out(episode_logs)
    if not len(episodes):
        reasons = "".join(f"; {reason}" for reason in left_out)
        raise MfgymError(
            f"env: no episode has finished that can be scored{reasons}. "
            f"Play all {window.steps:,} steps of one. To end episodes sooner, give the env "
            "episode_steps, since it cannot see a wrapper's time limit."
        )
    if last is not None and check_integer("last", last, 1) < len(episodes) + sum(
        t.count for t in earlier
    ):
        episodes, earlier = _latest(episodes, last, episode_logs, order), []
    statistics = reduce(add, earlier, RegretStatistics.of(episodes, solution, window))
    notes = [*(left_out if last is None else ()), *_repeated_noise(episodes)]
    if setting.sharing_is_limited:
        notes.append("an env cannot tell whether each agent kept to its own row, as it must here")
    result = summarise(
        statistics, regrets_of(episodes), episode_logs[0], trend_of(statistics, episode_logs[0])
    )
    layout = Layout(window.problem, setting.units, setting.action_levels, setting.scaled_for)
    notes += filter(None, [precision_problem(layout, setting.dtype, window.steps)])
    return with_rounded_baseline(replace(result, notes=tuple(notes)), layout, 100, 0)


def _episode_logs_in(env: Any) -> list[EpisodeLog | None]:
    if isinstance(env, EpisodeLog):
        return [env]
    if isinstance(env, list | tuple):
        return [episode_log for each in env for episode_log in _episode_logs_in(each)]
    held = getattr(env, "__dict__", {})
    held = {**held, **held.get("_modules", {})}  # a torch module keeps its parts there
    if "episode_log" in held or isinstance(env, Batch):
        return [env.episode_log]
    for name in _INNER:
        if held.get(name) is not None:
            return _episode_logs_in(held[name])
    if hasattr(type(env), "get_attr"):  # envs in other processes
        return list(env.get_attr("episode_log"))
    found = getattr(env, "episode_log", [])  # TorchRL's ParallelEnv asks its workers
    return list(found) if isinstance(found, Iterable) else [found]


def _comparable(found: list[EpisodeLog | None]) -> list[EpisodeLog]:
    episode_logs = [episode_log for episode_log in found if isinstance(episode_log, EpisodeLog)]
    if not found:
        raise MfgymError(
            "env: found no mfgym env in it. Pass one, or a wrapper of one. Envs in SuperSuit's or "
            "another library's worker processes cannot be reached, and a JAX env keeps nothing: "
            'keep them in this process, or add up info["regret"].'
        )
    if len(episode_logs) < len(found):
        raise MfgymError(
            "env: expected an mfgym env that was made with track_regret=True, found one without "
            "it. Pass that option where the env is made."
        )
    if any(
        (each.window, each.setting) != (episode_logs[0].window, episode_logs[0].setting)
        for each in episode_logs
    ):
        raise MfgymError(
            "env: its envs differ in their problems or options, so one score cannot stand "
            "for them all. Pass them one at a time."
        )
    return episode_logs


def _latest(episodes: Episodes, last: int, episode_logs: list[EpisodeLog], order: str) -> Episodes:
    # What ended before a ledger's oldest kept episode may have gaps.
    oldest = [
        episode_log.latest[order][0]
        for episode_log in episode_logs
        if episode_log.earlier is not None
    ]
    kept = int(np.sum(episodes[order] >= max(oldest, default=0)))
    if last > kept:
        raise MfgymError(
            f"last: expected at most {kept:,}, the episodes that are still kept one by one, got "
            f"{last:,}. Ask for fewer, or leave it out to score them all."
        )
    return episodes[-last:]


def _left_out(episode_logs: list[EpisodeLog]) -> list[str]:
    reasons = {
        "were reset before their end": sum(episode_log.abandoned for episode_log in episode_logs),
        "began at a chosen state": sum(episode_log.placed for episode_log in episode_logs),
    }
    return [f"episodes that {why} are left out: {n:,}" for why, n in reasons.items() if n]


def _repeated_noise(episodes: Episodes) -> list[str]:
    repeats = len(episodes) - len(np.unique(episodes["noise"], equal_nan=False))
    if not repeats:
        return []
    return [
        f"{repeats:,} of {len(episodes):,} episodes repeat another's noise, as when a seed is "
        "used again, so the intervals are too narrow"
    ]
