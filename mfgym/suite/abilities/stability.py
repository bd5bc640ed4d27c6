"""Stability: each agent is stable alone, but their mean diverges unless they stabilise it."""

from mfgym.control import solve
from mfgym.problem import Problem
from mfgym.suite.ability import Ability, Advice, Control, Handicap, linear_handicap


def changes(growth: float) -> dict[str, float]:
    return {"D": round(0.1 + growth, 12)}  # A + D = 1 + growth


def handicap(problem: Problem) -> Handicap:
    """If the mean action is zero, the deviations' best law remains."""
    return linear_handicap(problem, solve(problem).Kx, 0, proved_best=True)


ABILITY = Ability(
    name="Stability",
    question="Can it learn on a system that diverges until it has learned?",
    varies="relative growth of the mean state in a step",
    settings=(0.05, 0.2, 0.5),
    changes=changes,
    lacking="leaves the mean alone",
    handicap=handicap,
    control=Control("the team's mean state is stable"),
    advice=Advice(
        "scaling down large observations and their TD errors, and not training on steps that have "
        "diverged",
        switch="normalisation",
        how=(
            "In PPO, let s be an observation's mean square. Scale the observation down until that "
            "is at most 4. After GAE, divide the step's advantage and its value error (before "
            "squaring) by 1 + s/4. If s is above 100, leave the step out of the loss, and give it "
            "a TD error of 0 in GAE. Turn off running normalisers of observations and rewards. A "
            "high discount can undo this, so start it at 0.7, and raise it linearly to your usual "
            "one over the first half of training."
        ),
    ),
    also_measures="How a learner copes with returns that span many orders of magnitude.",
)
