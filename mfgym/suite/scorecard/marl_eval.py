"""Results in the JSON layout that marl-eval and BenchMARL's plotting tools read."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mfgym.suite.protocol import CURVE_POINTS
from mfgym.suite.scorecard.outcomes import Outcome, efficiency

# The layout has no place for a format version, so this name carries it.
ENVIRONMENT = "mfgym_suite_v1"


def is_full_grid(outcomes: Sequence[Outcome]) -> bool:
    """Whether every learner has every level and seed, as marl-eval demands."""
    axes = zip(*((run.level, run.learner, run.seed) for run in outcomes), strict=True)
    return len(outcomes) == math.prod(len(set(axis)) for axis in axes)


def as_marl_eval(outcomes: Sequence[Outcome]) -> dict[str, Any]:
    """The one metric is efficiency, which lies between 0 and 1 and needs no normalising."""
    levels: dict[str, Any] = {}
    # Declared steps have no curve, and marl-eval wants as many points for every run.
    has_curves = not any(run.agent_steps and math.isnan(run.learning_regret) for run in outcomes)
    # It draws all curves on one axis of equal steps, so they all cover the largest budget.
    budget = max(run.budget for run in outcomes)
    for run in outcomes:
        runs = levels.setdefault(run.level, {}).setdefault(run.learner.replace(",", ";"), {})
        runs[f"seed_{run.seed}"] = _steps(run, budget) if has_curves else _last_only(run)
    return {ENVIRONMENT: levels}


def _last_only(run: Outcome) -> dict[str, Any]:
    last = {"efficiency": [efficiency(run.regret)]}
    return {"step_1": {"step_count": run.budget, **last}, "absolute_metrics": last}


def _steps(run: Outcome, budget: int) -> dict[str, Any]:
    """The mean regret over each of equal parts of the largest `budget`, as an efficiency."""
    regrets = _filled_curve(run)
    own_edges = np.linspace(0, run.budget, CURVE_POINTS + 1)
    steps = {}
    for point in range(CURVE_POINTS):
        first, last = point * budget / CURVE_POINTS, (point + 1) * budget / CURVE_POINTS
        # The steps of this part that each of the run's own points covers, and then those after it.
        overlaps = np.diff(np.clip([*own_edges, budget], first, last)).round(6)
        covered = overlaps > 0
        regret = np.average(np.array([*regrets, run.regret])[covered], weights=overlaps[covered])
        steps[f"step_{point + 1}"] = {
            "step_count": (point + 1) * budget // CURVE_POINTS,
            "efficiency": [efficiency(float(regret))],
        }
    return {**steps, "absolute_metrics": {"efficiency": [efficiency(run.regret)]}}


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
