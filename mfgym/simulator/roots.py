"""The matrices that turn independent draws of variance 1 into a problem's noise."""

from typing import NamedTuple

import numpy as np

from mfgym.algebra.matrices import root
from mfgym.problem import Array, Problem


class NoiseRoots(NamedTuple):
    """Each is (K, components, rank). An agent has draws of its own; all share the common ones."""

    start: Array
    common_start: Array
    own: Array
    common: Array
    reading: Array

    @classmethod
    def of(cls, problem: Problem) -> "NoiseRoots":
        def by_type(key: str) -> Array:
            roots = [root(getattr(kind, key)) for kind in problem.types]
            rank = max(each.shape[1] for each in roots)
            return np.array([np.pad(each, ((0, 0), (0, rank - each.shape[1]))) for each in roots])

        def common(Sigma: Array) -> Array:
            parts = np.array(np.split(root(Sigma), len(Sigma) // problem.dx))
            return np.broadcast_to(parts, (problem.n_types, *parts.shape[1:]))

        starts = by_type("Sigma_X"), common(problem.Sigma_X_common)
        return cls(*starts, by_type("Sigma_W"), common(problem.Sigma_W_common), by_type("Sigma_V"))
