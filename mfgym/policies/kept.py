"""A policy in a .pkl file, with its code and the env options that it is played with."""

import pickle
from pathlib import Path
from typing import Any, NamedTuple

from mfgym import by_value
from mfgym.errors import MfgymError
from mfgym.io import check_version, versioned


class KeptPolicy(NamedTuple):
    policy: Any
    env_options: dict[str, Any]

    def to_bytes(self) -> bytes:
        content = by_value.Pickler().dumps(self._asdict())
        return pickle.dumps(versioned("policy", {"content": content}))

    @classmethod
    def load(cls, path: Path) -> "KeptPolicy":
        """It is a pickle: load only what you trust."""
        try:
            record = pickle.loads(path.read_bytes())
            found, content = record["format_version"], record["content"]
        except Exception as error:
            raise MfgymError(
                f"policy: expected a .pkl that `mfgym suite --keep-policies` wrote, got {path}. "
                "Name a policy of your own as module:attribute."
            ) from error
        check_version("policy", found, f"{path}: ")
        try:
            return cls(**by_value.loads(content, by_value.ModuleName.empty_module))
        except Exception as error:
            raise MfgymError(
                f"policy: {path} cannot be loaded ({error}). Install the libraries that it was "
                "trained with, in the versions that its run's file names."
            ) from error
