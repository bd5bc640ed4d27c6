"""Train a recipe on a problem, and keep the result."""

import math
import os
import platform
import sys
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path

import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from tqdm import tqdm

from mfgym.control import solve
from mfgym.scoring.episodes import whole
from mfgym.problem import ProblemLike, load
from mfgym.training.callbacks import RegretCallback
from mfgym.training.learners import build_model, training_problem
from mfgym.training.recipes import default_algo, recipe_for
from mfgym.training.runs import Run, TrainedPolicy, check_free, save_run

_CURVE_POINTS = 12
_PACKAGES = ("mfgym", "numpy", "scipy", "gymnasium", "stable-baselines3", "torch")


def train(
    problem: ProblemLike,
    out: str | os.PathLike[str],
    *,
    algo: str | None = None,
    seed: int = 0,
    steps: int | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Run:
    """Train for about `steps` team steps, and save the last policy in the folder `out`.

    Ctrl-C ends training early, and the run is saved and scored as it then stands.
    """
    problem, folder, seed = load(problem), Path(out), whole("seed", seed, 0)
    solve(problem)  # A problem that cannot be scored is refused before any training.
    algo = algo or default_algo(problem)
    recipe = recipe_for(algo, problem)
    trained_on = training_problem(problem, recipe)
    n = trained_on.n_agents
    steps = math.ceil(recipe.agent_steps / n) if steps is None else whole("steps", steps, 1)
    check_free(folder, overwrite)

    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # Faster for small networks, and the same on any number of cores.
    try:
        model = build_model(trained_on, recipe, seed)
        # Whole rollouts, or PPO's last update would come with a negative learning rate.
        rollout = model.n_envs * getattr(model, "n_steps", 1)
        total = math.ceil(steps * (n if recipe.view == "agent" else 1) / rollout) * rollout
        regret = RegretCallback(problem, max(1, total // _CURVE_POINTS), history=recipe.history)
        interrupted = _learn(model, total, regret, progress)
    finally:
        torch.set_num_threads(threads)

    versions = {name: version(name) for name in _PACKAGES} | {"python": platform.python_version()}
    settings = {"algo": algo, "seed": seed, "steps": steps, "interrupted": interrupted}
    settings |= {"recipe": asdict(recipe), "versions": versions}
    run = Run(folder, TrainedPolicy(model, problem, asdict(recipe)), settings, regret.curve)
    save_run(run)
    return run


def _learn(model: BaseAlgorithm, total: int, regret: RegretCallback, progress: bool) -> bool:
    """Train, and return whether Ctrl-C cut it short."""
    model.set_logger(Logger(None, []))
    with tqdm(total=total, unit="step", unit_scale=True, disable=not progress) as bar:
        try:
            model.learn(total, [regret, _Progress(bar, regret)])
        except KeyboardInterrupt:
            bar.write("Interrupted: saving the policy as it stands.", file=sys.stderr)
            regret.on_training_end()
            return True
    return False


class _Progress(BaseCallback):
    def __init__(self, bar: tqdm, regret: RegretCallback) -> None:
        super().__init__()
        self._bar, self._regret = bar, regret

    def _on_step(self) -> bool:
        if (fraction := self._regret.curve[-1]["relative_regret"]) is not None:
            self._bar.set_postfix_str(f"regret {100 * fraction:.3g}%", refresh=False)
        self._bar.update(self.model.n_envs)
        return True
