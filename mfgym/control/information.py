"""What it costs, above the fully informed optimum, to act on estimates.

That cost is the expected regret: the error of each action, weighted by H. It splits into a
deviation block for each type and one mean block, so its price does not depend on n.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_discrete_lyapunov

from mfgym.control.riccati import Regulator, spectral_radius
from mfgym.control.system import System
from mfgym.problem import Array, Problem, at


class _Stage(NamedTuple):
    """s <- update s + reading noise; pay s' weight s; s <- motion s + process noise."""

    update: Array
    reading_noise: Array
    weight: Array
    motion: Array


def deviation_loss(problem: Problem, laws: Sequence[Regulator], gains: Sequence[Array]) -> float:
    """The cost of the errors in agents' estimated deviations, under the filter gains `gains`."""

    def loss(k: int) -> float:
        kind, law = problem.types[k], laws[k]

        def stage(t: int) -> _Stage:
            L, K = at(gains[k], t), at(law.K, t)
            keep = np.eye(problem.dx) - L @ at(kind.Cx, t)
            return _Stage(keep, L @ kind.Sigma_V @ L.T, K.T @ at(law.H, t) @ K, at(kind.A, t))

        total = _accumulate(problem, stage, len(gains[k]), kind.Sigma_X, kind.Sigma_W)
        return kind.weight * (1 - 1 / kind.n_agents) * total

    return sum(loss(k) for k, kind in enumerate(problem.types) if kind.n_agents > 1)


def mean_loss(
    problem: Problem,
    system: System,
    mean_field: Regulator,
    laws: Sequence[Regulator],
    gains: Sequence[Array],
) -> float:
    """The cost of the error in the mean action.

    The state is (e, m): the types' mean estimates, and m = Z minus the Z that agents act on,
    which is zero unless sharing is "none". The mean action is off by Kx e - Kz m.
    """
    types, size = problem.types, problem.n_types * problem.dx
    unseen = float(problem.sharing == "none")
    identity, zero = np.eye(size), np.zeros((size, size))
    mean_noise = block_diag(*(kind.Sigma_V / kind.n_agents for kind in types))

    def stage(t: int) -> _Stage:
        def diagonal(arrays: Sequence[Array]) -> Array:
            return block_diag(*(at(array, t) for array in arrays))

        L, Kx = diagonal(gains), diagonal([law.K for law in laws])
        A, B, Cx = (diagonal([getattr(kind, key) for kind in types]) for key in ("A", "B", "Cx"))
        sensed = Cx + np.vstack([at(kind.Cz, t) for kind in types])
        error = np.hstack([Kx, -at(mean_field.K, t)])
        drifting = unseen * np.hstack([at(system.B, t)[:-1] @ Kx, at(system.A, t)[:-1, :-1]])
        return _Stage(
            np.block([[identity - L @ Cx, L @ sensed], [zero, identity]]),
            block_diag(L @ mean_noise @ L.T, zero),
            error.T @ at(mean_field.H, t) @ error,
            np.vstack([np.hstack([A + B @ Kx, zero]), drifting]),
        )

    start, noise = (
        block_diag(zero, unseen * Sigma[:-1, :-1]) for Sigma in (system.Sigma_X, system.Sigma_W)
    )
    return _accumulate(problem, stage, max(map(len, gains)), start, noise)


@np.errstate(over="ignore", invalid="ignore")
def _accumulate(
    problem: Problem, stage: Callable[[int], _Stage], transient: int, Sigma: Array, noise: Array
) -> float:
    """The expected payments. An infinite horizon repeats the last of `transient` stages."""
    discount, total = problem.discount, 0.0
    steps = problem.steps if problem.finite else 0 if problem.average else transient - 1
    for t in range(steps):
        update, reading_noise, weight, motion = stage(t)
        Sigma = update @ Sigma @ update.T + reading_noise
        total += discount**t * float(np.vdot(weight, Sigma))
        Sigma = motion @ Sigma @ motion.T + noise
    if not problem.finite:
        update, reading_noise, weight, motion = stage(transient - 1)
        closed = np.sqrt(discount) * motion @ update
        fed = motion @ reading_noise @ motion.T + noise
        repeats = 1.0 if problem.average else 1 / (1 - discount)
        source = fed if problem.average else Sigma + discount * repeats * fed
        # A component that nothing stirs stays at zero, however unstable it is.
        stirred = source.any(axis=1)
        for _ in range(len(closed)):
            stirred = stirred | closed[:, stirred].any(axis=1)
        closed = closed * stirred
        if stirred.any() and weight.any():
            if spectral_radius(closed) >= 1 or not np.isfinite(source).all():
                return np.inf
            summed = update @ solve_discrete_lyapunov(closed, source) @ update.T
            total += discount**steps * float(np.vdot(weight, summed))
        total += discount**steps * repeats * float(np.vdot(weight, reading_noise))
    return np.inf if np.isnan(total) else float(total)
