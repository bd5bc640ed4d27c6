"""The levels and their controls by name, and any other problem as a level."""

import os
from functools import partial
from pathlib import Path

from mfgym.control import solve
from mfgym.envs import register_env
from mfgym.envs.units import lend_units
from mfgym.errors import MfgymError
from mfgym.problem import Problem, ProblemLike, load
from mfgym.problem.loading import add_task, find_task
from mfgym.suite.abilities import (
    altruism,
    communication,
    coordination,
    credit,
    dimension,
    foresight,
    memory,
    representation,
    roles,
    stability,
)
from mfgym.suite.ability import Ability, AnyLevel, Level, OwnLevel

ABILITIES = (
    credit.ABILITY,
    coordination.ABILITY,
    memory.ABILITY,
    foresight.ABILITY,
    stability.ABILITY,
    roles.ABILITY,
    dimension.ABILITY,
    representation.ABILITY,
    altruism.ABILITY,
    communication.ABILITY,
)
_LEVELS = [Level(ability, number) for ability in ABILITIES for number in (1, 2, 3)]
LEVELS = {level.name: level for level in _LEVELS}
SUITE = tuple(level.name for level in _LEVELS if not level.ability.on_request)
CONTROLS = {level.control.name: level.control for level in _LEVELS}
_FIGURES = ("overview", "efficiency", *(ability.name for ability in ABILITIES))
_TAKEN_NAMES = {name.lower() for name in (*LEVELS, *CONTROLS, *_FIGURES)}


def level_of(source: ProblemLike | AnyLevel) -> AnyLevel:
    """A problem is called by its task's name, its file's name without the ending, or its own."""
    if isinstance(source, AnyLevel):
        return source
    try:
        problem = load(source)
    except MfgymError as error:
        raise MfgymError(
            f"level: expected a level such as Credit1, a task or a problem file. {error}"
        ) from None
    is_task = isinstance(source, str) and find_task(source) is not None
    is_file = isinstance(source, str | os.PathLike) and not is_task
    name = Path(str(source)).stem if is_file else problem.name
    level = level_called(name, problem)
    if isinstance(level, OwnLevel) and not (bound := solve(problem).lower_bound) > 0:
        raise MfgymError(
            f"level: the suite's regret is a share of the least cost, which must be positive, and "
            f"that of {name} is {bound:g}. Use `mfgym benchmark`, or give the problem some noise."
        )
    return level


def level_called(name: str, problem: Problem) -> AnyLevel:
    """A problem that only bears the name of a level or a figure is marked, to tell them apart."""
    level = LEVELS.get(name) or CONTROLS.get(name)
    if level is not None and level.problem == problem:
        return level
    return OwnLevel(f"{name} (own)" if name.lower() in _TAKEN_NAMES else name, problem)


def level_names(ability: Ability) -> list[str]:
    return [name for name, level in LEVELS.items() if level.ability is ability]


def register_levels() -> None:
    """Make these names work wherever a task's does. Importing mfgym does this."""
    for name, level in (LEVELS | CONTROLS).items():
        add_task(name, partial(getattr, level, "problem"))
        register_env(name)
        if level.allows_messages:  # or its action box would be made for a team that sends none
            lend_units(level.control.name, to=name)
