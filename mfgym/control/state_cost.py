"""Terms with their own references, completed into one square about their common centre.

Multiplying (s - reference)' W (s - reference) out would subtract numbers as large as the
reference squared. Here references are only ever subtracted from states, so any origin will do.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mfgym.control.matrices import applied, held, transposed
from mfgym.problem import Array
from mfgym.problem.rounding import (
    ROUNDING,
    ZERO_EIGENVALUE,
    diagonal_root,
    semidefinite_spectrum,
    spectrum,
)


class Term(NamedTuple):
    """(s - reference)' weight (s - reference). Both have a leading time axis."""

    weight: Array
    reference: Array


class StateCost(NamedTuple):
    """|rows (s - centre)|^2 + 2 tilt (s - centre) + constant. All have a leading time axis.

    The tilt is zero unless terms cancel, and leave a cost that is linear in some direction.
    """

    rows: Array
    centre: Array
    tilt: Array
    constant: Array

    @property
    def weight(self) -> Array:
        return transposed(self.rows) @ self.rows

    def about(self, states: Array) -> tuple[Array, Array]:
        """The cost at states[t], and half its gradient there."""
        away = states - self.centre
        shown = applied(self.rows, away)
        value = (shown**2).sum(axis=1) + 2 * (self.tilt * away).sum(axis=1) + self.constant
        return value, applied(transposed(self.rows), shown) + self.tilt

    def in_part(self, keep: Array, lift: Array) -> "StateCost":
        return StateCost(self.rows @ lift, self.centre @ keep.T, self.tilt @ lift, self.constant)


def one_square(terms: Sequence[Term], rounding: float) -> StateCost:
    """The sum of the terms, whose weights add up to a semidefinite matrix."""
    zero = rounding if rounding > ROUNDING else ZERO_EIGENVALUE
    total = semidefinite_spectrum([term.weight for term in terms], rounding)
    curved = total.values > zero
    rows = transposed(total.axes) * np.sqrt(np.where(curved, total.values, 0.0))[:, :, None]
    unit = np.where(total.unit > 0, total.unit, np.inf)

    def along_axes(slope: Array) -> Array:
        return applied(transposed(total.vectors), slope / unit)

    # One step of Newton's method, from a point among the references.
    shares = [diagonal_root(term.weight) ** 2 for term in terms]
    among = sum(share * term.reference for share, term in zip(shares, terms, strict=True))
    centre = among / np.where(np.array(sum(shares)) > 0, sum(shares), 1.0)
    step = along_axes(_at(terms, centre, total.unit)[1]) / np.where(curved, total.values, np.inf)
    centre = centre - applied(total.vectors, step) / unit

    constant, slope, pulls = _at(terms, centre, total.unit)
    level = along_axes(slope)
    doubt = rounding * pulls / unit + zero * abs(centre) * total.unit / 100
    level *= ~curved & (abs(level) > doubt.max(axis=1, keepdims=True))
    steps = max(len(centre), len(rows))
    return StateCost(rows, held(centre, steps), applied(total.axes, level), constant)


def _at(terms: Sequence[Term], states: Array, unit: Array) -> tuple[Array, Array, Array]:
    """The terms' sum at states[t], half its gradient, and the size of the terms in that."""
    value, slope, pulls = np.zeros(len(states)), np.zeros_like(states), np.zeros_like(states)
    for weight, reference in terms:
        own = diagonal_root(weight)
        found = spectrum(weight, np.where(own > 0, own, unit) if (own == 0).any() else own)
        values = found.values * (abs(found.values) > ZERO_EIGENVALUE)
        shown = applied(transposed(found.axes), states - reference)
        pull = applied(found.axes, values * shown)
        value, slope, pulls = (
            value + (values * shown**2).sum(axis=1),
            slope + pull,
            pulls + abs(pull),
        )
    return value, slope, pulls
