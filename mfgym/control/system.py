"""The LQ problems that a team's problem splits into: one deviation a type, and the mean-field."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy.linalg import block_diag

from mfgym.control.matrices import added, diagonal, power_of_two, stacked, transposed
from mfgym.control.part import Part, part_seen
from mfgym.control.state_cost import StateCost, Term, one_square
from mfgym.problem import Array, Problem
from mfgym.problem.rounding import diagonal_root
from mfgym.problem.schema import STATE_WEIGHTS

STRUCTURE = ("A", "D", "Cx", "Cz", *STATE_WEIGHTS)  # the keys that decide which modes are seen


@dataclass(frozen=True, eq=False)
class System:
    """s' = A s + B u + drift + w, at the cost `cost` + u'Ru. A to `cost` have a time axis."""

    name: str
    A: Array
    B: Array
    drift: Array
    R: Array
    cost: StateCost
    final_cost: StateCost
    start: Array  # the mean of s at t = 0
    Sigma_X: Array
    Sigma_W: Array
    rounding: float  # the relative error of its data

    def part_seen_by(self, A: Array, *outputs: Array) -> Part:
        """What the costs and these further outputs show of the state, if it moves by `A`."""
        costs = self.cost, self.final_cost
        rows = [each.reshape(-1, A.shape[1]) for each in (*(c.rows for c in costs), *outputs)]
        tilts = np.vstack([cost.tilt for cost in costs])
        return part_seen(A, np.vstack(rows), tilts, self.rounding)

    @cached_property
    def costed(self) -> Part:
        """All that the cost ever depends on. The rest is free to drift."""
        return self.part_seen_by(self.A)

    @cached_property
    def action_units(self) -> Array:
        """The size of each action that costs about 1, by itself or by what it moves."""
        moved = ((self.costed.keep @ self.B) ** 2).sum(axis=1).max(axis=0)
        return 1 / power_of_two(np.sqrt(diagonal_root(self.R).max(axis=0) ** 2 + moved))

    @cached_property
    def balanced(self) -> "System":
        """The same problem on the `costed` part, with actions in `action_units`."""
        system, units = self.in_part(self.costed), self.action_units
        return replace(system, B=system.B * units, R=system.R * np.outer(units, units))

    def in_part(self, part: Part) -> "System":
        return replace(
            self,
            A=part.motion(self.A),
            B=part.keep @ self.B,
            drift=self.drift @ part.keep.T,
            cost=self.cost.in_part(part.keep, part.lift),
            final_cost=self.final_cost.in_part(part.keep, part.lift),
            start=part.keep @ self.start,
            Sigma_X=part.covariance(self.Sigma_X),
            Sigma_W=part.covariance(self.Sigma_W),
        )


def deviation_system(problem: Problem, k: int) -> System:
    """x_i - z_k for an agent of type k. The type's weight is left out."""
    name = "deviation system" + (f" of type {problem.types[k].name!r}" * (problem.n_types > 1))
    return _deviation_system(problem, k, name)


@lru_cache(maxsize=32)
def _deviation_system(problem: Problem, k: int, name: str) -> System:
    kind, origin = problem.types[k], np.zeros((1, problem.dx))
    share, rounding = 1 - 1 / kind.n_agents, problem.rounding_of("Q", "Q_final")
    return System(
        name,
        A=kind.A,
        B=kind.B,
        drift=origin,
        R=kind.R,
        cost=one_square([Term(kind.Q, origin)], rounding),
        final_cost=one_square([Term(kind.Q_final[None], origin)], rounding),
        start=origin[0],
        Sigma_X=share * kind.Sigma_X,
        Sigma_W=share * kind.Sigma_W,
        rounding=problem.rounding_of(*STRUCTURE),
    )


@lru_cache(maxsize=16)
def mean_field_system(problem: Problem) -> System:
    """Z, the types' means stacked."""
    types, rounding = problem.types, problem.rounding_of(*STATE_WEIGHTS)

    def each(key: str) -> list[Array]:
        return [getattr(kind, key) for kind in types]

    def weighted(key: str) -> list[Array]:
        return [kind.weight * np.array(getattr(kind, key), ndmin=3) for kind in types]

    def covariance(key: str) -> Array:
        means = block_diag(*(getattr(kind, key) / kind.n_agents for kind in types))
        return means + np.tile(getattr(problem, f"{key}_common"), (len(types), len(types)))

    x_ref, S = stacked(each("x_ref")), stacked(weighted("S"))
    running = [
        Term(diagonal(weighted("Q")), x_ref),
        Term(problem.P, problem.z_ref),
        Term((S + transposed(S)) / 2, 0 * x_ref[:1]),
    ]
    final = [
        Term(diagonal(weighted("Q_final")), x_ref[-1:]),
        Term(problem.P_final[None], problem.z_ref[-1:]),
    ]
    return System(
        "mean-field system",
        A=added(diagonal(each("A")), stacked(each("D"))),
        B=added(diagonal(each("B")), stacked(each("E"))),
        drift=stacked(each("drift")),
        R=diagonal(weighted("R")) + problem.R_mean,
        cost=one_square(running, rounding),
        final_cost=one_square(final, rounding),
        start=np.concatenate(each("init_mean")),
        Sigma_X=covariance("Sigma_X"),
        Sigma_W=covariance("Sigma_W"),
        rounding=problem.rounding_of(*STRUCTURE),
    )
