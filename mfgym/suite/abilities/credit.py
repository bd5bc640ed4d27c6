"""Credit: one reward is shared by ever more agents, so each one's part in it is ever fainter."""

from mfgym.control import solve
from mfgym.problem import Problem
from mfgym.suite.ability import Ability, Advice, Control, Handicap, linear_handicap


def changes(n_agents: int) -> dict[str, float]:
    # Common noise keeps the reward from becoming constant as the team grows.
    return {"n_agents": n_agents, "Sigma_W_common": 0.1}


def handicap(problem: Problem) -> Handicap:
    """If all act alike the deviations are left to themselves, and the mean's best law remains."""
    best = solve(problem)
    return linear_handicap(problem, 0, best.Kz, best.k, proved_best=True)


ABILITY = Ability(
    name="Credit",
    question="Can it tell one agent's effect in a reward that many share?",
    varies="agents",
    settings=(16, 128, 1024),
    changes=changes,
    lacking="gives all agents the same action",
    handicap=handicap,
    control=Control("each agent is paid its own reward", changes, reward="local"),
    advice=Advice(
        "value decomposition: fit the team's reward with a sum that has a term for each agent, as "
        "VDN does",
        switch="decomposition",
        how=(
            "In PPO, make the critic's value the mean of a value for each of the team's agents, so "
            "a minibatch must hold whole teams. Keep the exploration's standard deviation at 0.3 "
            "or more, so that one agent's effect shows. Expect a large gain on level 2, which may "
            "not solve it. Level 3 stays far out of reach."
        ),
    ),
    also_measures=("How a learner copes with few episodes: the budget is 12 of them at level 3."),
)
