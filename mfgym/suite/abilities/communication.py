"""Communication: only the mean matters, nobody is shown it, and agents may send messages."""

from typing import Any

from mfgym.control import solve
from mfgym.policies import TeamPolicy
from mfgym.problem import Problem
from mfgym.suite.abilities import coordination
from mfgym.suite.ability import Ability, Advice, Control, Handicap
from mfgym.suite.protocol import UNITS


def control_changes(n_agents: int) -> dict[str, Any]:
    """An agent's own noise grows with the team, so its state says ever less of the mean."""
    return coordination.changes(discord=1) | {"n_agents": n_agents, "Sigma_W": n_agents}


def changes(n_agents: int) -> dict[str, Any]:
    return control_changes(n_agents) | {"sharing": "none"}


def handicap(problem: Problem) -> Handicap:
    return Handicap(TeamPolicy(problem, UNITS), solve(problem).team_cost)


ABILITY = Ability(
    name="Communication",
    question="Can agents work out among themselves what none of them is shown?",
    varies="agents",
    settings=(8, 16, 64),
    changes=changes,
    lacking="sends no messages",
    handicap=handicap,
    control=Control("every agent is shown the mean", control_changes),
    advice=Advice(
        "pooling: give each agent the mean of what all the team's agents observe",
        switch="pooling",
        how=(
            "Attention, a graph network or CommNet can learn that. The policy then acts for the "
            'whole team: return an mfgym.Policy with acts_for = "team", as '
            "baselines/attention_ppo.py does."
        ),
    ),
    also_measures=(
        "Credit assignment, since the team grows. Not bandwidth, delay or who talks to whom: "
        "messages are free, instant and from everyone."
    ),
    allows_messages=True,
    on_request=True,
)
