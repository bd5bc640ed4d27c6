"""Roles: agents move in a plane, and each one's actions are turned by an angle of its own."""

from typing import Any

import numpy as np

from mfgym.problem import Problem
from mfgym.suite.ability import Ability, Handicap, own_law_handicap, rotation


def changes(roles: int) -> dict[str, Any]:
    types = [
        {"name": f"role{k}", "n_agents": 1, "B": rotation(360 * k / roles)} for k in range(roles)
    ]
    return {"n_agents": None, "B": None, "types": types}


def handicap(problem: Problem) -> Handicap:
    return own_law_handicap(problem, np.ones((2, 2)))


ABILITY = Ability(
    name="Roles",
    question="Can agents that look alike learn to act differently?",
    varies="agents, each of its own type",
    settings=(2, 4, 8),
    changes=changes,
    lacking="is one linear law of the own state for all types",
    handicap=handicap,
)
