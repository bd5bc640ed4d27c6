"""Units for a state in which sizes can be compared, as a decision about rank needs.

Nothing is solved in these units unless SciPy, which balances for itself, has failed in the user's.
"""

import numpy as np
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components

from mfgym.algebra import Array
from mfgym.algebra.matrices import power_of_two

_SLOWEST_RATE = 1e-2  # stands in for the rate of integrators, which have none of their own


def balancing_scales(matrix: Array) -> Array:
    """LAPACK's: in the coordinates scales * s, the rows and columns have like norms."""
    if not len(matrix):
        return np.ones(0)
    _, _, _, units, _ = lapack.dgebal(matrix, scale=1, permute=0)
    return 1 / units


def rescaled(matrix: Array, scales: Array) -> Array:
    """A square matrix, or a stack of them, in the coordinates scales * s."""
    return scales[:, None] * matrix / scales


def output_scales(A: Array, outputs: Array, also: Array | None = None) -> Array:
    """Scales that balance s' = A[t] s and move some output by about 1; 0 for a state that cannot.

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
        before, effects = effects, np.maximum(effects, (effects[:, None] * links).max(axis=0))
        if (effects <= before * 1.001).all():
            break
    return effects
