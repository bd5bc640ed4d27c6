"""What `track_regret` adds to an env: each step's regret, and a log of finished episodes.

A step's regret is the price of the gap between the actions taken and those of the optimal central
controller; `mfgym.control.regret` has the formula. statistics.py sums it over episodes.
"""

import math
import time
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfgym.control import Solution, solve
from mfgym.control.kalman import corrected, filters, predicted
from mfgym.control.regret import StepRegret, split_means
from mfgym.envs.clock import Clock, Mask, by_count, selected
from mfgym.envs.fast_step import Product
from mfgym.envs.simulator import Simulator
from mfgym.envs.statistics import (
    EIGHTHS,
    Episodes,
    EpisodeWindow,
    RegretStatistics,
    episode_type,
    snapshot,
)
from mfgym.linalg import stacked
from mfgym.problem import Array, Problem, at

# The latest episodes are kept one by one, up to both of these limits or one for each env.
KEPT_EPISODES = 10_000
KEPT_BYTES = 2**24
NEGLIGIBLE = 1e-4  # a step's regret, as a share of the least cost
SEGMENT_STEPS = 64  # An episode's steps wait in a table, and this many are summed at once.


class RegretTracker:
    """Call `before_step` and `after_step` around each step of the simulator.

    It runs the formula as fast_step.py does the equations, on buffers that are written in place.

    The central controller knows each deviation x_i - z as d_i. Under noisy observation d_i is its
    Kalman estimate, from the actions really taken and the mean m_y of the measurements:

        d_i <- d_i + L_t (y_i - m_y - Cx d_i);   act;   d_i <- A d_i + B (u_i - v)
    """

    def __init__(self, simulator: Simulator, episode_steps: int, setting: "TrackedEnv") -> None:
        problem, num_envs = simulator.problem, simulator.num_envs
        self._simulator = simulator
        self._solution = solve(problem)
        self._filters = filters(problem, "central") if problem.noisy else ()
        # Envs come first in the priors, so that each can have the matrices of its own time step.
        filtered = problem.types if problem.noisy else ()
        self._priors = [np.zeros((num_envs, problem.dx, m.n_agents)) for m in filtered]
        steps = min(episode_steps, problem.steps) if problem.finite else episode_steps
        window = EpisodeWindow(problem, steps)
        self.episode_log = EpisodeLog(self._solution, window, num_envs, setting)
        self.regret = np.zeros(num_envs)  # of the latest step
        self._build()

    def before_step(self) -> None:
        """Keep what the step overwrites: the time, Z and the deviations."""
        self._clock = self._simulator.clock
        self._Z[...] = self._simulator.Z
        if self._filters:
            self._estimate_deviations(self._clock)
        else:
            for each in self._types:
                np.subtract(each.x, each.z, each.deviations)

    def after_step(self, t: Clock, cost: Array, saturated: Any, active: Mask | None) -> None:
        """Log the episodes' `t`-th step. `saturated` counts each env's actions at the edge."""
        clock, values = self._clock, self._values
        self._V[...] = self._simulator.V
        for each in self._types:
            each.write_term(clock)
        np.multiply(self._mean_error(clock), self._mean_price(clock), values.collective)
        if self._filters:
            self._predict_deviations(clock)
        values.cost[...] = cost
        values.saturated[...] = saturated
        self.regret = self._ones.dot(values.terms)
        if not math.isfinite(self.regret.dot(cost)):  # a quick test of both
            overflowed = ~(np.isfinite(self.regret) & np.isfinite(cost))
            self.regret[overflowed] = values.cost[overflowed] = values.terms[:, overflowed] = np.inf
        self.episode_log.add(t, values.table, self.step_regret, active)

    def mark_capped(self, t: Clock, capped: Mask) -> None:
        """On an infinite horizon, these envs' observations have reached their cap at step `t`.

        The cap can hold a loop that would explode, so what follows says nothing of the policy. It
        counts as infinite, unless the discount has made it negligible.
        """
        solution = self._solution
        weighted = np.power(solution.problem.discount, t) * self.regret
        self.episode_log.mark_infinite(capped & (weighted > NEGLIGIBLE * abs(solution.lower_bound)))

    def start(self, mask: Mask | None, placed: bool, diverged: Mask) -> None:
        """New episodes have begun in the selected envs; if `placed`, at chosen states.

        `diverged` is of the episodes that they replace.
        """
        if diverged.any():
            self.episode_log.close_if_abandoned(diverged if mask is None else diverged & mask)
        for prior in self._priors:
            prior[selected(mask)] = 0.0
        self.episode_log.start(mask, placed)

    def end_episodes(self, ended: Mask, diverged: Mask, active: Mask | None) -> None:
        """Log the episodes that have just ended in the `active` envs, if any have."""
        if active is not None:
            ended = ended & active
        if ended.any():
            self.episode_log.close(ended, diverged, self._simulator.noise.latest())

    def _estimate_deviations(self, t: Clock) -> None:
        problem = self._solution.problem
        y_deviations, _ = split_means(self._simulator.y, problem)
        for k, (m, each) in enumerate(zip(problem.types, self._types, strict=True)):
            L = at(self._filters[k].gains.upto(int(np.max(t)) + 1), t)
            estimate = corrected(self._priors[k], y_deviations[k].swapaxes(0, 1), L, at(m.Cx, t))
            each.deviations[...] = estimate.swapaxes(0, 1)

    def _predict_deviations(self, t: Clock) -> None:
        for k, (m, each) in enumerate(zip(self._solution.problem.types, self._types, strict=True)):
            d, u = each.deviations.swapaxes(0, 1), each.action_deviations.swapaxes(0, 1)
            self._priors[k] = predicted(d, u, at(m.A, t), at(m.B, t))

    def _build(self) -> None:
        solution, simulator = self._solution, self._simulator
        problem, num_envs = solution.problem, simulator.num_envs
        self._values = values = StepValues.zeros(problem, num_envs)
        self._ones = np.ones(len(values.terms))  # a product adds up faster than a sum does
        self._types = [
            _IndividualTerm(solution, simulator, k, out)
            for k, out in enumerate(np.split(values.individual, problem.n_types))
        ]
        means = np.ones((len(simulator.Z) + 1 + len(simulator.V), num_envs))
        self._Z, _, self._V = np.split(means, [len(simulator.Z), len(simulator.Z) + 1])
        gains = solution.gains
        to_error = stacked([-gains.Kz, -gains.k[..., None], np.eye(len(self._V))[None]], axis=2)
        self._mean_error = Product(to_error, means, values.mean_error)  # e = V - Kz Z - k
        self._mean_price = Product(solution.mean_field.H, values.mean_error)  # Hz e
        self.step_regret = StepRegret(  # of the latest step
            [each.deviations for each in self._types],
            self._Z,
            [each.action_deviations for each in self._types],
            self._V,
            values.mean_error,
        )

    # Copying would cut the ties between views, so a copy builds its own.
    def __getstate__(self) -> dict[str, Any]:
        names = ("_simulator", "_solution", "_filters", "_priors", "episode_log", "regret")
        return {name: getattr(self, name) for name in names}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._build()


class _IndividualTerm:
    """weight mean_i |u_i - v - Kx d_i|^2_Hx for type k. Arrays are (components, envs, agents)."""

    def __init__(self, solution: Solution, simulator: Simulator, k: int, out: Array) -> None:
        problem, law = solution.problem, solution.deviation[k]
        agent_type, agents = problem.types[k], problem.slices[k]
        self.x, self.u = simulator.x[:, :, agents], simulator.u[:, :, agents]
        self.z = np.split(simulator.Z, problem.n_types)[k][:, :, None]
        self.v = np.split(simulator.V, problem.n_types)[k][:, :, None]
        both = np.zeros((problem.dx + problem.du, *self.x.shape[1:]))
        self.deviations, self.action_deviations = np.split(both, [problem.dx])
        self._error = Product(stacked([-law.K, np.eye(problem.du)[None]], axis=2), both)
        self._price = Product(law.H, self._error.out)
        self._by_agent = self._price.out.reshape(-1, agent_type.n_agents)
        self._weights = np.full(agent_type.n_agents, agent_type.weight / agent_type.n_agents)
        self._out = out.ravel()

    def write_term(self, t: Clock) -> None:
        """Write it to `out` (du, envs), from the `deviations` and the simulator's last actions."""
        np.subtract(self.u, self.v, self.action_deviations)
        np.multiply(self._error(t), self._price(t), self._price.out)
        self._by_agent.dot(self._weights, self._out)


class StepValues:
    """What is logged of a step, as named rows of one `table` (rows, ...).

    Each term of the regret has a row for each type and component of an action.
    """

    def __init__(self, problem: Problem, table: Array) -> None:
        rows = problem.n_types * problem.du
        self.table = table
        self.terms = table[: 2 * rows]  # their sum is the regret, undiscounted
        self.individual, self.collective = self.terms[:rows], self.terms[rows:]
        self.mean_error = table[2 * rows : -2]
        self.cost, self.saturated = table[-2:]

    @classmethod
    def zeros(cls, problem: Problem, *shape: int) -> "StepValues":
        return cls(problem, np.zeros((3 * problem.n_types * problem.du + 2, *shape)))


class TrackedEnv(NamedTuple):
    """What a tracked score is computed from, beyond the problem. The names are `Batch`'s."""

    sharing_is_limited: bool
    units: str
    action_levels: int | None
    scaled_for: Problem
    dtype: str
    env_options: dict[str, Any] | None = None  # for a score to carry; None in older pickles


EnvOptions = TrackedEnv  # the name that pickled envs hold


class EpisodeLog:
    """The finished episodes of `num_envs` envs: the latest singly, and `earlier` ones as sums.

    `abandoned` counts episodes that were reset before their end, and `placed` those that began at
    a state of the caller's choice. Neither kind is a sample of the policy's cost.
    """

    last_ended: Episodes | None = None  # those that ended most recently, if they are a sample

    def __init__(
        self, solution: Solution, window: EpisodeWindow, num_envs: int, setting: TrackedEnv
    ) -> None:
        self.solution, self.window, self.setting = solution, window, setting
        self.earlier: RegretStatistics | None = None
        self.abandoned = self.placed = 0
        self._running = np.zeros(num_envs, episode_type(window))
        segment_steps = min(SEGMENT_STEPS, window.steps)
        self._segment = StepValues.zeros(window.problem, segment_steps, num_envs).table
        self._eighth_steps = 0 if window.problem.finite else max(window.steps // EIGHTHS, 1)
        self._in_progress, self._is_placed = np.zeros((2, num_envs), dtype=bool)
        self._envs = np.arange(num_envs)
        self._finished: list[Episodes] = [self._running[:0].copy()]
        self._finished_count = self._steps = 0
        self._capacity = max(num_envs, min(KEPT_EPISODES, KEPT_BYTES // self._running.itemsize))

    @property
    def latest(self) -> Episodes:
        """The episodes that are kept singly, oldest first."""
        self._finished = [np.concatenate(self._finished)]
        return self._finished[0]

    def take(self) -> Episodes:
        """Return `latest`, and forget it."""
        episodes = self.latest
        self._finished = [episodes[:0].copy()]
        self._finished_count = 0
        return episodes

    def start(self, mask: Mask | None, placed: bool) -> None:
        """Open a new episode in the selected envs."""
        chosen = selected(mask)
        self.abandoned += int(self._in_progress[chosen].sum())
        self._running[chosen] = np.zeros((), self._running.dtype)
        self._in_progress[chosen] = False
        self._is_placed[chosen] = placed

    def add(self, t: Clock, table: Array, step_regret: StepRegret, active: Mask | None) -> None:
        """Add the `t`-th step of the episodes. `table` is that of its `StepValues`."""
        place = t % SEGMENT_STEPS
        self._segment[:, place, slice(None) if isinstance(t, int) else self._envs] = table
        is_due = (place == SEGMENT_STEPS - 1) | (t == self.window.steps - 1)
        if is_due is not False:  # a plain bool while all envs agree
            for last, envs in by_count(t, is_due):
                self._sum_segment(last, envs)
        if (t == 0) is not False:
            self._in_progress[selected(active)] = True
        self._steps += 1
        if self._eighth_steps:
            self._keep_snapshots(t, step_regret)

    def _sum_segment(self, last: int, envs: Mask | slice) -> None:
        """Add the waiting steps of these envs, up to their `last`-th, to their episodes' sums."""
        window, running, problem = self.window, self._running, self.window.problem
        t = np.arange(last - last % SEGMENT_STEPS, last + 1)
        plain = StepValues(problem, self._segment[:, : len(t), envs])
        # Not a product alone, since a step of the burn-in may be infinite.
        counts = (t >= window.burn_in)[:, None]
        weighted = StepValues(problem, np.where(counts, window.weight(t)[:, None] * plain.table, 0))
        terms = weighted.terms.reshape(2, problem.n_types, problem.du, len(t), -1).sum(axis=2)
        discounted = np.power(float(problem.discount), t)[:, None] * plain.terms.sum(axis=0)

        running["diverged"][envs] |= np.isinf(plain.cost).any(axis=0)
        running["saturated"][envs] += plain.saturated.sum(axis=0) / (problem.n_agents * problem.du)
        running["cost"][envs] += weighted.cost.sum(axis=0)
        running["by_type"][envs] += terms.sum(axis=(0, 2)).T
        bins, eighths = window.bin_of(t), window.eighth_of(t)
        _add_by_group(running["regret_by_bin"], envs, bins, terms.sum(axis=1))
        _add_by_group(running["mean_error"], envs, bins, weighted.mean_error)
        _add_by_group(running["eighths"], envs, eighths, discounted)

    def _keep_snapshots(self, t: Clock, step_regret: StepRegret) -> None:
        """Keep a snapshot of the envs whose `t`-th step has just ended an eighth."""
        eighths, rest = divmod(t + 1, self._eighth_steps)
        for step, envs in by_count(t, (rest == 0) & (eighths > 1) & (eighths <= EIGHTHS)):
            index = (step + 1) // self._eighth_steps - 2
            self._running["snapshots"][envs, index] = snapshot(self.solution, step_regret)[envs]

    def mark_infinite(self, mask: Mask) -> None:
        """Count the selected episodes as infinitely bad, since they could not be played out."""
        for sums in ("cost", "by_type"):
            self._running[sums][mask] = np.inf
        self._running["regret_by_bin"][mask, -1] = np.inf

    def close_if_abandoned(self, diverged: Mask) -> None:
        """Store those of them that have not ended, so that no reset hides a divergence."""
        cut_short = diverged & self._in_progress & ~self._is_placed
        if cut_short.any():
            self.mark_infinite(cut_short)
            self.close(cut_short, cut_short, np.full(len(cut_short), np.nan))

    def close(self, ended: Mask, diverged: Mask, noise: Array) -> None:
        """Store the episodes that have just ended."""
        running = self._running
        running["diverged"] |= diverged
        running["noise"] = noise
        running["ended_at"] = self._steps
        running["clock"] = time.perf_counter_ns()
        self._in_progress[ended] = False
        self.placed += int((ended & self._is_placed).sum())
        episodes = running[ended & ~self._is_placed]
        self.last_ended = episodes if len(episodes) else None
        if len(episodes):
            self._finished.append(episodes)
            self._finished_count += len(episodes)
        if self._finished_count > 1.25 * self._capacity:  # with some slack, so that this is rare
            episodes = self.latest
            oldest = RegretStatistics.of(episodes[: -self._capacity], self.solution, self.window)
            self.earlier = oldest if self.earlier is None else self.earlier + oldest
            self._finished = [episodes[-self._capacity :].copy()]
            self._finished_count = self._capacity


def _add_by_group(sums: Array, envs: Mask | slice, groups: NDArray[Any], values: Array) -> None:
    """Add `values` (..., steps, envs) to `sums` (all envs, groups, ...). `groups` never fall."""
    if groups[-1] - groups[0] == len(groups) - 1 and (groups[1:] > groups[:-1]).all():
        sums[envs, groups[0] : groups[-1] + 1] += values.T  # usually each step has its own group
        return
    distinct, starts = np.unique(groups, return_index=True)
    chosen = np.arange(len(sums))[envs]
    sums[chosen[:, None], distinct] += np.add.reduceat(values, starts, axis=-2).T
