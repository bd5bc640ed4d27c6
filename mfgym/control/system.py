"""The LQ problems that a team's problem splits into: one deviation a type, and the mean-field."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from mfgym.problem import Array, Problem, at


@dataclass(frozen=True, eq=False)
class System:
    """s' = A s + B u + w at the cost s'Qs + u'Ru. A, B, Q and R have a leading time axis."""

    name: str
    A: Array
    B: Array
    Q: Array
    R: Array
    Q_final: Array
    mean: Array  # of s at t = 0
    Sigma_X: Array
    Sigma_W: Array
    affine: bool  # whether the last state is the constant 1


def deviation_system(problem: Problem, k: int) -> System:
    """x_i - z_k for an agent of type k. The type's weight is left out."""
    kind = problem.types[k]
    share = 1 - 1 / kind.n_agents
    name = "deviation system" + (f" of type {kind.name!r}" if problem.n_types > 1 else "")
    start = np.zeros(problem.dx), share * kind.Sigma_X, share * kind.Sigma_W
    return System(name, kind.A, kind.B, kind.Q, kind.R, kind.Q_final, *start, affine=False)


def mean_field_system(problem: Problem) -> System:
    """(Z, 1): the type means stacked, and a constant that carries drift and references."""
    types = problem.types
    schedules = [problem.P, problem.z_ref, problem.R_mean]
    for kind in types:
        schedules += [kind.A, kind.B, kind.D, kind.E, kind.drift, kind.Q, kind.R, kind.S]
        schedules.append(kind.x_ref)
    steps = [_mean_field_step(problem, t) for t in range(max(map(len, schedules)))]
    A, B, Q, R = map(np.array, zip(*steps, strict=True))
    final = [kind.Q_final for kind in types]

    def covariance(own: list[Array], common: Array) -> Array:
        means = block_diag(*(each / kind.n_agents for each, kind in zip(own, types, strict=True)))
        return np.pad(means + np.tile(common, (len(types), len(types))), (0, 1))

    return System(
        "mean-field system",
        A,
        B,
        Q,
        R,
        _tracking(problem, final, problem.P_final, problem.steps - 1),
        np.concatenate([*(kind.init_mean for kind in types), [1.0]]),
        covariance([kind.Sigma_X for kind in types], problem.Sigma_X_common),
        covariance([kind.Sigma_W for kind in types], problem.Sigma_W_common),
        affine=True,
    )


def _mean_field_step(problem: Problem, t: int) -> tuple[Array, Array, Array, Array]:
    types = problem.types

    def each(key: str) -> list[Array]:
        return [at(getattr(kind, key), t) for kind in types]

    A = block_diag(block_diag(*each("A")) + np.vstack(each("D")), 1.0)
    A[:-1, -1] = np.concatenate(each("drift"))
    B = np.pad(block_diag(*each("B")) + np.vstack(each("E")), ((0, 1), (0, 0)))
    S = np.vstack([kind.weight * at(kind.S, t) for kind in types])
    Q = _tracking(problem, each("Q"), at(problem.P, t), t) + np.pad((S + S.T) / 2, (0, 1))
    R = block_diag(*(kind.weight * at(kind.R, t) for kind in types)) + at(problem.R_mean, t)
    return A, B, Q, R


def _tracking(problem: Problem, own: list[Array], P: Array, t: int) -> Array:
    """The Q and P terms, with their references, as one weight on (Z, 1)."""
    Q = block_diag(*(kind.weight * each for kind, each in zip(problem.types, own, strict=True)))
    x_ref = np.concatenate([at(kind.x_ref, t) for kind in problem.types])
    total = np.zeros((len(Q) + 1, len(Q) + 1))
    for weight, reference in ((Q, x_ref), (P, at(problem.z_ref, t))):
        centre = np.column_stack([np.eye(len(Q)), -reference])
        total += centre.T @ weight @ centre
    return total
