"""95% intervals for a mean over episodes."""

import math

from scipy.special import stdtrit

from mfgym.problem import Array
from mfgym.tracking import Moments

Interval = tuple[float, float]


def mean_interval(samples: Array) -> tuple[float, Interval]:
    """The mean and its 95% interval."""
    moments = Moments.of(samples)
    return moments.mean, interval_of(moments)


def interval_of(moments: Moments) -> Interval:
    """Student's 95% interval for the mean, with Hall's correction for skewness.

    Quadratic costs are skewed, and the plain interval then ends too low too often.
    """
    mean, count = moments.mean, moments.count
    if math.isfinite(mean) and count == 1:
        return -math.inf, math.inf
    if not math.isfinite(mean) or moments.std == 0:
        return mean, mean
    a = moments.skewness / (3 * math.sqrt(count))
    quantile = float(stdtrit(count - 1, 0.975))

    def end(q: float) -> float:
        # Solves T + a T^2 + a^2 T^3 / 3 + a / 2 = q, in a form that holds at a = 0 too.
        root = math.cbrt(1 + 3 * a * (q - a / 2))
        return mean - moments.std / math.sqrt(count) * 3 * (q - a / 2) / (root**2 + root + 1)

    return end(quantile), end(-quantile)
