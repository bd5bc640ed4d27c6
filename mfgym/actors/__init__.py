"""Adapters that play any kind of policy as a `Policy`."""

from mfgym.actors.adapter import Adapter, PlayAgain, Setting, raised_by_policy
from mfgym.actors.dependence import reads_other_rows
from mfgym.actors.prepare import is_by_name, prepare
from mfgym.actors.randomness import seeded_generators

__all__ = [
    "Adapter",
    "PlayAgain",
    "Setting",
    "is_by_name",
    "prepare",
    "raised_by_policy",
    "reads_other_rows",
    "seeded_generators",
]
