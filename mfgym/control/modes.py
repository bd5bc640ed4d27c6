"""On an infinite horizon: how slowly modes decay, and how fast those that cost nothing grow."""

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
    """The optimal loop's slowest pole, among the modes that cost something."""
    by_type = zip(solution.problem.types, solution.deviation, strict=True)
    poles = [law.pole for agent_type, law in by_type if agent_type.n_agents > 1]
    return max([solution.mean_field.pole, *poles])


def filter_pole(problem: Problem) -> float:
    """The slowest pole of the filter by which the long-run average regret is measured."""
    if not (problem.noisy and problem.average):
        return 0.0
    central = filters(problem, "central")
    return max(float(each.stationary.poles.max(initial=0.0)) for each in central)


def free_to_drift(problem: Problem) -> NDArray[np.bool_]:
    """Which of a state's components may grow without limit at no cost, (dx,)."""
    free = np.zeros(problem.dx, dtype=bool)
    for subspace in _drifting(problem):
        free |= subspace.kernel.T.reshape(-1, problem.dx).any(axis=0)
    return free


def steps_until_grown(problem: Problem, factor: float) -> int:
    """The steps in which a mode that explodes at no cost grows by `factor`; huge if none does."""
    growths = [each.omitted_radius for each in _drifting(problem) if each.omitted_explodes]
    return math.ceil(math.log(factor) / math.log(max(growths))) if growths else sys.maxsize


def longest_episode(problem: Problem, dtype: str, state_dtype: str = "float64") -> int:
    """The steps until a mode that explodes at no cost swamps the others, observed in `dtype`."""
    drifting = _drifting(problem)
    if not any(each.omitted_explodes for each in drifting):
        return sys.maxsize
    systems = systems_of(problem)
    in_one_system = any((abs(each.projection) @ abs(each.kernel)).any() for each in drifting)
    # An action that cancels such a mode in the cost must be as precise.
    in_one_system |= any(system.frame.cancelling_gain.any() for system in systems)
    projections = [system.cost_subspace.projection.reshape(-1, problem.dx) for system in systems]
    has_cost = np.vstack(projections).any(axis=0)
    if not (in_one_system or (has_cost & free_to_drift(problem)).any()):
        return steps_until_grown(problem, _APART_GROWTH[state_dtype])
    # An observation holds the mean by itself, but a deviation only as the state less the mean.
    is_observed = in_one_system or mean_field_system(problem).cost_subspace.omitted_explodes
    return steps_until_grown(problem, _SHARED_GROWTH[dtype if is_observed else state_dtype])


def _drifting(problem: Problem) -> list[Subspace]:
    """The cost subspaces of those systems whose other modes do not decay."""
    if problem.finite:
        return []
    return [each.cost_subspace for each in systems_of(problem) if each.cost_subspace.omitted_drifts]
