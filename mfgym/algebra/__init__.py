"""Matrices, and the Riccati equation. Nothing here knows of teams."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
