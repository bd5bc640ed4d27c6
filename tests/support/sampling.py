"""Holding a sampled figure against an exact one."""


def assert_agrees(exact, mean, interval, rounding=0.0):
    """Twice the 95% interval is about four standard errors."""
    low, high = interval
    assert mean - 2 * (mean - low) - rounding <= exact <= mean + 2 * (high - mean) + rounding
