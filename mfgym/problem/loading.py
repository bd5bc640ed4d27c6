"""`load`, which takes tasks, files, dictionaries and state-space objects, and the task list."""

import os
import re
import tomllib
from collections.abc import Callable, Mapping
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from mfgym.errors import MfgymError
from mfgym.io import versioned
from mfgym.problem.files import parse_content, read_file
from mfgym.problem.formats import toml
from mfgym.problem.model import Problem, build_problem
from mfgym.problem.record import canonical_key, find_name, suggestion
from mfgym.problem.values import plain_value, refuse

TASKS = (
    "SpaceHeaters",
    "SpaceHeatersNoisy",
    "Coupled",
    "CoupledNoisy",
    "Unstable",
    "Swarm",
    "CommonNoise",
    "DemandResponse",
)
_ADDED: dict[str, Callable[[], Problem]] = {}

ProblemLike: TypeAlias = Problem | Mapping[str, Any] | str | os.PathLike[str]


def load(source: ProblemLike, /, **overrides: Any) -> Problem:
    """The problem that `source` describes.

    source:    a Problem, a dict of keys, a task's name or id, the path of a .toml, .json, .yaml,
               .npz or .mat file, or a discrete-time python-control or SciPy state-space object.
    overrides: keys of `Problem`, in place of the source's own. None removes one.

    Returns a `Problem`, or raises `MfgymError` with the key that is wrong.

    >>> mfgym.load("Coupled", n_agents=4).n_agents
    4
    """
    if isinstance(source, str) and (task := find_task(source)):
        source = _task_problem(task)
    if isinstance(source, Problem):
        return source.replace(**overrides) if overrides else source
    if isinstance(source, Mapping):
        return build_problem(dict(source), overrides)
    if isinstance(source, str | os.PathLike):
        path = Path(os.path.expanduser(source))
        if isinstance(source, str) and not path.suffix and not os.path.exists(path):
            raise MfgymError(
                f"No task or file is named {source!r}. {suggestion(source, _task_names())}"
            )
        return load_file(path, **overrides)
    if hasattr(source, "dt"):
        return build_problem(_state_space_keys(source, overrides), overrides)
    refuse("problem", "a Problem, a dict, a task's name, a path or a state-space object", source)


def load_file(path: Path, content: bytes | None = None, /, **overrides: Any) -> Problem:
    """The problem in a file, whose `content` may have been read already."""
    try:
        keys = parse_content(path, read_file(path) if content is None else content)
        return build_problem(keys, overrides)
    except MfgymError as error:
        raise MfgymError(f"{path}: {error}") from None


def parse_setting(text: str) -> tuple[str, Any]:
    """The key and value in "KEY=VALUE", for `load(source, **{key: value})`.

    A value is a number, a list in brackets, text with or without quotes, or null to remove the
    key. A key may reach into a type: types.house.A=0.9.
    """
    key, equals, value = (part.strip() for part in text.partition("="))
    if not (key and equals and value):
        raise MfgymError(f"Expected KEY=VALUE, such as n_agents=100, got {text[:80]!r}.")
    if not key.lower().startswith("types."):
        key = canonical_key(key)
    if value[0] not in "[\"'":
        return key, plain_value(value)
    from mfgym.problem.formats import yaml  # imported late: most settings are plain numbers

    try:
        return key, yaml.parse(value.encode(errors="replace"))
    except MfgymError as error:
        raise MfgymError(
            f"{key}: cannot read the value ({error}). Write it like '{key}=[[1, 0], [0, 1]]'."
        ) from None


def find_task(name: str) -> str | None:
    """The task that a name or an id such as "mfgym/Swarm-v0" stands for, if any."""
    bare = re.sub(r"^(mfgym:)?mfgym/|-v0$|[-_ ]", "", name.lower())
    return next((task for task in _task_names() if task.lower() == bare), None)


def add_task(name: str, build: Callable[[], Problem]) -> None:
    """Register a task from a higher layer, such as the suite. It is built on first use."""
    _ADDED[name] = build


def is_added_task(problem: Problem) -> bool:
    """Whether it bears the name of a task that `add_task` has registered."""
    return problem.name in _ADDED


def task_summary(name: str) -> str:
    """One line on a task: the comment that opens its file."""
    return _task_text(name).splitlines()[0].removeprefix("# ")


def starter(task: str | None = None) -> str:
    """Commented TOML to edit into a problem of one's own, from a task or from a small example."""
    body = _packaged("_starter") if task is None else _task_text(task)
    return _packaged("_guide") + "\n" + body


def _task_names() -> tuple[str, ...]:
    return (*TASKS, *_ADDED)


@cache
def _task_problem(task: str) -> Problem:
    return _ADDED[task]() if task in _ADDED else Problem(**tomllib.loads(_packaged(task)))


def _task_text(name: str) -> str:
    """A task's TOML file."""
    task = find_task(name)
    if task is None:
        raise MfgymError(f"Unknown task {name!r}. {suggestion(name, _task_names())}")
    if task in _ADDED:
        return toml.dump(versioned("problem", _task_problem(task).to_dict())).decode()
    return _packaged(task)


def _packaged(name: str) -> str:
    return (files("mfgym.problem") / "tasks" / f"{name}.toml").read_text(encoding="utf-8")


def _state_space_keys(system: Any, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """One agent's A and B, and its C as `Cx` if `overrides` make observation noisy."""
    if not all(hasattr(system, name) for name in "ABCD"):
        raise MfgymError(
            f"Expected a state-space system, got a {type(system).__name__}. "
            "Convert it with control.ss(system) or system.to_ss()."
        )
    if not system.dt:  # continuous time is 0 in python-control and None in SciPy
        raise MfgymError(
            "The system is in continuous time, or has no time step. Discretise it first: "
            "control.c2d(system, dt) in python-control, or system.to_discrete(dt) in SciPy."
        )
    keys = {"A": system.A, "B": system.B}
    given = {find_name(key, ("Cx", "Sigma_V")): value for key, value in overrides.items()}
    if "Cx" in given:
        return keys
    if np.any(system.D):
        raise MfgymError(
            "The system's feedthrough D is not zero, but a measurement cannot depend on the "
            "same step's action. Pass Cx=None to leave the outputs out, or a Cx of your own."
        )
    if given.get("Sigma_V") is not None:
        return keys | {"Cx": system.C}
    if not np.array_equal(system.C, np.eye(len(system.A))):
        raise MfgymError(
            "The system's C is not the identity. Pass Sigma_V (0 for exact measurements) if "
            "agents see only C x, or Cx=None if they see their whole state."
        )
    return keys
