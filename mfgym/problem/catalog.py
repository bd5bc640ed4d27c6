"""The built-in tasks, which are the problem files in tasks/, and others that go by name."""

import re
import tomllib
from collections.abc import Callable
from functools import cache
from importlib.resources import files

from mfgym.errors import MfgymError
from mfgym.output.records import versioned
from mfgym.problem.formats import toml
from mfgym.problem.model import Problem
from mfgym.problem.schema import suggestion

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


def add_task(name: str, build: Callable[[], Problem]) -> None:
    """Give a name to a problem of a higher layer, which is built when it is first asked for."""
    _ADDED[name] = build


def task_names() -> tuple[str, ...]:
    return (*TASKS, *_ADDED)


@cache
def task_problem(task: str) -> Problem:
    return _ADDED[task]() if task in _ADDED else Problem(**tomllib.loads(_packaged(task)))


def find_task(name: str) -> str | None:
    """The task that a name or an id such as "mfgym/Swarm-v0" stands for, if any."""
    bare = re.sub(r"^(mfgym:)?mfgym/|-v0$|[-_ ]", "", name.lower())
    return next((task for task in task_names() if task.lower() == bare), None)


def _packaged(name: str) -> str:
    return (files("mfgym.problem") / "tasks" / f"{name}.toml").read_text(encoding="utf-8")


def task_text(name: str) -> str:
    """A task's TOML file."""
    task = find_task(name)
    if task is None:
        raise MfgymError(f"Unknown task {name!r}. {suggestion(name, task_names())}")
    if task in _ADDED:
        return toml.dump(versioned("problem", task_problem(task).to_dict())).decode()
    return _packaged(task)


def task_summary(name: str) -> str:
    """One line on a task: the comment that opens its file."""
    return task_text(name).splitlines()[0].removeprefix("# ")


def starter(task: str | None = None) -> str:
    """Commented TOML to edit into a problem of one's own, from a task or from a small example."""
    return _packaged("_guide") + "\n" + (_packaged("_starter") if task is None else task_text(task))
