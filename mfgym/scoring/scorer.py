"""A policy's regret: `score` plays the policy, and `tracked_score` reads what an env has measured.

One score is made in four steps:

1. `EpisodeRunner` (episodes.py) plays the policy on seeded episodes.
2. The env measures each step's regret (envs/tracking.py): how far the actions are from the optimal
   ones, priced by the formula in control/regret.py.
3. On an infinite horizon the episodes are lengthened until the regret converges (convergence.py).
4. `_summarise` turns their sums into a `Score` (result.py).
"""

import math
import sys
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from mfgym.envs import Batch, Layout
from mfgym.envs.precision import precision_warning
from mfgym.envs.statistics import Episodes, RegretStatistics, regrets_of
from mfgym.envs.tracking import EpisodeLog
from mfgym.errors import MfgymError, check_integer, is_sequence
from mfgym.policies.replay import Unchecked, reads_other_agents
from mfgym.problem import Array, ProblemLike
from mfgym.scoring.convergence import (
    Convergence,
    ExactRegret,
    convergence_of,
    exact_regret,
    play_until_converged,
)
from mfgym.scoring.episodes import EpisodeRunner, Sample, check_episodes
from mfgym.scoring.result import Score, interval_of

MOST_ADVISED = 10**7  # steps; an estimate beyond this only says that no end is in sight
# Where wrappers and vector envs keep what they hold: Gymnasium's, SB3's, PettingZoo's,
# SuperSuit's, TorchRL's and skrl's.
_INNER = ("env", "envs", "venv", "aec_env", "par_env", "vec_envs", "base_env", "_env", "_envs")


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
    """Estimate regret = J(policy) - lower_bound, without bias.

    The policy is played as in a plain env loop. Each action is priced by its advantage under the
    optimal policy, which is far less noisy than the episodes' costs. The bound is a central
    controller's. Where agents share too little to reach it, `team_regret` leaves out what no team
    can avoid.

    policy:        a `Policy`, a built-in policy's name, a Stable-Baselines3 model, a torch module,
                   an object with `predict`, a function, or a dict of those by agent or by type.
                   What it does not declare is found by trying a copy, and stated in `assumed`.
    problem:       a Problem, a task's name, a file or a dict.
    episodes:      how many to play.
    seed:          fixes the noise, which is the same for every policy and is never a training
                   env's, and a stochastic policy's own draws.
    acts_for:      "agent", "team" or "dict"; found from the policy if not given.
    episode_steps: fixes the length of an infinite horizon's episodes, which is otherwise
                   chosen from the loop's time constants, and raised until the regret converges.
    deterministic: passed on to the policy, if it takes that; torch modules then run in eval().
    env_options:   those that decide what it sees, such as `units`; by default the policy's own.

    Returns a `Score`.

    >>> result = mfgym.score(lambda obs: -0.1 * obs[:1], "Coupled", episodes=10)
    >>> result.regret > 0, result.by_step.shape
    (True, (50, 2))
    """
    episodes = check_episodes(episodes)
    runner = EpisodeRunner(policy, problem, episodes, seed, acts_for, deterministic, **env_options)
    result, episode_log, beyond_precision = _measure(runner, episodes, episode_steps)
    result = _with_how_it_was_played(result, runner, beyond_precision)
    result = _with_team_regret(result, episode_log, _acts_as_a_team(result, runner.batch))
    return _with_rounded_baseline(result, runner.batch.layout, episodes, seed)


def relative_regret(
    policy: Any, problem: ProblemLike, episodes: int, seed: int, **env_options: Any
) -> float:
    """That of `score`, without the time that the rest of a score takes."""
    runner = EpisodeRunner(policy, problem, episodes, seed, **env_options)
    result, _, _ = _measure(runner, episodes, None)
    return result.relative_regret


def tracked_score(env: Any, last: int | None = None) -> Score:
    """Score the episodes that have finished in an env made with `track_regret=True`.

    env:  any of mfgym's envs, under any wrappers; a vector env of them; or a list of them.
    last: score only this many of the latest episodes.

    Returns the `Score` of whatever chose the actions, with its exploration and its learning.

    >>> import gymnasium
    >>> env = gymnasium.make("mfgym/Coupled-v0", track_regret=True)
    >>> _ = env.reset(seed=0)
    >>> for _ in range(50):
    ...     _ = env.step(env.action_space.sample())
    >>> mfgym.tracked_score(env).episodes
    1
    """
    logs = _comparable(list({id(log): log for log in _episode_logs_in(env)}.values()))
    first = logs[0]
    window, setting = first.window, first.setting
    episodes = np.concatenate([log.latest for log in logs])
    order = "clock" if is_sequence(env) else "ended_at"  # a vector env's are in step
    episodes = episodes[np.argsort(episodes[order], kind="stable")]
    notes = _left_out(logs)
    if not len(episodes):
        reasons = "".join(f"; {reason}" for reason in notes)
        raise MfgymError(
            f"env: no episode has finished that can be scored{reasons}. "
            f"Play all {window.steps:,} steps of one. To end episodes sooner, give the env "
            "episode_steps, since it cannot see a wrapper's time limit."
        )
    earlier = [log.earlier for log in logs if log.earlier is not None]
    if last is not None:
        notes = []
        if check_integer("last", last, 1) < len(episodes) + sum(each.count for each in earlier):
            episodes = _latest(episodes, last, logs, order)
            earlier = []
    statistics = sum(earlier, RegretStatistics.of(episodes, first.solution, window))
    sample = Sample(statistics, regrets_of(episodes), first)
    result = _summarise(sample, convergence_of(statistics, first))
    if any(log.setting != setting for log in logs):  # as in their history
        result = replace(result, env_options=None)

    if repeats := len(episodes) - len(np.unique(episodes["noise"], equal_nan=False)):
        notes.append(
            f"{repeats:,} of {len(episodes):,} episodes repeat another's noise, as when a seed is "
            "used again, so the intervals are too narrow"
        )
    if setting.sharing_is_limited:
        notes.append(
            "an env cannot tell whether each agent used only its own observation. If one read "
            "another's, only the regret from the central lower bound is fair"
        )
    layout = Layout(window.problem, setting.units, setting.action_levels, setting.scaled_for)
    if imprecise := precision_warning(layout, setting.dtype, window.steps):
        notes.append(imprecise)
    result = _with_team_regret(replace(result, notes=(*result.notes, *notes)), first, is_team=True)
    return _with_rounded_baseline(result, layout, episodes=100, seed=0)


def _measure(
    runner: EpisodeRunner, episodes: int, episode_steps: int | None
) -> tuple[Score, EpisodeLog, bool]:
    """The regret, a log of its episodes, and whether rounding kept them from being longer."""
    exact = exact_regret(runner)  # None, except for mfgym's own linear policies
    sample, convergence = play_until_converged(runner, episodes, episode_steps, exact)
    if convergence.verdict == "diverged":
        sample = _unbounded(sample)
    result = _summarise(sample, convergence)
    if exact is not None and convergence.verdict == "not converged":
        # Episodes too short for the loop give way to the formula, unless the caller chose them.
        if episode_steps is None or result.regret == np.inf:
            result = _with_exact_regret(result, exact)
    return result, sample.episode_log, convergence.beyond_precision and exact is None


def _summarise(sample: Sample, convergence: Convergence) -> Score:
    """All that the episodes themselves tell."""
    statistics, regrets, episode_log = sample
    solution, window = episode_log.solution, episode_log.window
    count = statistics.count
    regret = statistics.regret.mean
    low, high = interval_of(statistics.regret)
    with np.errstate(over="ignore"):
        individual, collective = (statistics.regret_by_bin / count).sum(axis=0).tolist()
    mean_path = math.nan
    if math.isfinite(regret):
        mean_path = float(np.clip(statistics.mean_path_regret(solution, window), 0, collective))
    bound = float(solution.lower_bound)
    names = [agent_type.name for agent_type in window.problem.types]
    needed = convergence.steps_needed
    return Score(
        regret=regret,
        regret_ci=(max(low, 0.0), high),
        relative_regret=_share_of(bound, regret),
        cost=bound + regret,
        sampled_cost=statistics.cost.mean,
        sampled_cost_ci=interval_of(statistics.cost),
        episodes=count,
        diverged=statistics.diverged,
        saturated=statistics.saturated / count,
        lower_bound=bound,
        baseline_cost=solution.baseline_cost,
        optimal_cost=solution.optimal_cost,
        acts_for=None,
        seed=None,
        episode_steps=window.steps,
        burn_in=window.burn_in,
        settled=convergence.verdict == "converged",
        steps_needed=int(needed) if 0 < needed <= MOST_ADVISED else None,
        individual=individual,
        collective=collective,
        by_type=dict(zip(names, (statistics.by_type / count).tolist(), strict=True)),
        by_step=window.by_step(statistics.regret_by_bin / count),
        episode_regrets=regrets,
        mean_path=mean_path,
        mean_feedback=collective - mean_path,
        covers=None if window.whole else str(window),
        notes=(solution.rounding_caveat.removesuffix("."),) if solution.rounding_caveat else (),
        env_options=episode_log.setting.env_options,
    )


def _unbounded(sample: Sample) -> Sample:
    """Replace sums that have no limit by infinity, so that they cannot pass for estimates.

    The last step stands for all later ones: it is infinite in the part that dominates there.
    """
    statistics = sample.statistics
    regret_by_bin = statistics.regret_by_bin.copy()
    regret_by_bin[-1, regret_by_bin[-1].argmax()] = np.inf
    infinite = replace(statistics.regret, mean=math.inf)
    statistics = replace(
        statistics,
        regret=infinite,
        cost=infinite,
        regret_by_bin=regret_by_bin,
        by_type=np.full_like(statistics.by_type, np.inf),
        diverged=statistics.diverged or statistics.count,
    )
    return Sample(statistics, np.full_like(sample.regrets, np.inf), sample.episode_log)


def _with_how_it_was_played(result: Score, runner: EpisodeRunner, beyond_precision: bool) -> Score:
    """Add what was assumed of the policy, whether it kept to the sharing, and notes on rounding."""
    batch = runner.batch
    notes = [*result.notes, *runner.setting.notes]
    centralised = None
    if batch.sharing_is_limited:
        try:
            centralised = runner.run(lambda: reads_other_agents(runner.adapter))
        except Unchecked as reason:
            notes.append(
                "it could not be checked whether each agent used only its own observation, since "
                f"{reason}"
            )
    lengths = [result.episode_steps]
    if beyond_precision:
        lengths.append(sys.maxsize)  # to say what keeps the episodes from being longer
    notes += filter(None, (precision_warning(batch.layout, batch.dtype, each) for each in lengths))
    return replace(
        result,
        acts_for=runner.adapter.acts_for,
        assumed=tuple(dict.fromkeys(runner.setting.assumed)),
        seed=runner.seed,
        centralised=centralised,
        notes=tuple(dict.fromkeys(notes)),
    )


def _with_exact_regret(sampled: Score, exact: ExactRegret) -> Score:
    """The steps' and the types' shares of each part stay those of the episodes that were played."""
    *by_type, collective = exact.by_system.tolist()
    individual = sum(by_type)
    regret = individual + collective
    bound = sampled.lower_bound
    step_shares = np.column_stack([_shares(each) for each in sampled.by_step.T])
    shares = _shares(np.array(list(sampled.by_type.values())))
    return replace(
        sampled,
        regret=regret,
        regret_ci=(regret, regret),
        relative_regret=_share_of(bound, regret),
        cost=bound + regret,
        individual=individual,
        collective=collective,
        by_type=dict(zip(sampled.by_type, (by_type + collective * shares).tolist(), strict=True)),
        by_step=step_shares * [individual, collective],
        episode_regrets=np.full(sampled.episodes, regret),
        mean_path=np.nan,
        mean_feedback=np.nan,
        settled=True,
        exact=True,
        steps_needed=None,
    )


@np.errstate(over="ignore", invalid="ignore")
def _shares(parts: Array) -> Array:
    return parts / parts.sum() if 0 < parts.sum() < np.inf else np.full(len(parts), 1 / len(parts))


def _share_of(bound: float, regret: float) -> float:
    return regret / bound if bound > 0 else math.nan


def _acts_as_a_team(result: Score, batch: Batch) -> bool:
    """Whether each agent used only its own observations. Unchecked, the policy's form decides."""
    if result.centralised is not None:
        return not result.centralised
    return result.acts_for == "agent" or not batch.sharing_is_limited


def _with_team_regret(result: Score, episode_log: EpisodeLog, is_team: bool) -> Score:
    """`is_team` says whether each agent acted on its own observations."""
    solution, window = episode_log.solution, episode_log.window
    bound = solution.team_lower_bound
    unavoidable = bound - solution.lower_bound
    # A regret that has not settled is that of the steps played, and so must this be.
    if not result.settled and math.isfinite(result.regret):
        weights = window.weight(np.arange(window.steps))
        unavoidable = float(weights @ solution.unavoidable_by_step(window.steps))
    regret, low, high = (each - unavoidable for each in (result.regret, *result.regret_ci))
    return replace(
        result,
        team_regret=regret,
        team_regret_ci=(low, high),
        relative_team_regret=_share_of(bound, regret),
        team_lower_bound=bound,
        team_cost=solution.team_cost,
        team_optimal_cost=solution.team_optimal_cost,
        judged_as_team=is_team and bound > solution.lower_bound,
    )


def _with_rounded_baseline(result: Score, layout: Layout, episodes: int, seed: int) -> Score:
    """On a grid of actions the least cost is not known: it lies below our policies', rounded."""
    if layout.action_levels is None:
        return result
    options = {key: getattr(layout, key) for key in ("units", "action_levels", "scaled_for")}

    def rounded_cost(policy: str) -> float:
        runner = EpisodeRunner(policy, layout.problem, episodes, seed, **options)
        sample = runner.sample(episodes, result.episode_steps)
        return result.lower_bound + sample.statistics.regret.mean

    baseline_cost = team_cost = rounded_cost("riccati")
    if result.team_cost < result.baseline_cost:
        team_cost = min(baseline_cost, rounded_cost("team"))
    return replace(
        result,
        baseline_cost=baseline_cost,
        team_cost=team_cost,
        optimal_cost=None,
        team_optimal_cost=None,
        action_levels=layout.action_levels,
    )


def _episode_logs_in(env: Any) -> list[EpisodeLog | None]:
    if isinstance(env, EpisodeLog):
        return [env]
    if is_sequence(env):
        return [log for each in env for log in _episode_logs_in(each)]
    held = getattr(env, "__dict__", {})
    held = {**held, **held.get("_modules", {})}  # a torch module keeps its parts there
    if "episode_log" in held or isinstance(env, Batch):
        return [env.episode_log]
    for name in _INNER:
        if held.get(name) is not None:
            return _episode_logs_in(held[name])
    if hasattr(type(env), "get_attr"):  # envs in other processes
        return list(env.get_attr("episode_log"))
    if hasattr(type(env), "get_env_attr"):  # Tianshou's, which reads past no wrapper in a worker
        return _episode_logs_in(env.get_env_attr("unwrapped"))
    found = getattr(env, "episode_log", [])  # TorchRL's ParallelEnv asks its workers
    return list(found) if isinstance(found, Iterable) else [found]


def _comparable(found: list[EpisodeLog | None]) -> list[EpisodeLog]:
    logs = [log for log in found if isinstance(log, EpisodeLog)]
    if not found:
        raise MfgymError(
            "env: found no mfgym env in it. Pass one, or a wrapper of one. Envs in SuperSuit's or "
            "another library's worker processes cannot be reached, and a JAX env keeps nothing: "
            'keep them in this process, or add up info["regret"].'
        )
    if len(logs) < len(found):
        raise MfgymError(
            "env: expected an mfgym env that was made with track_regret=True, found one without "
            "it. Pass that option where the env is made."
        )
    scored_as = [(log.window, log.setting._replace(env_options=None)) for log in logs]
    if any(each != scored_as[0] for each in scored_as):
        raise MfgymError(
            "env: its envs differ in their problems or options, so one score cannot stand "
            "for them all. Pass them one at a time."
        )
    return logs


def _latest(episodes: Episodes, last: int, logs: list[EpisodeLog], order: str) -> Episodes:
    # What ended before a log's oldest kept episode may have gaps.
    oldest = [log.latest[order][0] for log in logs if log.earlier is not None]
    kept = int(np.sum(episodes[order] >= max(oldest, default=0)))
    if last > kept:
        raise MfgymError(
            f"last: expected at most {kept:,}, the episodes that are still kept one by one, got "
            f"{last:,}. Ask for fewer, or leave it out to score them all."
        )
    return episodes[-last:]


def _left_out(logs: list[EpisodeLog]) -> list[str]:
    reasons = {
        "were reset before their end": sum(log.abandoned for log in logs),
        "began at a chosen state": sum(log.placed for log in logs),
    }
    return [f"episodes that {why} are left out: {n:,}" for why, n in reasons.items() if n]
