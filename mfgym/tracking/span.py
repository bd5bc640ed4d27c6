"""Which steps an episode covers, and what each one weighs in the cost."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from mfgym.output.numbers import percent
from mfgym.problem import Array, Problem

EIGHTHS = 8
MOST_BINS = 4096

Steps = int | NDArray[np.int64]


@dataclass(frozen=True)
class Span:
    """The first `steps` steps of a problem.

    Sums by step are kept in bins: one a step, except in very long episodes of an infinite horizon.
    """

    problem: Problem
    steps: int

    @cached_property
    def burn_in(self) -> int:
        """The steps left out of a long-run average."""
        return self.steps // 4 if self.problem.average else 0

    @cached_property
    def bins(self) -> int:
        return self.steps if self.problem.finite else min(self.steps, MOST_BINS)

    @property
    def whole(self) -> bool:
        """Whether it is all of a finite horizon."""
        return self.problem.finite and self.steps == self.problem.steps

    def bin_of(self, t: Steps) -> Steps:
        return t * self.bins // self.steps

    def eighth_of(self, t: Steps) -> Steps:
        return t * EIGHTHS // self.steps

    def weight(self, t: Steps) -> Array:
        """A step's discount, or its share of the average."""
        if self.problem.average:
            return np.greater_equal(t, self.burn_in) / (self.steps - self.burn_in)
        return np.power(float(self.problem.discount), t)

    @cached_property
    def bin_weights(self) -> Array:
        """The sum of the weights in each bin, or 1 where that is 0, so that it can divide."""
        t = np.arange(self.steps)
        sums = np.bincount(self.bin_of(t), self.weight(t))
        return np.where(sums > 0, sums, 1.0)

    @cached_property
    def eighth_lengths(self) -> NDArray[np.int64]:
        edges = -(-np.arange(EIGHTHS + 1) * self.steps // EIGHTHS)
        return np.maximum(np.diff(edges), 1)

    def by_step(self, by_bin: Array) -> Array:
        """Sums (bins, 2) as (steps, 2): the steps of a bin share its sum by their weights."""
        if self.bins == self.steps:
            return by_bin.copy()
        t = np.arange(self.steps)
        shares = (self.weight(t) / self.bin_weights[self.bin_of(t)])[:, None]
        return np.where(shares > 0, by_bin[self.bin_of(t)], 0.0) * shares

    def __str__(self) -> str:
        problem, first = self.problem, f"the first {self.steps:,} steps"
        if self.whole:
            return f"all {self.steps:,} steps of the horizon"
        if problem.finite:
            return f"{first} of a horizon of {problem.steps:,}"
        if problem.average:
            return f"the average over steps {self.burn_in:,} to {self.steps - 1:,}"
        left = percent(problem.discount**self.steps)
        return f"{first}; later ones carry {left} of the discount's weight"
