"""How slowly an infinite horizon's modes settle, and which are free not to."""

import math
import sys

import numpy as np
from numpy.typing import NDArray

from mfgym.control.kalman import filters
from mfgym.control.solution import Solution
from mfgym.control.subspaces import Subspace
from mfgym.control.system import mean_field_system, systems_of
from mfgym.problem import Problem

# How far a mode may outgrow those that share its components, and one that shares none.
_SHARED_GROWTH = {"float32": 1e4, "float64": 1e10}
_APART_GROWTH = {"float32": 1e30, "float64": 1e100}


def time_constant(pole: float) -> float:
    """The steps in which a mode falls to 1/e."""
    return math.inf if pole >= 1 else -1 / math.log(max(pole, 0.1))


def optimal_pole(solution: Solution) -> float:
    """The optimal loop's slowest, among the modes that cost something."""
    by_type = zip(solution.problem.types, solution.deviation, strict=True)
    return max([solution.mean_field.pole, *(law.pole for k, law in by_type if k.n_agents > 1)])


def filter_pole(problem: Problem) -> float:
    """The slowest of the filter by which the long-run average regret is measured."""
    if not (problem.noisy and problem.average):
        return 0.0
    return max(each.stationary.pole for each in filters(problem, "central"))


def _costed(problem: Problem) -> list[Subspace]:
    return [system.costed for system in systems_of(problem)]


def _drifting(problem: Problem) -> list[Subspace]:
    """The costed parts of those systems whose other modes do not settle."""
    return [] if problem.finite else [part for part in _costed(problem) if part.rest_drifts]


def free_to_drift(problem: Problem) -> NDArray[np.bool_]:
    """Which of a state's components may grow without limit at no cost, (dx,)."""
    free = np.zeros(problem.dx, dtype=bool)
    for part in _drifting(problem):
        free |= part.rest.T.reshape(-1, problem.dx).any(axis=0)
    return free


def steps_until_grown(problem: Problem, factor: float) -> int:
    """The steps in which a mode that explodes at no cost grows so manyfold; huge if none does."""
    growths = [part.rest_growth for part in _drifting(problem) if part.rest_explodes]
    return math.ceil(math.log(factor) / math.log(max(growths))) if growths else sys.maxsize


def longest_episode(problem: Problem, dtype: str, state_dtype: str = "float64") -> int:
    """The steps until a mode that explodes at no cost swamps the others in rows of `dtype`."""
    parts = _drifting(problem)
    if not any(part.rest_explodes for part in parts):
        return sys.maxsize
    in_one_system = any((abs(part.keep) @ abs(part.rest)).any() for part in parts)
    # An action that goes along with such a mode cancels it in the cost, and must be as precise.
    in_one_system |= any(system.frame.cancelling_gain.any() for system in systems_of(problem))
    costed = np.vstack([part.keep.reshape(-1, problem.dx) for part in _costed(problem)]).any(axis=0)
    if not (in_one_system or (costed & free_to_drift(problem)).any()):
        return steps_until_grown(problem, _APART_GROWTH[state_dtype])
    # A row gives the mean columns of its own, but a deviation only as the own state less the mean.
    in_rows = in_one_system or mean_field_system(problem).costed.rest_explodes
    return steps_until_grown(problem, _SHARED_GROWTH[dtype if in_rows else state_dtype])
