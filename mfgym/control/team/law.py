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
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import count, islice
from typing import NamedTuple

import numpy as np

from mfgym.control.estimation import Stages, repeated_loss
from mfgym.control.regulator import Regulator
from mfgym.control.subspaces import NEAR_UNIT_CIRCLE, observable_subspace
from mfgym.control.team.blocks import Block, Blocks, blocks_of
from mfgym.control.team.static import Term, best_gains
from mfgym.linalg import block_diagonal, spectral_radius
from mfgym.problem import Array, Problem, at

# A share of the largest that a signal's terms have been. Observations in float32 blur what varies
# by much less, so no gain may rest on that.
_RESOLUTION = 1e-5
_TOLERANCE = 1e-10  # an infinite horizon's gains are followed until the cost changes by this share
_FIRST_STEPS, _MAX_STEPS = 16, 4096
_HOPELESS_STEPS = 512  # gains whose cost is still infinite by then are followed no further


class StepLaw(NamedTuple):
    """One step's matrices, for each type."""

    G: list[Array]
    T: list[Array]
    Lambda: list[Array]


@dataclass(frozen=True, eq=False)
class TeamLaw:
    steps: Sequence[StepLaw]  # the last one repeats
    # What it costs above full information: in each type's deviations, and then in the means.
    losses: Array

    def at(self, t: int) -> StepLaw:
        return self.steps[min(t, len(self.steps) - 1)]


@np.errstate(over="ignore", invalid="ignore")
def team_law(problem: Problem, laws: Sequence[Regulator], mean_field: Regulator) -> TeamLaw | None:
    """None if its cost is not finite."""
    team = _Team(blocks_of(problem, laws, mean_field, problem.sharing != "none"))
    if problem.finite:
        steps = list(islice(team.steps(), problem.steps))
        return TeamLaw(steps, team.losses) if len(steps) == problem.steps else None

    steps, candidates, coming = [], [], team.steps()
    before = math.nan
    while len(steps) < _MAX_STEPS:
        wanted = max(2 * len(steps), _FIRST_STEPS)
        steps = steps + list(islice(coming, wanted - len(steps)))
        if len(steps) < wanted:
            break
        losses = team.losses_if_held(steps[-1], len(steps))
        loss = losses.sum()
        if loss < math.inf:
            candidates.append(TeamLaw(steps, losses))
        elif len(steps) >= _HOPELESS_STEPS:
            break
        if abs(loss - before) <= _TOLERANCE * loss < math.inf:
            break
        before = loss
    return min(candidates, key=lambda law: law.losses.sum(), default=None)


class _Team:
    """All blocks under the policy, from the first step on."""

    def __init__(self, blocks: Blocks) -> None:
        self._blocks = blocks
        problem = blocks.problem
        self._filters = [_AgentFilters(blocks, k) for k in range(problem.n_types)]
        sizes = [each.size for each in self._filters]
        self._deviations = [
            _Loop(block, [size], problem.dy) if block else None
            for block, size in zip(blocks.deviations, sizes, strict=True)
        ]
        self._means = _Loop(blocks.means, sizes, problem.dy)
        self._memory_ends = np.cumsum(sizes)[:-1]
        self._signal_ends = np.cumsum(np.add(sizes, problem.dy))[:-1]
        self.losses = np.zeros(problem.n_types + 1)  # discounted, of the steps so far

    def steps(self) -> Iterator[StepLaw]:
        """Each step's law. They end if a covariance overflows."""
        for t in count():
            loops = [loop for loop in (*self._deviations, self._means) if loop]
            if not all(loop.is_finite for loop in loops):
                return
            law = self._best_law(t)
            for index, loop, matrices in self._by_loop(law):
                self.losses[index] += self._blocks.problem.discount**t * loop.advance(t, *matrices)
            if not np.isfinite(self.losses).all():
                return
            yield law

    def losses_if_held(self, law: StepLaw, t: int) -> Array:
        """Over an infinite horizon, if `law` is played from the present step t on."""
        problem = self._blocks.problem
        later = np.zeros_like(self.losses)
        for index, loop, matrices in self._by_loop(law):
            later[index] = loop.loss_if_held(problem, *matrices)
        if problem.average or not np.isfinite(later).all():
            return later
        return self.losses + problem.discount**t * later

    def _best_law(self, t: int) -> StepLaw:
        blocks, du = self._blocks, self._blocks.problem.du
        predictors, defaults = zip(*(each.at(t) for each in self._filters), strict=True)
        mean_term = self._means.term(t)
        sizes = np.split(self._means.signal_sizes(t), self._signal_ends)
        terms = []
        for k, loop in enumerate(self._deviations):
            if loop is None:
                signal = np.zeros((len(sizes[k]), 0))
                terms.append(Term(signal, np.zeros((du, 0)), blocks.own_price(t, k)))
            else:
                terms.append(loop.term(t))
                sizes[k] = sizes[k] + loop.signal_sizes(t)
        G = best_gains(terms, mean_term, defaults, [_RESOLUTION * each for each in sizes])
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
        means, dx = self._blocks.means, self._blocks.problem.dx
        surprise = np.hstack([at(means.B, t) @ G @ signal, means.w])
        states = [loop.state_sizes if loop else np.zeros(dx) for loop in self._deviations]
        sizes = np.concatenate(states) + self._means.state_sizes + _row_sizes(surprise)
        units = np.where(sizes > 0, sizes, 1.0)
        scaled = surprise / units[:, None]
        covariance = scaled @ scaled.T + _RESOLUTION**2 * np.eye(len(units))
        across = scaled[:, : signal.shape[1]] @ (T @ signal).T
        return np.linalg.solve(covariance, across).T / units

    def _by_loop(self, law: StepLaw) -> Iterator[tuple[int, _Loop, tuple[Array, Array, Array]]]:
        """Each loop's place among the losses, with its G, T and Lambda."""
        for k, loop in enumerate(self._deviations):
            if loop is not None:  # the surprise is the same for all agents
                no_correction = np.zeros((len(law.T[k]), self._blocks.problem.dx))
                yield k, loop, (law.G[k], law.T[k], no_correction)
        yield -1, self._means, (block_diagonal(law.G), block_diagonal(law.T), np.vstack(law.Lambda))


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


class _Loop:
    """A block with its part of the agents' memories. It keeps the root of their covariance."""

    def __init__(self, block: Block, memory_sizes: Sequence[int], dy: int) -> None:
        self._block, self._size = block, len(block.w)
        # Where the memories and the measurements go in the signals.
        self._of_memory = block_diagonal([np.eye(size + dy, size) for size in memory_sizes])
        self._of_measurement = block_diagonal(
            [np.eye(size + dy, dy, -size) for size in memory_sizes]
        )
        self._root = np.pad(block.start, ((0, sum(memory_sizes)), (0, 0)))
        self._largest = _row_sizes(self._root)

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self._largest).all())

    @property
    def state_sizes(self) -> Array:
        """The largest standard deviations so far."""
        return self._largest[: self._size]

    def signal_sizes(self, t: int) -> Array:
        measured = abs(at(self._block.C, t)) @ self.state_sizes + _row_sizes(self._block.v)
        return self._of_memory @ self._largest[self._size :] + self._of_measurement @ measured

    def term(self, t: int) -> Term:
        return self._term(t, self._root)

    def advance(self, t: int, G: Array, T: Array, Lambda: Array) -> float:
        """Take a step, and return its loss."""
        term = self.term(t)
        moved = self._moved(t, self._root, term, G, T, Lambda)
        sizes = np.r_[_row_sizes(moved[: self._size]), abs(T) @ _row_sizes(term.signal)]
        self._largest = np.maximum(self._largest, sizes)
        self._root = np.transpose(np.linalg.qr(moved.T, mode="r")) if moved.size else moved
        return term.cost(G)

    def loss_if_held(self, problem: Problem, G: Array, T: Array, Lambda: Array) -> float:
        """It is infinite if any mode explodes, since rounding would bring that into the actions."""
        size = len(self._root)
        term = self._term(0, np.eye(size))
        F, noise = np.hsplit(self._moved(0, np.eye(size), term, G, T, Lambda), [size])
        error = np.linalg.cholesky(term.H).T @ (G @ term.signal - term.wanted)
        output, direct = np.hsplit(error, [size])
        if not (np.isfinite(F).all() and np.isfinite(self._root).all()):
            return math.inf
        if math.sqrt(problem.discount) * spectral_radius(F) > 1 + NEAR_UNIT_CIRCLE:
            return math.inf
        subspace = observable_subspace(F[None], output).without_cancellation(F[None])
        F = subspace.restrict(F)
        start, noise = subspace.projection @ self._root, subspace.projection @ noise
        stage = Stages(F, noise @ noise.T, output @ subspace.basis, np.asarray(np.sum(direct**2)))
        return repeated_loss(problem, stage, start @ start.T)

    def _term(self, t: int, root: Array) -> Term:
        """The draws are the root's columns, and then the measurement noise's."""
        block = self._block
        state, memory = root[: self._size], root[self._size :]
        signal = self._of_memory @ memory + self._of_measurement @ at(block.C, t) @ state
        wanted = _widened(at(block.K, t) @ state, block.v.shape[1])
        return Term(np.hstack([signal, self._of_measurement @ block.v]), wanted, at(block.H, t))

    def _moved(self, t: int, root: Array, term: Term, G: Array, T: Array, Lambda: Array) -> Array:
        """The next state and memory. The process noise adds the last draws."""
        block = self._block
        free = _widened(at(block.A, t) @ root[: self._size], block.v.shape[1])
        state = np.hstack([free + at(block.B, t) @ G @ term.signal, block.w])
        memory = _widened(T @ term.signal, block.w.shape[1]) - Lambda @ state
        return np.vstack([state, memory])


def _widened(matrix: Array, columns: int) -> Array:
    return np.hstack([matrix, np.zeros((len(matrix), columns))])


def _row_sizes(root: Array) -> Array:
    return np.linalg.norm(root, axis=1)
