"""`train`: from a problem to a run's folder."""

import json
import math
import os
import platform
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from importlib.metadata import version
from pathlib import Path

import torch
from stable_baselines3.common.callbacks import BaseCallback
from tqdm import tqdm

from mfgym.actors.randomness import keeping_generators
from mfgym.control import solve
from mfgym.errors import whole
from mfgym.problem import ProblemLike, load
from mfgym.training.callbacks import RegretCallback
from mfgym.training.learners import Learner
from mfgym.training.recipes import Recipe, default_algo, recipe_for
from mfgym.training.runs import Run, prepare_folder, save_run
from mfgym.training.trained import TrainedPolicy

CURVE_POINTS = 10
PACKAGES = ("mfgym", "numpy", "scipy", "gymnasium", "stable-baselines3", "torch")


def train(
    problem: ProblemLike,
    out: str | os.PathLike[str],
    *,
    algo: str | Recipe | None = None,
    seed: int = 0,
    steps: int | None = None,
    units: str | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Run:
    """Train on one core, then save and score the last policy in the folder `out`.

    algo:  a name in `ALGOS` or a `Recipe`; by default `default_algo(problem)`.
    steps: team steps, rounded up to whole rollouts; by default the recipe's.
    units: the env option; by default the recipe's, which is "normalized". The run remembers it.

    Ctrl-C ends training early. The run is still saved and returned, with
    `settings["interrupted"]` set.
    """
    problem, folder, seed = load(problem), Path(out), whole("seed", seed, 0)
    if isinstance(algo, Recipe):
        name, recipe = "custom", algo
    else:
        name = default_algo(problem) if algo is None else algo
        recipe = recipe_for(name, problem)
    steps = whole("steps", recipe.steps if steps is None else steps, 1)
    recipe = replace(recipe, steps=steps, units=recipe.units if units is None else units)
    solve(problem)  # a problem that cannot be scored is refused now, not after training

    started, interrupted = time.process_time(), False
    with keeping_generators(), _one_thread():
        learner = Learner(problem, recipe, seed)
        prepare_folder(folder, overwrite)
        regret = RegretCallback(problem, max(steps // CURVE_POINTS, 1))
        regret.init_callback(learner.model)
        with tqdm(total=steps, desc=name, unit=" team steps", disable=not progress) as bar:
            try:
                learner.learn([regret, _Progress(bar, regret)])
            except KeyboardInterrupt:
                interrupted = True
    if interrupted:
        print(f"Interrupted: saving the policy so far in {folder}", file=sys.stderr)
        regret.record()
    settings = {
        "algo": name,
        "seed": seed,
        "recipe": json.loads(json.dumps(asdict(recipe))),  # as it reads back from the folder
        "team_steps": regret.team_steps,
        "agent_steps": regret.team_steps * regret.team_size,
        "interrupted": interrupted,
        "cpu_seconds": round(time.process_time() - started, 1),
        "versions": {"python": platform.python_version(), **{p: version(p) for p in PACKAGES}},
    }
    policy = TrainedPolicy(learner.model, problem, recipe.acts_for, recipe.history, recipe.units)
    run = Run(folder, policy, settings, regret.curve)
    save_run(run)
    return run


@contextmanager
def _one_thread() -> Iterator[None]:
    """Networks this small gain nothing from threads, and results then ignore the core count."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


class _Progress(BaseCallback):
    """Moves the bar, and shows the latest regret beside it."""

    def __init__(self, bar: "tqdm[None]", regret: RegretCallback) -> None:
        super().__init__()
        self._bar, self._regret = bar, regret

    def _on_step(self) -> bool:
        bar, latest = self._bar, self._regret.curve[-1]
        share = latest["relative_regret"]  # NaN if the least cost is not positive
        shown = f"{latest['regret']:.4g}" if math.isnan(share) else f"{share:.2%}"
        bar.set_postfix_str(f"regret {shown}", refresh=False)
        bar.update(min(self._regret.team_steps, bar.total) - bar.n)
        return True
