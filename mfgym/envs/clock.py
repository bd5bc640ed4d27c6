"""Masks and clocks, with an entry for each env."""

import numpy as np
from numpy.typing import NDArray

Mask = NDArray[np.bool_]
# One count for each env. It is a plain int while all envs agree, which is the fast, usual case.
Clock = int | NDArray[np.int64]


def selected(mask: Mask | None) -> Mask | slice:
    """An index for the envs that `mask` selects (None: all)."""
    return slice(None) if mask is None else mask


def set_clock(clock: Clock, value: Clock, mask: Mask | None) -> Clock:
    """Return `clock` with `value` in the envs that `mask` selects (None: all)."""
    counts = np.array(value if mask is None else np.where(mask, value, clock), dtype=np.int64)
    first = int(counts.flat[0])
    return first if (counts == first).all() else counts


def by_count(clock: Clock, due: bool | Mask) -> list[tuple[int, Mask | slice]]:
    """Each count at which `due` holds, with an index for the envs that are at that count."""
    if isinstance(clock, int):
        return [(clock, slice(None))] if due else []
    return [(count, clock == count) for count in np.unique(clock[due]).tolist()]
