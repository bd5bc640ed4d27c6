"""A policy in a .pkl file, with its code and all that says how it is to be played."""

import pickle
import platform
from pathlib import Path
from typing import Any, NamedTuple

from mfgym import by_value
from mfgym.compat.stored_runs import run_of_kept_policy
from mfgym.envs.space_info import SpaceInfo
from mfgym.errors import MfgymError
from mfgym.io import check_version, print_message, versioned
from mfgym.policies.adapter import with_trained_scales
from mfgym.problem import Problem, load
from mfgym.problem.loading import is_added_task

UNKNOWN_LEVEL = (
    "the kept policy does not name its level, and was played in the units of {}. If it learned on "
    "another, give that as scaled_for (--scaled-for)"
)


class KeptPolicy(NamedTuple):
    policy: Any
    env_options: dict[str, Any]
    problem: Problem | None  # of its training; None for one of release 0.2.0 that has left its run

    def to_bytes(self) -> bytes:
        assert self.problem is not None
        content = by_value.Pickler().dumps({"policy": self.policy, "env_options": self.env_options})
        facts = {"python": platform.python_version(), "problem": self.problem.to_dict()}
        return pickle.dumps(versioned("policy", {**facts, "content": content}))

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
        if "python" not in record and (run := run_of_kept_policy(path)):
            record |= {"python": run["versions"]["python"], "problem": run["job"]["task"]}
        check_python(path, record.get("python"), content)
        problem = load(record["problem"]) if "problem" in record else None
        try:
            return cls(**by_value.loads(content, by_value.ModuleName.empty_module), problem=problem)
        except Exception as error:
            raise MfgymError(
                f"policy: {path} cannot be loaded ({error}). Install the libraries that it was "
                "trained with, in the versions that its run's file names."
            ) from error

    def played_on(
        self, problem: Problem, options: dict[str, Any]
    ) -> tuple[dict[str, Any], list[str]]:
        """`options` with the units of its training, and notes for its score."""
        trained = self.problem
        notes: list[str] = []
        if trained is None:
            if "scaled_for" in options:
                return options, notes
            trained = load(problem.name) if is_added_task(problem) else problem
            notes.append(UNKNOWN_LEVEL.format(trained.name))
        trained = load(self.env_options.get("scaled_for") or trained)
        space_info = SpaceInfo(trained, {"units": options["units"]}, pettingzoo=False)
        return with_trained_scales(options, space_info, problem), notes


def check_python(path: Path, written_by: str | None, pickled: bytes) -> None:
    """Refuse the compiled code of another version of Python, which could crash this one."""
    if b"CodeType" not in pickled:  # the name by which cloudpickle rebuilds code
        return
    ours = platform.python_version().rpartition(".")[0]
    if written_by is None:
        print_message(
            f"Warning: {path} does not say which Python wrote it, and needs that one. This is "
            f"Python {ours}. To have that checked, leave the file in its suite's folder."
        )
    elif (theirs := written_by.rpartition(".")[0]) != ours:
        raise MfgymError(
            f"policy: {path} holds code that only Python {theirs} can run, and this is Python "
            f"{ours}. Open it with Python {theirs}, or train it again."
        )
