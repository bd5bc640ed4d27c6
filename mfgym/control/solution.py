"""`solve`: the gains, the lower bound and the baseline's cost."""

import json
import os
from dataclasses import dataclass, replace
from functools import lru_cache
from io import BytesIO
from typing import Any

import numpy as np

from mfgym.control.information import deviation_losses, mean_loss
from mfgym.control.kalman import Filter, filters, policy_filter
from mfgym.control.linear_gains import LinearGains
from mfgym.control.regulator import Regulator, left_alone, regulate
from mfgym.control.system import deviation_system, mean_field_system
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

    def __repr__(self) -> str:
        names = ("lower_bound", "baseline_cost", "optimal_cost")
        return f"Solution({', '.join(f'{name}={getattr(self, name)!r}' for name in names)})"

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
    mean_field = regulate(mean_field_system(problem), problem)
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
