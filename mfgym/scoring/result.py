"""The result of scoring, as a record, as text and as JSON, and its confidence intervals."""

import math
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from mfgym.envs.statistics import Moments
from mfgym.io import percent, show_as_text, versioned
from mfgym.problem import Array

Interval = tuple[float, float]
# The fields that a learning curve holds, and their names in a library's logger.
CURVE_KEYS = {
    "regret": "regret/total",
    "relative_regret": "regret/relative",
    "individual": "regret/individual",
    "collective": "regret/collective",
}
TEAM_CURVE_KEYS = {"team_regret": "regret/team", "relative_team_regret": "regret/team_relative"}
TWO_REGRETS = (
    "Team regret is measured from a bound for agents who act on their own observations. Central "
    "regret is measured from a controller that sees more than any agent does."
)


class Headline(NamedTuple):
    """The regret by which a policy is to be judged, and what it is measured from."""

    name: str
    regret: float
    interval: Interval
    relative: float
    bound: float
    bound_name: str
    proved: bool  # whether the bound is the optimum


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
    acts_for: str | None  # None, like the seed, if an env has measured the episodes
    seed: int | None
    episode_steps: int
    burn_in: int  # steps left out of a long-run average
    settled: bool  # False if the episodes were too short to stand for the whole horizon
    individual: float  # regret from how agents differ from their type's mean action
    collective: float  # regret from the mean actions
    by_type: dict[str, float]  # sums to regret
    by_step: Array = field(repr=False)  # (steps, 2): individual, collective; sums to regret
    episode_regrets: Array = field(repr=False)  # (episodes,); of very many tracked ones, the latest
    mean_path: float = math.nan  # the collective regret from the mean action's expected error
    mean_feedback: float = math.nan  # the rest, from how that error varies between episodes
    covers: str | None = None  # the steps that count, unless they are all of a finite horizon
    centralised: bool | None = None  # whether agents read others' observations; None: unchecked
    action_levels: int | None = None  # if set, the baseline is rounded to them, and sampled
    notes: tuple[str, ...] = ()  # anything else that a reader must know
    exact: bool = False  # whether the regret was computed from a linear policy's gains
    steps_needed: int | None = None  # if it has not converged, the episode_steps that should do
    assumed: tuple[str, ...] = ()  # what the policy did not declare, and how it was played
    # From the bound for agents who act on their own observations. NaN in older pickles.
    team_regret: float = math.nan  # regret less what no team can avoid; sampling can make it < 0
    team_regret_ci: Interval = (math.nan, math.nan)
    relative_team_regret: float = math.nan  # team_regret / team_lower_bound
    team_lower_bound: float = math.nan
    team_cost: float = math.nan
    team_optimal_cost: float | None = None
    judged_as_team: bool = False  # whether the two regrets differ, and the team's is the fair one
    # Those that the policy was played with, as JSON data; None if tracked envs differ in them.
    env_options: dict[str, Any] | None = field(default=None, repr=False)

    @property
    def headline(self) -> Headline:
        return self.team if self.judged_as_team else self.central

    @property
    def central(self) -> Headline:
        proved = self.optimal_cost is not None
        return Headline(
            "central regret" if self.team_lower_bound > self.lower_bound else "regret",
            self.regret,
            self.regret_ci,
            self.relative_regret,
            self.lower_bound,
            "optimal cost" if proved else "lower bound",
            proved,
        )

    @property
    def team(self) -> Headline:
        proved = self.team_optimal_cost is not None
        return Headline(
            "team regret",
            self.team_regret,
            self.team_regret_ci,
            self.relative_team_regret,
            self.team_lower_bound,
            "team optimum" if proved else "team lower bound",
            proved,
        )

    @property
    def caveats(self) -> list[tuple[str, str]]:
        """A label and a sentence for all that the regret must not be read without."""
        found = []
        if self.diverged:
            found.append(("DIVERGED", f"{self.diverged} of {self.episodes} episodes"))
        if not self.settled:
            found.append(("NOT SETTLED", self._why_not_converged()))
        if self.exact:
            reason = (
                "the regret is exact, from the policy's gains. The episodes were too short for "
                "this loop, so the sampled cost and the shares by step cover only its start"
            )
            found.append(("NOTE", reason))
        if self.centralised:
            reason = "an action depends on other agents' observations, which the sharing forbids"
            found.append(("CENTRALISED", reason))
        return found + [("NOTE", note) for note in self.notes]

    def _why_not_converged(self) -> str:
        if not math.isfinite(self.regret):
            return "the regret grows without limit, so the policy is unstable"
        to = "manyfold, if floating point allows"
        if self.steps_needed:
            to = f"to {self.steps_needed}"
        return (
            "the regret depends on the episodes' length, and these cannot tell whether it has a "
            f"limit: raise episode_steps {to}"
        )

    def curve_point(self, team_steps: int, team_size: int) -> dict[str, float]:
        """An entry of a learning curve, after that many steps of teams of that size."""
        steps = {"team_steps": team_steps, "agent_steps": team_steps * team_size}
        names = [*(TEAM_CURVE_KEYS if self.judged_as_team else ()), *CURVE_KEYS]
        return {**steps, **{name: getattr(self, name) for name in names}}

    def to_dict(self) -> dict[str, Any]:
        """All but `episode_regrets` as strict JSON data: what is not finite becomes None."""
        names = [item.name for item in fields(self) if item.name != "episode_regrets"]
        return versioned("score", {name: _plain(getattr(self, name)) for name in names})

    _repr_pretty_ = show_as_text

    def __str__(self) -> str:
        lines = {self.headline.name: self._regret_line(self.headline)}
        if self.judged_as_team:
            lines[self.central.name] = (
                f"{self._regret_line(self.central)}, which needs more than any agent sees"
            )
        if math.isfinite(self.regret):
            lines["  individual"] = f"{self.individual:.4g}"
            lines["  collective"] = f"{self.collective:.4g}"
        if self.mean_feedback >= 0 and self.collective > 1e-3 * self.regret:
            path, feedback = self.mean_path, self.mean_feedback
            lines["  collective"] += f" (mean path {path:.4g}, feedback about it {feedback:.4g})"
        lines["cost"] = f"{self.cost:.7g}"
        lines |= self._bound_lines()
        lines["sampled cost"] = _estimate(self.sampled_cost, self.sampled_cost_ci)
        lines["episodes"] = f"{self.episodes} of {self.episode_steps} steps, "
        lines["episodes"] += "tracked by the env" if self.seed is None else f"seed {self.seed}"
        if self.covers:
            lines["covers"] = self.covers
        if self.acts_for:
            whom = "each agent" if self.acts_for == "agent" else "the whole team"
            lines["policy acts for"] = whom
        if self.saturated:
            lines["saturated"] = f"{percent(self.saturated, 3)} of actions at or beyond the bounds"
        assumed = [("assumed", text) for text in self.assumed]
        labelled = [*lines.items(), *assumed, *self.caveats]
        return "\n".join(f"{label:<17}{text}" for label, text in labelled)

    def _regret_line(self, shown: Headline) -> str:
        line = (
            f"{shown.regret:.5g} (exact)" if self.exact else _estimate(shown.regret, shown.interval)
        )
        if math.isfinite(shown.relative):
            line += f", {percent(shown.relative, 3)} of the {shown.bound_name}"
        return line

    def _bound_lines(self) -> dict[str, str]:
        """The headline's bound, and the costs of mfgym's own policies unless they meet it."""
        headline = self.headline
        lines = {headline.bound_name: f"{headline.bound:.7g}"}
        costs = {}
        if not headline.proved:
            if self.team_cost < self.baseline_cost:
                costs["team cost"] = self.team_cost, 'the policy "team"'
            costs["baseline cost"] = self.baseline_cost, "Riccati"
        for label, (cost, policy) in costs.items():
            lines[label] = f"{cost:.7g} ({headline.name} {cost - headline.bound:.4g})"
            if self.action_levels:
                lines[label] += f", sampled: {policy} rounded to {self.action_levels} levels"
        if self.team_lower_bound > self.lower_bound:
            other = self.central if self.judged_as_team else self.team
            lines[other.bound_name] = f"{other.bound:.7g}"
        return lines


def logger_entries(point: dict[str, float]) -> dict[str, float]:
    """A point of a learning curve, under the names that it has in a library's logger."""
    keys = TEAM_CURVE_KEYS | CURVE_KEYS
    return {key: point[name] for name, key in keys.items() if name in point}


def mean_interval(samples: Array) -> tuple[float, Interval]:
    """The mean and its 95% interval."""
    moments = Moments.of(samples)
    return moments.mean, interval_of(moments)


def interval_of(moments: Moments) -> Interval:
    """Student's 95% interval for the mean, with Hall's correction for skewness.

    Quadratic costs are skewed, and the plain interval then ends too low too often.
    """
    mean, count = moments.mean, moments.count
    if math.isfinite(mean) and count == 1:
        return -math.inf, math.inf
    if not math.isfinite(mean) or moments.std == 0:
        return mean, mean
    a = moments.skewness / (3 * math.sqrt(count))
    quantile = float(stdtrit(count - 1, 0.975))

    def end(q: float) -> float:
        # Solves T + a T^2 + a^2 T^3 / 3 + a / 2 = q, in a form that holds at a = 0 too.
        root = math.cbrt(1 + 3 * a * (q - a / 2))
        return mean - moments.std / math.sqrt(count) * 3 * (q - a / 2) / (root**2 + root + 1)

    return end(quantile), end(-quantile)


def _estimate(mean: float, interval: Interval) -> str:
    if not math.isfinite(mean):
        return "infinite"
    low, high = interval
    return f"{mean:.5g} (95%: {low:.5g} to {high:.5g})"


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
