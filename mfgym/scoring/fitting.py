"""The linear gains that a black-box policy implies, by least squares."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mfgym.control import solve
from mfgym.control.linear import LinearGains, optimal_gains
from mfgym.errors import MfgymError, whole
from mfgym.problem import Array, ProblemLike
from mfgym.scoring.episodes import Player
from mfgym.scoring.trajectory import INFINITE_STEPS

RESOLUTION = 1e-5  # variation below this share of an input's size is float32 rounding


@dataclass(frozen=True, eq=False)
class GainFit:
    """The best fit of u_i = Kx d_i + Kz z + k to a policy's actions, beside the optimal gains."""

    fitted: LinearGains
    optimal: LinearGains
    r_squared: float  # the share explained of the actions' variance about each step's mean
    identified: bool  # False if some input never varied; the fit then has no gain along it


class _Regression:
    """Least squares of outputs on inputs and a constant, from running sums."""

    def __init__(self, inputs: int, outputs: int) -> None:
        self._inputs, self._count = inputs, 0
        self._mean = np.zeros(inputs + outputs)
        self._scatter = np.zeros((inputs + outputs, inputs + outputs))

    def add(self, inputs: Array, outputs: Array) -> None:
        """Merge in samples, components first, by Chan's update, which keeps small variances."""
        samples = np.concatenate([inputs, outputs]).reshape(len(self._mean), -1)
        count, mean = samples.shape[1], samples.mean(axis=1)
        centred, shift = samples - mean[:, None], mean - self._mean
        share = count / (self._count + count)
        self._scatter += centred @ centred.T + self._count * share * np.outer(shift, shift)
        self._mean += share * shift
        self._count += count

    def solve(self) -> tuple[Array, Array, float, float, bool]:
        """Gain, constant, residual variance, total variance, and whether all inputs varied."""
        m, covariance = self._inputs, self._scatter / self._count
        size = np.sqrt(np.diag(covariance)[:m] + self._mean[:m] ** 2)
        size[size == 0] = 1.0
        variances, axes = np.linalg.eigh(covariance[:m, :m] / np.outer(size, size))
        varied = variances > RESOLUTION**2
        axes = axes[:, varied] / size[:, None]
        gain = covariance[m:, :m] @ (axes / variances[varied]) @ axes.T
        total = float(np.trace(covariance[m:, m:]))
        residual = max(total - float(np.sum(gain * covariance[m:, :m])), 0.0)
        return gain, self._mean[m:] - gain @ self._mean[:m], residual, total, bool(varied.all())


def fit_gains(
    policy: Any, problem: ProblemLike, episodes: int = 100, seed: int = 0, **options: Any
) -> GainFit:
    """Regress u_i - v on d_i, and v on (z, 1), over the states that the policy visits.

    A finite horizon gets gains for each step, an infinite one constant gains. Under noisy
    observation d_i is the central filter's estimate of x_i - z. `options` are `score`'s.
    """
    player = Player(policy, problem, seed, **options)
    problem = player.problem
    K, dx, du = problem.n_types, problem.dx, problem.du
    episodes = whole("episodes", episodes, K * dx + 2 if problem.finite else 1)
    own = [[_Regression(dx, du) for _ in range(K)] for _ in range(problem.steps)]
    shared = [_Regression(K * dx, K * du) for _ in range(problem.steps)]
    for frame in player.play(episodes, problem.steps if problem.finite else INFINITE_STEPS):
        if frame.diverged.any():
            raise MfgymError(
                f"policy: it diverges by step {frame.t}, so its gains cannot be fitted. "
                "See its score and its trajectory instead."
            )
        t = frame.t if problem.finite else 0
        shared[t].add(frame.Z, frame.V)
        for regression, d, u in zip(own[t], frame.deviations, frame.efforts, strict=True):
            regression.add(d, u)

    own_fits = [[regression.solve() for regression in step] for step in own]
    shared_fits = [regression.solve() for regression in shared]
    # A major agent never differs from its type's mean, so it has no Kx to find.
    fits = shared_fits + [
        fit
        for step in own_fits
        for fit, kind in zip(step, problem.types, strict=True)
        if kind.n_agents > 1
    ]
    _, _, residuals, totals, varied = zip(*fits, strict=True)
    fitted = LinearGains(
        Kx=np.array([[fit[0] for fit in step] for step in own_fits]),
        Kz=np.array([fit[0] for fit in shared_fits]),
        k=np.array([fit[1] for fit in shared_fits]),
    )
    # A constant action varies only by rounding, and is fitted perfectly.
    constant = sum(totals) <= 1e-24 * float(np.sum(fitted.k**2))
    r_squared = 1.0 if constant else 1.0 - sum(residuals) / sum(totals)
    return GainFit(fitted, optimal_gains(solve(problem)), r_squared, all(varied))
