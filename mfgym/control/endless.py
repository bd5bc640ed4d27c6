"""What s' = F s + noise pays over an infinite horizon, at s' W s a step, even if F is unstable."""

import math

import numpy as np

from mfgym.algebra.matrices import is_stable, lyapunov, root, spectral_radius
from mfgym.control.subspaces import NEAR_UNIT_CIRCLE, reachable_part
from mfgym.problem import Array

# Over 2^26 steps, rounding moves a mode on the unit circle by about 1e-8.
_DOUBLINGS = 26
_STEADY = 1e-4  # two long averages that agree to this share have a limit


@np.errstate(over="ignore", invalid="ignore")
def endless_cost(F: Array, W: Array, start: Array, noise: Array, discount: float) -> float:
    """The discounted sum, or with a discount of 1 the long-run average. It may be infinite.

    `start` is the second moment of the first s. Every mode of F must show in W sooner or later.
    """
    if discount < 1:
        return _summed(np.sqrt(discount) * F, W, start + discount / (1 - discount) * noise)
    return _summed(F, W, noise) + _lasting(F, W, start)


def _stirred(F: Array, W: Array, source: Array) -> tuple[Array, Array, Array]:
    """A mode that nothing stirs stays at zero, however unstable it is."""
    part = reachable_part(F[None], root(source))
    return part.motion(F), part.lift.T @ W @ part.lift, part.covariance(source)


def _summed(F: Array, W: Array, source: Array) -> float:
    """sum_t tr(W F^t source F'^t)."""
    if not (np.isfinite(F).all() and np.isfinite(source).all()):
        return math.inf
    if not is_stable(F):
        F, W, source = _stirred(F, W, source)
    return float(np.vdot(W, lyapunov(F, source))) if is_stable(F) else math.inf


def _lasting(F: Array, W: Array, start: Array) -> float:
    """The long-run average of tr(W F^t start F'^t): what poles on the unit circle keep."""
    if is_stable(F) or not np.isfinite(F).all():
        return 0.0
    F, W, start = _stirred(F, W, start)
    if is_stable(F):
        return 0.0
    if spectral_radius(F) > 1 + NEAR_UNIT_CIRCLE:
        return math.inf
    for _ in range(_DOUBLINGS):
        start, F = (start + F @ start @ F.T) / 2, F @ F
    later = F @ start @ F.T
    first, second = float(np.vdot(W, later)), float(np.vdot(W, F @ later @ F.T))
    return first if second - first <= _STEADY * abs(first) else math.inf
