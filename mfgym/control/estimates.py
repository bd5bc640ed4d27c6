"""A Kalman filter's two steps on the estimate. Arrays are (..., components, agents)."""

from mfgym.problem import Array


def corrected(prior: Array, reading: Array, L: Array, Cx: Array) -> Array:
    """prior + L (reading - Cx prior), where all else that is known has been taken off `reading`."""
    return prior + L @ (reading - Cx @ prior)


def predicted(estimate: Array, action: Array, A: Array, B: Array) -> Array:
    """A estimate + B action."""
    return A @ estimate + B @ action
