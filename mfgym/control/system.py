"""The LQ problems that a team's problem splits into, centred for solving."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from mfgym.algebra.matrices import applied, product, stacked
from mfgym.algebra.rounding import is_definite
from mfgym.control.stage_cost import StageCost, one_square
from mfgym.control.subspaces import Part, observable_part, uncancellable_part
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
    """Coordinates in which the state is part.keep @ s, and u = escort @ s + the action.

    The escort is zero unless some state costs nothing only if an action goes along with it.
    """

    part: Part
    escort: Array

    def gain(self, K: Array) -> Array:
        """A gain in these coordinates, as one in the system's own."""
        return self.escort + K @ self.part.keep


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

    def observable_part(self, *also: Array) -> Part:
        """What the costs, and these rows in any units, ever show of the state."""
        rows = self.cost.tilt[:, : self.size], self.final_cost.tilt, *also
        return observable_part(self.A, self.state_rows, np.vstack(rows), self.rounding)

    def frame_on(self, part: Part) -> Frame:
        return Frame(part, np.zeros(self.B[0].T.shape))

    @cached_property
    def frame(self) -> Frame:
        """On all that the least cost depends on. The rest is free to drift."""
        part = self.observable_part()
        frame = self.frame_on(part)
        if max(map(len, (self.A, self.B, self.cost.rows))) > 1 or not self.cost.is_convex:
            return frame
        if not self.cost.weight[0, : self.size, self.size :].any() and is_definite(self.R[0]):
            return frame  # every action costs, so none can keep the cost at zero
        observed = self.in_frame(frame)
        cost, final = observed.cost, observed.final_cost
        inner, escort = uncancellable_part(
            observed.A[0],
            observed.B[0],
            np.vstack([cost.rows[0], cost.tilt]),
            np.vstack([final.rows[0], final.tilt]),
            self.rounding,
        )
        costed = Part(
            inner.keep @ part.keep,
            part.lift @ inner.lift,
            np.hstack([part.rest, part.lift @ inner.rest]),
            block_diag(part.rest_motion, inner.rest_motion),
        )
        return Frame(costed, escort @ part.keep)

    @property
    def costed(self) -> Part:
        return self.frame.part

    def in_frame(self, frame: Frame) -> "System":
        part, keep, lift = frame.part, frame.part.keep, frame.part.lift
        actions = np.eye(len(frame.escort))
        to = block_diag(keep, actions)
        to[len(keep) :, : self.size] = -frame.escort
        return replace(
            self,
            A=part.motion(self.A),  # the escort is zero on all that `lift` gives
            B=product(keep, self.B),
            drift=applied(keep, self.drift),
            cost=self.cost.in_coordinates(to, block_diag(lift, actions)),
            final_cost=self.final_cost.in_coordinates(keep, lift),
            start=keep @ self.start,
            Sigma_X=part.covariance(self.Sigma_X),
            Sigma_W=part.covariance(self.Sigma_W),
        )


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


def systems_of(problem: Problem) -> list[System]:
    """The mean-field's, and that of each type whose agents can deviate from their mean."""
    minor = [k for k, agent_type in enumerate(problem.types) if agent_type.n_agents > 1]
    return [mean_field_system(problem), *(deviation_system(problem, k) for k in minor)]


def _system(
    problem: Problem, sub: Subproblem, drift: Array, start: Array, *noises: Array
) -> System:
    rounding, (Sigma_X, Sigma_W) = problem.rounding_of(*WEIGHTS), noises
    cost, final = (
        one_square(terms, rounding, not problem.finite) for terms in (sub.running, sub.final)
    )
    structure = problem.rounding_of(*STRUCTURE)
    return System(sub.name, sub.A, sub.B, drift, cost, final, start, Sigma_X, Sigma_W, structure)
