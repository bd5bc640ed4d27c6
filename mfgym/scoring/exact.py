"""The regret of a policy whose law is known, for infinite horizons that simulation cannot span."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mfgym.control import solve
from mfgym.control.linear import LinearGains, costs_by_system, slowest_pole
from mfgym.control.modes import optimal_pole
from mfgym.policies import LinearPolicy, RiccatiPolicy, SelfishPolicy, ZeroPolicy
from mfgym.problem import Array
from mfgym.scoring.episodes import Player
from mfgym.scoring.result import Score


class Known(NamedTuple):
    regrets: Array  # of each type's deviations, and then of the mean-field
    pole: float  # the closed loop's slowest

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.regrets).all())


def known_regret(player: Player) -> Known | None:
    """None unless the policy is one of mfgym's own linear ones, and is played as it is."""
    problem, policy, options = player.problem, player.analytic, player.options
    altered = options.get("action_levels") or options.get("consensus") is not None
    if problem.finite or policy is None or altered:
        return None
    solution, exploration = solve(problem), np.zeros(problem.du)
    is_informed = not problem.noisy and problem.sharing == "mean_field"
    if type(policy) is ZeroPolicy:
        gains = LinearGains.zeros(problem)
    elif isinstance(policy, LinearPolicy | RiccatiPolicy) and is_informed:
        if type(policy) not in (LinearPolicy, RiccatiPolicy, SelfishPolicy):
            return None
        gains = policy.gains
        if isinstance(policy, LinearPolicy) and not player.adapter.setting.deterministic:
            exploration = policy.exploration
    elif type(policy) is RiccatiPolicy and policy.problem == problem:
        if not all(map(np.array_equal, policy.gains.arrays, solution.gains.arrays)):
            return None
        regrets = solution.baseline_by_system - solution.bound_by_system
        return Known(regrets.clip(0), optimal_pole(solution))
    else:
        return None
    regrets = costs_by_system(problem, gains, exploration) - solution.bound_by_system
    return Known(regrets.clip(0), slowest_pole(problem, gains))


def with_exact_regret(sampled: Score, known: Known) -> Score:
    """The steps' and the types' shares of each part stay those of the episodes that were played."""
    *by_type, collective = known.regrets.tolist()
    individual = sum(by_type)
    regret, bound = individual + collective, sampled.lower_bound
    by_step = np.column_stack([_shares(each) for each in sampled.by_step.T]) * [
        individual,
        collective,
    ]
    shares = _shares(np.array(list(sampled.by_type.values())))
    return replace(
        sampled,
        regret=regret,
        regret_ci=(regret, regret),
        relative_regret=regret / bound if bound > 0 else np.nan,
        cost=bound + regret,
        individual=individual,
        collective=collective,
        by_type=dict(zip(sampled.by_type, (by_type + collective * shares).tolist(), strict=True)),
        by_step=by_step,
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
