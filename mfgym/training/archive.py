"""A Stable-Baselines3 .zip, read so that it outlives the modules and the NumPy that wrote it."""

import base64
import importlib
import json
import pickle
import zipfile
from importlib.util import find_spec
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm

from mfgym.actors.randomness import keeping_generators
from mfgym.errors import MfgymError
from mfgym.training.buffer import PairedRolloutBuffer
from mfgym.training.deep_sets import DeepSetsPolicy
from mfgym.training.features import RowFeatures
from mfgym.training.learners import FallingRate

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
