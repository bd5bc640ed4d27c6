"""Terms with their own references, completed into one square about their common centre.

Multiplying (w - reference)' W (w - reference) out would subtract numbers as large as the
reference squared. Here references are only ever subtracted from w, so any origin will do.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mfgym.algebra.matrices import applied, held, transposed
from mfgym.algebra.rounding import (
    FLOAT32_ZERO,
    ROUNDING,
    ZERO_EIGENVALUE,
    Spectrum,
    diagonal_root,
    semidefinite_spectrum,
    signed_spectrum,
)
from mfgym.problem import Array
from mfgym.problem.split import Term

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
    signs, centre = np.sign(total.values) * ~flat, held(centre, len(constant))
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
