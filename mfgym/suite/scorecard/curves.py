"""Learning curves of the greedy policy: over seeds, and on an even grid of steps."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mfgym.problem import Array
from mfgym.suite.protocol import CURVE_POINTS, SOLVED


class Checkpoint(NamedTuple):
    steps: int  # agent steps
    regret: float  # as a share of the optimal cost


Curve = Sequence[Checkpoint]  # of one run, in order


def over_seeds(curves: Sequence[Curve]) -> tuple[list[int], Array]:
    """The steps of all their checkpoints, and each run's latest regret there (runs, steps)."""
    steps = sorted({each.steps for curve in curves for each in curve})
    return steps, np.array([[_latest(curve, step) for step in steps] for curve in curves])


def steps_to_solve(curves: Sequence[Curve]) -> int | None:
    """From when on the median over seeds stays solved, or None if it does not end so."""
    steps, regrets = over_seeds(curves)
    since = None
    with np.errstate(over="ignore"):
        medians = np.median(regrets, axis=0)
    for step, regret in zip(steps, medians, strict=True):
        if not regret <= SOLVED:
            since = None
        elif since is None:
            since = step
    return since


def on_grid(curve: Curve, budget: int) -> list[Checkpoint]:
    """A point where each equal part of `budget` begins, and one at its end.

    It has the regret of the part's first checkpoint or, without one, of the latest before it.
    """
    edges = [part * budget // CURVE_POINTS for part in range(CURVE_POINTS + 1)]
    points = []
    for start, end in zip(edges[:-1], edges[1:], strict=True):
        first = bisect_left(curve, start, key=lambda each: each.steps)
        is_inside = first < len(curve) and curve[first].steps < end
        points.append(
            Checkpoint(start, curve[first].regret if is_inside else _latest(curve, start))
        )
    return [*points, Checkpoint(budget, curve[-1].regret)]


def _latest(curve: Curve, step: int) -> float:
    """Before its first checkpoint, a run has shown nothing."""
    count = bisect_right(curve, step, key=lambda each: each.steps)
    return curve[count - 1].regret if count else math.inf
