"""The observable and the reachable subspace of a linear system, as far as slow modes go.

A mode that does not decay spoils a solution even where it costs nothing or nothing excites it,
and a slow one lengthens episodes for nothing. Those are omitted, as is a state that has no path to
an output. A fast mode does no harm, and stays in.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr
from scipy.sparse.csgraph import connected_components

from mfgym.linalg import (
    ON_UNIT_CIRCLE,
    balancing_scales,
    modes_of,
    output_scales,
    poles_of,
    product,
    rescaled,
    root,
    spectral_radius,
    transposed,
)
from mfgym.problem import Array
from mfgym.schur import Coordinates, schur_coordinates

UNOBSERVABLE = 1e-10  # a mode is so if its effects on the outputs cancel to this share
NEAR_UNIT_CIRCLE = 1e-4  # rounding moves a threefold pole by a tenth of this
_DIAGONAL_SHARE = 0.05  # of the data's relative error, the rounding of a single entry of A
# Two poles form a cluster if they are nearer than this share of A - I, or than the distance at
# which float64's rounding would mix their modes by more than `UNOBSERVABLE`.
_CLUSTER, _INSEPARABLE = 1e-2, 2e-5
_SLOW = 0.9  # a pole's modulus
_ROUNDED_ZERO = 1e-14  # in a unit vector


@dataclass(frozen=True, eq=False)
class Subspace:
    """The coordinates projection @ s. They evolve by themselves, and keep the user's units."""

    projection: Array  # (dimension, size of s)
    basis: Array  # back to an s: projection @ basis = I
    kernel: Array  # columns that span the omitted modes: projection @ kernel = 0
    omitted_A: Array  # A on the omitted modes; the last step's if it varies

    def restrict(self, A: Array) -> Array:
        """A on the subspace. It works on A - I, which holds the digits if a time step is short."""
        if self.projection.shape == self.basis.shape:
            return A
        step = product(self.projection, A - np.eye(A.shape[-1]), self.basis)
        return np.eye(len(self.projection)) + step

    def covariance(self, Sigma: Array) -> Array:
        return product(self.projection, Sigma, self.projection.T)

    def reachable_by(self, A: Array, *roots: Array, rounding: float = 0.0) -> "Subspace":
        """The subspace of this one that noise reaches. `omitted_A` is on what it does not reach."""
        roots = tuple(product(self.projection, each) for each in roots)
        inner = reachable_subspace(self.restrict(A), *roots, rounding=rounding)
        projection = inner.projection @ self.projection
        return Subspace(projection, self.basis @ inner.basis, self.kernel, inner.omitted_A)

    def without_cancellation(self, A: Array) -> "Subspace":
        """The same subspace, in Schur coordinates if A[t] cancels on it: see mfgym/schur.py.

        Of a schedule, the first, the middle and the last step are tried.
        """
        for t in sorted({0, len(A) // 2, len(A) - 1}):
            if coordinates := schur_coordinates(self.restrict(A[t])):
                projection, basis = coordinates.to @ self.projection, self.basis @ coordinates.back
                return _InSchur(projection, basis, self.kernel, self.omitted_A, self, coordinates)
        return self

    @property
    def omitted_radius(self) -> float:
        return spectral_radius(self.omitted_A)

    @property
    def omitted_drifts(self) -> bool:
        """Whether an omitted mode fails to decay."""
        return self.omitted_radius > 1 - NEAR_UNIT_CIRCLE

    @property
    def omitted_explodes(self) -> bool:
        """Whether one grows exponentially. Rounding moves a repeated pole less in a short step."""
        step = self.omitted_A - np.eye(len(self.omitted_A))
        rate = np.abs(rescaled(step, balancing_scales(step))).max(initial=0.0)
        return self.omitted_radius > 1 + NEAR_UNIT_CIRCLE * np.clip(rate, 1e-2, 1.0)


@dataclass(frozen=True, eq=False)
class _InSchur(Subspace):
    plain: Subspace
    coordinates: Coordinates

    def restrict(self, A: Array) -> Array:
        return self.coordinates.of(self.plain.restrict(A))

    def covariance(self, Sigma: Array) -> Array:
        moved = self.coordinates.to @ root(self.plain.covariance(Sigma))  # a root cancels less
        return moved @ moved.T


def whole_state(size: int) -> Subspace:
    return Subspace(np.eye(size), np.eye(size), np.zeros((size, 0)), np.zeros((0, 0)))


def observable_subspace(
    A: Array, outputs: Array, also: Array | None = None, rounding: float = 0.0
) -> Subspace:
    """All that `outputs` (..., size) and `also` depend on, under s+ = A[t] s.

    The outputs share one unit, such as the root of a cost. The rows of `also` may be in any.
    `rounding` is the data's relative error.
    """
    size = A.shape[-1]
    if not size:
        return whole_state(0)
    outputs = outputs.reshape(-1, size)
    also = outputs[:0] if also is None else also.reshape(-1, size)
    scales = output_scales(A, outputs, also)
    linked = scales > 0
    scales = np.where(linked, scales, 1.0)
    balanced_A = rescaled(A, scales)[:, linked][:, :, linked]
    balanced_rows = (np.vstack([outputs, also]) / scales)[:, linked]
    unobservable = _unobservable_modes(balanced_A, balanced_rows, rounding)
    states = np.eye(size)
    omitted = np.hstack([states[:, ~linked], states[:, linked] @ unobservable])
    return _subspace_without(omitted, scales, A[-1])


def reachable_subspace(A: Array, *roots: Array, rounding: float = 0.0) -> Subspace:
    """All that inputs along the columns of `roots` can move. What is omitted stays at zero.

    Each reachable s equals basis @ projection @ s. The first root's columns share one unit.
    """
    first, *others = roots
    also = np.hstack(others).T if others else None
    dual = observable_subspace(transposed(A), first.T, also, rounding)
    return Subspace(dual.basis.T, dual.projection.T, np.zeros((A.shape[1], 0)), dual.omitted_A.T)


def uncancellable_subspace(
    A: Array, B: Array, rows: Array, final_rows: Array, rounding: float
) -> tuple[Subspace, Array]:
    """Omit the states from which some action keeps rows @ (s, u) and final_rows @ s at 0 for ever.

    It also returns the gain that gives that action, which is zero on the subspace's basis.
    """
    size = len(A)
    if not size:
        return whole_state(0), B.T
    scales = output_scales(A[None], rows[:0, :size], np.vstack([rows[:, :size], final_rows]))
    scales = np.where(scales > 0, scales, 1.0)
    step = rescaled(A - np.eye(size), scales)
    moves = np.hstack([step, scales[:, None] * B]) / (np.abs(step).max() or 1.0)
    rows = np.hstack([rows[:, :size] / scales, rows[:, size:]])
    strength = np.linalg.norm(np.vstack([rows, moves])[:, size:], axis=0)
    units = np.r_[np.ones(size), 1 / np.where(strength > 0, strength, 1.0)]
    tolerance = max(UNOBSERVABLE, rounding)
    free, gain = _cancellable_modes(
        moves * units, _unit_rows(rows * units), _unit_rows(final_rows / scales), tolerance
    )
    gain = units[size:, None] * gain * scales
    subspace = _subspace_without(free, scales, A + B @ gain)
    return subspace, product(gain, np.eye(size) - subspace.basis @ subspace.projection)


def exploding_modes(A: Array) -> Array:
    """Columns that span the modes whose poles lie outside the unit circle."""
    scales = balancing_scales(A - np.eye(len(A)))
    A = rescaled(A, scales)
    poles = poles_of(A)
    modes = modes_of(A, poles, abs(poles) > 1 + ON_UNIT_CIRCLE)
    return _without_rounded_zeros(modes) / scales[:, None]


def _subspace_without(omitted: Array, scales: Array, A: Array) -> Subspace:
    """Omit an invariant subspace of A, by dropping one state for each dimension.

    The columns `omitted` are in the balanced coordinates scales * s. The other states keep their
    meaning and their units, so a sparse plant stays sparse.
    """
    size, dimensions = omitted.shape
    if not dimensions:
        return whole_state(size)
    _, pivots = qr(omitted.T, mode="r", pivoting=True)
    dropped, kept = np.sort(pivots[:dimensions]), np.sort(pivots[dimensions:])
    kernel = np.linalg.solve(omitted[dropped].T, omitted.T).T
    kernel[np.abs(kernel) < UNOBSERVABLE] = 0.0
    kernel = kernel / scales[:, None] * scales[dropped]
    states = np.eye(size)
    projection = states[kept] - kernel[kept] @ states[dropped]
    return Subspace(projection, states[:, kept], kernel, (A @ kernel)[dropped])


def _unobservable_modes(A: Array, rows: Array, rounding: float) -> Array:
    """Columns for the slow modes of a balanced A that never show in `rows`.

    Rounding grows with each direction that is removed from a subspace, so each cluster of poles
    is searched by itself. An A that varies has no poles, and all of the state is searched.
    """
    size = A.shape[-1]
    if not size or np.linalg.matrix_rank(_unit_rows(rows), NEAR_UNIT_CIRCLE) == size:
        return np.zeros((size, 0))
    if len(A) > 1:
        return _unobservable_within(np.eye(size), A, rows, rounding)
    poles = poles_of(A[0])
    rate = np.abs(A[0] - np.eye(size)).max(initial=0.0)
    inseparable = _DIAGONAL_SHARE if rounding > UNOBSERVABLE else _INSEPARABLE
    upper = poles.real + 1j * abs(poles.imag)
    is_near = abs(upper[:, None] - upper) <= max(_CLUSTER * rate, inseparable)
    _, clusters = connected_components(is_near)
    found = [np.zeros((size, 0))]
    for cluster in np.unique(clusters[abs(poles) > _SLOW]):
        modes = _without_rounded_zeros(modes_of(A[0], poles, clusters == cluster))
        found.append(_unobservable_within(modes, A, rows, rounding))
    return np.hstack(found)


def _unobservable_within(basis: Array, A: Array, rows: Array, rounding: float) -> Array:
    """Remove the directions that show in the rows or that A leads out, until there are none."""
    while basis.shape[1]:
        _, strengths, directions = np.linalg.svd(_violations(A, rows, basis, rounding), False)
        if strengths[0] <= 1:
            break
        basis = _without_rounded_zeros(basis @ directions[strengths <= 1].T)
    return basis


def _violations(A: Array, rows: Array, basis: Array, rounding: float) -> Array:
    """The outputs of a subspace and what A leads out of it, as multiples of what rounding explains.

    Each row is held against the terms that it is the sum of, not against the largest entry of A:
    in a finely sampled plant, an entry of 1e-10 can be all that shows a mode.
    """
    tolerance = max(UNOBSERVABLE, rounding)
    step = A - np.eye(A.shape[-1])
    shares = np.linalg.norm(basis, axis=1)  # of each state in the subspace
    uncertainty = tolerance * shares + _ROUNDED_ZERO * (shares > 0)

    moved = step @ basis
    escaped = moved - basis @ (basis.T @ moved)
    diagonal_error = _DIAGONAL_SHARE * rounding * np.abs(np.einsum("tii->ti", A)) * shares
    allowed = np.abs(step) @ uncertainty + diagonal_error
    allowed += _ROUNDED_ZERO * np.abs(step).max() * (shares > 0)
    allowed += np.outer(allowed @ shares, shares)  # the projection spreads each row's error

    found = np.vstack([rows @ basis, *escaped])
    allowed_outputs = np.abs(rows) @ uncertainty + _ROUNDED_ZERO * np.abs(rows).sum(axis=1)
    limits = np.concatenate([allowed_outputs, *allowed])
    return found / np.where(limits > 0, limits, 1.0)[:, None]


def _cancellable_modes(
    moves: Array, rows: Array, final_rows: Array, tolerance: float
) -> tuple[Array, Array]:
    """Orthonormal columns for the cancellable states, and the gain.

    `moves` is (A - I, B), balanced.
    """
    size = len(moves)
    costly = final_rows[:0]  # directions of s whose cost no action cancels
    while True:
        constraints = np.vstack([rows, costly @ moves])
        least = tolerance * max(1.0, np.abs(constraints).max(initial=0))
        mixes, strengths, actions = np.linalg.svd(constraints[:, size:])
        rank = int(np.sum(strengths > least))
        beyond_actions = mixes[:, rank:].T @ constraints[:, :size]
        _, weights, states = np.linalg.svd(np.vstack([beyond_actions, final_rows, costly]))
        before = len(costly)
        costly, free = np.split(states, [int(np.sum(weights > least))])
        if len(costly) == before or not len(free):
            inverse = actions[:rank].T / strengths[:rank] @ mixes[:, :rank].T
            return free.T, -inverse @ constraints[:, :size]


def _without_rounded_zeros(basis: Array) -> Array:
    return basis * (np.linalg.norm(basis, axis=1, keepdims=True) > UNOBSERVABLE)


def _unit_rows(rows: Array) -> Array:
    lengths = np.linalg.norm(rows, axis=1)
    return rows[lengths > 0] / lengths[lengths > 0, None]
