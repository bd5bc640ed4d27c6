"""The part of a state that matters to some outputs, in balanced units.

This is the one place where states are balanced, and where a mode is judged to be unseen. Routines
that work on a `Part` meet entries of order one in any units, and no mode that runs away unseen.
"""

from dataclasses import dataclass

import numpy as np

from mfgym.algebra.matrices import power_of_two, product, spectral_radius, stacked, transposed
from mfgym.problem import Array

UNSEEN = 1e-10  # a mode does not show if its effects on the outputs cancel to this share
_DIAGONAL_SHARE = 0.05  # of that, the rounding of a single entry of A
_ROUNDED_ZERO = 1e-14  # in a unit vector
NEAR_UNIT_CIRCLE = 1e-4  # rounding moves a threefold pole by a tenth of this


@dataclass(frozen=True, eq=False)
class Part:
    """The coordinates keep @ s. They move by themselves, and the outputs depend on nothing else."""

    keep: Array  # (size of the part, size of s)
    lift: Array  # back to an s with the same outputs: keep @ lift = I
    rest: Array  # columns that span what is left out: keep @ rest = 0
    rest_growth: float  # the spectral radius of that; of its last step if it varies

    def motion(self, A: Array) -> Array:
        """Its difference from I is what holds the digits, if the time step is short."""
        if self.keep.shape == self.lift.shape:  # a change of units, which is exact
            return self.keep @ A @ self.lift
        return np.eye(len(self.keep)) + product(self.keep, A - np.eye(A.shape[-1]), self.lift)

    def covariance(self, Sigma: Array) -> Array:
        return product(self.keep, Sigma, self.keep.T)

    def stirred_by(self, A: Array, *roots: Array, rounding: float = 0.0) -> "Part":
        """What noise reaches of this part. `rest_growth` is then that of what it does not."""
        inner = part_stirred(
            self.motion(A), *(product(self.keep, r) for r in roots), rounding=rounding
        )
        return Part(inner.keep @ self.keep, self.lift @ inner.lift, self.rest, inner.rest_growth)

    @property
    def rest_drifts(self) -> bool:
        return self.rest_growth > 1 - NEAR_UNIT_CIRCLE

    @property
    def rest_explodes(self) -> bool:
        return self.rest_growth > 1 + NEAR_UNIT_CIRCLE


def whole_state(size: int) -> Part:
    return Part(np.eye(size), np.eye(size), np.zeros((size, 0)), 0.0)


def part_seen(A: Array, outputs: Array, also: Array | None = None, rounding: float = 0.0) -> Part:
    """What `outputs` (time, rows, size) and `also` ever show of s' = A[t] s.

    The outputs share one unit, such as the root of a cost, and each state is scaled to move them
    by about 1. The rows of `also` may be in any units. `rounding` is the data's relative error.
    """
    rows = outputs.reshape(-1, A.shape[1]) if A.shape[1] else np.zeros((0, 0))
    reach = np.abs(A).max(axis=0)
    size = _effects(reach, rows)
    if also is not None and also.any():
        extra = also.reshape(-1, A.shape[1])
        known = np.abs(extra / np.where(size > 0, size, np.inf)).max(axis=1)
        unit = np.where(known > 0, known, np.abs(extra).max(axis=1))
        rows = np.vstack([rows, extra[unit > 0] / unit[unit > 0, None]])
        size = _effects(reach, rows)
    used = size > 0
    size = power_of_two(size)
    keep, lift = np.diag(size)[used], np.diag(1 / size)[:, used]
    seen, unseen = _span(keep @ A @ lift, rows @ lift, rounding)
    others = np.eye(len(size))[~used]
    rest, onto_rest = np.hstack([lift @ unseen.T, others.T]), np.vstack([unseen @ keep, others])
    return Part(seen @ keep, lift @ seen.T, rest, spectral_radius(onto_rest @ A[-1] @ rest))


def part_stirred(A: Array, *roots: Array, rounding: float = 0.0) -> Part:
    """The states that noise with these covariance roots ever reaches. All others stay at zero.

    Here it is `lift` that loses nothing: s = lift @ keep @ s. The first root sets the units.
    """
    first, *others = (each.T[None] for each in roots)
    dual = part_seen(transposed(A), first, stacked(others) if others else None, rounding)
    return Part(dual.lift.T, dual.keep.T, np.zeros((A.shape[1], 0)), dual.rest_growth)


def cancellable(
    A: Array, B: Array, rows: Array, ends: Array, tolerance: float
) -> tuple[Array, Array, Array]:
    """Split a balanced state by whether some action keeps `rows` (s, u) at zero for ever.

    It returns orthonormal rows for the states where none does or that `ends` show, others for the
    rest, and the gain that gives that action on the rest.
    """
    size, seen = len(A), ends[:0]
    while True:
        asked = np.vstack([rows, seen @ np.hstack([A, B])])
        least = tolerance * max(1.0, np.abs(asked).max(initial=0))
        mixes, strengths, actions = np.linalg.svd(asked[:, size:])
        rank = int(np.sum(strengths > least))
        _, shown, states = np.linalg.svd(
            np.vstack([mixes[:, rank:].T @ asked[:, :size], ends, seen])
        )
        before, (seen, free) = len(seen), np.split(states, [int(np.sum(shown > least))])
        if len(seen) == before or not len(free):
            undone = actions[:rank].T / strengths[:rank] @ mixes[:, :rank].T
            return seen, free, -undone @ asked[:, :size] @ free.T @ free


def reach_of_noise(A: Array, *roots: Array) -> Array:
    """The most that one draw moves each state: of the first noise that reaches it at all."""
    reach, sizes = np.abs(A).max(axis=0).T, np.zeros(A.shape[1])
    for each in roots:
        sizes = np.where(sizes > 0, sizes, _effects(reach, each.T))
    return sizes


def _effects(reach: Array, rows: Array) -> Array:
    """The most that a unit of each state moves an output, at once or by way of other states."""
    size = np.abs(rows).max(axis=0, initial=0.0)
    reach = reach / max(1.0, spectral_radius(reach))  # so that going round a loop adds nothing
    for _ in size:
        before, size = size, np.maximum(size, (size[:, None] * reach).max(axis=0))
        if (size <= before * 1.001).all():
            break
    return size


def _span(A: Array, rows: Array, rounding: float) -> tuple[Array, Array]:
    """Orthonormal rows that span rows, rows A, rows A A, ..., and others for all that is left.

    Each entry of a candidate is held against the terms that it was made of, not against the largest
    in A: in a finely sampled plant, an entry of 1e-10 can be all that shows a mode.
    """
    size, tolerance, lengths = A.shape[1], max(UNSEEN, rounding), np.linalg.norm(rows, axis=1)
    new = rows[lengths > 0] / lengths[lengths > 0, None]
    if not size or np.linalg.matrix_rank(new, NEAR_UNIT_CIRCLE) == size:
        return np.eye(size), np.zeros((0, size))
    step = A - np.eye(size)
    entry_errors = (tolerance * step) ** 2 + (_DIAGONAL_SHARE * rounding * A) ** 2
    floor = (_ROUNDED_ZERO * np.abs(step).max()) ** 2
    seen, errors = np.zeros((0, size)), (tolerance * new) ** 2 + _ROUNDED_ZERO**2  # squared
    while len(seen) < size:
        real = (new**2 > errors).any(axis=1)
        new, errors = new[real], errors[real]
        if not len(new):
            break
        best = new[np.argmax((new**2).sum(axis=1) / errors.sum(axis=1))]
        best = best - best @ seen.T @ seen
        seen = np.vstack([seen, best / np.linalg.norm(best)])
        old = _less_projection(new, errors, seen[-1:], tolerance)
        led_to = _less_projection(
            seen[-1] @ step, seen[-1] ** 2 @ entry_errors + floor, seen, tolerance
        )
        new, errors = map(np.vstack, zip(old, led_to, strict=True))
    if len(seen) == size:
        return np.eye(size), np.zeros((0, size))
    left = np.linalg.svd(seen)[2][len(seen) :]
    seen[np.abs(seen) < _ROUNDED_ZERO] = left[np.abs(left) < _ROUNDED_ZERO] = 0.0
    return seen, left


def _less_projection(
    rows: Array, errors: Array, onto: Array, tolerance: float
) -> tuple[Array, Array]:
    """What is left of the rows, and the squares of its entries' errors."""
    shares = rows @ onto.T
    doubt = errors @ (onto**2).T + (tolerance * shares) ** 2
    return rows - shares @ onto, errors + doubt @ onto**2
