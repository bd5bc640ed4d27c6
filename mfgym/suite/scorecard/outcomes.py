"""One run of the suite as the scorecard sees it, read from its stored result."""

import math
import sys
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mfgym.benchmark.jobs import Result
from mfgym.benchmark.tables import learner_labels, notes_of
from mfgym.benchmark.versions import MIXED, are_mixed
from mfgym.suite.grid import Rounding
from mfgym.suite.protocol import BUDGET, CURVE_POINTS, SOLVED
from mfgym.suite.scorecard.curves import Checkpoint, Curve

# Beyond these regrets the digits say nothing more, and runs are tied.
LEAST_REGRET, DIVERGED_REGRET = 1e-4, 1e3
# Training includes exploration, so the last policy is seldom worse than the curve's last points.
FAR_WORSE = 3.0
LATEST_POINTS = 3
AS_TEAM = (
    "it is judged by the team's regret, which leaves out what no agents can avoid who act on their "
    "own observations"
)
WORSE_THAN_TRAINED = (
    "the policy that it returned is far worse than the one that it last trained with. If that had "
    "wrappers or transforms on its env, make them part of the policy, or use task.evaluation"
)


@dataclass(frozen=True)
class Outcome:
    """One run. Regrets are shares of the optimal cost: infinite if diverged, NaN for no step."""

    level: str  # or a control, or the user's own problem
    learner: str
    seed: int
    regret: float  # infinite too if the run crashed, so that crashing never pays
    error: str | None = None
    budget: int = BUDGET
    agent_steps: int = 0
    learning_regret: float = math.nan
    curve: tuple[float, ...] = (math.nan,) * CURVE_POINTS  # of training, exploration included
    help: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    individual: float = math.nan  # the part of the regret; the rest is collective
    checkpoints: tuple[Checkpoint, ...] = ()  # if there are any, the last policy ends them
    zero_regret: float = math.nan  # that of doing nothing
    version: str = ""  # of the mfgym that made the run
    rounding: Rounding | None = None  # None for continuous actions
    not_run: str | None = None  # why the learner could not enter; such a run is in no cell

    @property
    def allowance(self) -> float:
        """The part of a regret that is put down to its grid. One that is too coarse has none."""
        return 0.0 if self.rounding is None or self.is_too_coarse else self.rounding.regret

    @property
    def is_too_coarse(self) -> bool:
        return self.rounding is not None and self.rounding.is_too_coarse

    def judged(self, regret: float) -> float:
        """One of its regrets, as it is held against the limit that solves a level."""
        return math.inf if self.is_too_coarse else regret - self.allowance

    @property
    def greedy_curve(self) -> Curve:
        """Empty if that is not known. A fixed policy's or a crashed run's regret never changes."""
        return self.checkpoints if self.agent_steps else (Checkpoint(0, self.regret),)


def outcomes_of(results: Sequence[Result]) -> list[Outcome]:
    labels = learner_labels(results)
    by_learner = defaultdict(list)
    for result, label in zip(results, labels, strict=True):
        by_learner[label].append(result)
    mixed = {label for label, runs in by_learner.items() if are_mixed(runs)}
    return [
        replace(outcome, notes=(*outcome.notes, MIXED)) if outcome.learner in mixed else outcome
        for outcome in map(_outcome, results, labels)
    ]


def to_stored(regret: float) -> float | None:
    """JSON has neither NaN nor infinity: null and the largest float stand for them."""
    return None if math.isnan(regret) else min(regret, sys.float_info.max)


def from_stored(regret: float | None) -> float:
    if regret is None:
        return math.nan
    return math.inf if regret == sys.float_info.max else regret


def efficiency(regret: Any) -> Any:
    """The optimal cost over the policy's cost. Only sampling puts a team's regret below 0."""
    return 1 / (1 + np.maximum(regret, 0))


def _outcome(result: Result, label: str) -> Outcome:
    job = result["job"]
    version = result.get("versions", {}).get("mfgym", "")
    run = Outcome(job["task"], label, job["seed"], math.inf, budget=job["budget"], version=version)
    if "not_run" in result:
        return replace(run, not_run=result["not_run"])
    if result["error"] is not None:
        return replace(
            run,
            error=result["error"],
            learning_regret=math.inf,
            curve=(math.inf,) * CURVE_POINTS,  # or the seeds that survive would stand for all
            notes=tuple(notes_of(result)),
        )
    score = result["score"]
    as_team = score.get("judged_as_team", False)
    bound = score["team_lower_bound" if as_team else "lower_bound"]

    def judged(central: float | None) -> float:
        """A run's curves are stored as shares of the central bound."""
        regret = from_stored(central)
        return (1 + regret) * score["lower_bound"] / bound - 1 if as_team else regret

    taken = list(result["help"])
    if job["budget"] > BUDGET:
        taken.append(f"a budget of {job['budget']:,}")
    regret = score["relative_team_regret" if as_team else "relative_regret"]
    if regret is None or (score["diverged"] and regret < DIVERGED_REGRET):
        regret = math.inf  # or the tables would not count it as diverged
    has_parts = math.isfinite(regret) and not as_team  # the two parts are the central regret's
    curve = tuple(map(judged, result["learning_curve"]))
    steps = result["agent_steps"]
    points = [Checkpoint(at, judged(each)) for at, each in result.get("checkpoints", ())]
    if points:
        points = [*(each for each in points if each.steps < steps), Checkpoint(steps, regret)]
    latest = [each for each in curve if not math.isnan(each)][-LATEST_POINTS:]
    remarks = {
        "its agents read each other's observations": score["centralised"],
        f"its actions lie on {score['action_levels']} levels": score["action_levels"],
        "it evaluated itself": result["self_evaluated"],
        WORSE_THAN_TRAINED: regret > FAR_WORSE * max(latest, default=math.inf) + SOLVED,
        AS_TEAM: as_team,
    }
    return replace(
        run,
        regret=regret,
        agent_steps=steps,
        learning_regret=judged(result["learning_regret"]),
        curve=curve,
        help=tuple(taken),
        notes=(*notes_of(result), *(remark for remark, holds in remarks.items() if holds)),
        individual=score["individual"] / bound if has_parts else math.nan,
        checkpoints=tuple(points),
        zero_regret=from_stored(result.get("zero_cost")) / bound - 1,
        rounding=_rounding(result),
    )


def _rounding(result: Result) -> Rounding | None:
    score = result["score"]
    if not score["action_levels"]:
        return None
    if "rounding" in result:
        regret, enough_levels = result["rounding"]
        return Rounding(from_stored(regret), enough_levels)
    # Release 0.2.0 had only levels on which this baseline is the optimal policy, rounded.
    return Rounding((score["baseline_cost"] or math.inf) / score["lower_bound"] - 1)
