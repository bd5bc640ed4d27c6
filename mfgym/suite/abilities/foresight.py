"""Foresight: an action costs at once, and pays back ever more slowly."""

from mfgym.control import solve
from mfgym.problem import Problem
from mfgym.suite.ability import Ability, Advice, Control, Handicap, linear_handicap

QUICK = 5  # the controls' time constant
SHORT_SIGHTED = 0.9  # the handicap's discount


def changes(time_constant: int) -> dict[str, float]:
    rate = 1 / time_constant
    slow = {"A": 1 - rate, "B": rate, "horizon": max(40, 4 * time_constant)}
    return {**slow, "R": 0.05, "x_ref": 1, "Sigma_X": 0.01, "Sigma_W": 0.01 * rate}


def control_changes(time_constant: int) -> dict[str, float]:
    return changes(QUICK) | {"horizon": changes(time_constant)["horizon"]}


def handicap(problem: Problem) -> Handicap:
    best = solve(problem.replace(discount=SHORT_SIGHTED))
    return linear_handicap(problem, best.Kx, best.Kz, best.k)


ABILITY = Ability(
    name="Foresight",
    question="Does it pay now for a gain that comes much later?",
    varies="steps over which an action's effect fades",
    settings=(10, 30, 100),
    changes=changes,
    lacking=f"is the best at a discount of {SHORT_SIGHTED}",
    handicap=handicap,
    control=Control(f"an action's effect fades over {QUICK} steps", control_changes),
    advice=Advice(
        "a discount near 1",
        switch="high_discount",
        how=(
            "In PPO, use a discount of 0.99 together with a GAE lambda of 0.95. Going above 0.99 "
            "can do harm. If your rollouts are whole episodes, also run fewer teams at once, so "
            "that long episodes leave enough updates. PPO then often still misses level 3."
        ),
    ),
    also_measures=(
        "Mostly the learner's discount, of which 0.9 is enough for level 1. Also how it copes with "
        "long episodes: they have 120 steps at level 2, and 400 at level 3."
    ),
)
