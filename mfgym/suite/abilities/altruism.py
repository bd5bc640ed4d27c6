"""Altruism: each agent is paid its own reward, and the team wants a mean that costs each one."""

from mfgym.control import solve
from mfgym.problem import Problem
from mfgym.suite.ability import Ability, Advice, Control, Handicap, linear_handicap


def changes(weight: float) -> dict[str, float]:
    return {"P": weight, "z_ref": 4}


def handicap(problem: Problem) -> Handicap:
    """The open-loop Nash equilibrium: an agent moves the mean by 1/n, and so heeds P / n.

    It costs less than the mean-field game's, in which agents do not heed P at all.
    """
    selfish = solve(problem.replace(P=problem.P[0] / problem.n_agents))
    return linear_handicap(problem, selfish.Kx, selfish.Kz, selfish.k)


ABILITY = Ability(
    name="Altruism",
    question="Does it serve the team when each agent has a reward of its own?",
    varies="weight of the goal that the team shares",
    settings=(1, 2, 4),
    changes=changes,
    lacking="minimises the agent's own cost",
    handicap=handicap,
    reward="local",
    control=Control("each agent is paid the mean of all their rewards", changes),
    advice=Advice(
        "training each agent on the mean of its team's rewards",
        switch="reward_averaging",
        how=(
            "A team's rewards are one row of reward.reshape(-1, task.n_agents). Call "
            "task.declare_averaging(), which marks the result as it marks the published ones."
        ),
    ),
    also_measures=(
        "Only whether rewards are averaged, which one line of code does, and some libraries do "
        "unasked."
    ),
)
