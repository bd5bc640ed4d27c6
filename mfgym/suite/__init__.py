"""The suite: abilities of a cooperative learner, at three levels each."""

from typing import TYPE_CHECKING, Any

from mfgym.errors import CannotEnter
from mfgym.suite.ability import Ability, Handicap, Level
from mfgym.suite.account import BudgetSpent
from mfgym.suite.levels import ABILITIES, LEVELS, SUITE, register_levels
from mfgym.suite.task import Task

if TYPE_CHECKING:
    from mfgym.suite.run import Scorecard, run_suite

__all__ = [
    "ABILITIES",
    "LEVELS",
    "SUITE",
    "Ability",
    "BudgetSpent",
    "CannotEnter",
    "Handicap",
    "Level",
    "Scorecard",
    "Task",
    "register_levels",
    "run_suite",
]


def __getattr__(name: str) -> Any:
    """These bring the sweep and the figures, which every `import mfgym` would otherwise load."""
    if name in ("Scorecard", "run_suite"):
        from mfgym.suite import run

        return getattr(run, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
