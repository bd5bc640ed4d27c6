"""Schur coordinates for a matrix whose powers cancel, and the Lyapunov equation.

In a companion form, as `tf2ss` gives it, the states are nearly equal and their differences carry
the dynamics. A covariance or a cost-to-go squares that cancellation, and so loses all its digits.
In Schur coordinates the matrix is triangular, and nothing cancels. They mix the states, which
blurs exact zeros and faint links, so any other matrix stays as it is.
"""

import math
from collections.abc import Iterator
from decimal import Decimal, localcontext
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import schur
from scipy.sparse.csgraph import connected_components

from mfgym.linalg import (
    STABILITY_MARGIN,
    Array,
    balancing_scales,
    poles_of,
    rescaled,
    spectral_radius,
)

MAX_CANCELLATION = 100.0  # a cost loses about twice the digits that this has
_OUTSIDE = 1e-3  # how far beyond the unit circle the cancellation is measured

_as_decimals: Any = np.frompyfunc(Decimal, 1, 1)


class Coordinates(NamedTuple):
    """The state to @ s, from which `back` leads to s."""

    to: Array
    back: Array

    def of(self, A: Array) -> Array:
        """to A back, with each entry right to its own last digit, however small it is.

        The poles depend on entries below the product's rounding error, so that is taken out.
        """
        if not np.isfinite(A).all():
            return np.full_like(A, np.nan)
        rough = self.to @ A @ self.back
        with localcontext(prec=50):
            back = _as_decimals(self.back)
            residual = _as_decimals(A) @ back - back @ _as_decimals(rough)
        return rough + self.to @ residual.astype(float)


def schur_coordinates(A: Array) -> Coordinates | None:
    """Those of each group of states that act on each other and cancel. None if there is none."""
    size = len(A)
    is_triangular = not (np.tril(A, -1).any() and np.triu(A, 1).any())
    if is_triangular or not np.isfinite(A).all() or cancellation(A) <= MAX_CANCELLATION:
        return None
    to, back = np.eye(size), np.eye(size)
    count, groups = connected_components(A != 0, connection="strong")
    for group in range(count):
        block = np.ix_(groups == group, groups == group)
        if cancellation(A[block]) > MAX_CANCELLATION:
            step = A[block] - np.eye(len(A[block]))
            scales = balancing_scales(step)
            _, vectors = schur(rescaled(step, scales))
            to[block], back[block] = vectors.T * scales, vectors / scales[:, None]
    return Coordinates(to, back)


@np.errstate(over="ignore", invalid="ignore")
def cancellation(A: Array) -> float:
    """How many times more the last digits of A matter than they would if it were triangular.

    It is the largest diagonal entry of |(z I - A)^-1| |A|, which is the same in any units, times
    the distance to the poles. There is a z beside each pole, just outside the unit circle.
    """
    poles = poles_of(A)
    upper = poles[poles.imag >= 0]
    z = (np.maximum(abs(upper), 1) + _OUTSIDE) * np.exp(1j * np.angle(upper))
    try:
        resolvents = np.linalg.inv(z[:, None, None] * np.eye(len(A)) - A)
    except np.linalg.LinAlgError:
        return math.inf
    sensitivities = np.einsum("zij,ji->zi", abs(resolvents), abs(A)).max(axis=1)
    distances = abs(z[:, None] - poles).min(axis=1)
    return float((sensitivities * distances / abs(z)).max())


def lyapunov(F: Array, source: Array) -> Array:
    """X = F X F' + source for a stable F, by doubling the terms of the series.

    It only multiplies and adds, so unlike SciPy's solver it is as accurate in any units.
    """
    coordinates = schur_coordinates(F)
    if coordinates is not None:
        F, source = coordinates.of(F), coordinates.to @ source @ coordinates.to.T
    for power in _squarings(F):
        source = source + power @ source @ power.T
    if coordinates is not None:
        source = coordinates.back @ source @ coordinates.back.T
    return (source + source.T) / 2


def geometric_sum(F: Array, source: Array) -> Array:
    """x = F x + source for a stable F, in the same way."""
    coordinates = schur_coordinates(F)
    if coordinates is not None:
        F, source = coordinates.of(F), coordinates.to @ source
    for power in _squarings(F):
        source = source + power @ source
    return source if coordinates is None else coordinates.back @ source


def _squarings(F: Array) -> Iterator[Array]:
    """F, F^2, F^4, ... of a stable F, until they are negligible."""
    rate = -math.log(min(max(spectral_radius(F), 0.1), 1 - STABILITY_MARGIN))
    # A chain of equal poles delays the decay, by one time constant for each link.
    for _ in range(math.ceil(math.log2((40 + 4 * len(F)) / rate + len(F)))):
        yield F
        F = F @ F
