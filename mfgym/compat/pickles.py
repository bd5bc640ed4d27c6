"""Reading the pickles in an SB3 model that an earlier release or another NumPy wrote."""

import base64
import pickle
from collections.abc import Mapping
from io import BytesIO
from typing import Any

import numpy as np

_IS_NUMPY_1 = np.__version__.startswith("1.")


def unpickle_settings(data: dict[str, Any], classes: Mapping[str, type]) -> dict[str, Any]:
    """The settings that SB3 could fail to unpickle by itself, to pass as its `custom_objects`.

    data:    the JSON file "data" in the model's .zip.
    classes: mfgym's classes, by the names that they were stored with, whatever their module was.
    """
    settings = {}
    for key, value in data.items():
        if isinstance(value, dict) and ":serialized:" in value:
            pickled = base64.b64decode(value[":serialized:"])
            if b"mfgym.training" in pickled or (_IS_NUMPY_1 and b"numpy._core" in pickled):
                settings[key] = _Unpickler(pickled, classes).load()
    return settings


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
