"""A run's folder: writing it, reading it, and checking it against a problem."""

import json
import os
import random
import zipfile
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.base_class import BaseAlgorithm

from mfgym.errors import MfgymError
from mfgym.problem import Problem, load
from mfgym.scoring import Score, score
from mfgym.training.deep_sets import DeepSetsPolicy

FORMAT_VERSION = 1
FILES = ("model.zip", "problem.json", "run.json", "curve.json", "curve.png", "score.json")


class TrainedPolicy:
    """A model with the problem and env options that it was trained for."""

    def __init__(self, model: BaseAlgorithm, problem: Problem, recipe: dict[str, Any]) -> None:
        self.model, self.problem = model, problem
        self.env_options = {"units": "normalized", "history": recipe["history"]}
        self.acts_for = "agent" if recipe["learner"] == "td3" else recipe["view"]

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Any, Any]:
        """As in SB3. A per-agent policy takes a row, a flat team observation, or a batch."""
        if self.acts_for == "team":
            return self.model.predict(observation, state, episode_start, deterministic)
        observation, network = np.asarray(observation, dtype=np.float32), self.model.policy
        if isinstance(network, DeepSetsPolicy):
            with torch.no_grad():
                actions = network.actor.mu(torch.tensor(np.atleast_2d(observation))).numpy()
        else:
            rows = observation.reshape(-1, *(self.model.observation_space.shape or ()))
            actions, _ = self.model.predict(rows, deterministic=deterministic)
        return actions.reshape(*observation.shape[:-1], -1), None

    def check_problem(self, problem: Problem) -> None:
        """Refuse any other problem, except that a per-agent policy takes any number of agents."""
        ours = self.problem
        if self.acts_for == "agent":
            ours, problem = _without_sizes(ours), _without_sizes(problem)
        if differences := ours.differences(problem):
            raise MfgymError(
                f"This run was trained on a problem that differs in {', '.join(differences)}. "
                "Score it on the problem.json in its folder, or train on this problem."
            )


def _without_sizes(problem: Problem) -> Problem:
    if "types" not in (keys := problem.to_dict()):
        return problem.replace(n_agents=1)
    return problem.replace(types=[table | {"n_agents": 1} for table in keys["types"]])


@dataclass(frozen=True)
class Run:
    """A trained policy, with its settings and its learning curve."""

    folder: Path
    policy: TrainedPolicy
    settings: dict[str, Any]
    curve: list[dict[str, Any]]

    @cached_property
    def score(self) -> Score:
        """On the run's own problem, with the default episodes and seed."""
        return score(self.policy, self.policy.problem)


def check_free(folder: Path, overwrite: bool) -> None:
    """Refuse, before training, a folder that could not take the run."""
    if folder.exists() and (not folder.is_dir() or (any(folder.iterdir()) and not overwrite)):
        raise MfgymError(
            f"{folder} already exists. Choose another folder, or pass --overwrite "
            "(overwrite=True) to replace the run in it."
        )
    folder.mkdir(parents=True, exist_ok=True)


def save_run(run: Run) -> None:
    """Write the model first and its score last, so that a cut-off save still loads."""
    from mfgym.plots import plot_learning_curve, save_figure

    def write(name: str, data: dict[str, Any]) -> None:
        text = json.dumps({"format_version": FORMAT_VERSION, **data}, indent=1, allow_nan=False)
        (run.folder / name).write_text(text + "\n", encoding="utf-8")

    for name in FILES:
        (run.folder / name).unlink(missing_ok=True)
    run.policy.model.save(run.folder / "model.zip")
    run.policy.problem.save(run.folder / "problem.json")
    write("curve.json", {"curve": run.curve})
    write("run.json", {"settings": run.settings})
    write("score.json", run.score.to_dict())
    save_figure(plot_learning_curve(run.curve), run.folder / "curve.png")


def load_run(folder: str | os.PathLike[str]) -> Run:
    """Open a run's folder. Its model is a pickle: load only those of people you trust."""
    folder = Path(folder)

    def read(name: str, key: str) -> Any:
        try:
            data = json.loads((folder / name).read_text(encoding="utf-8"))
            found, value = data["format_version"], data.get(key)
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise MfgymError(f"{folder} is not a run's folder: cannot read {name}.") from error
        if found != FORMAT_VERSION:
            raise MfgymError(f"{folder} has format_version {found!r}: upgrade mfgym to open it.")
        return value

    settings, curve = read("run.json", "settings"), read("curve.json", "curve")
    model, problem = load_model(folder / "model.zip"), load(folder / "problem.json")
    return Run(folder, TrainedPolicy(model, problem, settings["recipe"]), settings, curve)


def load_model(path: str | os.PathLike[str]) -> BaseAlgorithm:
    """Open a PPO, SAC or TD3 .zip, leaving global random state alone. It unpickles code."""
    try:
        with zipfile.ZipFile(path) as archive:
            saved = json.loads(archive.read("data"))
    except (OSError, ValueError, KeyError, zipfile.BadZipFile) as error:
        raise MfgymError(f"{path} is not a saved Stable-Baselines3 model: {error}") from error
    marks: dict[str, Any] = {"clip_range": PPO, "target_entropy": SAC, "policy_delay": TD3}
    algorithm = next((marks[key] for key in marks if key in saved), None)
    if algorithm is None:
        raise MfgymError(f"{path} is not a PPO, SAC or TD3 model. Load it as module:attribute.")
    python_state, numpy_state = random.getstate(), np.random.get_state()
    try:
        with torch.random.fork_rng(devices=[]):
            return algorithm.load(path, device="cpu")
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)
