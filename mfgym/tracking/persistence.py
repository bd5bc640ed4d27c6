"""How much of its state a loop still holds an eighth of an episode later.

The regret of a slow or unstable loop can look steady for a long time. Its state gives it away:
regressed on the state some steps before, it has a gain near 1 or above, whatever its size.
The errors in the actions count as state, since a policy may read a mode that costs nothing, or have
memory.
"""

from dataclasses import dataclass

import numpy as np

from mfgym.algebra.matrices import inverse_where_varied, spectral_radius
from mfgym.control import Solution
from mfgym.control.regulator import Regulator
from mfgym.problem import Array, Problem
from mfgym.tracking.meter import Measurement
from mfgym.tracking.span import EIGHTHS

AGENTS = 3  # of each type, whose deviations are kept
_SAMPLES_A_STATE = 25  # with fewer, a matrix of gains is mostly chance, and its diagonal is used
_CANCELLED = 1e-6  # a spread below this share of the mean is lost in these sums


def snapshots_shape(problem: Problem) -> tuple[int, ...]:
    """At the end of each eighth but the first: each type's mean, then some of its deviations.

    Each is a state followed by its action's error.
    """
    return (
        (0 if problem.finite else EIGHTHS - 1),
        problem.n_types,
        1 + AGENTS,
        problem.dx + problem.du,
    )


def snapshot(solution: Solution, step: Measurement) -> Array:
    """(envs, types, 1 + AGENTS, dx + du). A small type leaves zeros."""
    problem = solution.problem
    taken = np.zeros((step.Z.shape[1], *snapshots_shape(problem)[1:]))
    means = (each.T.reshape(len(taken), problem.n_types, -1) for each in (step.Z, step.mean_error))
    taken[:, :, 0] = np.concatenate(list(means), axis=2)
    for k, (agent_type, law) in enumerate(zip(problem.types, solution.deviation, strict=True)):
        count = min(AGENTS, agent_type.n_agents - 1)  # the last follows from the others
        d, u = (each[k][..., :count].transpose(1, 2, 0) for each in (step.deviations, step.efforts))
        taken[:, k, 1 : 1 + count] = np.concatenate([d, u - d @ law.K[0].T], axis=2)
    return taken


@dataclass(frozen=True, eq=False)
class Persistence:
    """Sums over episodes, which `+` merges."""

    # For each system, of the products of (1, a snapshot, the next), in its costed coordinates.
    products: tuple[Array, ...]
    ends: Array  # (3, types, dx): of the last states less the start, to the powers 0, 1 and 2

    @classmethod
    @np.errstate(over="ignore", invalid="ignore")
    def of(cls, snapshots: Array, solution: Solution) -> "Persistence":
        problem = solution.problem
        if problem.finite:
            return cls((), np.zeros(0))
        dx, means = problem.dx, snapshots[:, None, :, :, 0]
        by_system = [
            np.split(
                snapshots[:, :, k, 1 : min(1 + AGENTS, agent_type.n_agents)].swapaxes(1, 2), [dx], 3
            )
            for k, agent_type in enumerate(problem.types)
        ]
        by_system.append([part.reshape(*part.shape[:3], -1) for part in np.split(means, [dx], 4)])
        laws = (*solution.deviation, solution.mean_field)
        products = [_products(law, *each) for law, each in zip(laws, by_system, strict=True)]
        last = snapshots[:, -1, :, :2, :dx].sum(axis=2) - _starts(problem)
        return cls(tuple(products), np.array([(last**power).sum(axis=0) for power in range(3)]))

    @np.errstate(over="ignore", invalid="ignore")
    def __add__(self, other: "Persistence") -> "Persistence":
        pairs = zip(self.products, other.products, strict=True)
        return Persistence(tuple(a + b for a, b in pairs), self.ends + other.ends)

    @np.errstate(over="ignore", invalid="ignore")
    def last_states(self, problem: Problem) -> tuple[Array, Array]:
        """Their mean and variance, each (types, dx)."""
        _, mean, square = self.ends / self.ends[0]
        return _starts(problem) + mean, abs(square - mean**2)

    def gain(self, solution: Solution, resolution: Array) -> float:
        """The share that the slowest mode keeps over an eighth, of those that cost something.

        What varies by less than `resolution` (types, dx) is left out: rounding may hold it still.
        """
        laws, gains = (*solution.deviation, solution.mean_field), [0.0]
        for law, sums, least in zip(
            laws, self.products, (*resolution, resolution.ravel()), strict=True
        ):
            size, count = len(sums) // 2, sums[0, 0]
            if not (size and count) or law.value is None:
                continue
            if not np.isfinite(sums).all():
                return np.inf
            mean = sums[0, 1:] / count
            covariance = sums[1:, 1:] / count - np.outer(mean, mean)
            before, across = covariance[:size, :size], covariance[size:, :size]
            if count < _SAMPLES_A_STATE * size:
                before, across = np.diag(np.diag(before)), np.diag(np.diag(across))
            lost = _CANCELLED * np.sqrt(np.diag(sums)[1 : 1 + size] / count)
            inverse, _ = inverse_where_varied(
                before, abs(np.vstack([law.value.keep, law.K[0]])) @ least + lost
            )
            gains.append(spectral_radius(across @ inverse))
        return max(gains)


def _products(law: Regulator, states: Array, errors: Array) -> Array:
    """From arrays (episodes, agents, eighths, components)."""
    if law.value is None:
        return np.zeros((1, 1))
    seen = np.concatenate([states @ law.value.keep.T - law.value.centres, errors], axis=3)
    pairs = [np.ones((*seen.shape[:2], EIGHTHS - 2, 1)), seen[:, :, :-1], seen[:, :, 1:]]
    flat = np.concatenate(pairs, axis=3).reshape(-1, 1 + 2 * seen.shape[3])
    return flat.T @ flat


def _starts(problem: Problem) -> Array:
    return np.array([agent_type.init_mean for agent_type in problem.types])
