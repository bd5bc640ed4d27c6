"""The LQ problems that a team's problem splits into, centred for solving."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from mfgym.control.subspaces import Subspace, observable_subspace, uncancellable_subspace
from mfgym.linalg import (
    FLOAT32_ZERO,
    ROUNDING,
    ZERO_EIGENVALUE,
    Spectrum,
    applied,
    at_times,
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

# Terms with their own references, completed into one square about their common centre.
#
# Multiplying (w - reference)' W (w - reference) out would subtract numbers as large as the
# reference squared. Here references are only ever subtracted from w, so any origin will do.

# Along a flatter direction the centre could lie so far away that it cost more digits than it saves.
_FIRM = 1e-7


class StageCost(NamedTuple):
    """sum(signs (rows (w - centre))^2) + 2 tilt (w - centre) + constant, each with a time axis.

    w is (s, u), or s alone in a final cost. The tilt is zero unless terms cancel, and leave a cost
    that is linear in some direction.
    """

    rows: Array
    signs: Array
    centre: Array
    tilt: Array
    constant: Array

    @property
    def weight(self) -> Array:
        return transposed(self.rows) @ (self.signs[:, :, None] * self.rows)

    @property
    def is_convex(self) -> bool:
        return bool((self.signs >= 0).all())

    def about(self, w: Array) -> tuple[Array, Array]:
        """The cost at w[t], and half its gradient there."""
        away = w - self.centre
        shown = applied(self.rows, away)
        value = (self.signs * shown**2).sum(axis=-1) + 2 * (self.tilt * away).sum(axis=-1)
        return value + self.constant, applied(transposed(self.rows), self.signs * shown) + self.tilt

    def rows_on(self, states: int) -> Array:
        """Rows that show just the directions of s in which the squares can change."""
        rows = self.rows[:, :, :states]
        found = semidefinite_spectrum([transposed(rows) @ rows], ROUNDING)
        return _rows(found, ZERO_EIGENVALUE)

    def in_coordinates(self, to: Array, back: Array) -> "StageCost":
        """For to @ w, where `back` undoes that as far as the cost can tell."""
        return self._replace(
            rows=self.rows @ back, centre=self.centre @ to.T, tilt=self.tilt @ back
        )


def one_square(terms: Sequence[Term], rounding: float, forgiving: bool) -> StageCost:
    """The sum of the terms. `forgiving` is as for `semidefinite_spectrum`."""
    weights, zero = (
        [term.weight for term in terms],
        FLOAT32_ZERO if rounding > ROUNDING else ZERO_EIGENVALUE,
    )
    total = semidefinite_spectrum(weights, rounding, forgiving)
    if total.values.min() < -rounding:
        total = signed_spectrum(weights)
    else:
        total = total._replace(values=total.values.clip(0))
    flat, firm = abs(total.values) <= zero, abs(total.values) > max(_FIRM, zero)
    unit = np.where(total.unit > 0, total.unit, np.inf)

    def along_axes(slope: Array) -> Array:
        return applied(transposed(total.vectors), slope / unit)

    # One step of Newton's method, from a point among the references.
    shares = [diagonal_root(weight) ** 2 for weight in weights]
    among = sum(share * term.reference for share, term in zip(shares, terms, strict=True))
    centre = among / np.where(np.array(sum(shares)) > 0, sum(shares), 1.0)
    step = along_axes(_at(terms, centre)[1]) / np.where(firm, total.values, np.inf)
    centre = centre - applied(total.vectors, step) / unit

    constant, slope, pulls = _at(terms, centre)
    level = along_axes(slope)
    doubt = rounding * pulls / unit + zero * abs(centre) * total.unit / 100
    level *= ~firm & ~(flat & (abs(level) <= doubt.max(axis=1, keepdims=True)))
    signs, centre = np.sign(total.values) * ~flat, at_times(centre, len(constant))
    return StageCost(_rows(total, zero), signs, centre, applied(total.axes, level), constant)


def _rows(found: Spectrum, zero: float) -> Array:
    sizes = np.sqrt(np.where(abs(found.values) > zero, abs(found.values), 0.0))
    return transposed(found.axes) * sizes[:, :, None]


def _at(terms: Sequence[Term], w: Array) -> tuple[Array, Array, Array]:
    """The terms' sum at w[t], half its gradient, and the size of the terms in that."""
    value, slope, pulls = np.zeros(len(w)), np.zeros_like(w), np.zeros_like(w)
    for weight, reference in terms:
        found = signed_spectrum([weight])
        values = found.values * (abs(found.values) > ZERO_EIGENVALUE)
        shown = applied(transposed(found.axes), w - reference)
        pull = applied(found.axes, values * shown)
        value = value + (values * shown**2).sum(axis=1)
        slope, pulls = slope + pull, pulls + abs(pull)
    return value, slope, pulls


STRUCTURE = ("A", "D", "Cx", "Cz", *WEIGHTS)  # the keys that decide which modes are seen


class Frame(NamedTuple):
    """Coordinates in which the state is part.keep @ s, and u = escort @ s + the action.

    The escort is zero unless some state costs nothing only if an action goes along with it.
    """

    part: Subspace
    cancelling_gain: Array

    def gain(self, K: Array) -> Array:
        """A gain in these coordinates, as one in the system's own."""
        return self.cancelling_gain + K @ self.part.keep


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

    def observable_subspace(self, *also: Array) -> Subspace:
        """What the costs, and these rows in any units, ever show of the state."""
        rows = self.cost.tilt[:, : self.size], self.final_cost.tilt, *also
        return observable_subspace(self.A, self.state_rows, np.vstack(rows), self.rounding)

    def frame_on(self, part: Subspace) -> Frame:
        return Frame(part, np.zeros(self.B[0].T.shape))

    @cached_property
    def frame(self) -> Frame:
        """On all that the least cost depends on. The rest is free to drift."""
        part = self.observable_subspace()
        frame = self.frame_on(part)
        if max(map(len, (self.A, self.B, self.cost.rows))) > 1 or not self.cost.is_convex:
            return frame
        if not self.cost.weight[0, : self.size, self.size :].any() and is_definite(self.R[0]):
            return frame  # every action costs, so none can keep the cost at zero
        observed = self.in_frame(frame)
        cost, final = observed.cost, observed.final_cost
        inner, cancelling_gain = uncancellable_subspace(
            observed.A[0],
            observed.B[0],
            np.vstack([cost.rows[0], cost.tilt]),
            np.vstack([final.rows[0], final.tilt]),
            self.rounding,
        )
        costed = Subspace(
            inner.keep @ part.keep,
            part.lift @ inner.lift,
            np.hstack([part.rest, part.lift @ inner.rest]),
            block_diag(part.rest_motion, inner.rest_motion),
        )
        return Frame(costed, cancelling_gain @ part.keep)

    @property
    def costed(self) -> Subspace:
        return self.frame.part

    def in_frame(self, frame: Frame) -> "System":
        part, keep, lift = frame.part, frame.part.keep, frame.part.lift
        actions = np.eye(len(frame.cancelling_gain))
        to = block_diag(keep, actions)
        to[len(keep) :, : self.size] = -frame.cancelling_gain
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
