"""`solve`: the gains, the lower bound and the baseline's cost."""

import json
import os
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from io import BytesIO
from typing import Any

import numpy as np

from mfgym.algebra.matrices import ON_UNIT_CIRCLE
from mfgym.control.information import deviation_losses, mean_loss
from mfgym.control.kalman import Filter, filters, policy_filter
from mfgym.control.linear_gains import LinearGains
from mfgym.control.regulator import Regulator, left_alone, regulate, stabilising
from mfgym.control.system import System, deviation_system, mean_field_system, systems_of
from mfgym.errors import MfgymError
from mfgym.output import check_output, write_output
from mfgym.output.records import versioned
from mfgym.problem import Array, Problem, ProblemLike, load
from mfgym.problem.values import frozen

_ROUNDING = 1e-12  # costs that agree to this fraction meet


@dataclass(frozen=True, eq=False)
class Solution:
    """The law u_i = Kx (x_i - z) + Kz z + k, and the bracket on the team's least cost.

    `lower_bound` is the cost of a central controller that sees every agent's readings, and
    `baseline_cost` that of `RiccatiPolicy`. `optimal_cost` is None unless the two meet.
    The gains have a time axis if the horizon is finite. With several types Kx has a type axis
    before it, and Kz and k act on the stacked type means.

    On an infinite horizon the optimal law lets a mode explode if that costs nothing. `caveats`
    then says so, and `stabilising` is the best law that holds that mode too, as `dlqr` gives it.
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

    def __repr__(self) -> str:
        names = ["lower_bound", "baseline_cost", "optimal_cost"]
        if self.caveats:
            names += ["caveats"]
        return f"Solution({', '.join(f'{name}={getattr(self, name)!r}' for name in names)})"

    @cached_property
    def stabilising(self) -> "Solution | None":
        """The solution among the laws that let no mode explode, where this one lets one.

        None if this law lets none explode, or if no stabilising law is best.
        """
        if self.free_growth is None:
            return None
        try:
            return _stabilising_solution(self)
        except MfgymError:
            return None

    @property
    def caveats(self) -> tuple[str, ...]:
        """What a user who expects the stabilising law should know."""
        if self.free_growth is None:
            return ()
        surprise = (
            "The optimal law is not stabilising: it lets a mode that costs nothing grow by a "
            f"factor of {self.free_growth:.6g} in each step."
        )
        other = self.stabilising
        if other is None:
            return (f"{surprise} No stabilising law is best: to hold that mode, give it a cost.",)
        if other.optimal_cost is None:
            cost = f"between {other.lower_bound:.6g} and {other.baseline_cost:.6g}"
        else:
            cost = f"{other.optimal_cost:.6g}"
        return (f"{surprise} The best stabilising law costs {cost}.",)

    @property
    def optimal_cost(self) -> float | None:
        meet = self.baseline_cost - self.lower_bound <= _ROUNDING * abs(self.lower_bound)
        return self.lower_bound if meet else None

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
    laws = tuple(_deviation_law(problem, k) for k in range(problem.n_types))
    solution = _with_costs(problem, laws, regulate(mean_field_system(problem), problem))
    if problem.finite:
        return solution
    growths = [s.costed.rest_growth for s in systems_of(problem) if s.costed.rest_explodes]
    return replace(solution, free_growth=max(growths, default=None))


def _stabilising_solution(optimal: Solution) -> Solution:
    """Raises `MfgymError` if no stabilising law is best."""
    problem = optimal.problem
    if problem.noisy:
        for agent_type, kalman in zip(problem.types, filters(problem, "central"), strict=True):
            if agent_type.n_agents > 1 and kalman.costed.rest_explodes:
                raise MfgymError("The readings miss the mode, so no law can hold it.")

    def law_for(system: System, optimum: Regulator) -> Regulator:
        if not system.costed.rest_explodes:
            return optimum
        law = stabilising(system, problem)
        if law.pole > 1 + ON_UNIT_CIRCLE:
            raise MfgymError("Under the discount, it is cheapest to let the mode grow slowly.")
        return law

    laws = tuple(
        law_for(deviation_system(problem, k), optimum) if problem.types[k].n_agents > 1 else optimum
        for k, optimum in enumerate(optimal.deviation)
    )
    return _with_costs(problem, laws, law_for(mean_field_system(problem), optimal.mean_field))


def _with_costs(problem: Problem, laws: tuple[Regulator, ...], mean_field: Regulator) -> Solution:
    """What these laws cost, on the estimates of a central controller and on the agents' own."""
    informed = [
        agent_type.weight * law.cost for agent_type, law in zip(problem.types, laws, strict=True)
    ]
    bound = baseline = np.array([*informed, mean_field.cost])
    own: tuple[Filter, ...] = ()
    if problem.noisy:
        central, own = filters(problem, "central"), filters(problem, policy_filter(problem))
        if any(each.is_beyond_rounding for each in central):
            raise MfgymError(
                "Sigma_V: these exact readings give the state only through an unstable inverse, "
                "which rounding errors would blow up, so the least cost cannot be played. Give "
                "Sigma_V or Sigma_W a small positive diagonal."
            )
        bound = baseline = bound + np.append(deviation_losses(problem, laws, central), 0)
        if not np.isfinite(bound).all():
            raise MfgymError(
                "The deviation system is not detectable: the readings miss an unstable mode, so "
                "no policy has a finite cost. Let Cx see that mode, or use a lower discount."
            )
        if problem.sharing == "mean_field":
            baseline = np.append(informed + deviation_losses(problem, laws, own), mean_field.cost)
    if problem.sharing == "none" or (problem.noisy and problem.sharing == "mean_field"):
        baseline = np.append(
            baseline[:-1], baseline[-1] + mean_loss(problem, mean_field, laws, own)
        )
    costs = float(bound.sum()), float(max(baseline.sum(), bound.sum()))
    gains = LinearGains(
        frozen(np.stack([law.K for law in laws], axis=1)), mean_field.K, mean_field.k
    )
    return Solution(problem, *costs, laws, mean_field, gains, bound, baseline)


def _deviation_law(problem: Problem, k: int) -> Regulator:
    try:
        return regulate(deviation_system(problem, k), problem)
    except MfgymError:
        if problem.types[k].n_agents > 1:
            raise
    # A lone agent never deviates from its own mean, so it needs no stabilising gain for that.
    return left_alone(deviation_system(problem, k), problem.stages)
