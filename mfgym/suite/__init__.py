"""The suite: nine abilities of a cooperative learner, each tested alone at three levels."""

from mfgym.suite.ability import Ability, Handicap, Level
from mfgym.suite.levels import ABILITIES, LEVELS, SUITE, register_levels

__all__ = ["ABILITIES", "LEVELS", "SUITE", "Ability", "Handicap", "Level", "register_levels"]
