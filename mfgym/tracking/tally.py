"""What any number of episodes add up to, in a fixed amount of memory."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfgym.control import Solution
from mfgym.problem import Array
from mfgym.tracking.moments import Moments
from mfgym.tracking.persistence import Persistence, snapshots_shape
from mfgym.tracking.span import EIGHTHS, Span

Episodes = NDArray[Any]  # records of `episode_type`


def episode_type(span: Span) -> np.dtype[Any]:
    """One episode's sums. Each step enters with its weight, unless a comment says otherwise."""
    problem = span.problem
    return np.dtype(
        [
            ("cost", float),
            ("by_bin", float, (span.bins, 2)),  # individual and collective regret
            ("by_type", float, (problem.n_types,)),
            ("mean_error", float, (span.bins, problem.n_types * problem.du)),
            ("eighths", float, (EIGHTHS,)),  # discounted regret, the burn-in included
            ("snapshots", float, snapshots_shape(problem)),
            ("saturated", float),  # unweighted: the share of action components at the edge
            ("diverged", bool),
            ("noise", float),  # its last random number, which shows episodes that repeat another's
            ("ended_at", np.int64),  # the count of its ledger's steps
            ("clock", np.int64),  # the same moment in nanoseconds, to order unrelated envs
        ],
        align=True,
    )


@np.errstate(over="ignore", invalid="ignore")
def regrets_of(episodes: Episodes) -> Array:
    """Each episode's regret."""
    return _never_nan(episodes["by_bin"].sum(axis=(1, 2)))


@dataclass(frozen=True, eq=False)
class Tally:
    """Sums over episodes, which `+` merges. An overflow counts as infinite, never as missing."""

    regret: Moments
    cost: Moments
    drift: Moments  # regret a step in the second half, less that in the second eighth
    eighths: Array  # (8,): discounted regret a step
    by_bin: Array  # (bins, 2)
    by_type: Array  # (types,)
    mean_error: Array  # (bins, types*du)
    mean_error_squares: float  # the sum of each episode's own `_square(mean_error)`
    saturated: float
    diverged: int
    persistence: Persistence

    @classmethod
    @np.errstate(over="ignore", invalid="ignore")
    def of(cls, episodes: Episodes, solution: Solution, span: Span) -> "Tally":
        eighths = _never_nan(episodes["eighths"] / span.eighth_lengths)
        return cls(
            regret=Moments.of(regrets_of(episodes)),
            cost=Moments.of(_never_nan(episodes["cost"])),
            drift=Moments.of(eighths[:, 4:].mean(axis=1) - eighths[:, 1]),
            eighths=eighths.sum(axis=0),
            by_bin=_never_nan(episodes["by_bin"].sum(axis=0)),
            by_type=_never_nan(episodes["by_type"].sum(axis=0)),
            mean_error=episodes["mean_error"].sum(axis=0),
            mean_error_squares=_square(episodes["mean_error"], solution, span),
            saturated=float(episodes["saturated"].sum()) / span.steps,
            diverged=int(episodes["diverged"].sum()),
            persistence=Persistence.of(episodes["snapshots"], solution),
        )

    @property
    def count(self) -> int:
        return self.regret.count

    @np.errstate(over="ignore", invalid="ignore")
    def __add__(self, other: "Tally") -> "Tally":
        return Tally(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))

    @np.errstate(over="ignore", invalid="ignore")
    def mean_path_regret(self, solution: Solution, span: Span) -> float:
        """sum_t weight_t |E e_t|^2_Hz, with e the error in the mean action.

        Products of two different episodes' errors estimate it without bias, so one gives NaN.
        """
        pairs = self.count * (self.count - 1)
        products = _square(self.mean_error[None], solution, span) - self.mean_error_squares
        return products / pairs if pairs else np.nan


def _square(errors: Array, solution: Solution, span: Span) -> float:
    """sum_t weight_t |e_t|^2_Hz over episodes, from weighted errors (episodes, bins, types*du)."""
    pushed = (solution.mean_field.H[: span.bins] @ errors[..., None])[..., 0]
    return float(np.sum(errors * pushed / span.bin_weights[:, None]))


def _never_nan(sums: Array) -> Array:
    """NaN is what a discount that has underflowed makes of an infinite step."""
    return np.where(np.isnan(sums), np.inf, sums)
