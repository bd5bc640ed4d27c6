"""The 27 levels and their controls, by name."""

from functools import partial

from mfgym.envs import register_env
from mfgym.errors import MfgymError
from mfgym.problem.loading import add_task
from mfgym.suite.abilities import (
    altruism,
    coordination,
    credit,
    dimension,
    foresight,
    memory,
    representation,
    roles,
    stability,
)
from mfgym.suite.ability import Ability, Level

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
)
_LEVELS = [Level(ability, number) for ability in ABILITIES for number in (1, 2, 3)]
LEVELS = {level.name: level for level in _LEVELS}
SUITE = tuple(LEVELS)
CONTROLS = {level.control.name: level.control for level in _LEVELS}


def level_named(name: str) -> Level:
    for known, level in (LEVELS | CONTROLS).items():
        if known.lower() == str(name).lower():
            return level
    raise MfgymError(f"level: expected one of {', '.join(SUITE)}, got {name!r}.")


def level_names(ability: Ability) -> list[str]:
    return [name for name, level in LEVELS.items() if level.ability is ability]


def register_levels() -> None:
    """Make these names work wherever a task's does. Importing mfgym does this."""
    for name, level in (LEVELS | CONTROLS).items():
        add_task(name, partial(getattr, level, "problem"))
        register_env(name)
