"""Every form of policy, behind the one protocol that scoring plays."""

from mfgym.actors.actor import Actor, Stage, raised_by_policy
from mfgym.actors.dependence import reads_other_rows
from mfgym.actors.policy_memory import Memory
from mfgym.actors.prepare import is_by_name, prepare
from mfgym.actors.randomness import seeded_generators

__all__ = [
    "Actor",
    "Memory",
    "Stage",
    "is_by_name",
    "prepare",
    "raised_by_policy",
    "reads_other_rows",
    "seeded_generators",
]
