"""Foresight: an action costs at once, and pays back ever more slowly."""

from mfgym.problem import Problem
from mfgym.suite.ability import Ability, Handicap, linear_handicap


def changes(time_constant: int) -> dict[str, float]:
    rate = 1 / time_constant
    slow = {"A": 1 - rate, "B": rate, "horizon": max(40, 4 * time_constant)}
    return {**slow, "R": 0.05, "x_ref": 1, "Sigma_X": 0.01, "Sigma_W": 0.01 * rate}


def handicap(problem: Problem) -> Handicap:
    """The action that minimises its own cost plus the next state's."""
    agent_type = problem.types[0]
    A, B, Q, R, x_ref = (getattr(agent_type, key).item() for key in ("A", "B", "Q", "R", "x_ref"))
    gain = B * Q / (R + B * Q * B)
    return linear_handicap(problem, -gain * A, -gain * A, gain * x_ref)


ABILITY = Ability(
    name="Foresight",
    question="Does it pay now for a gain that comes much later?",
    varies="time constant, in steps",
    settings=(10, 30, 100),
    changes=changes,
    lacking="looks one step ahead",
    handicap=handicap,
)
