"""Results in the JSON layout that marl-eval and BenchMARL's plotting tools read."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from mfgym.suite.protocol import CURVE_POINTS
from mfgym.suite.scorecard.curves import Checkpoint, on_grid
from mfgym.suite.scorecard.outcomes import Outcome, efficiency

# The layout has no place for a format version, so this name carries it.
ENVIRONMENT = "mfgym_suite_v1"
WITH_EXPLORATION = "efficiency_with_exploration"
CurveKind = Literal["greedy", "with exploration"] | None  # None: only the last policies


def is_full_grid(outcomes: Sequence[Outcome]) -> bool:
    """Whether every learner has every level and seed, as marl-eval demands."""
    axes = zip(*((run.level, run.learner, run.seed) for run in outcomes), strict=True)
    return len(outcomes) == math.prod(len(set(axis)) for axis in axes)


def curve_kind(outcomes: Sequence[Outcome]) -> CurveKind:
    """marl-eval draws all curves on one axis and wants one for every run, so all are of a kind."""
    if any(run.checkpoints for run in outcomes):
        return "greedy" if all(run.greedy_curve for run in outcomes) else None
    has_declared_steps = any(
        run.agent_steps and math.isnan(run.learning_regret) for run in outcomes
    )
    return None if has_declared_steps else "with exploration"


def as_marl_eval(outcomes: Sequence[Outcome]) -> dict[str, Any]:
    """The metric is efficiency, which lies between 0 and 1 and needs no normalising."""
    kind = curve_kind(outcomes)
    # A curve that includes exploration says so in its name. Older scripts ask for the first.
    metrics = ["efficiency", *([WITH_EXPLORATION] if kind == "with exploration" else [])]
    budget = max(run.budget for run in outcomes)  # which all curves cover, in equal steps

    def values(regret: float) -> dict[str, list[float]]:
        return {metric: [float(efficiency(regret))] for metric in metrics}

    levels: dict[str, Any] = {}
    for run in outcomes:
        points = [Checkpoint(run.budget, run.regret)]
        if kind == "greedy":
            points = on_grid(run.greedy_curve, budget)
        elif kind == "with exploration":
            points = _training_curve(run, budget)
        record = {
            f"step_{number}": {"step_count": point.steps, **values(point.regret)}
            for number, point in enumerate(points, 1)
        }
        runs = levels.setdefault(run.level, {}).setdefault(run.learner.replace(",", ";"), {})
        runs[f"seed_{run.seed}"] = record | {"absolute_metrics": values(run.regret)}
    return {ENVIRONMENT: levels}


def _training_curve(run: Outcome, budget: int) -> list[Checkpoint]:
    """The mean regret over each of equal parts of the largest `budget`."""
    regrets = _filled_curve(run)
    own_edges = np.linspace(0, run.budget, CURVE_POINTS + 1)
    points = []
    for point in range(CURVE_POINTS):
        first, last = point * budget / CURVE_POINTS, (point + 1) * budget / CURVE_POINTS
        # The steps of this part that each of the run's own points covers, and then those after it.
        overlaps = np.diff(np.clip([*own_edges, budget], first, last)).round(6)
        covered = overlaps > 0
        regret = np.average(np.array([*regrets, run.regret])[covered], weights=overlaps[covered])
        points.append(Checkpoint((point + 1) * budget // CURVE_POINTS, float(regret)))
    return points


def _filled_curve(run: Outcome) -> list[float]:
    """Once a learner has stopped, its last policy stands for it."""
    regrets = []
    regret = run.regret
    for index, measured in enumerate(run.curve):
        if index * run.budget >= run.agent_steps * CURVE_POINTS:
            regret = run.regret
        elif not math.isnan(measured):  # else one step of many envs has covered this part
            regret = measured
        regrets.append(regret)
    return regrets
