"""The plan of a stored run, and the check that a command which resumes it asks for the same."""

from dataclasses import asdict
from typing import Any

from mfgym.errors import MfgymError
from mfgym.problem import Problem
from mfgym.recipes import Recipe
from mfgym.training.course import Plan
from mfgym.training.runs import SETTINGS, Run

_FIX = "Repeat the first command, or start anew with --overwrite in place of --resume."


def stored_plan(
    run: Run, problem: Problem, algo: str | Recipe | None, **asked: int | str | None
) -> Plan:
    """`asked` are `train`'s seed, steps and units. None leaves one to the run."""
    try:
        stored = run.settings["recipe"]
        recipe = Recipe(**{**stored, "hidden": tuple(stored["hidden"])})
        plan = Plan(run.settings["algo"], recipe, run.settings["seed"])
    except (KeyError, TypeError) as error:
        raise MfgymError(
            f"{run.folder / SETTINGS} is damaged ({error!r}). Restore it, or train again."
        ) from error
    if keys := run.policy.problem.differences(problem):
        raise MfgymError(
            f"resume: the run in {run.folder} has a problem that differs in {', '.join(keys)}. "
            f"{_FIX}"
        )
    had = {"algo": plan.algo, "seed": plan.seed, **asdict(recipe)}
    wanted: dict[str, Any] = {"algo": algo}
    if isinstance(algo, Recipe):
        wanted = asdict(algo) | {"hidden": tuple(algo.hidden)}
    wanted |= {key: value for key, value in asked.items() if value is not None}
    for key, value in wanted.items():
        if value != had[key] and (key, value) != ("algo", None):
            raise MfgymError(
                f"{key}: expected {had[key]!r}, as in the run in {run.folder}, got {value!r}. "
                f"{_FIX}"
            )
    return plan
