"""Trained models: loading a Stable-Baselines3 .zip, and playing one as a `Policy`."""

import importlib
import json
import os
import pickle
import re
import zipfile
from importlib.util import find_spec
from io import BytesIO
from itertools import filterfalse
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecNormalize

from mfgym.compat.pickles import pickled_settings, unpickle_settings
from mfgym.envs import Layout
from mfgym.errors import MfgymError
from mfgym.io import is_stray
from mfgym.policies import Policy
from mfgym.policies.generators import keeping_generators
from mfgym.policies.kept import check_python
from mfgym.policies.sb3 import KNOWN_STATISTICS, Statistics
from mfgym.problem import Problem, ProblemLike, load
from mfgym.training.algorithms import FallingRate, PairedRolloutBuffer
from mfgym.training.networks import DeepSetsPolicy, RowFeatures

# Our classes in stored models, under the names that they were stored with. An entry stays for good.
STORED_CLASSES: dict[str, type] = {
    "DeepSetsPolicy": DeepSetsPolicy,
    "FallingRate": FallingRate,
    "PairedRolloutBuffer": PairedRolloutBuffer,
    "RowFeatures": RowFeatures,
}

# The file does not name its algorithm, but each one stores a setting that those below it lack.
_ALGORITHM_BY_SETTING = {
    "cg_max_steps": "sb3_contrib.TRPO",
    "top_quantiles_to_drop_per_net": "sb3_contrib.TQC",
    "n_delta": "sb3_contrib.ARS",
    "n_quantiles": "sb3_contrib.QRDQN",
    "clip_range": "stable_baselines3.PPO",
    "gae_lambda": "stable_baselines3.A2C",
    "target_entropy": "stable_baselines3.SAC",
    "policy_delay": "stable_baselines3.TD3",
    "exploration_fraction": "stable_baselines3.DQN",
}
# These store what SAC and PPO do, and are known by their policies' modules.
_ALGORITHM_BY_POLICY_MODULE = {
    ".crossq.": "sb3_contrib.CrossQ",
    ".maskable.": "sb3_contrib.MaskablePPO",
    ".recurrent.": "sb3_contrib.RecurrentPPO",
}


class TrainedPolicy(Policy):
    """What `Run.policy` is. `.model` is the Stable-Baselines3 model itself."""

    batched = True
    # Its run sets these, for its scores and its report.
    notes: tuple[str, ...] = ()
    learning_curve: list[dict[str, float]] | None = None

    def __init__(
        self,
        model: BaseAlgorithm,
        problem: Problem,
        acts_for: str,
        history: int,
        units: str = "normalized",
    ) -> None:
        self.model = model
        self.problem = problem
        self.env_options: dict[str, Any] = {"units": units, "history": history}
        if units != "normalized":  # whose scales alone are the same for any number of agents
            self.env_options["scaled_for"] = problem
        self._action_bound = Layout(problem, units).action_bound
        # The Deep Sets actor is trained on the team, but each agent acts on its own observation.
        self.acts_for = "agent" if isinstance(model.policy, DeepSetsPolicy) else acts_for

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[NDArray[Any], None]:
        """As in SB3. A per-agent policy takes any number of observations, flattened or not."""
        observation = np.asarray(observation, dtype=np.float32)
        policy = self.model.policy
        width = getattr(policy, "row_size", None)
        if width is None:
            width = int(np.prod(policy.observation_space.shape or 0))
        given = observation.shape[-1] if observation.ndim else 0
        if given == 0 or given % width or (self.acts_for == "team" and given != width):
            raise MfgymError(
                f"observation: expected {width} numbers for each {self.acts_for}, got shape "
                f"{observation.shape}. Make the env with the options {self.env_options}."
            )
        inputs = observation.reshape(-1, width)
        if isinstance(policy, DeepSetsPolicy):
            with torch.no_grad():
                actions = policy(torch.tensor(inputs, device=policy.device)).cpu().numpy()
            actions = actions * self._action_bound.astype(np.float32)
        else:
            actions, _ = policy.predict(inputs, deterministic=deterministic)
        return actions.reshape(*observation.shape[:-1], -1), None

    def check_problem(self, problem: ProblemLike) -> None:
        """Refuse any problem but the one trained on; a per-agent policy allows another n."""
        problem = load(problem)
        keys = self.problem.differences(problem)
        if self.acts_for == "agent":
            keys = [key for key in keys if not key.endswith("n_agents")]
        if keys:
            raise MfgymError(
                f"This policy was trained on a problem that differs in {', '.join(keys)}. Score it "
                "on the problem.json in its run's folder, or train again on this problem."
            )


def load_model(
    path: str | os.PathLike[str], vecnormalize: str | os.PathLike[str] | bool | None = None
) -> BaseAlgorithm:
    """Load a model of SB3 or sb3-contrib, for `mfgym.score`.

    path:         the .zip that its `save` wrote.
    vecnormalize: the file that `VecNormalize.save` wrote; False if the observations were not
                  normalised; or None to look beside the model.

    Returns the model. Both files are pickles: load only what you trust.

    >>> print(mfgym.score(load_model("ppo.zip"), "Coupled"))  # doctest: +SKIP
    """
    path = Path(path)
    try:
        model = read_model(path, path.read_bytes())
    except OSError as error:
        raise MfgymError(f"{path} cannot be read: {error.strerror}. Check the path.") from error
    if vecnormalize is False:
        KNOWN_STATISTICS[model] = Statistics(None)
    elif vecnormalize is not None and vecnormalize is not True:
        KNOWN_STATISTICS[model] = _read_statistics(Path(vecnormalize), model)
    elif (statistics := _statistics_beside(path, model)) is not None:
        KNOWN_STATISTICS[model] = statistics
    return model


def read_model(path: Path, content: bytes) -> BaseAlgorithm:
    """The model in `content`, which errors call `path`."""
    try:
        with zipfile.ZipFile(BytesIO(content)) as archive:
            if damaged := archive.testzip():  # torch would load wrong weights silently
                raise ValueError(f"its {damaged} fails its checksum")
            data = json.loads(archive.read("data"))
            has_facts = "system_info.txt" in archive.namelist()
            facts = archive.read("system_info.txt").decode() if has_facts else ""
        module = data["policy_class"].get("__module__", "")
    except Exception as error:  # zipfile and zlib each fail in their own ways
        raise _unreadable(path, error) from error
    algorithm = _algorithm(path, data, module)
    if python := re.search(r"Python: (\S+)", facts):
        check_python(path, python[1], b"".join(pickled_settings(data).values()))
    try:
        with keeping_generators():
            objects = unpickle_settings(data, STORED_CLASSES)
            model: BaseAlgorithm = algorithm.load(
                BytesIO(content), device="cpu", custom_objects=objects
            )
    except ModuleNotFoundError as error:
        raise MfgymError(
            f"{path} needs the module {error.name!r}, which it was trained with. Install that, or "
            "put its folder on PYTHONPATH."
        ) from error
    except Exception as error:  # as do pickle and torch
        raise _unreadable(path, error) from error
    return model


def _unreadable(path: Path, error: Exception) -> MfgymError:
    return MfgymError(
        f"{path}: expected a .zip written by a Stable-Baselines3 model's save(), got a damaged or "
        f"another file ({type(error).__name__}: {error!s:.200}). Restore it, or train again."
    )


def _algorithm(path: Path, data: dict[str, Any], module: str) -> Any:
    """The class that saved these settings. `module` is that of their policy."""
    names = [name for part, name in _ALGORITHM_BY_POLICY_MODULE.items() if part in module]
    names += [name for setting, name in _ALGORITHM_BY_SETTING.items() if setting in data]
    if not names or module.startswith("sbx."):
        raise MfgymError(
            f"{path}: expected a model of Stable-Baselines3 or sb3-contrib. Load any other "
            "yourself, and pass it as an object or as module:attribute."
        )
    package, _, name = names[0].partition(".")
    if find_spec(package) is None:
        raise MfgymError(f"{path} holds a {name} model. Run `pip install sb3-contrib` to load it.")
    return getattr(importlib.import_module(package), name)


class StatisticsFile(NamedTuple):
    """A file that may hold a model's VecNormalize statistics."""

    path: Path
    guessed: bool  # it is not named after the model, and only lies nearby


def find_statistics(path: Path) -> StatisticsFile | None:
    """The one named after the model, or else the only one in its folder or one level below."""
    stems = [f"{path.stem}_vecnormalize"]
    if re.search(r"_\d+_steps$", path.stem):  # as SB3's CheckpointCallback names its files
        stems.append(re.sub(r"_(\d+_steps)$", r"_vecnormalize_\1", path.stem))
    for stem in stems:
        named = path.with_name(f"{stem}.pkl")
        if named.is_file():
            return StatisticsFile(named, guessed=False)
    nearby = [*path.parent.glob("*.pkl"), *path.parent.glob("*/vecnormalize.pkl")]
    likely = [
        file
        for file in filterfalse(is_stray, nearby)
        if re.search("norm", file.stem, re.IGNORECASE) and not file.stem.endswith("_steps")
    ]
    return StatisticsFile(likely[0], guessed=True) if len(likely) == 1 else None


def _statistics_beside(path: Path, model: BaseAlgorithm) -> Statistics | None:
    if model._last_obs is not None and model._last_original_obs is None:
        return None  # any VecNormalize would have set the second
    file = find_statistics(path)
    if file is None:
        return None
    try:
        return _read_statistics(file.path, model)._replace(guessed=file.guessed)
    except MfgymError:
        if file.guessed:  # it may be another model's, or no statistics at all
            return None
        raise


def _read_statistics(path: Path, model: BaseAlgorithm) -> Statistics:
    expected = f"vecnormalize: expected a file written by VecNormalize.save(), but {path}"
    try:
        statistics = pickle.loads(path.read_bytes())
    except Exception as error:  # unpickling a damaged file can fail in any way
        raise MfgymError(f"{expected} cannot be read ({error}). Check the path.") from error
    if not isinstance(statistics, VecNormalize):
        raise MfgymError(f"{expected} holds a {type(statistics).__name__}. Check the path.")
    shape = statistics.observation_space.shape
    wanted = model.observation_space.shape
    if shape != wanted:
        raise MfgymError(
            f"vecnormalize: expected statistics for observations of shape {wanted}, but {path} "
            f"has them for {shape}. Name the file that was saved with this model."
        )
    return Statistics(statistics if statistics.norm_obs else None)
