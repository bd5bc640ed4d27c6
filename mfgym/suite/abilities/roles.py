"""Roles: agents move in a plane, and each one's actions are turned by an angle of its own."""

from typing import Any

import numpy as np

from mfgym.problem import Problem
from mfgym.suite.ability import Ability, Advice, Control, Handicap, own_law_handicap, rotation


def changes(roles: int, turn: float = 360) -> dict[str, Any]:
    types = [
        {"name": f"role{k}", "n_agents": 1, "B": rotation(turn * k / roles)} for k in range(roles)
    ]
    return {"n_agents": None, "B": None, "types": types}


def control_changes(roles: int) -> dict[str, Any]:
    return changes(roles, turn=0)


def handicap(problem: Problem) -> Handicap:
    return own_law_handicap(problem, np.ones((2, 2)))


ABILITY = Ability(
    name="Roles",
    question="Can agents that look alike learn to act differently?",
    varies="agents, each of its own type",
    settings=(2, 4, 8),
    changes=changes,
    lacking="is the same for all types, and linear in the agent's own state",
    handicap=handicap,
    control=Control("an action has the same effect for every type", control_changes),
    advice=Advice(
        "an output layer for each type of agent, chosen by the type in the observation",
        switch="type_heads",
        how=(
            "The type is one-hot, in the slice of columns env.layout.fields.get('type'). That is "
            "None on levels with one type."
        ),
    ),
    also_measures=(
        "How a learner copes with inputs that it does not need: an observation holds every "
        "type's mean, and has 27 columns at level 3."
    ),
)
