"""A matrix product between two fixed buffers."""

import numpy as np

from mfgym.problem import Array


class Product:
    """out = matrices[t] @ source, where both are (components, envs, ...)."""

    def __init__(self, matrices: Array, source: Array) -> None:
        self._matrices, self._last = np.ascontiguousarray(matrices), len(matrices) - 1
        self.out = np.zeros((matrices.shape[1], *source.shape[1:]))
        # One product covers all envs, unless a type's agents are a slice with gaps between envs.
        if source.flags.c_contiguous:
            self._multiply = np.ndarray.dot
            self._views = [a.reshape(len(a), source[0].size) for a in (source, self.out)]
        else:
            self._multiply = np.matmul  # type: ignore[assignment]
            self._views = [a.transpose(1, 0, 2) for a in (source, self.out)]

    def __call__(self, t: int) -> Array:
        self._multiply(self._matrices[t if t < self._last else self._last], *self._views)
        return self.out
