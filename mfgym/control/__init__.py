"""Riccati and Kalman recursions and exact costs, as pure functions."""

from mfgym.control.kalman import filter_gains
from mfgym.control.moments import expected_path, typical_scales
from mfgym.control.solution import Solution, solve

__all__ = ["Solution", "expected_path", "filter_gains", "solve", "typical_scales"]
