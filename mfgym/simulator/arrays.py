"""Array tools of the simulator. Per-agent arrays are (components, envs, agents)."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from mfgym.control.matrices import root as root
from mfgym.problem import Array

Mask = NDArray[np.bool_]
# One count for each env. It is a plain int while all envs agree, which is the fast, usual case.
Clock = int | NDArray[np.int64]


def set_clock(clock: Clock, value: Clock, mask: Mask | None) -> Clock:
    """Return `clock` with `value` in the envs that `mask` selects (None: all)."""
    counts = np.array(value if mask is None else np.where(mask, value, clock), dtype=np.int64)
    first = int(counts.flat[0])
    return first if (counts == first).all() else counts


def join(blocks: Sequence[Array], axis: int = 2) -> Array:
    """Concatenate (time, rows, columns) blocks, whose time axes have length 1 or T."""
    steps = max(len(block) for block in blocks)
    return np.concatenate([np.broadcast_to(b, (steps, *b.shape[1:])) for b in blocks], axis)


class Product:
    """out = matrices[t] @ source, between two fixed (components, envs, ...) buffers."""

    def __init__(self, matrices: Array, source: Array, out: Array | None = None) -> None:
        self.matrices = np.ascontiguousarray(matrices)
        self.out = np.zeros((matrices.shape[1], *source.shape[1:])) if out is None else out
        self._constant = self.matrices[0] if len(matrices) == 1 else None
        self._by_env = [np.atleast_3d(a).transpose(1, 0, 2) for a in (source, self.out)]
        # One product covers all envs, unless a type's agents are a slice with gaps between envs.
        self._whole = source.flags.c_contiguous and self.out.flags.c_contiguous
        if self._whole:
            self._flat = [a.reshape(len(a), source[0].size) for a in (source, self.out)]

    def __call__(self, t: Clock) -> Array:
        matrix = self.matrices[t] if self._constant is None else self._constant
        if self._whole and matrix.ndim == 2:
            matrix.dot(*self._flat)
        else:
            np.matmul(matrix, *self._by_env)
        return self.out
