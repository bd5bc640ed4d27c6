"""Score a policy against the lower bound on the team's cost."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from mfgym.control import solve
from mfgym.errors import whole
from mfgym.problem import ProblemLike
from mfgym.scoring.episodes import Player
from mfgym.scoring.horizon import run_to_settle
from mfgym.scoring.intervals import mean_interval
from mfgym.scoring.regret import Tally
from mfgym.scoring.report import Score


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
    """Estimate regret = J(policy) - lower_bound, without bias, from seeded episodes.

    policy:        a name in `POLICY_NAMES`, a Stable-Baselines3 model, an object with `predict`,
                   or a function from observations to actions.
    seed:          fixes the noise, which is the same for every policy and is never a training
                   env's.
    acts_for:      "agent" or "team"; found from the policy if not given.
    episode_steps: fixes the length of an infinite horizon's episodes, which is otherwise doubled
                   until the regret settles. A regret that keeps growing is reported as infinite.
    deterministic: passed on to `predict`.
    env_options:   units, consensus, history and kalman; they default to `policy.env_options`.
    """
    episodes = whole("episodes", episodes, 1)
    player = Player(policy, problem, seed, acts_for, deterministic, **env_options)
    solution = solve(player.problem)
    result, trend = run_to_settle(player, solution, episodes, episode_steps)
    if trend == "growing":
        result = _unbounded(result)
    regret, (low, high) = mean_interval(result.regrets)
    sampled_cost, sampled_cost_ci = mean_interval(result.costs)
    with np.errstate(over="ignore"):
        individual, collective = result.by_step.sum(axis=0).tolist()
    bound, names = float(solution.lower_bound), [kind.name for kind in player.problem.types]
    return Score(
        regret=regret,
        regret_ci=(max(low, 0.0), high),
        relative_regret=regret / bound if bound > 0 else math.nan,
        cost=bound + regret,
        sampled_cost=sampled_cost,
        sampled_cost_ci=sampled_cost_ci,
        episodes=episodes,
        diverged=int(result.diverged.sum()),
        saturated=result.saturated,
        lower_bound=bound,
        baseline_cost=solution.baseline_cost,
        optimal_cost=solution.optimal_cost,
        acts_for=player.actor.acts_for,
        seed=player.seed,
        episode_steps=len(result.by_step),
        burn_in=result.burn_in,
        settled=trend == "settled",
        individual=individual,
        collective=collective,
        by_type=dict(zip(names, result.by_type.tolist(), strict=True)),
        by_step=result.by_step,
        episode_regrets=result.regrets,
    )


def _unbounded(result: Tally) -> Tally:
    """Replace sums that have no limit by infinity, so that they cannot pass for estimates.

    The last step stands for all later ones: it is infinite in the part that dominates there.
    """
    by_step = result.by_step.copy()
    by_step[-1, by_step[-1].argmax()] = np.inf
    endless = np.full_like(result.regrets, np.inf)
    return replace(
        result,
        regrets=endless,
        costs=endless,
        by_step=by_step,
        by_type=np.full_like(result.by_type, np.inf),
        diverged=result.diverged if result.diverged.any() else np.ones_like(result.diverged),
    )
