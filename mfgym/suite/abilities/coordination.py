"""Coordination: only the mean matters, and an agent's own state is an ever worse guide to it."""

import numpy as np

from mfgym.problem import Problem
from mfgym.suite.ability import Ability, Handicap
from mfgym.suite.search import own_law_handicap


def changes(own_noise: float) -> dict[str, float]:
    mean_matters = {"A": 0.5, "D": 0.45, "Q": 0.01, "P": 1, "Sigma_W_common": 1}
    return {"n_agents": 8, **mean_matters, "Sigma_W": own_noise}


def handicap(problem: Problem) -> Handicap:
    return own_law_handicap(problem, np.ones((1, 1)))


ABILITY = Ability(
    name="Coordination",
    question="Does it act on what the team does, rather than on its own state?",
    varies="variance of an agent's own noise",
    settings=(4, 16, 64),
    changes=changes,
    lacking="is linear in the agent's own state",
    handicap=handicap,
)
