"""95% intervals for a mean over episodes."""

import math

import numpy as np
from scipy.special import stdtrit

from mfgym.problem import Array

Interval = tuple[float, float]


def mean_interval(samples: Array) -> tuple[float, Interval]:
    """The mean, and Student's 95% interval with Hall's correction for skewness.

    Quadratic costs are skewed, and the plain interval then ends too low too often.
    """
    count = len(samples)
    if not np.isfinite(samples).all():
        with np.errstate(invalid="ignore"):
            mean = float(samples.sum())
        return mean, (mean, mean)
    size = float(np.abs(samples).max()) or 1.0  # cubes of a diverged episode would overflow
    mean = float((samples / size).mean())
    if count == 1:
        return mean * size, (-math.inf, math.inf)
    centred = samples / size - mean
    spread = float(centred.std(ddof=1))
    if spread == 0:
        return mean * size, (mean * size, mean * size)
    a = float(np.mean((centred / spread) ** 3)) / (3 * math.sqrt(count))
    quantile = float(stdtrit(count - 1, 0.975))

    def end(q: float) -> float:
        # Solves T + a T^2 + a^2 T^3 / 3 + a / 2 = q, in a form that holds at a = 0 too.
        root = math.cbrt(1 + 3 * a * (q - a / 2))
        return size * (mean - spread / math.sqrt(count) * 3 * (q - a / 2) / (root**2 + root + 1))

    return mean * size, (end(quantile), end(-quantile))
