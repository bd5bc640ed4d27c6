"""Reading the pickled models and envs that an earlier release or another NumPy wrote."""

import base64
import pickle
from collections.abc import Mapping
from io import BytesIO
from typing import Any, NoReturn

import numpy as np

from mfgym.errors import MfgymError

_IS_NUMPY_1 = np.__version__.startswith("1.")


def unpickle_settings(data: dict[str, Any], classes: Mapping[str, type]) -> dict[str, Any]:
    """The settings that SB3 could fail to unpickle by itself, to pass as its `custom_objects`.

    data:    the JSON file "data" in the model's .zip.
    classes: mfgym's classes, by the names that they were stored with, whatever their module was.
    """
    return {
        key: _Unpickler(pickled, classes).load()
        for key, pickled in pickled_settings(data).items()
        if b"mfgym.training" in pickled or (_IS_NUMPY_1 and b"numpy._core" in pickled)
    }


def pickled_settings(data: dict[str, Any]) -> dict[str, bytes]:
    return {
        key: base64.b64decode(value[":serialized:"])
        for key, value in data.items()
        if isinstance(value, dict) and ":serialized:" in value
    }


class _Unpickler(pickle.Unpickler):
    def __init__(self, pickled: bytes, classes: Mapping[str, type]) -> None:
        super().__init__(BytesIO(pickled))
        self._classes = classes

    def find_class(self, module: str, name: str) -> Any:
        if module.startswith("mfgym.") and name in self._classes:
            return self._classes[name]
        if _IS_NUMPY_1 and module.startswith("numpy.random"):
            # NumPy 1 cannot read NumPy 2's generators. A space makes a new one when it has none.
            return (lambda *_: None) if name == "__generator_ctor" else _Discarded
        if _IS_NUMPY_1:
            module = module.replace("numpy._core", "numpy.core")
        return super().find_class(module, name)


class _Discarded:
    """Stands in for a part of a random generator."""

    def __init__(self, *arguments: Any) -> None:
        pass

    def __setstate__(self, state: Any) -> None:
        pass


def options_of_pickled_env(state: dict[str, Any]) -> dict[str, Any]:
    """Those of a `Batch` from release 0.2.0, which kept each in a place of its own."""
    return {
        **state["policy_options"],
        "scaled_for": state["layout"].scaled_for,
        "reward": state["simulator"]._attribution or "team",
        "reward_scale": state["reward_scale"],
        "episode_steps": state["episode_steps"],
        "track_regret": state["_track_regret"],
    }


def refuse_old_env() -> NoReturn:
    raise MfgymError(
        "This env was pickled by mfgym 0.1.0, and later releases cannot continue its episode. Make "
        "it anew with the same problem and options: a seed still gives the same episodes. If the "
        "file holds more that you need, open it with mfgym 0.1.0, and save that without the env."
    )


class PartOfOldEnv:
    """Stands for a class that only the pickled envs of release 0.1.0 name."""

    def __new__(cls, *arguments: Any) -> "PartOfOldEnv":
        refuse_old_env()
