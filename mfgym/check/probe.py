"""What a probe is: a tiny problem, a way to read a policy on it, and the readings that it expects.

An action u costs (u - a)^2, or u^2 less a pay-off that is linear in it. So the best action is
proportional to the weight that a learner really gives that pay-off, however widely it explores. A
bug changes those weights, and the learner converges to the exact optimum of another problem.
"""

import math
from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np

from mfgym.envs.equations import Values
from mfgym.envs.scripted import Script
from mfgym.problem import Array

COST_SCALE = 0.25  # which brings a step's reward nearer to a level's


class Given(NamedTuple):
    """What the trainer was told, with None for a parameter that it lacks, and what it chose."""

    gamma: float | None
    gae_lambda: float | None
    action_levels: int | None = None
    has_reset_steps: bool = False  # whether it used a Gymnasium vector env's "NextStep" mode

    @property
    def parameters(self) -> dict[str, float | None]:
        return {"gamma": self.gamma, "gae_lambda": self.gae_lambda}

    @property
    def gamma_or_usual(self) -> float:
        """By which to tell whether it has converged."""
        return self.gamma or 0.9


class Played(NamedTuple):
    """A policy's episodes without exploration."""

    observations: Array  # (steps, episodes, agents, columns)
    actions: Array  # (steps, episodes, agents)


class Reading(NamedTuple):
    """`gain` is the action where no known bug moves it, as a share of the best one.

    It shows whether the learner has converged. The values have been divided by it.
    """

    gain: float | None  # None if every action can be moved by a bug
    values: tuple[float, ...]


class Mark(NamedTuple):
    """A value in closed form, and the readings that count as it."""

    exact: float
    low: float
    high: float

    def holds(self, value: float) -> bool:
        return self.low <= value <= self.high


ANYTHING = Mark(math.nan, -math.inf, math.inf)


def near(exact: float, tolerance: float) -> Mark:
    return Mark(exact, exact - tolerance, exact + tolerance)


class Fingerprint(NamedTuple):
    bug: str | None  # None for a sound learner's
    marks: tuple[Mark, ...]  # one for each of the probe's quantities

    def fits(self, reading: Reading) -> bool:
        pairs = zip(self.marks, reading.values, strict=True)
        return all(mark.holds(value) for mark, value in pairs)


class Probe(Script):
    # Wide enough that noise of size 1 is hardly clipped, which would move the optimum.
    box = 4.0
    grid = 1.0
    fewest_levels = 7  # of discrete actions, with which its fingerprints can be told apart
    trainings_to_blame = 2  # of which the last two must show the bug
    quantities: tuple[str, ...]  # what is read, in words

    def __init__(self, unit: float = 1.0) -> None:
        self.unit = unit

    def step(
        self, t: Values, state: Values, u: Values, draw: Values, xp: Any
    ) -> tuple[Values, Values]:
        state, costs = self.move(t, state, u, draw, xp)
        return state, COST_SCALE * costs

    @abstractmethod
    def move(
        self, t: Values, state: Values, u: Values, draw: Values, xp: Any
    ) -> tuple[Values, Values]:
        """`step`, before its costs are scaled."""

    def for_training(self, doublings: int) -> "Probe":
        """The probe as it is played once the budget has been doubled this often."""
        return self

    def for_reading(self) -> "Probe":
        """The probe on which the returned policy is played."""
        return self

    @abstractmethod
    def read(self, played: Played, given: Given) -> Reading: ...

    @abstractmethod
    def fingerprints(self, given: Given) -> list[Fingerprint]:
        """The sound learner's comes first. No reading fits two with different names."""

    def sound_marks(self, given: Given) -> tuple[Mark, ...]:
        return self.fingerprints(given)[0].marks

    @abstractmethod
    def describe(self, reading: Reading, given: Given) -> str:
        """What a learner with this reading does, in words that follow "It"."""


def relative_to(gain: float, values: Any) -> Reading:
    """A policy that has learned nothing has a gain near 0, and values that mean nothing."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return Reading(float(gain), tuple((np.asarray(values, float) / gain).tolist()))


def slopes(actions: Array, *inputs: Array) -> Array:
    """The constant and the slopes of the least-squares fit of the actions to these inputs."""
    columns = np.column_stack([np.ones(actions.size), *(each.ravel() for each in inputs)])
    return np.asarray(np.linalg.lstsq(columns, actions.ravel(), rcond=None)[0], float)


def signs(draw: Values, xp: Any) -> Values:
    return xp.where(draw < 0, -1.0, 1.0)


def uniform(draw: Values, xp: Any) -> Values:
    """From -1 to 1: the angle of two normal numbers is uniform."""
    return xp.arctan2(draw[0], draw[1]) / math.pi


def one_hot(index: Values, size: int, like: Values, xp: Any) -> Values:
    """(size, envs, agents)."""
    return xp.stack([(index == each) * xp.ones_like(like) for each in range(size)])
