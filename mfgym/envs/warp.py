"""The fixed, invertible layers that a problem's `warp` puts over the measured columns of a row."""

from typing import Any

import numpy as np

from mfgym.problem import Array

AMPLITUDE, FREQUENCY = 2.0, 2.0


def warped(columns: Array, layers: int, xp: Any = np) -> Array:
    """Each layer moves the last column to the front, and adds a wave of it to all the others.

    Columns lie along the first axis. The wave is even, so no linear map takes any of it out.
    """
    for _ in range(layers):
        columns = xp.concatenate([columns[-1:], columns[:-1] + _wave(columns[-1], xp)])
    return columns


def unwarped(columns: Array, layers: int) -> Array:
    """The inverse of `warped`."""
    for _ in range(layers):
        columns = np.concatenate([columns[1:] - _wave(columns[0], np), columns[:1]])
    return columns


def _wave(values: Array, xp: Any) -> Array:
    return AMPLITUDE * xp.cos(FREQUENCY * values)
