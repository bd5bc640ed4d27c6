"""The linear gains that a black-box policy implies, and what their errors cost."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mfgym.control import Solution, solve
from mfgym.control.linear import LinearGains, optimal_gains
from mfgym.control.moments import riccati_moments
from mfgym.envs import Layout
from mfgym.errors import MfgymError
from mfgym.io import percent, show_as_text
from mfgym.linalg import inverse_where_varied
from mfgym.problem import Array, ProblemLike, at, load
from mfgym.scoring.episodes import INFINITE_STEPS, EpisodeRunner, check_episodes

RESOLUTION = 1e-5  # variation below this share of an input's size is float32 rounding
_FLOAT64 = 1e-13  # and below this share of its distance from the origin, that of the simulator
_CONSTANT = 1e-24  # a variance below this share of the mean square is that of a constant


@dataclass(frozen=True, eq=False)
class GainFit:
    """The best fit of u_i = Kx d_i + Kz z + k to a policy's actions, beside the optimal gains."""

    fitted: LinearGains
    optimal: LinearGains
    r_squared: float  # the share explained of the actions' variance about each step's mean, in H
    identified: bool  # False if some input never varied; the fit then has no gain along it
    # What the gains' errors do not explain is noise, poor estimation or a law that is not linear.
    Kx_share: float = math.nan  # of the individual regret, explained by the error in Kx
    Kz_share: float = math.nan  # of the regret from feedback about the mean path, by that in Kz
    k_regret: float = math.nan  # what the error in k would cost if Kz were right
    k_noise: float = math.nan  # what the fit's sampling error would add to that, and was taken off

    _repr_pretty_ = show_as_text

    def __str__(self) -> str:
        explained = percent(max(self.r_squared, 0), 3)
        lines = [f"u = Kx (x - z) + Kz z + k explains {explained} of the actions' variance."]
        if (steps := len(self.fitted.Kz)) > 1:
            lines.append(f"At step {steps // 2} of {steps}:")
        gains = zip(("Kx", "Kz", "k"), self.fitted.arrays, self.optimal.arrays, strict=True)
        for name, fitted, optimal in gains:
            shown = [_first_entries(at(each, steps // 2)) for each in (fitted, optimal)]
            lines.append(f"{name:<3}fitted {shown[0]}, optimal {shown[1]}")
        if not self.identified:
            lines.append("At some steps the states did not vary enough to identify every gain.")
        return "\n".join(lines)


def fit_gains(
    policy: Any, problem: ProblemLike, episodes: int = 100, seed: int = 0, **options: Any
) -> GainFit:
    """Regress u_i - v on d_i, and v on (z, 1), over the states that the policy visits.

    d_i is x_i - z, or under noisy observation the central filter's estimate of it.

    policy, problem, episodes, seed, options: as for `score`.

    Returns a `GainFit`, with gains for each step of a finite horizon, and else constant ones.

    >>> fit = mfgym.fit_gains("selfish", "Coupled", episodes=10)
    >>> fit.fitted.Kx.shape, round(fit.r_squared, 3)  # (steps, types, du, dx)
    ((50, 1, 1, 1), 1.0)
    """
    problem = load(problem)
    fewest = problem.n_types * problem.dx + 2 if problem.finite else 1
    episodes = check_episodes(episodes, fewest)
    runner = EpisodeRunner(policy, problem, episodes, seed, **options)
    solution = solve(problem)
    own, shared = runner.run(lambda: _regress(runner, episodes))
    # A major agent never differs from its type's mean, so it has no Kx to find.
    minor = [k for k, agent_type in enumerate(problem.types) if agent_type.n_agents > 1]
    fits = shared + [step[k] for step in own for k in minor]
    fitted = LinearGains(
        Kx=np.array([[fit.gain for fit in step] for step in own]),
        Kz=np.array([fit.gain for fit in shared]),
        k=np.array([fit.constant for fit in shared]),
    )
    return GainFit(
        fitted,
        optimal_gains(solution),
        _r_squared(solution, own, shared),
        all(fit.rank == len(fit.projection) for fit in fits),
        *_blame(solution, own, shared, episodes * (1 if problem.finite else INFINITE_STEPS)),
    )


class Fit(NamedTuple):
    """outputs = gain inputs + constant + a residual."""

    gain: Array  # zero along inputs that never varied
    constant: Array
    residual: Array  # its covariance
    outputs_mean: Array
    outputs_covariance: Array
    inputs_mean: Array
    inputs_covariance: Array
    projection: Array  # of the inputs on the directions in which they varied
    rank: int  # how many those are
    leverage: float  # the squared distance of zero from the inputs, in standard deviations


class Regression:
    """Linear least squares on samples that arrive in batches, in a fixed amount of memory."""

    def __init__(self, inputs: int, outputs: int) -> None:
        self._inputs = inputs
        self._count = 0
        self._mean = np.zeros(inputs + outputs)
        self._scatter = np.zeros((inputs + outputs, inputs + outputs))

    def add(self, inputs: Array, outputs: Array) -> None:
        """Merge in samples, components first, by Chan's update, which keeps small variances."""
        samples = np.concatenate([inputs, outputs]).reshape(len(self._mean), -1)
        count = samples.shape[1]
        mean = samples.mean(axis=1)
        centred = samples - mean[:, None]
        shift = mean - self._mean
        share = count / (self._count + count)
        self._scatter += centred @ centred.T + self._count * share * np.outer(shift, shift)
        self._mean += share * shift
        self._count += count

    def solve(self, offset: Array | None, scale: Array) -> Fit:
        """`scale` is the inputs' typical size. `offset` is what float32 observations subtract."""
        m = self._inputs
        covariance = self._scatter / self._count
        inputs, cross, outputs = covariance[:m, :m], covariance[m:, :m], covariance[m:, m:]
        mean = self._mean[:m]
        sizes = np.sqrt(np.diag(inputs) + (0 if offset is None else mean - offset) ** 2 + scale**2)
        inverse, rank = inverse_where_varied(inputs, RESOLUTION * sizes + _FLOAT64 * abs(mean))
        gain = cross @ inverse
        return Fit(
            gain=gain,
            constant=self._mean[m:] - gain @ mean,
            residual=outputs - gain @ cross.T,
            outputs_mean=self._mean[m:],
            outputs_covariance=outputs,
            inputs_mean=mean,
            inputs_covariance=inputs,
            projection=inputs @ inverse,
            rank=rank,
            leverage=float(mean @ inverse @ mean),
        )


def _first_entries(gain: Array, most: int = 4) -> str:
    entries = [f"{entry + 0.0:.3g}" for entry in gain.flat[:most]]
    if gain.size > most:
        entries.append("...")
    return entries[0] if gain.size == 1 else f"({', '.join(entries)})"


def _regress(runner: EpisodeRunner, episodes: int) -> tuple[list[list[Fit]], list[Fit]]:
    """For each step: a fit for each type's deviations, and one for the mean-field."""
    problem = runner.problem
    n_types, dx, du = problem.n_types, problem.dx, problem.du
    own = [[Regression(dx, du) for _ in range(n_types)] for _ in range(problem.stages)]
    shared = [Regression(n_types * dx, n_types * du) for _ in range(problem.stages)]
    steps = problem.steps if problem.finite else INFINITE_STEPS
    for batch, observations in runner.batches(episodes, steps):
        for t, (step, _) in enumerate(runner.steps(batch, observations)):
            if step.diverged.any():
                raise MfgymError(
                    f"policy: it diverges by step {t}, so its gains cannot be fitted. "
                    "See its score and its trajectory instead."
                )
            assert batch.tracker is not None
            measured = batch.tracker.step_regret
            stage = t if problem.finite else 0
            shared[stage].add(measured.Z, measured.V)
            for k, regression in enumerate(own[stage]):
                regression.add(measured.deviations[k], measured.action_deviations[k])
    scales = np.sqrt(riccati_moments(problem).state.variance.mean(axis=0))
    offset = None
    if runner.batch.dtype == "float32":  # which hides what varies little beside how far it travels
        scales = Layout(problem, "neutral").state_units.scale
        offset = runner.batch.layout.state_units.offset.ravel()
    own_fits = [[each.solve(None, scales[k]) for k, each in enumerate(stage)] for stage in own]
    return own_fits, [each.solve(offset, scales.ravel()) for each in shared]


def _r_squared(solution: Solution, own: list[list[Fit]], shared: list[Fit]) -> float:
    """Actions are weighted by H, the price of an error in them, so that their units drop out."""
    laws = (*solution.deviation, solution.mean_field)
    weights = (*(agent_type.weight for agent_type in solution.problem.types), 1.0)
    sums = np.zeros(3)
    for t, (by_type, mean) in enumerate(zip(own, shared, strict=True)):
        for fit, law, weight in zip((*by_type, mean), laws, weights, strict=True):
            mean_square = np.outer(fit.outputs_mean, fit.outputs_mean)
            parts = fit.residual, fit.outputs_covariance, mean_square
            sums += [weight * max(float(np.vdot(at(law.H, t), part)), 0.0) for part in parts]
    residual, total, level = sums.tolist()
    # A constant action varies only by rounding, and is fitted perfectly.
    return 1.0 if total <= _CONSTANT * level else 1.0 - residual / total


def _blame(
    solution: Solution, own: list[list[Fit]], shared: list[Fit], samples: int
) -> tuple[float, float, float, float]:
    """`GainFit`'s Kx_share, Kz_share, k_regret and k_noise, from `samples` teams in each fit."""
    problem, law = solution.problem, solution.mean_field
    individual, feedback = np.zeros(2), np.zeros(2)
    k_regret = k_noise = 0.0
    for t, (by_type, fit) in enumerate(zip(own, shared, strict=True)):
        weight = problem.discount**t
        if not (problem.finite or problem.average):
            weight = 1 / (1 - problem.discount)
        for agent_type, best, each in zip(problem.types, solution.deviation, by_type, strict=True):
            freedom = samples * (agent_type.n_agents - 1)
            parts = _explained(each, at(best.K, t), at(best.H, t), freedom)
            individual += weight * agent_type.weight * parts
        Kz, H = at(law.K, t), at(law.H, t)
        feedback += weight * _explained(fit, Kz, H, samples - 1)
        # Along a mean that never varies, a gain acts as a constant does, and counts as one.
        error = fit.constant - at(law.k, t) - (Kz - Kz @ fit.projection) @ fit.inputs_mean
        k_regret += weight * float(error @ H @ error)
        # The constant lies at z = 0, which may be many standard deviations from the data.
        residual = max(float(np.vdot(H, fit.residual)), 0.0) / max(samples - 1 - fit.rank, 1)
        k_noise += weight * residual * (1 + fit.leverage)
    Kx_share, Kz_share = (
        float(np.clip(part / total, 0, 1)) if total > 0 else 0.0
        for part, total in (individual, feedback)
    )
    return Kx_share, Kz_share, max(k_regret - k_noise, 0.0), k_noise


def _explained(fit: Fit, best: Array, H: Array, freedom: int) -> Array:
    """The variance that the gain's error explains of the action's error, and all of it, in H."""
    error = fit.gain - best
    by_gain = float(np.vdot(H, error @ fit.inputs_covariance @ error.T))
    rest = max(float(np.vdot(H, fit.residual)), 0.0)
    by_chance = rest * fit.rank / max(freedom - fit.rank, 1)
    return np.array([by_gain - by_chance, by_gain + rest])
