"""What agents do not share, as one linear system for each type's deviations and one for the means.

The blocks are independent of each other. An agent measures the sum of its part of two of them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mfgym.control.kalman import Filter, filters, mean_filter
from mfgym.control.regulator import Regulator
from mfgym.control.system import mean_field_system, measurement_of_means
from mfgym.linalg import block_diagonal, root
from mfgym.problem import Array, Problem, at


@dataclass(frozen=True, eq=False)
class Block:
    """s+ = A s + B u + w and y = C s + v, at the regret |u - K s|^2_H. A to H have a time axis."""

    A: Array
    B: Array
    C: Array
    K: Array
    H: Array
    start: Array  # this and the next two are roots of covariances
    w: Array
    v: Array
    filter: Filter | None  # None if there is nothing to estimate


@dataclass(frozen=True, eq=False)
class Blocks:
    problem: Problem
    deviations: tuple[Block | None, ...]  # None for a type of one agent
    means: Block
    sees_means: bool

    @cached_property
    def actions(self) -> list[slice]:
        """Each type's part of the means' u."""
        du = self.problem.du
        return [slice(k * du, (k + 1) * du) for k in range(self.problem.n_types)]

    @cached_property
    def measurements(self) -> list[slice]:
        """Each type's part of the means' y."""
        dy = self.problem.dy
        return [slice(k * dy, (k + 1) * dy) for k in range(self.problem.n_types)]

    def own_price(self, t: int, k: int) -> Array:
        """The H of type k's deviations. A lone agent has none, and pays that of its mean."""
        block, mine = self.deviations[k], self.actions[k]
        return at(self.means.H, t)[mine, mine] if block is None else at(block.H, t)


def blocks_of(
    problem: Problem, laws: Sequence[Regulator], mean_field: Regulator, sees_means: bool
) -> Blocks:
    deviations = tuple(_deviations(problem, k, law) for k, law in enumerate(laws))
    return Blocks(problem, deviations, _means(problem, mean_field, sees_means), sees_means)


def _deviations(problem: Problem, k: int, law: Regulator) -> Block | None:
    """They have the covariances of independent agents, and the 1 - 1/n is in their price."""
    each = problem.types[k]
    if each.n_agents == 1:
        return None
    H = each.weight * (1 - 1 / each.n_agents) * law.H
    roots = root(each.Sigma_X), root(each.Sigma_W), root(each.Sigma_V)
    kalman = filters(problem, "central")[k] if problem.noisy else None
    return Block(each.A, each.B, each.Cx, law.K, H, *roots, kalman)


def _means(problem: Problem, law: Regulator, sees_means: bool) -> Block:
    """s is Z less what agents take it to be: its expected path, unless they see it.

    If they do, they allow for Z exactly, and s is only the last step's surprise in it.
    """
    system = mean_field_system(problem)
    C, _ = measurement_of_means(problem)
    v = block_diagonal([root(each.Sigma_V) / np.sqrt(each.n_agents) for each in problem.types])
    start, w = root(system.Sigma_X), root(system.Sigma_W)
    if sees_means:
        return Block(0 * system.A, system.B, 0 * C, 0 * law.K, law.H, start, w, v, None)
    kalman = mean_filter(problem) if problem.noisy else None
    return Block(system.A, system.B, C, law.K, law.H, start, w, v, kalman)
