"""The result of scoring, as a record, as text and as JSON."""

import math
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from mfgym.problem import Array
from mfgym.scoring.intervals import Interval


@dataclass(frozen=True, eq=False)
class Score:
    """How far a policy's expected cost lies above the lower bound. Intervals are 95%."""

    regret: float
    regret_ci: Interval
    relative_regret: float  # regret / lower_bound; NaN if that is not positive
    cost: float  # lower_bound + regret
    sampled_cost: float  # the plain mean of the episodes' costs, as a check
    sampled_cost_ci: Interval
    episodes: int
    diverged: int  # episodes; they stay in every mean
    saturated: float  # the fraction of action components at or beyond the action space's edge
    lower_bound: float
    baseline_cost: float
    optimal_cost: float | None
    acts_for: str
    seed: int
    episode_steps: int
    burn_in: int  # steps left out of a long-run average
    settled: bool  # False if an infinite horizon's episodes were too short for this policy
    individual: float  # regret from how agents differ from their type's mean action
    collective: float  # regret from the mean actions
    by_type: dict[str, float]  # sums to regret
    by_step: Array = field(repr=False)  # (steps, 2): individual, collective; sums to regret
    episode_regrets: Array = field(repr=False)  # (episodes,)

    def to_dict(self) -> dict[str, Any]:
        """All but `episode_regrets` as strict JSON data: what is not finite becomes None."""
        names = [item.name for item in fields(self) if item.name != "episode_regrets"]
        return {"format_version": 1} | {name: _plain(getattr(self, name)) for name in names}

    def __str__(self) -> str:
        proved = self.optimal_cost is not None
        bound = "optimal cost" if proved else "lower bound"
        regret = _estimate(self.regret, self.regret_ci)
        if math.isfinite(self.relative_regret):
            regret += f", {_percent(self.relative_regret)} of the {bound}"
        lines = {"regret": regret}
        if math.isfinite(self.regret):
            lines["  individual"] = f"{self.individual:.4g}"
            lines["  collective"] = f"{self.collective:.4g}"
        lines["cost"] = f"{self.cost:.7g}"
        lines[bound] = f"{self.lower_bound:.7g}"
        if not proved:
            gap = self.baseline_cost - self.lower_bound
            lines["baseline cost"] = f"{self.baseline_cost:.7g} (regret {gap:.4g})"
        lines["sampled cost"] = _estimate(self.sampled_cost, self.sampled_cost_ci)
        lines["episodes"] = f"{self.episodes} of {self.episode_steps} steps, seed {self.seed}"
        if self.burn_in:
            lines["episodes"] += f", averaged after a burn-in of {self.burn_in}"
        lines["policy acts for"] = "each agent" if self.acts_for == "agent" else "the whole team"
        if self.saturated:
            lines["saturated"] = f"{_percent(self.saturated)} of actions at or beyond the bounds"
        if self.diverged:
            lines["DIVERGED"] = f"{self.diverged} of {self.episodes} episodes"
        if not self.settled:
            lines["NOT SETTLED"] = (
                "the regret depends on the episodes' length: raise episode_steps"
                if math.isfinite(self.regret)
                else "the regret was still growing at the end, so the policy counts as unstable"
            )
        return "\n".join(f"{label:<17}{text}" for label, text in lines.items())


def _percent(fraction: float) -> str:
    return f"{100 * fraction:,.0f}%" if 1 <= fraction < 1e6 else f"{100 * fraction:.3g}%"


def _estimate(mean: float, interval: Interval) -> str:
    if not math.isfinite(mean):
        return "infinite"
    return f"{mean:.5g} (95%: {interval[0]:.5g} to {interval[1]:.5g})"


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
