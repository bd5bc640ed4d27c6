"""Dimension: ever more states and actions, and each best action depends on every state equally."""

from functools import reduce
from typing import Any

import numpy as np

from mfgym.control.linear import linear_cost
from mfgym.problem import Array, Problem
from mfgym.suite.ability import (
    Ability,
    Advice,
    Control,
    Handicap,
    best_own_law,
    own_gains,
    own_law_handicap,
    rotation,
)


def changes(size: int) -> dict[str, Array]:
    """The optimal gain is a multiple of B'A, whose entries are all of one size: 30 + 15 is 45."""

    def rotated(degrees: float) -> Array:
        factors: list[Any] = [rotation(degrees)] * (size.bit_length() - 1)
        return np.asarray(reduce(np.kron, factors))

    return {"A": 0.9 * rotated(30), "B": rotated(-15)}


def handicap(problem: Problem) -> Handicap:
    """Action j reads state j XOR m. By symmetry, m matters only through its number of set bits."""
    index = np.arange(problem.dx)
    pairings = [index[:, None] ^ index == 2**bits - 1 for bits in range(problem.dx.bit_length())]

    def cost(pairing: Array) -> float:
        return linear_cost(problem, own_gains(problem, best_own_law(problem, pairing, steps=1)))

    return own_law_handicap(problem, min((each.astype(float) for each in pairings), key=cost))


ABILITY = Ability(
    name="Dimension",
    question="Does it cope with many states and actions?",
    varies="states and actions of an agent",
    settings=(2, 8, 32),
    changes=changes,
    lacking="lets each action read one state",
    handicap=handicap,
    control=Control("an agent has one state and one action"),
    advice=Advice(
        "skip connections from the observation o: add a linear term W o to the action, and a "
        "quadratic term o' M o to the value, with learned W and M",
        switch="linear_path",
        how=(
            "Start W and M at 0. If o has n numbers, divide W o by sqrt(n) and o' M o by n, or "
            "training can diverge."
        ),
    ),
    also_measures=(
        "The use of samples, and the width of a learner's networks: the budget is the same for "
        "32 states as for 2."
    ),
)
