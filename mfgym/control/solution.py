"""`solve`: the optimal gains, and the bounds on the least cost.

It solves the Riccati equation of each type's deviation system, and that of the mean-field system.
If agents lack full observation, it then adds what acting on estimates costs. The team's own bounds,
from team/, are computed when they are first asked for.
"""

from __future__ import annotations

import json
import math
import os
from dataclasses import dataclass, fields, replace
from functools import cached_property, lru_cache
from io import BytesIO
from typing import Any, cast

import numpy as np

from mfgym.control.estimation import deviation_losses, mean_loss
from mfgym.control.gains import LinearGains
from mfgym.control.kalman import Filter, filters, jitter_raises_errors, policy_filter
from mfgym.control.regulator import Regulator, regulate, regulate_stabilising, uncontrolled
from mfgym.control.system import System, deviation_system, mean_field_system, systems_of
from mfgym.control.team.bound import unavoidable_by_step, unavoidable_regret
from mfgym.control.team.law import TeamLaw, team_law
from mfgym.errors import MfgymError
from mfgym.io import check_output, percent, versioned, write_output
from mfgym.linalg import ON_UNIT_CIRCLE
from mfgym.problem import Array, Problem, ProblemLike, load
from mfgym.problem.record import ProblemRecord
from mfgym.problem.values import frozen

_SAME_COST = 1e-12  # the optimum is known if its two bounds agree to this share
_SAME_TEAM_COST = 1e-9  # the same for the team's, whose transients are followed to a tenth of it
_TOLERATED_ROUNDING = 1e-4  # a cost that the last digits of A move by a larger share is not proved
_ROUNDING_TRIALS = 2


def solve(problem: ProblemLike) -> Solution:
    """Solve a problem exactly, in a time that does not depend on its number of agents.

    problem: a Problem, a task's name, a file or a dict.

    Returns a `Solution`. Its gains Kx and Kz are (steps, du, dx) and k is (steps, du), without the
    first axis on an infinite horizon.

    >>> solution = mfgym.solve("Coupled")
    >>> round(solution.optimal_cost, 4), solution.Kx.shape
    (204.0773, (50, 1, 1))
    """
    problem = load(problem)
    return replace(_solve(problem), problem=problem)  # an equal problem may have other labels


@lru_cache(maxsize=16)
def _solve(problem: Problem) -> Solution:
    solution = _optimal_solution(problem)
    if any(law.cancels for law in (*solution.deviation, solution.mean_field)):
        solution = replace(solution, rounding_error=_rounding_error(solution))
    if problem.finite:
        return solution
    subspaces = [system.cost_subspace for system in systems_of(problem)]
    growths = [each.omitted_radius for each in subspaces if each.omitted_explodes]
    return replace(solution, free_growth=max(growths, default=None))


def _optimal_solution(problem: Problem) -> Solution:
    deviation = tuple(_deviation_law(problem, k) for k in range(problem.n_types))
    return _with_costs(problem, deviation, regulate(mean_field_system(problem), problem))


def _rounding_error(solution: Solution) -> float:
    """The share by which the costs move, if A and D are given other last digits."""
    random = np.random.default_rng(0)
    costs = np.array([solution.lower_bound, solution.baseline_cost])
    errors = [0.0]
    for _ in range(_ROUNDING_TRIALS):
        try:
            other = _optimal_solution(_with_other_last_digits(solution.problem, random))
        except MfgymError:
            return math.inf
        for cost, moved in zip(costs, (other.lower_bound, other.baseline_cost), strict=True):
            if cost != moved:
                errors.append(abs(moved / cost - 1) if 0 < abs(cost) < math.inf else math.inf)
    return float(max(errors))


def _with_other_last_digits(problem: Problem, random: np.random.Generator) -> Problem:
    """A bare record, since a `Problem` would judge anew whether its arrays came from float32."""

    def nudged(schedule: Array) -> Array:
        return schedule * (1 + np.finfo(float).eps * random.choice([-1, 1], schedule.shape[1:]))

    types = [replace(each, A=nudged(each.A), D=nudged(each.D)) for each in problem.types]
    values = {field.name: getattr(problem, field.name) for field in fields(ProblemRecord)}
    return cast(Problem, ProblemRecord(**values | {"types": tuple(types)}))


def _deviation_law(problem: Problem, k: int) -> Regulator:
    try:
        return regulate(deviation_system(problem, k), problem)
    except MfgymError:
        if problem.types[k].n_agents > 1:
            raise
    # A lone agent never deviates from its own mean, so it needs no stabilising gain for that.
    return uncontrolled(deviation_system(problem, k), problem.stages)


# `solve` returns a new Solution each time, around the same laws.
_unavoidable_regret = lru_cache(maxsize=16)(unavoidable_regret)
_unavoidable_by_step = lru_cache(maxsize=16)(unavoidable_by_step)
_team_law = lru_cache(maxsize=16)(team_law)


def _informed_costs(problem: Problem, laws: tuple[Regulator, ...], mean_field: Regulator) -> Array:
    """Of each type's deviations and then of the mean-field, if all states were known."""
    costs = [each.weight * law.cost for each, law in zip(problem.types, laws, strict=True)]
    return np.array([*costs, mean_field.cost])


def _with_costs(problem: Problem, laws: tuple[Regulator, ...], mean_field: Regulator) -> Solution:
    """What these laws cost, on the estimates of a central controller and on the agents' own."""
    bound = _informed_costs(problem, laws, mean_field)
    baseline = bound.copy()
    policy_filters: tuple[Filter, ...] = ()
    if problem.noisy:
        central = filters(problem, "central")
        policy_filters = filters(problem, policy_filter(problem))
        if any(map(jitter_raises_errors, central)):
            raise MfgymError(
                "Sigma_V: these exact measurements give the state only through an unstable "
                "inverse, which rounding errors would blow up, so the least cost cannot be "
                "reached. Give Sigma_V or Sigma_W a small positive diagonal."
            )
        bound[:-1] += deviation_losses(problem, laws, central)
        if not np.isfinite(bound).all():
            raise MfgymError(
                "The deviation system is not detectable: the measurements miss an unstable mode, "
                "so no policy has a finite cost. Let Cx see that mode, or use a lower discount."
            )
        if problem.sharing == "mean_field":
            baseline[:-1] += deviation_losses(problem, laws, policy_filters)
        else:
            baseline = bound.copy()
    if problem.sharing == "none" or (problem.noisy and problem.sharing == "mean_field"):
        baseline[-1] += mean_loss(problem, mean_field, laws, policy_filters)
    lower_bound = float(bound.sum())
    baseline_cost = float(max(baseline.sum(), bound.sum()))
    Kx = frozen(np.stack([law.K for law in laws], axis=1))
    gains = LinearGains(Kx, mean_field.K, mean_field.k)
    return Solution(problem, lower_bound, baseline_cost, laws, mean_field, gains, bound, baseline)


@dataclass(frozen=True, eq=False)
class Solution:
    """The law u_i = Kx (x_i - z) + Kz z + k, and bounds on the least cost.

    `lower_bound` is the cost of a central controller that sees every agent's measurements, and
    `baseline_cost` that of `RiccatiPolicy`. `optimal_cost` is None unless the two agree.

    If each agent acts on its own observations, no team costs less than `team_lower_bound`, and
    `TeamPolicy` costs `team_cost`. `team_optimal_cost` is None unless those two agree. They lie
    between the first two.

    The gains have a time axis if the horizon is finite. With several types Kx has a type axis
    before it, and Kz and k act on the stacked type means.

    On an infinite horizon the optimal law lets a mode explode if that costs nothing. `caveats`
    then says so, and `stabilising` is the best law under which that mode decays, as in `dlqr`.
    """

    problem: Problem
    lower_bound: float
    baseline_cost: float
    deviation: tuple[Regulator, ...]
    mean_field: Regulator
    gains: LinearGains  # the same, as a law that can be played
    # The two costs by system: each type's deviations, and then the mean-field.
    bound_by_system: Array
    baseline_by_system: Array
    free_growth: float | None = None  # the factor by which a cost-free mode explodes in a step
    rounding_error: float = 0.0  # the share by which the last digits of A move the costs, if tried

    def __repr__(self) -> str:
        names = ["lower_bound", "baseline_cost", "optimal_cost"]
        if self.optimal_cost is None:
            names += ["team_lower_bound", "team_cost", "team_optimal_cost"]
        if self.caveats:
            names += ["caveats"]
        return f"Solution({', '.join(f'{name}={getattr(self, name)!r}' for name in names)})"

    @cached_property
    def stabilising(self) -> Solution | None:
        """The solution among the laws that let no mode explode, where this one lets one.

        None if this law lets none explode, or if no stabilising law is best.
        """
        if self.free_growth is None:
            return None
        try:
            return replace(_stabilising_solution(self), rounding_error=self.rounding_error)
        except MfgymError:
            return None

    @property
    def caveats(self) -> tuple[str, ...]:
        """What the costs and the gains must not be used without."""
        return tuple(filter(None, (self.stability_caveat, self.rounding_caveat)))

    @property
    def stability_caveat(self) -> str | None:
        """What a user who expects the stabilising law should know."""
        if self.free_growth is None:
            return None
        warning = (
            "The optimal law is not stabilising: it lets a mode that costs nothing grow by a "
            f"factor of {self.free_growth:.6g} in each step."
        )
        other = self.stabilising
        if other is None:
            return f"{warning} No stabilising law is best: to hold that mode, give it a cost."
        if other.optimal_cost is None:
            cost = f"between {other.lower_bound:.6g} and {other.baseline_cost:.6g}"
        else:
            cost = f"{other.optimal_cost:.6g}"
        return f"{warning} The best stabilising law costs {cost}."

    @property
    def rounding_caveat(self) -> str | None:
        """Why no cost is proved, if rounding is the reason."""
        if self.rounding_error <= _TOLERATED_ROUNDING:
            return None
        size = f"by {percent(self.rounding_error, 1)}" if self.rounding_error < 1 else "entirely"
        return (
            f"No cost here is proved, since rounding the last digit of A changes the costs {size}. "
            "If A comes from a sampled transfer function, convert that to state space first, and "
            "then sample it."
        )

    @property
    def optimal_cost(self) -> float | None:
        return self.lower_bound if self._bounds_meet and not self.rounding_caveat else None

    @property
    def team_lower_bound(self) -> float:
        # The proof needs Gaussian noise: with another, a nonlinear team may do better.
        if self._bounds_meet or self.problem.noise != "gaussian":
            return self.lower_bound
        regret = _unavoidable_regret(self.problem, self.deviation, self.mean_field)
        if regret <= _SAME_COST * abs(self.lower_bound):
            return self.lower_bound
        return min(self.lower_bound + regret, self.baseline_cost)

    def unavoidable_by_step(self, steps: int) -> Array:
        """The undiscounted regret that no team can avoid, in each of the first `steps` steps."""
        if self.team_lower_bound == self.lower_bound:
            return np.zeros(steps)
        return _unavoidable_by_step(self.problem, self.deviation, self.mean_field, steps).copy()

    @property
    def team_cost(self) -> float:
        if self.team_law is None:
            return self.baseline_cost
        return max(float(self.team_by_system.sum()), self.team_lower_bound)

    @property
    def team_optimal_cost(self) -> float | None:
        bound = self.team_lower_bound
        agree = self.team_cost - bound <= _SAME_TEAM_COST * abs(bound) < math.inf
        return bound if agree and not self.rounding_caveat else None

    @property
    def team_law(self) -> TeamLaw | None:
        """What `TeamPolicy` plays, or None where it plays the baseline since that costs no more."""
        if self._bounds_meet:
            return None
        law = _team_law(self.problem, self.deviation, self.mean_field)
        if law is None:
            return None
        informed = _informed_costs(self.problem, self.deviation, self.mean_field)
        return law if (informed + law.losses).sum() < self.baseline_cost else None

    @property
    def team_by_system(self) -> Array:
        """`team_cost` by system."""
        if (law := self.team_law) is None:
            return self.baseline_by_system
        return _informed_costs(self.problem, self.deviation, self.mean_field) + law.losses

    @property
    def _bounds_meet(self) -> bool:
        return self.baseline_cost - self.lower_bound <= _SAME_COST * abs(self.lower_bound)

    @property
    def Kx(self) -> Array:
        gains = [self._public(law.K) for law in self.deviation]
        return gains[0] if len(gains) == 1 else np.array(gains)

    @property
    def Kz(self) -> Array:
        return self._public(self.mean_field.K)

    @property
    def k(self) -> Array:
        return self._public(self.mean_field.k)

    def _public(self, timed: Array) -> Array:
        return timed if self.problem.finite else timed[0]

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Export Kx, Kz and k to a .npz, .json or .mat file."""
        path = check_output(path, (".npz", ".json", ".mat"), overwrite)
        named = versioned("gains", {"Kx": self.Kx, "Kz": self.Kz, "k": self.k})
        gains: dict[str, Any] = {key: np.asarray(value) for key, value in named.items()}
        content = BytesIO()
        if path.suffix.lower() == ".npz":
            np.savez(content, **gains)
        elif path.suffix.lower() == ".mat":
            from scipy.io import savemat

            savemat(content, gains, oned_as="column")
        else:
            content.write(json.dumps({key: v.tolist() for key, v in gains.items()}).encode())
        write_output(path, content.getvalue(), overwrite)


def _stabilising_solution(optimal: Solution) -> Solution:
    """Raises `MfgymError` if no stabilising law is best."""
    problem = optimal.problem
    if problem.noisy:
        for agent_type, kalman in zip(problem.types, filters(problem, "central"), strict=True):
            if agent_type.n_agents > 1 and kalman.observable.omitted_explodes:
                raise MfgymError("The measurements miss the mode, so no law can stabilise it.")

    def law_for(system: System, optimum: Regulator) -> Regulator:
        if not system.cost_subspace.omitted_explodes:
            return optimum
        law = regulate_stabilising(system, problem)
        if law.pole > 1 + ON_UNIT_CIRCLE:
            raise MfgymError("Under the discount, it is cheapest to let the mode grow slowly.")
        return law

    laws = tuple(
        law_for(deviation_system(problem, k), optimum) if problem.types[k].n_agents > 1 else optimum
        for k, optimum in enumerate(optimal.deviation)
    )
    return _with_costs(problem, laws, law_for(mean_field_system(problem), optimal.mean_field))
