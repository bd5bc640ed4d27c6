"""Linear algebra whose results change with the units of the components just as they should."""

import math
from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack, schur

from mfgym.algebra import Array

Poles = NDArray[np.complex128]

# Rounding can put a pole that is on the unit circle just inside it.
STABILITY_MARGIN = 1e-12
ON_UNIT_CIRCLE = 1e-7  # it can move a double pole by a tenth of this
CANCELLED = 8 * float(np.finfo(float).eps)  # a sum that is this share of its terms is zero
_INHERITED = 1e-14  # the same, if the terms were computed themselves


def poles_of(matrix: Array) -> Poles:
    # With a short time step all poles lie near 1, and only the difference from I can be balanced.
    return np.linalg.eigvals(matrix - np.eye(len(matrix))).astype(complex) + 1


def modes_of(matrix: Array, poles: Poles, chosen: NDArray[np.bool_]) -> Array:
    """Orthonormal columns that span the modes of some of a balanced matrix's `poles`."""
    if chosen.all() or not chosen.any():
        return np.eye(len(matrix))[:, chosen]

    def is_chosen(real: float, imaginary: float) -> bool:
        return bool(chosen[np.argmin(abs(poles - complex(real + 1, imaginary)))])

    _, vectors, count = schur(matrix - np.eye(len(matrix)), sort=is_chosen)
    return vectors[:, :count]


def spectral_radius(matrix: Array) -> float:
    if not np.isfinite(matrix).all():
        return math.inf
    return float(np.abs(poles_of(matrix)).max(initial=0.0))


def is_stable(matrix: Array) -> bool:
    return spectral_radius(matrix) < 1 - STABILITY_MARGIN


def transposed(stack: Array) -> Array:
    return stack.swapaxes(-1, -2)


def applied(matrices: Array, vectors: Array) -> Array:
    """matrices[t] @ vectors[t], where either time axis may have length 1."""
    return (matrices @ vectors[..., None])[..., 0]


def added(first: Array, second: Array) -> Array:
    """The sum, with exact zeros where the two cancel."""
    total = first + second
    return np.where(abs(total) > CANCELLED * abs(first), total, 0.0)


def product(*factors: Array) -> Array:
    """The matrix product, with exact zeros where its terms cancel but for inherited rounding."""
    result, terms = reduce(np.matmul, factors), reduce(np.matmul, map(np.abs, factors))
    return np.where(abs(result) <= _INHERITED * terms, 0.0, result)


def held(stack: Array, steps: int | NDArray[np.int64]) -> Array:
    """The first `steps` entries, or those at the times `steps`. The last entry holds on."""
    times = np.arange(steps) if isinstance(steps, int) else steps
    return stack[np.minimum(times, len(stack) - 1)]


def stacked(stacks: Sequence[Array], axis: int = 1) -> Array:
    """Concatenate arrays that have a leading time axis."""
    steps = max(map(len, stacks))
    return np.concatenate([held(stack, steps) for stack in stacks], axis)


def diagonal(stacks: Sequence[Array]) -> Array:
    """(time, rows, columns) stacks as one block-diagonal stack."""
    steps = max(map(len, stacks))
    rows, columns = (np.cumsum([0, *(stack.shape[axis] for stack in stacks)]) for axis in (1, 2))
    joined = np.zeros((steps, rows[-1], columns[-1]))
    for k, stack in enumerate(stacks):
        joined[:, rows[k] : rows[k + 1], columns[k] : columns[k + 1]] = held(stack, steps)
    return joined


def power_of_two(values: Array, rounding: np.ufunc = np.rint) -> Array:
    """Scaling by it is exact. It is 1 where a value is zero or not finite."""
    return 2.0 ** rounding(np.log2(np.where(np.isfinite(values) & (values > 0), values, 1.0)))


def root(matrix: Array, rounding: float = 0.0) -> Array:
    """F with F F' = matrix, for a semidefinite matrix: as many columns as its rank.

    `rounding` is the entries' relative error, if that is more than their last digit.
    """
    # Judge rank on the correlations, so that a component in small units is not taken for zero.
    scale = np.sqrt(np.maximum(np.diag(matrix), 0.0))
    divisor = np.where(scale > 0, scale, 1.0)
    rest = matrix / np.outer(divisor, divisor)
    # Pivoted Cholesky: unlike eigenvectors, it gives the same F with every LAPACK.
    columns = []
    for _ in range(len(matrix)):
        pivot = int(np.argmax(np.diag(rest).round(14)))
        if rest[pivot, pivot] <= max(rounding, CANCELLED * len(matrix)):
            break
        columns.append(rest[:, pivot] / np.sqrt(rest[pivot, pivot]))
        rest = rest - np.outer(columns[-1], columns[-1])
    return scale[:, None] * np.reshape(columns, (len(columns), len(matrix))).T


def solve_definite(matrix: Array, right: Array) -> Array:
    """By Cholesky's method, which unlike pivoting is as accurate in any units."""
    _, solution, failure = lapack.dposv(matrix, right)
    if failure:
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return solution


def definite_root(matrices: Array) -> Array:
    """Rows C[t] with C'C = matrices[t], which must be positive definite."""
    return transposed(np.linalg.cholesky(matrices).astype(float))


def inverse_where_varied(covariance: Array, resolution: Array) -> tuple[Array, int]:
    """A pseudo-inverse, and its rank. It leaves out what varies by less than `resolution`."""
    unit = np.where(resolution > 0, resolution, 1.0)
    variances, axes = np.linalg.eigh(covariance / np.outer(unit, unit))
    varied = variances > 1
    axes = axes[:, varied] / unit[:, None]
    return (axes / variances[varied]) @ axes.T, int(varied.sum())


def _squarings(F: Array) -> Iterator[Array]:
    """F, F^2, F^4, ... of a stable F, until nothing is left."""
    rate = -math.log(min(max(spectral_radius(F), 0.1), 1 - STABILITY_MARGIN))
    # A chain of equal poles holds a power up for longer, by one time constant for each link.
    for _ in range(math.ceil(math.log2((40 + 4 * len(F)) / rate + len(F)))):
        yield F
        F = F @ F


def lyapunov(F: Array, source: Array) -> Array:
    """X = F X F' + source for a stable F, by doubling the terms of the series.

    It only multiplies and adds, so unlike a linear solve it needs no balancing.
    """
    for power in _squarings(F):
        source = source + power @ source @ power.T
    return (source + source.T) / 2


def geometric_sum(F: Array, source: Array) -> Array:
    """x = F x + source for a stable F, in the same way."""
    for power in _squarings(F):
        source = source + power @ source
    return source
