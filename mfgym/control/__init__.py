"""Optimal laws, Kalman filters and exact costs, as pure functions of a problem.

The two Riccati equations are stated in mfgym/riccati.py, as one recursion. system.py builds the
two systems that it runs on, regulator.py solves one, and `solve` in solution.py joins them.
The Kalman filter is in kalman.py, and what acting on its estimates costs is in estimation.py.
The regret formula is in regret.py. team/ bounds the least cost of agents who share too little.

linear.py and closed_loop.py give the cost and gradient of any linear law (gains.py), selfish.py
the Nash equilibrium, and moments.py the means and variances under the optimal law. subspaces.py
finds the observable and reachable subspaces, and modes.py how fast modes decay or grow.
"""

from mfgym.control.kalman import filter_gains
from mfgym.control.moments import expected_path, typical_scales
from mfgym.control.solution import Solution, solve

__all__ = ["Solution", "expected_path", "filter_gains", "solve", "typical_scales"]
