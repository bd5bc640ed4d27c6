"""Results in the JSON layout that marl-eval and BenchMARL's plotting tools read."""

import math
from collections.abc import Sequence
from typing import Any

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
    for run in outcomes:
        runs = levels.setdefault(run.level, {}).setdefault(run.learner.replace(",", ";"), {})
        runs[f"seed_{run.seed}"] = _steps(run) if has_curves else _last_only(run)
    return {ENVIRONMENT: levels}


def _last_only(run: Outcome) -> dict[str, Any]:
    last = {"efficiency": [efficiency(run.regret)]}
    return {"step_1": {"step_count": run.budget, **last}, "absolute_metrics": last}


def _steps(run: Outcome) -> dict[str, Any]:
    """Once a learner has stopped, its last policy stands for it."""
    steps: dict[str, Any] = {}
    regret = run.regret
    for index, measured in enumerate(run.curve):
        if index * run.budget >= run.agent_steps * CURVE_POINTS:
            regret = run.regret
        elif not math.isnan(measured):  # else one step of many envs has spanned this part
            regret = measured
        count = (index + 1) * run.budget // CURVE_POINTS
        steps[f"step_{index + 1}"] = {"step_count": count, "efficiency": [efficiency(regret)]}
    return {**steps, "absolute_metrics": {"efficiency": [efficiency(run.regret)]}}
