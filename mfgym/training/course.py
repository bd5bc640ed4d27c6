"""The course of one run, in memory: its plan, its learner, and its curve so far."""

import json
import platform
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from importlib.metadata import version
from typing import Any, NamedTuple

import torch
from stable_baselines3.common.callbacks import BaseCallback

from mfgym.actors.randomness import keeping_generators
from mfgym.control import solve
from mfgym.errors import MfgymError, whole
from mfgym.problem import Problem
from mfgym.recipes import Recipe, default_algo, recipe_for
from mfgym.training.callbacks import RegretCallback
from mfgym.training.learners import learner_for
from mfgym.training.policy import TrainedPolicy
from mfgym.training.replay import restore_replay
from mfgym.training.runs import REPLAY, Run

CURVE_POINTS = 10  # evenly spaced
EARLIEST = 32  # times sooner than the first of those, more points begin
PACKAGES = ("mfgym", "numpy", "scipy", "gymnasium", "stable-baselines3", "torch")


class Plan(NamedTuple):
    """All that decides a run's result, beside its problem."""

    algo: str
    recipe: Recipe
    seed: int


def plan_for(
    problem: Problem,
    algo: str | Recipe | None,
    seed: int | None,
    steps: int | None,
    units: str | None = None,
) -> Plan:
    """`train`'s arguments, checked, with defaults in place of None."""
    if isinstance(algo, Recipe):
        name, recipe = "custom", algo
    else:
        name = default_algo(problem) if algo is None else algo
        recipe = recipe_for(name, problem)
    steps = whole("steps", recipe.steps if steps is None else steps, 1)
    recipe = replace(recipe, steps=steps, units=recipe.units if units is None else units)
    return Plan(name, recipe, 0 if seed is None else whole("seed", seed, 0))


class Course:
    """Build it and let it learn inside `isolated()`. With `earlier` it carries that run on."""

    def __init__(self, problem: Problem, plan: Plan, earlier: Run | None = None) -> None:
        solve(problem)  # a problem that cannot be scored is refused now, not after training
        self.problem, self.plan, self._started = problem, plan, time.process_time()
        self._resumed_at: list[int] = []
        done = earlier.policy.model.num_timesteps if earlier else 0
        self.learner = learner_for(problem, plan.recipe, plan.seed, steps_done=done)
        every = max(plan.recipe.steps // CURVE_POINTS, 1)
        first = max(every // EARLIEST, self.learner.rollout_steps + 1)  # once it has learned at all
        self.regret = RegretCallback(problem, every, first=first)
        self.regret.init_callback(self.learner.model)
        if earlier:
            self._carry_on(earlier)

    def _carry_on(self, earlier: Run) -> None:
        model = self.learner.model
        parameters: Any = earlier.policy.model.get_parameters()  # the optimisers' too
        try:
            model.set_parameters(parameters)
            self._started -= earlier.settings["cpu_seconds"]
        except (KeyError, TypeError, ValueError, RuntimeError) as error:
            raise MfgymError(
                f"resume: the model and the settings in {earlier.folder} are damaged, or not of "
                f"one run ({error!r:.150}). Restore them, or use --overwrite in place of --resume."
            ) from error
        restore_replay(model, earlier.folder / REPLAY)
        done = self.regret.team_steps
        self.regret.curve = [point for point in earlier.curve if point["team_steps"] <= done]
        self._resumed_at = [*earlier.settings.get("resumed_at", []), done]

    def learn(self, *callbacks: BaseCallback) -> None:
        self.learner.learn([self.regret, *callbacks])

    def policy(self) -> TrainedPolicy:
        model, recipe = self.learner.model, self.plan.recipe
        return TrainedPolicy(model, self.problem, recipe.acts_for, recipe.history, recipe.units)

    def settings(self, finished: bool) -> dict[str, Any]:
        """As they read back from a run's folder."""
        return {
            "algo": self.plan.algo,
            "seed": self.plan.seed,
            "recipe": json.loads(json.dumps(asdict(self.plan.recipe))),
            "team_steps": self.regret.team_steps,
            "agent_steps": self.regret.team_steps * self.regret.team_size,
            "interrupted": not finished,
            "resumed_at": self._resumed_at,
            "cpu_seconds": round(time.process_time() - self._started, 1),
            "versions": {"python": platform.python_version(), **{p: version(p) for p in PACKAGES}},
        }


@contextmanager
def isolated() -> Iterator[None]:
    """Leave the global generators as they were, and use one thread.

    Networks this small gain nothing from more, and results then ignore the number of cores.
    """
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with keeping_generators():
            yield
    finally:
        torch.set_num_threads(threads)
