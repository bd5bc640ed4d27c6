"""The LQ problems that a team's problem splits into, centred and balanced for solving."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from mfgym.algebra.matrices import applied, power_of_two, product, spectral_radius, stacked
from mfgym.algebra.rounding import diagonal_root, is_definite
from mfgym.control.part import UNSEEN, Part, cancellable, part_seen
from mfgym.control.stage_cost import StageCost, one_square
from mfgym.problem import Array, Problem
from mfgym.problem.split import (
    WEIGHTS,
    Subproblem,
    common_covariance,
    deviation_problem,
    mean_field_problem,
)

STRUCTURE = ("A", "D", "Cx", "Cz", *WEIGHTS)  # the keys that decide which modes are seen


class Frame(NamedTuple):
    """Coordinates in which the state is part.keep @ s, and u = escort @ s + units * the action.

    The escort is zero unless some state costs nothing only if an action goes along with it.
    """

    part: Part
    units: Array
    escort: Array

    def law(self, K: Array, k: Array) -> tuple[Array, Array]:
        """A law in these coordinates, as one in the system's own."""
        return self.escort + self.units[:, None] * K @ self.part.keep, self.units * k


@dataclass(frozen=True, eq=False)
class System:
    """s' = A s + B u + drift + w, at the `cost` of (s, u). A to `cost` have a time axis."""

    name: str
    A: Array
    B: Array
    drift: Array
    cost: StageCost
    final_cost: StageCost
    start: Array  # the mean of s at t = 0
    Sigma_X: Array
    Sigma_W: Array
    rounding: float  # the relative error of its data

    @property
    def size(self) -> int:
        return len(self.start)

    @cached_property
    def R(self) -> Array:
        return self.cost.weight[:, self.size :, self.size :]

    @cached_property
    def state_rows(self) -> Array:
        """All that the squares in the two costs show of the state, (rows, size)."""
        return np.vstack([*self.cost.rows_on(self.size), *self.final_cost.rows])

    def part_seen(self, *also: Array) -> Part:
        """What the costs, and these rows in any units, ever show of the state."""
        rows = self.cost.tilt[:, : self.size], self.final_cost.tilt, *also
        return part_seen(self.A, self.state_rows, np.vstack(rows), self.rounding)

    def frame_on(self, part: Part) -> Frame:
        """A unit of each action costs about 1, by itself or by what it moves."""
        moved = (product(part.keep, self.B) ** 2).sum(axis=1).max(axis=0)
        units = 1 / power_of_two(np.sqrt(diagonal_root(self.R).max(axis=0) ** 2 + moved))
        return Frame(part, units, np.zeros((len(units), self.size)))

    @cached_property
    def frame(self) -> Frame:
        """On all that the least cost depends on. The rest is free to drift."""
        frame = self.frame_on(part := self.part_seen())
        if max(map(len, (self.A, self.B, self.cost.rows))) > 1 or not self.cost.is_convex:
            return frame
        R = self.R[0]
        if not self.cost.weight[0, : self.size, self.size :].any() and is_definite(R):
            return frame  # every action costs, so none can keep the cost at zero
        inner = self.in_frame(frame)
        A, B, final = inner.A[0], inner.B[0], inner.final_cost
        rows = np.vstack([inner.cost.rows[0], _unit_rows(inner.cost.tilt)])
        ends = np.vstack([final.rows[0], _unit_rows(final.tilt)])
        seen, free, escort = cancellable(A, B, rows, ends, max(UNSEEN, self.rounding))
        if not len(free):
            return frame
        growth = max(part.rest_growth, spectral_radius(free @ (A + B @ escort) @ free.T))
        rest = np.hstack([part.rest, part.lift @ free.T])
        costed = Part(seen @ part.keep, part.lift @ seen.T, rest, growth)
        return Frame(costed, frame.units, frame.units[:, None] * escort @ part.keep)

    @property
    def costed(self) -> Part:
        return self.frame.part

    def in_frame(self, frame: Frame) -> "System":
        (part, units, escort), keep, lift = frame, frame.part.keep, frame.part.lift
        to = block_diag(keep, np.diag(1 / units))
        to[len(keep) :, : self.size] = -escort / units[:, None]
        return replace(
            self,
            A=part.motion(self.A),  # the escort is zero on all that `lift` gives
            B=product(keep, self.B) * units,
            drift=applied(keep, self.drift),
            cost=self.cost.in_coordinates(to, block_diag(lift, np.diag(units))),
            final_cost=self.final_cost.in_coordinates(keep, lift),
            start=keep @ self.start,
            Sigma_X=part.covariance(self.Sigma_X),
            Sigma_W=part.covariance(self.Sigma_W),
        )


def _unit_rows(rows: Array) -> Array:
    lengths = np.linalg.norm(rows, axis=1)
    return rows[lengths > 0] / lengths[lengths > 0, None]


def deviation_system(problem: Problem, k: int) -> System:
    """x_i - z_k for an agent of type k. The type's weight is left out."""
    return _deviation_system(problem, k, problem.types[k].name)


@lru_cache(maxsize=32)
def _deviation_system(problem: Problem, k: int, _name: str) -> System:
    """Equal problems may name their types differently, and errors use the name."""
    agent_type, origin = problem.types[k], np.zeros((1, problem.dx))
    noises = (
        (1 - 1 / agent_type.n_agents) * Sigma for Sigma in (agent_type.Sigma_X, agent_type.Sigma_W)
    )
    return _system(problem, deviation_problem(problem, k), origin, origin[0], *noises)


@lru_cache(maxsize=16)
def mean_field_system(problem: Problem) -> System:
    """Z, the types' means stacked."""
    types = problem.types
    noises = (
        block_diag(*(getattr(agent_type, key) / agent_type.n_agents for agent_type in types))
        + common_covariance(problem, f"{key}_common")
        for key in ("Sigma_X", "Sigma_W")
    )
    drift, start = stacked([k.drift for k in types]), np.concatenate([k.init_mean for k in types])
    return _system(problem, mean_field_problem(problem), drift, start, *noises)


def _system(
    problem: Problem, sub: Subproblem, drift: Array, start: Array, *noises: Array
) -> System:
    rounding, (Sigma_X, Sigma_W) = problem.rounding_of(*WEIGHTS), noises
    cost, final = (
        one_square(terms, rounding, not problem.finite) for terms in (sub.running, sub.final)
    )
    structure = problem.rounding_of(*STRUCTURE)
    return System(sub.name, sub.A, sub.B, drift, cost, final, start, Sigma_X, Sigma_W, structure)
