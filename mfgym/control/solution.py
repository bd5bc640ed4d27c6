"""`solve`: the gains, the lower bound and the baseline's cost."""

import json
import os
from dataclasses import dataclass
from io import BytesIO
from typing import Any

import numpy as np

from mfgym.control.information import deviation_loss, mean_loss
from mfgym.control.kalman import filter_gains
from mfgym.control.riccati import Regulator, regulate
from mfgym.control.system import deviation_system, mean_field_system
from mfgym.errors import MfgymError
from mfgym.output import check_output, write_output
from mfgym.problem import Array, Problem, ProblemLike, load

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
        gains: dict[str, Any] = {"Kx": self.Kx, "Kz": self.Kz, "k": self.k}
        gains["format_version"] = np.array(1)
        content = BytesIO()
        if path.suffix.lower() == ".npz":
            np.savez(content, **gains)
        elif path.suffix.lower() == ".mat":
            from scipy.io import savemat

            savemat(content, gains, oned_as="column")
        else:
            content.write(json.dumps({key: v.tolist() for key, v in gains.items()}).encode())
        write_output(path, content.getvalue())


def solve(problem: ProblemLike) -> Solution:
    """Solve a problem exactly, at a price that does not depend on its number of agents."""
    problem = load(problem)
    laws = tuple(_deviation_law(problem, k) for k in range(problem.n_types))
    system = mean_field_system(problem)
    mean_field = regulate(system, problem)
    informed = mean_field.cost + sum(
        kind.weight * law.cost for kind, law in zip(problem.types, laws, strict=True)
    )
    lower_bound = baseline_cost = informed
    if problem.noisy:
        gains = filter_gains(problem, "central")
        lower_bound = baseline_cost = informed + deviation_loss(problem, laws, gains)
        if not np.isfinite(lower_bound):
            raise MfgymError(
                "The deviation system is not detectable: the readings miss an unstable mode, so "
                "no policy has a finite cost. Let Cx see that mode, or use a lower discount."
            )
        if problem.sharing == "mean_field":
            gains = filter_gains(problem, "baseline")
            baseline_cost = informed + deviation_loss(problem, laws, gains)
        if problem.sharing == "none":
            gains = filter_gains(problem, "local")
        if problem.sharing != "mean_observation":
            baseline_cost += mean_loss(problem, system, mean_field, laws, gains)
    elif problem.sharing == "none":
        exact = [np.eye(problem.dx)[None]] * problem.n_types  # the reading is the state
        baseline_cost += mean_loss(problem, system, mean_field, laws, exact)
    return Solution(problem, lower_bound, baseline_cost, laws, mean_field)


def _deviation_law(problem: Problem, k: int) -> Regulator:
    try:
        return regulate(deviation_system(problem, k), problem)
    except MfgymError:
        if problem.types[k].n_agents > 1:
            raise
    # A lone agent never deviates from its own mean, so it needs no stabilising gain for that.
    steps, dx, du = problem.steps, problem.dx, problem.du
    M, K = np.zeros((steps + problem.finite, dx, dx)), np.zeros((steps, du, dx))
    return Regulator(M, K, K[..., 0], problem.types[k].R, 0.0)
