"""The LQ systems that a team's problem splits into: each type's deviations, and the mean-field.

Each has one of the two Riccati equations of mfgym/riccati.py. problem/split.py gives its matrices.
Here it gets its noise, its cost as one square, and the subspace on which that cost depends.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from mfgym.control.subspaces import Subspace, observable_subspace, uncancellable_subspace
from mfgym.linalg import (
    FLOAT32_ZERO,
    ROUNDING,
    ZERO_EIGENVALUE,
    Spectrum,
    applied,
    at_times,
    block_diagonal,
    diagonal,
    diagonal_root,
    is_definite,
    product,
    semidefinite_spectrum,
    signed_spectrum,
    stacked,
    transposed,
)
from mfgym.problem import Array, Problem
from mfgym.problem.split import (
    WEIGHTS,
    Subproblem,
    Term,
    common_covariance,
    deviation_problem,
    mean_field_problem,
)

STRUCTURE = ("A", "D", "Cx", "Cz", *WEIGHTS)  # the keys that decide which modes are observable
# Along a flatter direction, a cost's centre could lie so far away that it loses digits.
_MIN_CURVATURE = 1e-7


def deviation_system(problem: Problem, k: int) -> System:
    """The system of x_i - z_k for an agent of type k: A and B, at the weights Q, R and cross.

    The type's weight in the team's cost is left out.
    """
    return _deviation_system(problem, k, problem.types[k].name)


@lru_cache(maxsize=32)
def _deviation_system(problem: Problem, k: int, _name: str) -> System:
    """The name is in the cache's key since errors quote it, and equal problems may differ in it."""
    agent_type = problem.types[k]
    share = 1 - 1 / agent_type.n_agents
    Sigma_X, Sigma_W = share * agent_type.Sigma_X, share * agent_type.Sigma_W
    zero = np.zeros((1, problem.dx))
    return _system(problem, deviation_problem(problem, k), zero, zero[0], Sigma_X, Sigma_W)


@lru_cache(maxsize=16)
def mean_field_system(problem: Problem) -> System:
    """The system of Z, the types' means stacked: A + D and B + E, at all of the weights."""
    Sigma_X, Sigma_W = (
        block_diagonal([getattr(each, key) / each.n_agents for each in problem.types])
        + common_covariance(problem, f"{key}_common")
        for key in ("Sigma_X", "Sigma_W")
    )
    drift = stacked([each.drift for each in problem.types])
    start = np.concatenate([each.init_mean for each in problem.types])
    return _system(problem, mean_field_problem(problem), drift, start, Sigma_X, Sigma_W)


def systems_of(problem: Problem) -> list[System]:
    """The mean-field system, and that of each type whose agents can deviate from their mean."""
    minor = [k for k, agent_type in enumerate(problem.types) if agent_type.n_agents > 1]
    return [mean_field_system(problem), *(deviation_system(problem, k) for k in minor)]


def type_blocks(problem: Problem, key: str) -> Array:
    """The types' matrices of this name as one block-diagonal matrix, with a time axis."""
    return diagonal([getattr(each, key) for each in problem.types])


def measurement_of_means(problem: Problem) -> tuple[Array, Array]:
    """Cx + Cz and Sigma_V / n, for the types' mean measurements."""
    C = type_blocks(problem, "Cx") + stacked([each.Cz for each in problem.types])
    return C, block_diagonal([each.Sigma_V / each.n_agents for each in problem.types])


def _system(
    problem: Problem, sub: Subproblem, drift: Array, start: Array, Sigma_X: Array, Sigma_W: Array
) -> System:
    cost = _complete_square(sub.running, problem)
    final = _complete_square(sub.final, problem)
    rounding = problem.rounding_of(*STRUCTURE)
    return System(sub.name, sub.A, sub.B, drift, cost, final, start, Sigma_X, Sigma_W, rounding)


@dataclass(frozen=True, eq=False)
class System:
    """s+ = A s + B u + drift + w, at the `cost` of (s, u). A to `cost` have a time axis."""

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
    def cost_outputs(self) -> Array:
        """The outputs of s on which the squares in the two costs depend, (outputs, size)."""
        rows = self.cost.rows[:, :, : self.size]
        found = semidefinite_spectrum([transposed(rows) @ rows], ROUNDING)
        return np.vstack([*_root_rows(found, ZERO_EIGENVALUE), *self.final_cost.rows])

    def observable_subspace(self, *also: Array) -> Subspace:
        """What is observable through the costs, and through these outputs in any units."""
        others = np.vstack([self.cost.linear[:, : self.size], self.final_cost.linear, *also])
        return observable_subspace(self.A, self.cost_outputs, others, self.rounding)

    @property
    def cost_subspace(self) -> Subspace:
        """All that the least cost depends on. The omitted modes are free to drift."""
        return self.frame.subspace

    @cached_property
    def frame(self) -> Frame:
        """The observable subspace, less the modes whose cost some action cancels."""
        outer = self.observable_subspace()
        frame = self.frame_on(outer)
        if max(map(len, (self.A, self.B, self.cost.rows))) > 1 or not self.cost.is_convex:
            return frame
        if not self.cost.weight[0, : self.size, self.size :].any() and is_definite(self.R[0]):
            return frame  # every action costs, so none can keep the cost at zero
        reduced = self.in_frame(frame)
        inner, cancelling_gain = uncancellable_subspace(
            reduced.A[0],
            reduced.B[0],
            np.vstack([reduced.cost.rows[0], reduced.cost.linear]),
            np.vstack([reduced.final_cost.rows[0], reduced.final_cost.linear]),
            self.rounding,
        )
        subspace = Subspace(
            inner.projection @ outer.projection,
            outer.basis @ inner.basis,
            np.hstack([outer.kernel, outer.basis @ inner.kernel]),
            block_diagonal([outer.omitted_A, inner.omitted_A]),
        )
        return Frame(subspace, cancelling_gain @ outer.projection)

    def frame_on(self, subspace: Subspace) -> Frame:
        return Frame(subspace, np.zeros(self.B[0].T.shape))

    def in_frame(self, frame: Frame) -> System:
        subspace = frame.subspace
        projection, basis = subspace.projection, subspace.basis
        actions = np.eye(len(frame.cancelling_gain))
        to = block_diagonal([projection, actions])
        to[len(projection) :, : self.size] = -frame.cancelling_gain
        return replace(
            self,
            A=subspace.restrict(self.A),  # the cancelling gain is zero on the basis
            B=product(projection, self.B),
            drift=applied(projection, self.drift),
            cost=self.cost.in_coordinates(to, block_diagonal([basis, actions])),
            final_cost=self.final_cost.in_coordinates(projection, basis),
            start=projection @ self.start,
            Sigma_X=subspace.covariance(self.Sigma_X),
            Sigma_W=subspace.covariance(self.Sigma_W),
        )


class Frame(NamedTuple):
    """Coordinates with the state subspace.projection @ s, and the action u - cancelling_gain @ s.

    That gain is zero unless some state costs nothing only while an action cancels it.
    """

    subspace: Subspace
    cancelling_gain: Array

    def without_cancellation(self, A: Array) -> Frame:
        return self._replace(subspace=self.subspace.without_cancellation(A))


class StageCost(NamedTuple):
    """sum(signs (rows (w - centre))^2) + 2 linear (w - centre) + constant, each with a time axis.

    w is (s, u), or s alone in a final cost. `linear` is zero unless terms cancel, and leave a cost
    that is linear in some direction.
    """

    rows: Array
    signs: Array
    centre: Array
    linear: Array
    constant: Array

    @property
    def weight(self) -> Array:
        return transposed(self.rows) @ (self.signs[:, :, None] * self.rows)

    @property
    def is_convex(self) -> bool:
        return bool((self.signs >= 0).all())

    def about(self, w: Array) -> tuple[Array, Array]:
        """The cost at w[t], and half its gradient there."""
        offset = w - self.centre
        outputs = applied(self.rows, offset)
        value = (self.signs * outputs**2).sum(axis=-1) + 2 * (self.linear * offset).sum(axis=-1)
        slope = applied(transposed(self.rows), self.signs * outputs) + self.linear
        return value + self.constant, slope

    def in_coordinates(self, to: Array, back: Array) -> StageCost:
        """The cost of to @ w, where `back` undoes that as far as the cost can tell."""
        return self._replace(
            rows=self.rows @ back, centre=self.centre @ to.T, linear=self.linear @ back
        )


def _complete_square(terms: Sequence[Term], problem: Problem) -> StageCost:
    """The sum of terms with their own references, as one square about their common centre.

    Multiplying (w - reference)' W (w - reference) out would subtract numbers as large as the
    reference squared. Here references are only ever subtracted from w, so any origin will do.
    """
    rounding = problem.rounding_of(*WEIGHTS)
    zero = FLOAT32_ZERO if rounding > ROUNDING else ZERO_EIGENVALUE
    weights = [term.weight for term in terms]
    total = semidefinite_spectrum(weights, rounding, forgiving=not problem.finite)
    if total.values.min() < -rounding:
        total = signed_spectrum(weights)
    else:
        total = total._replace(values=total.values.clip(0))
    flat = abs(total.values) <= zero
    curved = abs(total.values) > max(_MIN_CURVATURE, zero)
    unit = np.where(total.unit > 0, total.unit, np.inf)

    # One step of Newton's method, from a point among the references.
    shares = [diagonal_root(weight) ** 2 for weight in weights]
    among = sum(share * term.reference for share, term in zip(shares, terms, strict=True))
    centre = among / np.where(np.array(sum(shares)) > 0, sum(shares), 1.0)
    _, slope, _ = _evaluate(terms, centre)
    step = applied(transposed(total.vectors), slope / unit) / np.where(curved, total.values, np.inf)
    centre = centre - applied(total.vectors, step) / unit

    # The slope that remains is the linear term, unless rounding explains it.
    constant, slope, slope_terms = _evaluate(terms, centre)
    linear = applied(transposed(total.vectors), slope / unit)
    error = rounding * slope_terms / unit + zero * abs(centre) * total.unit / 100
    linear *= ~curved & ~(flat & (abs(linear) <= error.max(axis=1, keepdims=True)))
    signs = np.sign(total.values) * ~flat
    centre = at_times(centre, len(constant))
    return StageCost(_root_rows(total, zero), signs, centre, applied(total.axes, linear), constant)


def _evaluate(terms: Sequence[Term], w: Array) -> tuple[Array, Array, Array]:
    """The terms' sum at w[t], half its gradient, and the size of the terms in that."""
    value, slope, slope_terms = np.zeros(len(w)), np.zeros_like(w), np.zeros_like(w)
    for weight, reference in terms:
        found = signed_spectrum([weight])
        values = found.values * (abs(found.values) > ZERO_EIGENVALUE)
        outputs = applied(transposed(found.axes), w - reference)
        own_slope = applied(found.axes, values * outputs)
        value = value + (values * outputs**2).sum(axis=1)
        slope = slope + own_slope
        slope_terms = slope_terms + abs(own_slope)
    return value, slope, slope_terms


def _root_rows(found: Spectrum, zero: float) -> Array:
    sizes = np.sqrt(np.where(abs(found.values) > zero, abs(found.values), 0.0))
    return transposed(found.axes) * sizes[:, :, None]
