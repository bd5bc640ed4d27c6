"""Trained models: loading a Stable-Baselines3 .zip, and playing one as a `Policy`."""

import base64
import importlib
import json
import os
import pickle
import re
import zipfile
from importlib.util import find_spec
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecNormalize

from mfgym.envs import Layout
from mfgym.errors import MfgymError
from mfgym.policies import Policy
from mfgym.policies.copies import keeping_generators
from mfgym.policies.sb3 import KNOWN_STATISTICS, Statistics
from mfgym.problem import Problem, ProblemLike, load
from mfgym.training.algorithms import FallingRate, PairedRolloutBuffer
from mfgym.training.networks import DeepSetsPolicy, RowFeatures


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
        self.model, self.problem = model, problem
        self.env_options: dict[str, Any] = {"units": units, "history": history}
        if units != "normalized":  # whose scales alone are the same for any number of agents
            self.env_options["scaled_for"] = problem
        self._action_bound = Layout(problem, units).action_bound
        # The Deep Sets actor is trained on the team, but each action depends on one row alone.
        self.acts_for = "agent" if isinstance(model.policy, DeepSetsPolicy) else acts_for

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[NDArray[Any], None]:
        """As in SB3. A per-agent policy takes any number of rows, flattened or not."""
        observation, policy = np.asarray(observation, dtype=np.float32), self.model.policy
        is_set = isinstance(policy, DeepSetsPolicy)
        width = getattr(policy, "row_size", None) or int(
            np.prod(policy.observation_space.shape or 0)
        )
        given = observation.shape[-1] if observation.ndim else 0
        if given == 0 or given % width or (self.acts_for == "team" and given != width):
            raise MfgymError(
                f"observation: expected {width} numbers for each {self.acts_for}, got shape "
                f"{observation.shape}. Make the env with the options {self.env_options}."
            )
        inputs = observation.reshape(-1, width)
        if is_set:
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


def statistics_files(path: Path) -> dict[Path, bool]:
    """The file of statistics that may belong to a model, if any, and whether that is a guess.

    It is the one named after the model, or else the only one in its folder or one below it.
    """
    checkpoint = re.sub(r"_(\d+_steps)$", r"_vecnormalize_\1", path.stem)
    for stem in (f"{path.stem}_vecnormalize", *{checkpoint} - {path.stem}):
        if (named := path.with_name(f"{stem}.pkl")).is_file():
            return {named: False}
    nearby = [*path.parent.glob("*.pkl"), *path.parent.glob("*/vecnormalize.pkl")]
    likely = [
        file
        for file in nearby
        if re.search("norm", file.stem, re.IGNORECASE) and not file.stem.endswith("_steps")
    ]
    return {likely[0]: True} if len(likely) == 1 else {}


def _statistics_beside(path: Path, model: BaseAlgorithm) -> Statistics | None:
    if model._last_obs is not None and model._last_original_obs is None:
        return None  # any VecNormalize would have set the second
    for file, guessed in statistics_files(path).items():
        try:
            return _read_statistics(file, model)._replace(guessed=guessed)
        except MfgymError:
            if not guessed:  # a guess may be another model's, or no statistics at all
                raise
    return None


def _read_statistics(path: Path, model: BaseAlgorithm) -> Statistics:
    expected = f"vecnormalize: expected a file written by VecNormalize.save(), but {path}"
    try:
        statistics = pickle.loads(path.read_bytes())
    except Exception as error:  # unpickling a damaged file can fail in any way
        raise MfgymError(f"{expected} cannot be read ({error}). Check the path.") from error
    if not isinstance(statistics, VecNormalize):
        raise MfgymError(f"{expected} holds a {type(statistics).__name__}. Check the path.")
    shape, wanted = statistics.observation_space.shape, model.observation_space.shape
    if shape != wanted:
        raise MfgymError(
            f"vecnormalize: expected statistics for observations of shape {wanted}, but {path} "
            f"has them for {shape}. Name the file that was saved with this model."
        )
    return Statistics(statistics if statistics.norm_obs else None)


# Our classes in stored models, under the names that they were stored with. An entry stays for good.
STORED_CLASSES: dict[str, type] = {
    "DeepSetsPolicy": DeepSetsPolicy,
    "FallingRate": FallingRate,
    "PairedRolloutBuffer": PairedRolloutBuffer,
    "RowFeatures": RowFeatures,
}
_IS_NUMPY_1 = np.__version__.startswith("1.")

# The file does not name its algorithm, but each one stores a setting that those below it lack.
_MARKS = {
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
_POLICIES = {
    ".crossq.": "sb3_contrib.CrossQ",
    ".maskable.": "sb3_contrib.MaskablePPO",
    ".recurrent.": "sb3_contrib.RecurrentPPO",
}


def read_model(path: Path, content: bytes) -> BaseAlgorithm:
    """The model in `content`, which errors call `path`."""
    try:
        with zipfile.ZipFile(BytesIO(content)) as archive:
            if damaged := archive.testzip():  # torch would load wrong weights without a word
                raise ValueError(f"its {damaged} fails its checksum")
            data = json.loads(archive.read("data"))
        module = data["policy_class"].get("__module__", "")
    except Exception as error:  # zipfile and zlib each fail in their own ways
        raise _unreadable(path, error) from error
    algorithm = _algorithm(path, data, module)
    try:
        with keeping_generators():
            model: BaseAlgorithm = algorithm.load(
                BytesIO(content), device="cpu", custom_objects=_own_objects(data)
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
    names = [name for part, name in _POLICIES.items() if part in module]
    names += [name for mark, name in _MARKS.items() if mark in data]
    if not names or module.startswith("sbx."):
        raise MfgymError(
            f"{path}: expected a model of Stable-Baselines3 or sb3-contrib. Load any other "
            "yourself, and pass it as an object or as module:attribute."
        )
    package, _, name = names[0].partition(".")
    if find_spec(package) is None:
        raise MfgymError(f"{path} holds a {name} model. Run `pip install sb3-contrib` to load it.")
    return getattr(importlib.import_module(package), name)


def _own_objects(data: dict[str, Any]) -> dict[str, Any]:
    """The pickled settings that SB3 could fail to read by itself."""
    pickles = {
        key: base64.b64decode(value[":serialized:"])
        for key, value in data.items()
        if isinstance(value, dict) and ":serialized:" in value
    }
    marks = [b"mfgym.training", *[b"numpy._core"] * _IS_NUMPY_1]
    return {
        key: _Unpickler(BytesIO(pickled)).load()
        for key, pickled in pickles.items()
        if any(mark in pickled for mark in marks)
    }


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if module.startswith("mfgym.") and name in STORED_CLASSES:
            return STORED_CLASSES[name]
        if _IS_NUMPY_1 and module.startswith("numpy.random"):
            # NumPy 1 cannot read NumPy 2's generators. A space makes a new one when it has none.
            return (lambda *_: None) if name == "__generator_ctor" else _Unread
        if _IS_NUMPY_1:
            module = module.replace("numpy._core", "numpy.core")
        return super().find_class(module, name)


class _Unread:
    def __init__(self, *arguments: Any) -> None:
        """Takes the place of a generator's part."""

    def __setstate__(self, state: Any) -> None:
        """Its state is dropped."""
