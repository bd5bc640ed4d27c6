"""`solve`: the optimal gains, the lower bound on the cost, and the baseline's cost.

It solves the Riccati equation of each type's deviation system, and that of the mean-field system.
If agents lack full observation, it then adds what acting on estimates costs.
"""

from __future__ import annotations

import json
import os
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from io import BytesIO
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mfgym.control.estimation import deviation_losses, mean_loss
from mfgym.control.kalman import Filter, filters, jitter_raises_errors, policy_filter
from mfgym.control.regulator import Regulator, regulate, regulate_stabilising, uncontrolled
from mfgym.control.system import System, deviation_system, mean_field_system, systems_of
from mfgym.errors import MfgymError
from mfgym.io import check_output, versioned, write_output
from mfgym.linalg import ON_UNIT_CIRCLE
from mfgym.problem import Array, Problem, ProblemLike, at, load
from mfgym.problem.values import frozen

_SAME_COST = 1e-12  # the optimum is known if its two bounds agree to this share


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
    deviation = tuple(_deviation_law(problem, k) for k in range(problem.n_types))
    mean_field = regulate(mean_field_system(problem), problem)
    solution = _with_costs(problem, deviation, mean_field)
    if problem.finite:
        return solution
    subspaces = [system.cost_subspace for system in systems_of(problem)]
    growths = [each.omitted_radius for each in subspaces if each.omitted_explodes]
    return replace(solution, free_growth=max(growths, default=None))


def _deviation_law(problem: Problem, k: int) -> Regulator:
    try:
        return regulate(deviation_system(problem, k), problem)
    except MfgymError:
        if problem.types[k].n_agents > 1:
            raise
    # A lone agent never deviates from its own mean, so it needs no stabilising gain for that.
    return uncontrolled(deviation_system(problem, k), problem.stages)


def _with_costs(problem: Problem, laws: tuple[Regulator, ...], mean_field: Regulator) -> Solution:
    """What these laws cost, on the estimates of a central controller and on the agents' own."""
    informed = [each.weight * law.cost for each, law in zip(problem.types, laws, strict=True)]
    bound = np.array([*informed, mean_field.cost])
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
    """The law u_i = Kx (x_i - z) + Kz z + k, and two bounds on the team's least cost.

    `lower_bound` is the cost of a central controller that sees every agent's measurements, and
    `baseline_cost` that of `RiccatiPolicy`. `optimal_cost` is None unless the two agree.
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

    def __repr__(self) -> str:
        names = ["lower_bound", "baseline_cost", "optimal_cost"]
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
            return _stabilising_solution(self)
        except MfgymError:
            return None

    @property
    def caveats(self) -> tuple[str, ...]:
        """What a user who expects the stabilising law should know."""
        if self.free_growth is None:
            return ()
        warning = (
            "The optimal law is not stabilising: it lets a mode that costs nothing grow by a "
            f"factor of {self.free_growth:.6g} in each step."
        )
        other = self.stabilising
        if other is None:
            return (f"{warning} No stabilising law is best: to hold that mode, give it a cost.",)
        if other.optimal_cost is None:
            cost = f"between {other.lower_bound:.6g} and {other.baseline_cost:.6g}"
        else:
            cost = f"{other.optimal_cost:.6g}"
        return (f"{warning} The best stabilising law costs {cost}.",)

    @property
    def optimal_cost(self) -> float | None:
        agree = self.baseline_cost - self.lower_bound <= _SAME_COST * abs(self.lower_bound)
        return self.lower_bound if agree else None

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


@dataclass(frozen=True, eq=False)
class LinearGains:
    """Gains, or a gradient with respect to them. Each leading axis is time, of length 1 or T.

    Kx: (time, types, du, dx), on an agent's deviation from the mean of its type.
    Kz: (time, types*du, types*dx), on the types' means stacked.
    k:  (time, types*du).
    """

    Kx: Array
    Kz: Array
    k: Array

    @classmethod
    def build(
        cls, problem: Problem, Kx: ArrayLike = 0, Kz: ArrayLike = 0, k: ArrayLike = 0
    ) -> LinearGains:
        """Check gains given in the shapes of `Solution.Kx`, `.Kz` and `.k`.

        A time axis is optional, and a number is that multiple of the identity or a constant
        vector. With several types, one (du, dx) matrix Kx serves them all.
        """
        n_types, du, dx = problem.n_types, problem.du, problem.dx
        own = finite_array("Kx", Kx)
        if n_types > 1 and own.ndim > 2:
            if len(own) != n_types:
                raise MfgymError(
                    f"Kx has shape {own.shape}, but its first axis must list the {n_types} types. "
                    f"Give shape {(n_types, du, dx)}, or {(du, dx)} for all types alike."
                )
            by_type = [_timed("Kx of each type", gain, (du, dx), problem) for gain in own]
        else:
            by_type = [_timed("Kx", own, (du, dx), problem)] * n_types
        return cls(
            Kx=np.stack(by_type, axis=1),
            Kz=_timed("Kz", finite_array("Kz", Kz), (n_types * du, n_types * dx), problem),
            k=_timed("k", finite_array("k", k), (n_types * du,), problem),
        )

    @classmethod
    def zeros(cls, problem: Problem, time_varying: bool = False) -> LinearGains:
        """Zero gains: one set for all steps, or with `time_varying` one set for each."""
        constant = cls.build(problem)
        steps = problem.stages if time_varying else 1
        return cls(*(np.repeat(gain, steps, axis=0) for gain in constant.arrays))

    @property
    def arrays(self) -> tuple[Array, Array, Array]:
        """(Kx, Kz, k)."""
        return self.Kx, self.Kz, self.k

    def mean_action(self, t: int | NDArray[np.int64], Z: Array, xp: Any = np) -> Array:
        """V = Kz Z + k, for columns Z (..., types*dx, m). `t` may have a step for each `...`."""
        return at(self.Kz, t, xp) @ Z + at(self.k, t, xp)[..., None]

    def action(self, t: int, k: int, deviation: Array, Z: Array) -> Array:
        """The law, for agents of type k. Arrays have a column for each agent."""
        du = self.Kx.shape[2]
        return at(self.Kx, t)[k] @ deviation + self.mean_action(t, Z)[k * du :][:du]

    def moved(self, direction: LinearGains, step: float) -> LinearGains:
        """These gains plus `step` times `direction`."""
        pairs = zip(self.arrays, direction.arrays, strict=True)
        return LinearGains(*(gain + step * change for gain, change in pairs))

    def check(self, problem: Problem) -> None:
        """Raise unless the gains are finite and their shapes suit `problem`."""
        shapes = [gain.shape[1:] for gain in LinearGains.zeros(problem).arrays]
        for name, gain, shape in zip(("Kx", "Kz", "k"), self.arrays, shapes, strict=True):
            allowed = sorted({(1, *shape), (problem.stages, *shape)})
            if finite_array(name, gain).shape not in allowed:
                raise MfgymError(
                    f"LinearGains.{name} has shape {np.shape(gain)}, but this problem needs "
                    f"{' or '.join(map(str, allowed))}. Use LinearGains.build(problem, ...)."
                )


def finite_array(name: str, value: ArrayLike) -> Array:
    try:
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise MfgymError(
            f"{name} must be a number or a rectangular array of numbers, not {value!r}."
        ) from None
    if not np.isfinite(array).all():
        raise MfgymError(f"{name} must hold finite numbers, but it holds NaN or infinity.")
    return array


def _timed(name: str, gain: Array, shape: tuple[int, ...], problem: Problem) -> Array:
    """`gain` with a leading time axis. The number of axes says whether it has one already."""
    if gain.ndim == 0 and (len(shape) == 1 or gain == 0):
        return np.full((1, *shape), gain)
    if gain.ndim == 0 and shape[0] == shape[1]:
        return gain * np.eye(shape[0])[None]
    if gain.shape == shape:
        return gain[None]
    if problem.finite and gain.shape == (problem.steps, *shape):
        return gain
    came = f"is the number {gain}" if gain.ndim == 0 else f"has shape {gain.shape}"
    varying = f", or {(problem.steps, *shape)} for one at each step" if problem.finite else ""
    raise MfgymError(f"{name} {came}. Give an array of shape {shape}{varying}.")
