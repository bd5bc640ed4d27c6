"""The exact cost of a law in the form of law.py, from the covariances of the blocks under it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mfgym.control.estimation import Stages, repeated_loss
from mfgym.control.subspaces import NEAR_UNIT_CIRCLE, observable_subspace
from mfgym.control.team.blocks import Block, Blocks
from mfgym.control.team.static import Term
from mfgym.linalg import block_diagonal, spectral_radius
from mfgym.problem import Array, Problem, at


class StepLaw(NamedTuple):
    """One step's matrices, for each type."""

    G: list[Array]
    T: list[Array]
    Lambda: list[Array]


class Loops:
    """All blocks under a law, from the first step on."""

    def __init__(self, blocks: Blocks, memory_sizes: list[int]) -> None:
        self._problem = problem = blocks.problem
        self.deviations = [
            _Loop(block, [size], problem.dy) if block else None
            for block, size in zip(blocks.deviations, memory_sizes, strict=True)
        ]
        self.means = _Loop(blocks.means, memory_sizes, problem.dy)
        self._signal_ends = np.cumsum(np.add(memory_sizes, problem.dy))[:-1]
        self._t = 0
        # Discounted and so far, above full information: each type's deviations, then the means.
        self.losses = np.zeros(problem.n_types + 1)

    def signal_sizes(self, t: int) -> list[Array]:
        """For each type, the largest that the terms in an agent's signal have been."""
        sizes = np.split(self.means.signal_sizes(t), self._signal_ends)
        return [
            size + loop.signal_sizes(t) if loop else size
            for size, loop in zip(sizes, self.deviations, strict=True)
        ]

    def blur(self, errors: list[Array]) -> None:
        """From now on, each type's measurements have further errors of these sizes."""
        for loop, error in zip(self.deviations, errors, strict=True):
            if loop is not None:
                loop.blur(error)
        self.means.blur(np.concatenate(errors))

    def advance(self, law: StepLaw) -> None:
        for index, loop, matrices in self._by_loop(law):
            self.losses[index] += self._problem.discount**self._t * loop.advance(self._t, *matrices)
        self._t += 1

    def total_losses(self, last: StepLaw) -> Array:
        """Over the whole horizon. An infinite one plays `last` from now on."""
        problem = self._problem
        if problem.finite:
            return self.losses
        later = np.zeros_like(self.losses)
        for index, loop, matrices in self._by_loop(last):
            later[index] = loop.loss_if_held(problem, *matrices)
        if problem.average or not np.isfinite(later).all():
            return later
        return self.losses + problem.discount**self._t * later

    def _by_loop(self, law: StepLaw) -> Iterator[tuple[int, _Loop, tuple[Array, Array, Array]]]:
        """Each loop's place among the losses, with its G, T and Lambda."""
        for k, loop in enumerate(self.deviations):
            if loop is not None:  # the surprise is the same for all agents
                no_correction = np.zeros((len(law.T[k]), self._problem.dx))
                yield k, loop, (law.G[k], law.T[k], no_correction)
        yield -1, self.means, (block_diagonal(law.G), block_diagonal(law.T), np.vstack(law.Lambda))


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
        self._largest = row_sizes(self._root)
        self._v = block.v

    def blur(self, errors: Array) -> None:
        self._v = np.hstack([self._block.v, np.diag(errors)])

    @property
    def state_sizes(self) -> Array:
        """The largest standard deviations so far."""
        return self._largest[: self._size]

    def signal_sizes(self, t: int) -> Array:
        measured = abs(at(self._block.C, t)) @ self.state_sizes + row_sizes(self._block.v)
        return self._of_memory @ self._largest[self._size :] + self._of_measurement @ measured

    def term(self, t: int) -> Term:
        return self._term(t, self._root)

    def advance(self, t: int, G: Array, T: Array, Lambda: Array) -> float:
        """Take a step, and return its loss."""
        term = self.term(t)
        moved = self._moved(t, self._root, term, G, T, Lambda)
        sizes = np.r_[row_sizes(moved[: self._size]), abs(T) @ row_sizes(term.signal)]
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
        wanted = _widened(at(block.K, t) @ state, self._v.shape[1])
        return Term(np.hstack([signal, self._of_measurement @ self._v]), wanted, at(block.H, t))

    def _moved(self, t: int, root: Array, term: Term, G: Array, T: Array, Lambda: Array) -> Array:
        """The next state and memory. The process noise adds the last draws."""
        block = self._block
        free = _widened(at(block.A, t) @ root[: self._size], self._v.shape[1])
        state = np.hstack([free + at(block.B, t) @ G @ term.signal, block.w])
        memory = _widened(T @ term.signal, block.w.shape[1]) - Lambda @ state
        return np.vstack([state, memory])


def _widened(matrix: Array, columns: int) -> Array:
    return np.hstack([matrix, np.zeros((len(matrix), columns))])


def row_sizes(root: Array) -> Array:
    return np.linalg.norm(root, axis=1)
