"""`load`: one way in for tasks, files, dictionaries and state-space objects."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

from mfgym.errors import MfgymError
from mfgym.problem.catalog import find_task, task_names, task_problem
from mfgym.problem.files import parse_content, read_file
from mfgym.problem.model import Problem, build_problem
from mfgym.problem.schema import suggestion
from mfgym.problem.state_space import state_space_keys
from mfgym.problem.values import refuse

ProblemLike: TypeAlias = Problem | Mapping[str, Any] | str | os.PathLike[str]


def load_file(path: Path, content: bytes | None = None, /, **overrides: Any) -> Problem:
    """The problem in a file, whose `content` may have been read already."""
    try:
        keys = parse_content(path, read_file(path) if content is None else content)
        return build_problem(keys, overrides)
    except MfgymError as error:
        raise MfgymError(f"{path}: {error}") from None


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
        source = task_problem(task)
    if isinstance(source, Problem):
        return source.replace(**overrides) if overrides else source
    if isinstance(source, Mapping):
        return build_problem(dict(source), overrides)
    if isinstance(source, str | os.PathLike):
        path = Path(os.path.expanduser(source))
        if isinstance(source, str) and not path.suffix and not os.path.exists(path):
            raise MfgymError(
                f"No task or file is named {source!r}. {suggestion(source, task_names())}"
            )
        return load_file(path, **overrides)
    if hasattr(source, "dt"):
        return build_problem(state_space_keys(source, overrides), overrides)
    refuse("problem", "a Problem, a dict, a task's name, a path or a state-space object", source)
