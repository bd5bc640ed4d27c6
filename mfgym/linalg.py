"""Linear algebra whose accuracy does not depend on the units of a vector's components.

In order: stacks of matrices with a leading time axis; poles; factorisations; balancing; and the
guards that tell a true zero from rounding.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack, schur
from scipy.sparse.csgraph import connected_components

Array: TypeAlias = NDArray[np.float64]
Poles: TypeAlias = NDArray[np.complex128]

STABILITY_MARGIN = 1e-12  # rounding can put a pole that is on the unit circle just inside it
ON_UNIT_CIRCLE = 1e-7  # rounding can move a double pole by a tenth of this
CANCELLED = 8 * float(np.finfo(float).eps)  # a sum that is this share of its terms is zero
_INHERITED = 1e-14  # the same, if the terms were computed themselves
_SLOWEST_RATE = 1e-2  # stands in for the rate of integrators, which have none of their own

# Eigenvalues are those of the matrix scaled to a unit diagonal.
ROUNDING = 1e-11  # the asymmetry, and the negative eigenvalue, that are allowed
FLOAT32_ROUNDING = 2e-6  # the same for a matrix that came from float32
ZERO_EIGENVALUE, FLOAT32_ZERO = 2e-13, 4e-7  # the positive eigenvalue that counts as zero
_NEGLIGIBLE_ROW = 0.1  # a row below this share of the largest entry's rounding may stand for zeros
_FEW_BITS = 16  # a number that needs no more bits than these may have been typed exactly


def transposed(stack: Array) -> Array:
    return stack.swapaxes(-1, -2)


def applied(matrices: Array, vectors: Array) -> Array:
    """matrices[t] @ vectors[t], where either time axis may have length 1."""
    return (matrices @ vectors[..., None])[..., 0]


def at_times(stack: Array, steps: int | NDArray[np.int64]) -> Array:
    """The first `steps` entries, or those at the times `steps`. The last entry repeats."""
    times = np.arange(steps) if isinstance(steps, int) else steps
    return stack[np.minimum(times, len(stack) - 1)]


def stacked(stacks: Sequence[Array], axis: int = 1) -> Array:
    """Concatenate arrays that have a leading time axis."""
    steps = max(map(len, stacks))
    return np.concatenate([at_times(stack, steps) for stack in stacks], axis)


def diagonal(stacks: Sequence[Array]) -> Array:
    """(time, rows, columns) stacks as one block-diagonal stack."""
    steps = max(map(len, stacks))
    return block_diagonal([at_times(stack, steps) for stack in stacks])


def block_diagonal(blocks: Sequence[Array]) -> Array:
    """On the last two axes. SciPy's block_diag takes twenty times as long over small matrices."""
    rows, columns = (sum(each.shape[axis] for each in blocks) for axis in (-2, -1))
    joined = np.zeros((*blocks[0].shape[:-2], rows, columns))
    row = column = 0
    for each in blocks:
        height, width = each.shape[-2:]
        joined[..., row : row + height, column : column + width] = each
        row, column = row + height, column + width
    return joined


def poles_of(matrix: Array) -> Poles:
    # With a short time step all poles lie near 1, and only the difference from I can be balanced.
    return np.linalg.eigvals(matrix - np.eye(len(matrix))).astype(complex) + 1


def spectral_radius(matrix: Array) -> float:
    if not np.isfinite(matrix).all():
        return math.inf
    return float(np.abs(poles_of(matrix)).max(initial=0.0))


def is_stable(matrix: Array) -> bool:
    return spectral_radius(matrix) < 1 - STABILITY_MARGIN


def modes_of(matrix: Array, poles: Poles, chosen: NDArray[np.bool_]) -> Array:
    """Orthonormal columns that span the modes of some of a balanced matrix's `poles`."""
    if chosen.all() or not chosen.any():
        return np.eye(len(matrix))[:, chosen]

    def is_chosen(real: float, imaginary: float) -> bool:
        return bool(chosen[np.argmin(abs(poles - complex(real + 1, imaginary)))])

    _, vectors, count = schur(matrix - np.eye(len(matrix)), sort=is_chosen)
    return vectors[:, :count]


def solve_definite(matrix: Array, right: Array) -> Array:
    """matrix^-1 right, by Cholesky's method, which unlike pivoting is as accurate in any units."""
    _, solution, failure = lapack.dposv(matrix, right)
    if failure:
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return solution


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


def definite_root(matrices: Array) -> Array:
    """C[t] with C'C = matrices[t], which must be positive definite."""
    return transposed(np.linalg.cholesky(matrices).astype(float))


def inverse_where_varied(covariance: Array, resolution: Array) -> tuple[Array, int]:
    """A pseudo-inverse, and its rank. It leaves out what varies by less than `resolution`."""
    unit = np.where(resolution > 0, resolution, 1.0)
    variances, axes = np.linalg.eigh(covariance / np.outer(unit, unit))
    varied = variances > 1
    axes = axes[:, varied] / unit[:, None]
    return (axes / variances[varied]) @ axes.T, int(varied.sum())


# Balancing finds units for a state in which sizes can be compared, as a decision about rank needs.
# Nothing is solved in them unless SciPy, which balances for itself, has failed in the user's units.


def balancing_scales(matrix: Array) -> Array:
    """LAPACK's balancing: in the coordinates scales * s, the rows and columns have like norms."""
    if not len(matrix):
        return np.ones(0)
    _, _, _, units, _ = lapack.dgebal(matrix, scale=1, permute=0)
    return 1 / units


def rescaled(matrix: Array, scales: Array) -> Array:
    """A square matrix, or a stack of them, in the coordinates scales * s."""
    return scales[:, None] * matrix / scales


def output_scales(A: Array, outputs: Array, also: Array | None = None) -> Array:
    """Scales that balance s+ = A[t] s and move some output by about 1; 0 for a state that cannot.

    The rows of `outputs` share one unit, such as the root of a cost. Those of `also` need not.

    LAPACK balances each group of states that all act on each other. It cannot relate two groups,
    so each is then scaled as a whole by its effect on the outputs.
    """
    # With a short time step A is nearly I, and only the difference can be balanced.
    coupling = np.abs(A - np.eye(A.shape[-1])).max(axis=0)
    _, group = connected_components(coupling > 0, connection="strong")
    same_group = group[:, None] == group
    scales = balancing_scales(coupling * same_group)
    coupling = rescaled(coupling, scales)

    # A link between groups counts by how much it moves in the time that the faster one takes.
    fastest_link = (coupling * same_group).max(axis=1)
    rate = np.maximum((same_group * fastest_link).max(axis=1), _SLOWEST_RATE)
    links = np.where(same_group, 1.0, coupling / np.maximum.outer(rate, rate))
    effects = strongest_paths(links, np.abs(outputs / scales).max(axis=0, initial=0.0))

    if also is not None and also.any():
        rows = np.abs(also[also.any(axis=1)] / scales)
        unit = (rows / np.where(effects > 0, effects, np.inf)).max(axis=1)
        unit = np.where(unit > 0, unit, rows.max(axis=1))
        effects = strongest_paths(links, np.maximum(effects, (rows / unit[:, None]).max(axis=0)))
    return np.where(effects > 0, scales * power_of_two(effects), 0.0)


def strongest_paths(links: Array, direct: Array) -> Array:
    """Each state's largest effect: its `direct` one, or by way of links[i, j] from j to i."""
    effects = direct
    for _ in direct:
        before = effects
        effects = np.maximum(effects, (effects[:, None] * links).max(axis=0))
        if (effects <= before * 1.001).all():
            break
    return effects


def power_of_two(values: Array, rounding: np.ufunc = np.rint) -> Array:
    """Values rounded to powers of two, which scale exactly; 1 for one not finite or positive."""
    return 2.0 ** rounding(np.log2(np.where(np.isfinite(values) & (values > 0), values, 1.0)))


# Guards on rounding.


def added(first: Array, second: Array) -> Array:
    """The sum, with exact zeros where the two cancel."""
    total = first + second
    return np.where(abs(total) > CANCELLED * abs(first), total, 0.0)


def product(*factors: Array) -> Array:
    """The matrix product, with exact zeros where its terms cancel but for inherited rounding."""
    result = reduce(np.matmul, factors)
    terms = reduce(np.matmul, map(np.abs, factors))
    return np.where(abs(result) <= _INHERITED * terms, 0.0, result)


class Spectrum(NamedTuple):
    """matrix[t] = U diag(values[t]) U', with U = unit[t] * vectors[t], row by row."""

    unit: Array  # (time, size)
    values: Array  # (time, size), ascending
    vectors: Array  # (time, size, size)

    @property
    def axes(self) -> Array:
        """U."""
        return self.unit[:, :, None] * self.vectors


def spectrum(matrices: Array, unit: Array) -> Spectrum:
    """The eigendecomposition in these units. Rows whose `unit` is 0 are taken for zero."""
    inverse = np.divide(1, unit, out=np.zeros_like(unit), where=unit > 0)
    return Spectrum(unit, *np.linalg.eigh(matrices * inverse[:, :, None] * inverse[:, None, :]))


def diagonal_root(matrices: Array) -> Array:
    """The unit in which each component has a weight or a variance of 1, (time, size)."""
    return np.sqrt(np.abs(np.einsum("tii->ti", matrices)))


def semidefinite_spectrum(terms: list[Array], rounding: float, forgiving: bool = False) -> Spectrum:
    """The spectrum of a sum, which is semidefinite unless a value lies below -`rounding`.

    The unit comes from the terms, so that what is left where they cancel counts as rounding.
    If `forgiving`, so does a negligible row that would make it indefinite.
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
    negligible = largest_in_row <= _NEGLIGIBLE_ROW * rounding * largest
    return spectrum(total, np.where(indefinite & negligible, 0.0, unit))


def signed_spectrum(terms: list[Array]) -> Spectrum:
    """The spectrum of any symmetric sum, in units that leave no entry of its terms above 1."""
    size = np.array(sum(np.abs(term) for term in terms), ndmin=3)
    unit = diagonal_root(size)
    reach = (size / np.where(unit > 0, unit, np.inf)[:, None, :]).max(axis=2)
    unit = np.maximum(unit, np.where(reach > 0, reach, np.sqrt(size.max(axis=2))))
    return spectrum(np.array(sum(terms), ndmin=3), unit)


def is_definite(matrix: Array) -> bool:
    return bool(semidefinite_spectrum([matrix], ROUNDING).values.min() > ZERO_EIGENVALUE)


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


def is_from_float32(array: Array) -> bool:
    """Whether the values fit float32 and nobody typed them. Unlike a dtype, that survives a file.

    Whole numbers and short binary fractions fit float32 too, but are exact.
    """
    values = np.unique(array)[:1000]
    uses_all_bits = np.frexp(values)[0] * 2**_FEW_BITS % 1 != 0
    return _fits_float32(array) and any(float(f"{x:.10g}") != x for x in values[uses_all_bits])


def _fits_float32(array: Array) -> bool:
    with np.errstate(over="ignore"):
        return bool((array.astype(np.float32) == array).all())
