"""A linear policy that needs only an agent's own observations, and its exact cost.

Let Z be the types' means if agents see them, and their expected path if not. An agent has a memory
m, which starts at 0, and a signal f:

    f = (m, y - (Cx + Cz) Z);      u = G f + Kz Z + k;      m <- T f - Lambda (Z+ - expected Z+)

With noisy measurements, m holds the predictions of the central Kalman filters, fed with the agent's
own measurements and actions alone. The filters are linear, so the differences between the agents'
predictions are the central estimates of their deviations. If the means are hidden, a second
prediction averages to the central estimate of those. If they are seen, the average prediction is
an error common to all, and Lambda takes out what the surprise in Z shows of it.

Each step's G is the best for that step. An infinite horizon holds the last step's matrices.

G is chosen for measurements that are rounded, as an env's are. Otherwise it would leave alone a
mode that no noise excites, even if rounding then makes it explode. The cost is that without.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import count, islice

import numpy as np

from mfgym.control.regulator import Regulator
from mfgym.control.team.blocks import Blocks, blocks_of
from mfgym.control.team.loops import Loops, StepLaw, row_sizes
from mfgym.control.team.static import Term, best_gains
from mfgym.linalg import block_diagonal
from mfgym.problem import Array, Problem, at

# These two are shares of the largest that a signal's terms have been.
_ROUNDING = 1e-7  # of an observation in float32
_RESOLUTION = 1e-5  # no gain rests on what varies by less
_FRAGILE = 1e-4  # a law is of no use if rounding adds this share to the cost
_TOLERANCE = 1e-10  # an infinite horizon's gains are followed until the cost changes by this share
_FIRST_STEPS, _MAX_STEPS = 16, 4096
_HOPELESS_STEPS = 512  # gains whose cost is still infinite by then are followed no further


@dataclass(frozen=True, eq=False)
class TeamLaw:
    steps: Sequence[StepLaw]  # the last one repeats
    # What it costs above full information: in each type's deviations, and then in the means.
    losses: Array

    def at(self, t: int) -> StepLaw:
        return self.steps[min(t, len(self.steps) - 1)]


@np.errstate(over="ignore", invalid="ignore")
def team_law(problem: Problem, laws: Sequence[Regulator], mean_field: Regulator) -> TeamLaw | None:
    """None if its cost is not finite, or if rounding would spoil it."""
    informed = sum(abs(law.cost) for law in (*laws, mean_field))
    team = _Team(blocks_of(problem, laws, mean_field, problem.sharing != "none"))

    def usable(steps: list[StepLaw]) -> TeamLaw | None:
        exact, rounded = (loops.total_losses(steps[-1]) for loops in (team.exact, team.rounded))
        limit = exact.sum() + _FRAGILE * (exact.sum() + informed)
        return TeamLaw(steps, exact) if rounded.sum() <= limit < math.inf else None

    coming = team.steps()
    if problem.finite:
        steps = list(islice(coming, problem.steps))
        return usable(steps) if len(steps) == problem.steps else None

    steps, candidates, before = [], [], math.nan
    while len(steps) < _MAX_STEPS:
        wanted = max(2 * len(steps), _FIRST_STEPS)
        steps = steps + list(islice(coming, wanted - len(steps)))
        if len(steps) < wanted:
            break
        if (law := usable(steps)) is not None:
            candidates.append(law)
            loss = law.losses.sum()
            if abs(loss - before) <= _TOLERANCE * loss:
                break
            before = loss
        elif len(steps) >= _HOPELESS_STEPS:
            break
    return min(candidates, key=lambda law: law.losses.sum(), default=None)


class _Team:
    """It chooses each step's law, and follows its effect with and without rounding."""

    def __init__(self, blocks: Blocks) -> None:
        self._blocks = blocks
        self._filters = [_AgentFilters(blocks, k) for k in range(blocks.problem.n_types)]
        sizes = [each.size for each in self._filters]
        self.exact, self.rounded = Loops(blocks, sizes), Loops(blocks, sizes)
        self._memory_ends = np.cumsum(sizes)[:-1]

    def steps(self) -> Iterator[StepLaw]:
        """Each step's law. They end if a covariance overflows."""
        for t in count():
            sizes = self.rounded.signal_sizes(t)
            if not np.isfinite(np.concatenate(sizes)).all():
                return
            self.rounded.blur([_ROUNDING * each[-self._blocks.problem.dy :] for each in sizes])
            law = self._best_law(t, [_RESOLUTION * each for each in sizes])
            for loops in (self.exact, self.rounded):
                loops.advance(law)
            if not np.isfinite(self.rounded.losses).all():
                return
            yield law

    def _best_law(self, t: int, resolutions: list[Array]) -> StepLaw:
        blocks, du = self._blocks, self._blocks.problem.du
        predictors, defaults = zip(*(each.at(t) for each in self._filters), strict=True)
        mean_term = self.rounded.means.term(t)
        terms = []
        for k, loop in enumerate(self.rounded.deviations):
            if loop is None:
                signal = np.zeros((len(resolutions[k]), 0))
                terms.append(Term(signal, np.zeros((du, 0)), blocks.own_price(t, k)))
            else:
                terms.append(loop.term(t))
        G = best_gains(terms, mean_term, defaults, resolutions)
        T = [
            of_signal + of_action @ gain
            for (of_signal, of_action), gain in zip(predictors, G, strict=True)
        ]
        Lambda = np.zeros((sum(map(len, T)), len(blocks.means.w)))
        if blocks.sees_means:
            Lambda = self._correction(t, block_diagonal(G), block_diagonal(T), mean_term.signal)
        return StepLaw(G, T, np.split(Lambda, self._memory_ends))

    def _correction(self, t: int, G: Array, T: Array, signal: Array) -> Array:
        """Lambda: the regression of the average memory on the surprise in Z."""
        means, loops = self._blocks.means, self.rounded
        surprise = np.hstack([at(means.B, t) @ G @ signal, means.w])
        none = np.zeros(self._blocks.problem.dx)
        states = [loop.state_sizes if loop else none for loop in loops.deviations]
        sizes = np.concatenate(states) + loops.means.state_sizes + row_sizes(surprise)
        units = np.where(sizes > 0, sizes, 1.0)
        scaled = surprise / units[:, None]
        covariance = scaled @ scaled.T + _RESOLUTION**2 * np.eye(len(units))
        across = scaled[:, : signal.shape[1]] @ (T @ signal).T
        return np.linalg.solve(covariance, across).T / units


class _AgentFilters:
    """The central filters, as an agent of type k runs them on its own data."""

    def __init__(self, blocks: Blocks, k: int) -> None:
        # Each is a block, with the agent's columns among its measurements and among its actions.
        parts = [(blocks.means, blocks.measurements[k], blocks.actions[k])]
        if (deviations := blocks.deviations[k]) is not None:
            parts.insert(0, (deviations, slice(None), slice(None)))
        self._first = parts[0]
        self._parts = [part for part in parts if part[0].filter is not None]
        self._dy, self._du = blocks.problem.dy, blocks.problem.du
        self._is_noisy = blocks.problem.noisy
        self.size = sum(len(block.w) for block, _, _ in self._parts)

    def at(self, t: int) -> tuple[tuple[Array, Array], Array]:
        """The next memory as matrices on the signal and on the action, and a default for G.

        The default is the optimal law on the estimated deviation, or on a lone agent's own state.
        """
        of_signal = np.zeros((self.size, self.size + self._dy))
        of_action = np.zeros((self.size, self._du))
        default = np.zeros((self._du, self.size + self._dy))
        if not self._is_noisy:
            block, measurements, actions = self._first
            default = at(block.K, t)[actions, measurements]
        first = 0
        for block, measurements, actions in self._parts:
            assert block.filter is not None
            L, rows = block.filter.gains.at(t), slice(first, first + len(block.w))
            estimate = np.zeros((len(L), self.size + self._dy))
            estimate[:, rows] = np.eye(len(L)) - L @ at(block.C, t)
            estimate[:, self.size :] = L[:, measurements]
            of_signal[rows] = at(block.A, t) @ estimate
            of_action[rows] = at(block.B, t)[:, actions]
            if not first:
                default = at(block.K, t)[actions] @ estimate
            first = rows.stop
        return (of_signal, of_action), default
