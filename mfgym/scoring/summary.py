"""From the sums over episodes to a `Score`."""

import math
from dataclasses import replace

import numpy as np

from mfgym.problem import Array
from mfgym.scoring.horizon import Trend
from mfgym.scoring.intervals import interval_of
from mfgym.scoring.result import Score
from mfgym.tracking import Ledger, Tally

MOST_ADVISED = 10**7  # steps; an estimate beyond this only says that no end is in sight


def summarise(tally: Tally, regrets: Array, ledger: Ledger, trend: Trend) -> Score:
    """All that the episodes themselves tell. `regrets` are those that are known one by one."""
    solution, span = ledger.solution, ledger.span
    regret, (low, high), count = tally.regret.mean, interval_of(tally.regret), tally.count
    with np.errstate(over="ignore"):
        individual, collective = (tally.by_bin / count).sum(axis=0).tolist()
    mean_path = math.nan
    if math.isfinite(regret):
        mean_path = float(np.clip(tally.mean_path_regret(solution, span), 0, collective))
    bound, names = (
        float(solution.lower_bound),
        [agent_type.name for agent_type in span.problem.types],
    )
    return Score(
        regret=regret,
        regret_ci=(max(low, 0.0), high),
        relative_regret=regret / bound if bound > 0 else math.nan,
        cost=bound + regret,
        sampled_cost=tally.cost.mean,
        sampled_cost_ci=interval_of(tally.cost),
        episodes=count,
        diverged=tally.diverged * trend.explodes,  # a stable loop may go far, and come to rest
        saturated=tally.saturated / count,
        lower_bound=bound,
        baseline_cost=solution.baseline_cost,
        optimal_cost=solution.optimal_cost,
        acts_for=None,
        seed=None,
        episode_steps=span.steps,
        burn_in=span.burn_in,
        settled=trend.verdict == "settled",
        steps_needed=int(trend.steps_needed) if 0 < trend.steps_needed <= MOST_ADVISED else None,
        individual=individual,
        collective=collective,
        by_type=dict(zip(names, (tally.by_type / count).tolist(), strict=True)),
        by_step=span.by_step(tally.by_bin / count),
        episode_regrets=regrets,
        mean_path=mean_path,
        mean_feedback=collective - mean_path,
        covers=None if span.whole else str(span),
    )


def unbounded(tally: Tally) -> Tally:
    """Replace sums that have no limit by infinity, so that they cannot pass for estimates.

    The last step stands for all later ones: it is infinite in the part that dominates there.
    """
    by_bin = tally.by_bin.copy()
    by_bin[-1, by_bin[-1].argmax()] = np.inf
    endless = replace(tally.regret, mean=math.inf)
    return replace(
        tally,
        regret=endless,
        cost=endless,
        by_bin=by_bin,
        by_type=np.full_like(tally.by_type, np.inf),
        diverged=tally.diverged or tally.count,
    )
