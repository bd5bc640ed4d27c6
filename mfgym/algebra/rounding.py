"""What counts as rounding in a symmetric matrix, whatever the units of its components."""

from typing import NamedTuple

import numpy as np

from mfgym.algebra import Array

# Eigenvalues are those of the matrix on a unit diagonal.
ROUNDING = 1e-11  # the asymmetry, and the negative eigenvalue, that are allowed
FLOAT32_ROUNDING = 2e-6  # the same for a matrix that came from float32
ZERO_EIGENVALUE, FLOAT32_ZERO = 2e-13, 4e-7  # the positive one that counts as zero
# A row wholly below this share of the largest entry's rounding may be what is left of zeros.
_LEFT_OF_ZERO = 0.1
_FEW_BITS = 16


class Spectrum(NamedTuple):
    """matrix[t] = U diag(values[t]) U', with U = unit[t] * vectors[t], row by row."""

    unit: Array  # (time, size)
    values: Array  # (time, size), ascending
    vectors: Array  # (time, size, size)

    @property
    def axes(self) -> Array:
        """U."""
        return self.unit[:, :, None] * self.vectors


def is_from_float32(array: Array) -> bool:
    """Told from the values, so that it survives a file: they fit float32, and nobody typed them.

    Whole numbers and short binary fractions fit it too, and are exact.
    """
    values = np.unique(array)[:1000]
    uses_all_bits = np.frexp(values)[0] * 2**_FEW_BITS % 1 != 0
    return _fits_float32(array) and any(float(f"{x:.10g}") != x for x in values[uses_all_bits])


def _fits_float32(array: Array) -> bool:
    with np.errstate(over="ignore"):
        return bool((array.astype(np.float32) == array).all())


def is_definite(matrix: Array) -> bool:
    return bool(semidefinite_spectrum([matrix], ROUNDING).values.min() > ZERO_EIGENVALUE)


def diagonal_root(matrices: Array) -> Array:
    """The unit in which each component has a weight or a variance of 1, (time, size)."""
    return np.sqrt(np.abs(np.einsum("tii->ti", matrices)))


def spectrum(matrices: Array, unit: Array) -> Spectrum:
    """Rows whose `unit` is 0 are taken for zero."""
    inverse = np.divide(1, unit, out=np.zeros_like(unit), where=unit > 0)
    return Spectrum(unit, *np.linalg.eigh(matrices * inverse[:, :, None] * inverse[:, None, :]))


def semidefinite_spectrum(terms: list[Array], rounding: float, forgiving: bool = False) -> Spectrum:
    """Of a sum that should be semidefinite. It is, unless a value lies below -`rounding`.

    The unit comes from the terms, so that what is left where they cancel counts as rounding.
    If `forgiving`, so does a faint row that would make it indefinite.
    """
    total = np.array(sum(terms), ndmin=3)
    size = np.array(sum(np.abs(term) for term in terms), ndmin=3)
    largest_in_row = size.max(axis=2)
    largest = largest_in_row.max(axis=1, keepdims=True)
    # A zero on the diagonal must not hide the rest of its row.
    floor = ROUNDING * largest_in_row / np.sqrt(np.where(largest > 0, largest, 1.0))
    unit = np.where(diagonal_root(size) > 0, diagonal_root(size), floor)
    found = spectrum(total, unit)
    indefinite = found.values[:, :1] < -rounding
    if not (forgiving and indefinite.any()):
        return found
    faint = largest_in_row <= _LEFT_OF_ZERO * rounding * largest
    return spectrum(total, np.where(indefinite & faint, 0.0, unit))


def signed_spectrum(terms: list[Array]) -> Spectrum:
    """Of any symmetric sum, in units that leave no entry of its terms above 1."""
    size = np.array(sum(np.abs(term) for term in terms), ndmin=3)
    unit = diagonal_root(size)
    reach = (size / np.where(unit > 0, unit, np.inf)[:, None, :]).max(axis=2)
    unit = np.maximum(unit, np.where(reach > 0, reach, np.sqrt(size.max(axis=2))))
    return spectrum(np.array(sum(terms), ndmin=3), unit)


def without_rounding(matrices: Array, from_float32: bool, semidefinite: bool) -> Array:
    """The matrices that were meant: eigenvalues that only rounding keeps from zero are zero.

    Otherwise the simulator and the solver could each make something else of them.
    """
    if not from_float32 and _fits_float32(matrices) and np.abs(matrices).max() > 2**_FEW_BITS:
        # Large float32 numbers are whole, so only a stray eigenvalue can tell.
        least = spectrum(matrices, diagonal_root(matrices)).values.min()
        from_float32 = -FLOAT32_ZERO < least < -ROUNDING
    rounding = FLOAT32_ROUNDING if from_float32 else ROUNDING
    if semidefinite:
        found = semidefinite_spectrum([matrices], rounding, forgiving=True)
        matrices = matrices * (found.unit[:, :, None] > 0) * (found.unit[:, None, :] > 0)
    elif from_float32:
        found = spectrum(matrices, diagonal_root(matrices))
    if not from_float32:
        return matrices
    stray = found.values * (found.values >= -rounding) * (found.values <= FLOAT32_ZERO)
    excess = found.axes * stray[:, None] @ found.axes.swapaxes(1, 2)
    return matrices - (excess + excess.swapaxes(1, 2)) / 2
