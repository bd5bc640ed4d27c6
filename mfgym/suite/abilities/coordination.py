"""Coordination: only the mean matters, and agents must move it ever more exactly in unison."""

import numpy as np

from mfgym.problem import Problem
from mfgym.suite.ability import Ability, Advice, Control, Handicap, own_law_handicap


def changes(discord: float) -> dict[str, float]:
    """Effort costs v^2 + discord mean_i (u_i - v)^2. An agent's state is mostly its own noise."""
    mean_matters = {"A": 0.5, "D": 0.45, "Q": 0.01, "P": 1, "Sigma_W_common": 1, "Sigma_W": 4}
    return {**mean_matters, "R": discord, "R_mean": 1 - discord}


def control_changes(discord: float) -> dict[str, float]:
    return changes(1)


def handicap(problem: Problem) -> Handicap:
    return own_law_handicap(problem, np.ones((1, 1)))


ABILITY = Ability(
    name="Coordination",
    question="Do agents act in unison on the team's state, rather than each on its own?",
    varies="the price of acting unlike the others",
    settings=(2, 16, 128),
    changes=changes,
    lacking="is linear in the agent's own state",
    handicap=handicap,
    control=Control("acting unlike the others has no extra price", control_changes),
    advice=Advice(
        "exploration noise that the whole team shares, and a critic that values the team's mean "
        "action apart from each agent's difference from it",
        switch="mean_curvature",
        how=(
            "In PPO, the noise is enough. Add one draw to all of a team's actions, with a "
            "standard deviation such as 0.15, and a small draw for each agent, such as 0.02. Then "
            "use the log-probability of the team's joint action, which is one correlated "
            "Gaussian."
        ),
    ),
    also_measures="How a learner explores: noise that differs between agents is punished.",
)
