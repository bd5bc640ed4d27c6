"""Statistics of the regret over any number of episodes, in a fixed amount of memory.

An episode is one record of `episode_type`, and `RegretStatistics` sums such records. Episodes are
split into eighths, whose comparison shows whether an infinite horizon's regret has converged.
"""

import math
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfgym.control import Solution
from mfgym.control.regret import StepRegret
from mfgym.control.regulator import Regulator
from mfgym.io import percent
from mfgym.linalg import inverse_where_varied, spectral_radius
from mfgym.problem import Array, Problem

EIGHTHS = 8
MAX_BINS = 4096
_SNAPSHOT_AGENTS = 3  # of each type, whose deviations a snapshot keeps
_SAMPLES_PER_STATE = 25  # with fewer, a matrix of gains is mostly chance, and its diagonal is used
_CANCELLED = 1e-6  # a spread below this share of the mean is lost in sums of products

Episodes = NDArray[Any]  # records of `episode_type`
Steps = NDArray[np.int64]


@dataclass(frozen=True)
class EpisodeWindow:
    """The first `steps` steps of a problem.

    Sums by step are kept in bins: one per step, except in very long infinite-horizon episodes.
    """

    problem: Problem
    steps: int

    @cached_property
    def burn_in(self) -> int:
        """The steps left out of a long-run average."""
        return self.steps // 4 if self.problem.average else 0

    @cached_property
    def bins(self) -> int:
        return self.steps if self.problem.finite else min(self.steps, MAX_BINS)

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

    def by_step(self, regret_by_bin: Array) -> Array:
        """Sums (bins, 2) as (steps, 2): the steps of a bin share its sum by their weights."""
        if self.bins == self.steps:
            return regret_by_bin.copy()
        t = np.arange(self.steps)
        shares = (self.weight(t) / self.bin_weights[self.bin_of(t)])[:, None]
        return np.where(shares > 0, regret_by_bin[self.bin_of(t)], 0.0) * shares

    def __str__(self) -> str:
        problem = self.problem
        first = f"the first {self.steps:,} steps"
        if self.whole:
            return f"all {self.steps:,} steps of the horizon"
        if problem.finite:
            return f"{first} of a horizon of {problem.steps:,}"
        if problem.average:
            return f"the average over steps {self.burn_in:,} to {self.steps - 1:,}"
        left = percent(problem.discount**self.steps)
        return f"{first}; later ones carry {left} of the discount's weight"


def episode_type(window: EpisodeWindow) -> np.dtype[Any]:
    """One episode's sums. Each step enters with its weight, unless a comment says otherwise."""
    problem = window.problem
    snapshots = 0 if problem.finite else EIGHTHS - 1  # at the end of each eighth but the first
    return np.dtype(
        [
            ("cost", float),
            ("regret_by_bin", float, (window.bins, 2)),  # individual and collective regret
            ("by_type", float, (problem.n_types,)),
            ("mean_error", float, (window.bins, problem.n_types * problem.du)),
            ("eighths", float, (EIGHTHS,)),  # discounted regret, the burn-in included
            ("snapshots", float, (snapshots, *_snapshot_shape(problem))),
            ("saturated", float),  # unweighted: the share of action components at the edge
            ("diverged", bool),
            ("noise", float),  # its last random number, which shows episodes that repeat another's
            ("ended_at", np.int64),  # the steps that its episode log had counted by then
            ("clock", np.int64),  # the same moment in nanoseconds, to order unrelated envs
        ],
        align=True,
    )


@np.errstate(over="ignore", invalid="ignore")
def regrets_of(episodes: Episodes) -> Array:
    """Each episode's regret."""
    return _never_nan(episodes["regret_by_bin"].sum(axis=(1, 2)))


@dataclass(frozen=True, eq=False)
class RegretStatistics:
    """Sums over episodes, which `+` merges. An overflow counts as infinite, never as missing."""

    regret: "Moments"
    cost: "Moments"
    drift: "Moments"  # regret per step in the second half, less that in the second eighth
    eighths: Array  # (8,): discounted regret per step
    regret_by_bin: Array  # (bins, 2)
    by_type: Array  # (types,)
    mean_error: Array  # (bins, types*du)
    mean_error_squares: float  # the sum of each episode's own `_weighted_square(mean_error)`
    saturated: float
    diverged: int
    persistence: "Persistence"

    @classmethod
    @np.errstate(over="ignore", invalid="ignore")
    def of(
        cls, episodes: Episodes, solution: Solution, window: EpisodeWindow
    ) -> "RegretStatistics":
        eighths = _never_nan(episodes["eighths"] / window.eighth_lengths)
        return cls(
            regret=Moments.of(regrets_of(episodes)),
            cost=Moments.of(_never_nan(episodes["cost"])),
            drift=Moments.of(eighths[:, 4:].mean(axis=1) - eighths[:, 1]),
            eighths=eighths.sum(axis=0),
            regret_by_bin=_never_nan(episodes["regret_by_bin"].sum(axis=0)),
            by_type=_never_nan(episodes["by_type"].sum(axis=0)),
            mean_error=episodes["mean_error"].sum(axis=0),
            mean_error_squares=_weighted_square(episodes["mean_error"], solution, window),
            saturated=float(episodes["saturated"].sum()) / window.steps,
            diverged=int(episodes["diverged"].sum()),
            persistence=Persistence.of(episodes["snapshots"], solution),
        )

    @property
    def count(self) -> int:
        return self.regret.count

    @np.errstate(over="ignore", invalid="ignore")
    def __add__(self, other: "RegretStatistics") -> "RegretStatistics":
        sums = (getattr(self, field.name) + getattr(other, field.name) for field in fields(self))
        return RegretStatistics(*sums)

    @np.errstate(over="ignore", invalid="ignore")
    def mean_path_regret(self, solution: Solution, window: EpisodeWindow) -> float:
        """sum_t weight_t |E e_t|^2_Hz, with e the error in the mean action.

        Products of two different episodes' errors estimate it without bias, so one gives NaN.
        """
        pairs = self.count * (self.count - 1)
        products = (
            _weighted_square(self.mean_error[None], solution, window) - self.mean_error_squares
        )
        return products / pairs if pairs else np.nan


@dataclass(frozen=True)
class Moments:
    """Central sums are in units of `size`, since the cubes of a diverged episode would overflow."""

    count: int
    mean: float
    size: float = 1.0
    squares: float = 0.0
    cubes: float = 0.0

    @classmethod
    def of(cls, samples: Array) -> "Moments":
        if not np.isfinite(samples).all():
            with np.errstate(invalid="ignore", over="ignore"):
                return cls(len(samples), float(samples.sum()))
        size = float(np.abs(samples).max()) or 1.0
        mean = float((samples / size).mean())
        centred = samples / size - mean
        squares, cubes = float(np.sum(centred**2)), float(np.sum(centred**3))
        return cls(len(samples), mean * size, size, squares, cubes)

    @property
    def std(self) -> float:
        """Of the samples, with count - 1 degrees of freedom."""
        return self.size * math.sqrt(self.squares / (self.count - 1))

    @property
    def skewness(self) -> float:
        return float(self.cubes / self.count / (self.squares / (self.count - 1)) ** 1.5)

    def __add__(self, other: "Moments") -> "Moments":
        count = self.count + other.count
        if not (math.isfinite(self.mean) and math.isfinite(other.mean)):
            return Moments(count, self.mean + other.mean)
        extents = [abs(part.mean) + (part.size if part.squares else 0.0) for part in (self, other)]
        size = max(extents) or 1.0
        mean = self.mean / count * self.count + other.mean / count * other.count
        squares = cubes = 0.0
        for part in (self, other):
            unit = part.size / size if part.squares else 0.0
            shift = part.mean / size - mean / size
            squares += part.squares * unit**2 + part.count * shift**2
            cubes += (part.cubes * unit + 3 * shift * part.squares) * unit**2
            cubes += part.count * shift**3
        return Moments(count, mean, size, squares, cubes)


@dataclass(frozen=True, eq=False)
class Persistence:
    """How much of its state a closed loop still holds an eighth of an episode later.

    The regret of a slow or unstable loop can look steady for a long time. But its state, regressed
    on the state some steps before, has a gain near 1 or above, whatever its size. The errors in the
    actions count as state, since a policy may read a mode that costs nothing, or have memory.

    The fields are sums over episodes, which `+` merges.
    """

    # For each system, of the products of (1, a snapshot, the next), in its costed coordinates.
    products: tuple[Array, ...]
    ends: Array  # (3, types, dx): of the last states less the start, to the powers 0, 1 and 2

    @classmethod
    @np.errstate(over="ignore", invalid="ignore")
    def of(cls, snapshots: Array, solution: Solution) -> "Persistence":
        problem = solution.problem
        if problem.finite:
            return cls((), np.zeros(0))
        dx = problem.dx
        products = []
        for k, (agent_type, law) in enumerate(zip(problem.types, solution.deviation, strict=True)):
            stop = min(1 + _SNAPSHOT_AGENTS, agent_type.n_agents)
            states, errors = np.split(snapshots[:, :, k, 1:stop].swapaxes(1, 2), [dx], axis=3)
            products.append(_products(law, states, errors))
        means = np.split(snapshots[:, None, :, :, 0], [dx], axis=4)
        states, errors = (part.reshape(*part.shape[:3], -1) for part in means)
        products.append(_products(solution.mean_field, states, errors))
        last = snapshots[:, -1, :, :2, :dx].sum(axis=2) - _initial_means(problem)
        return cls(tuple(products), np.array([(last**power).sum(axis=0) for power in range(3)]))

    @np.errstate(over="ignore", invalid="ignore")
    def __add__(self, other: "Persistence") -> "Persistence":
        pairs = zip(self.products, other.products, strict=True)
        return Persistence(tuple(a + b for a, b in pairs), self.ends + other.ends)

    @np.errstate(over="ignore", invalid="ignore")
    def last_states(self, problem: Problem) -> tuple[Array, Array]:
        """Their mean and variance, each (types, dx)."""
        _, mean, square = self.ends / self.ends[0]
        return _initial_means(problem) + mean, abs(square - mean**2)

    def gain(self, solution: Solution, resolution: Array) -> float:
        """The share that the slowest mode keeps over an eighth, of those that cost something.

        What varies by less than `resolution` (types, dx) is left out: rounding may hold it still.
        """
        laws = *solution.deviation, solution.mean_field
        resolutions = *resolution, resolution.ravel()
        gains = [0.0]
        for law, sums, least in zip(laws, self.products, resolutions, strict=True):
            size, count = len(sums) // 2, sums[0, 0]
            if not (size and count) or law.value is None:
                continue
            if not np.isfinite(sums).all():
                return np.inf
            mean = sums[0, 1:] / count
            covariance = sums[1:, 1:] / count - np.outer(mean, mean)
            before, across = covariance[:size, :size], covariance[size:, :size]
            if count < _SAMPLES_PER_STATE * size:
                before, across = np.diag(np.diag(before)), np.diag(np.diag(across))
            lost = _CANCELLED * np.sqrt(np.diag(sums)[1 : 1 + size] / count)
            floor = abs(np.vstack([law.value.keep, law.K[0]])) @ least + lost
            inverse, _ = inverse_where_varied(before, floor)
            gains.append(spectral_radius(across @ inverse))
        return max(gains)


def snapshot(solution: Solution, step_regret: StepRegret) -> Array:
    """Each type's mean, then some of its deviations: a state followed by its action's error.

    The shape is (envs, types, 1 + _SNAPSHOT_AGENTS, dx + du). A small type leaves zeros.
    """
    problem, envs = solution.problem, step_regret.Z.shape[1]
    taken = np.zeros((envs, *_snapshot_shape(problem)))
    taken[:, :, 0, : problem.dx] = step_regret.Z.T.reshape(envs, problem.n_types, -1)
    taken[:, :, 0, problem.dx :] = step_regret.mean_error.T.reshape(envs, problem.n_types, -1)
    for k, (agent_type, law) in enumerate(zip(problem.types, solution.deviation, strict=True)):
        count = min(_SNAPSHOT_AGENTS, agent_type.n_agents - 1)  # the last follows from the others
        d = step_regret.deviations[k][..., :count].transpose(1, 2, 0)
        u = step_regret.action_deviations[k][..., :count].transpose(1, 2, 0)
        taken[:, k, 1 : 1 + count] = np.concatenate([d, u - d @ law.K[0].T], axis=2)
    return taken


def _snapshot_shape(problem: Problem) -> tuple[int, ...]:
    return problem.n_types, 1 + _SNAPSHOT_AGENTS, problem.dx + problem.du


def _products(law: Regulator, states: Array, errors: Array) -> Array:
    """From arrays (episodes, agents, eighths, components)."""
    if law.value is None:
        return np.zeros((1, 1))
    costed = np.concatenate([states @ law.value.keep.T - law.value.centres, errors], axis=3)
    pairs = [np.ones((*costed.shape[:2], EIGHTHS - 2, 1)), costed[:, :, :-1], costed[:, :, 1:]]
    flat = np.concatenate(pairs, axis=3).reshape(-1, 1 + 2 * costed.shape[3])
    return flat.T @ flat


def _initial_means(problem: Problem) -> Array:
    return np.array([agent_type.init_mean for agent_type in problem.types])


def _weighted_square(errors: Array, solution: Solution, window: EpisodeWindow) -> float:
    """sum_t weight_t |e_t|^2_Hz over episodes, from weighted errors (episodes, bins, types*du)."""
    priced = (solution.mean_field.H[: window.bins] @ errors[..., None])[..., 0]
    return float(np.sum(errors * priced / window.bin_weights[:, None]))


def _never_nan(sums: Array) -> Array:
    """NaN is what a discount that has underflowed makes of an infinite step."""
    return np.where(np.isnan(sums), np.inf, sums)
