"""What `track_regret` adds to an env: each step's regret, and a log of finished episodes.

A step's regret is the price of the gap between the actions taken and those of the optimal central
controller; `mfgym.control.regret` has the formula. statistics.py sums it over episodes.
"""

import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mfgym.control import Solution, solve
from mfgym.control.kalman import Schedule, corrected, filters, predicted
from mfgym.control.regret import StepRegret, mean_action_error, regret_terms, split_means
from mfgym.envs.clock import Clock, Mask, selected
from mfgym.envs.simulator import Simulator
from mfgym.envs.statistics import (
    EIGHTHS,
    Episodes,
    EpisodeWindow,
    RegretStatistics,
    episode_type,
    snapshot,
)
from mfgym.problem import Array, Problem, at

# The latest episodes are kept one by one, up to both of these limits or one for each env.
KEPT_EPISODES = 10_000
KEPT_BYTES = 2**24


class RegretTracker:
    """Call `before_step` and `after_step` around each step of the simulator.

    The central controller knows each deviation x_i - z as d_i. Under noisy observation d_i is its
    Kalman estimate, from the actions really taken and the mean m_y of the measurements:

        d_i <- d_i + L_t (y_i - m_y - Cx d_i);   act;   d_i <- A d_i + B (u_i - v)
    """

    def __init__(self, simulator: Simulator, episode_steps: int, options: "EnvOptions") -> None:
        problem, num_envs = simulator.problem, simulator.num_envs
        self._simulator = simulator
        self._solution = solve(problem)
        self._gains: list[Schedule] = []
        self._priors: list[Array] = []
        if problem.noisy:
            self._gains = [each.gains for each in filters(problem, "central")]
            self._priors = [np.zeros((problem.dx, num_envs, m.n_agents)) for m in problem.types]
        steps = min(episode_steps, problem.steps) if problem.finite else episode_steps
        window = EpisodeWindow(problem, steps)
        self.episode_log = EpisodeLog(self._solution, window, num_envs, options)
        self.regret = np.zeros(num_envs)  # of the latest step, as is `step_regret`
        self.step_regret: StepRegret

    def before_step(self) -> None:
        """Keep what the step overwrites: the time, each type's y_i - m_y, and Z."""
        simulator = self._simulator
        self._clock = simulator.clock
        self._y_deviations, _ = split_means(simulator.y, simulator.problem)
        self._Z = simulator.Z.copy()

    def after_step(self, t: Clock, cost: Array, saturated: Array, active: Mask | None) -> None:
        """Log the episodes' `t`-th step. `saturated` is each env's share of actions at the edge."""
        self.step_regret = self._regret_of_step()
        self.regret = self.episode_log.add(t, self.step_regret, cost, saturated, active)

    def _regret_of_step(self) -> StepRegret:
        solution, problem, Z = self._solution, self._solution.problem, self._Z
        u_deviations, V = split_means(self._simulator.u, problem)
        terms = np.empty((2, problem.n_types, V.shape[1]))
        mean_error = np.empty_like(V)
        deviations = self._y_deviations
        if problem.noisy:
            deviations = [np.empty_like(prior) for prior in self._priors]
        for t, envs in self._by_time(self._clock):
            if problem.noisy:
                self._filter(t, envs, u_deviations, deviations)
            mean_error[:, envs] = error = mean_action_error(solution, t, Z[:, envs], V[:, envs])
            d = [each[:, envs] for each in deviations]
            u = [each[:, envs] for each in u_deviations]
            terms[..., envs] = regret_terms(solution, t, d, u, error)
        return StepRegret(deviations, Z, u_deviations, V, mean_error, terms)

    def start(self, mask: Mask | None, placed: bool) -> None:
        """New episodes have begun in the selected envs; if `placed`, at chosen states."""
        for prior in self._priors:
            prior[:, selected(mask)] = 0.0
        self.episode_log.start(mask, placed)

    def end_episodes(self, ended: Mask, diverged: Mask, active: Mask | None) -> None:
        """Log the episodes that have just ended in the `active` envs, if any have."""
        if active is not None:
            ended = ended & active
        if ended.any():
            self.episode_log.close(ended, diverged, self._simulator.noise.latest())

    def _by_time(self, clock: Clock) -> Iterator[tuple[int, slice | Mask]]:
        """The envs that share their matrices, and a step that has those."""
        latest = int(np.max(clock)) if self._gains else 0
        lengths = [len(L.upto(latest + 1)) for L in self._gains]
        steady = max([self._solution.problem.stages, *lengths])
        if isinstance(clock, int):
            yield min(clock, steady - 1), slice(None)
            return
        times = np.minimum(clock, steady - 1)
        for t in np.unique(times).tolist():
            yield t, times == t

    def _filter(self, t: int, envs: slice | Mask, u: list[Array], estimates: list[Array]) -> None:
        """Fill in these envs' `estimates` of the deviations, and predict the next."""
        for k, agent_type in enumerate(self._solution.problem.types):
            parts = [each[k][:, envs] for each in (self._priors, self._y_deviations, u)]
            prior, y, action = (part.reshape(len(part), -1) for part in parts)
            d = corrected(prior, y, self._gains[k].at(t), at(agent_type.Cx, t))
            prior = predicted(d, action, at(agent_type.A, t), at(agent_type.B, t))
            estimates[k][:, envs] = d.reshape(parts[0].shape)
            self._priors[k][:, envs] = prior.reshape(parts[0].shape)


class EnvOptions(NamedTuple):
    """What a score must know of the env, beyond its problem. The names are `Batch`'s."""

    sharing_is_limited: bool
    units: str
    action_levels: int | None
    scaled_for: Problem
    dtype: str


class EpisodeLog:
    """The finished episodes of `num_envs` envs: the latest singly, and `earlier` ones as sums.

    `abandoned` counts episodes that were reset before their end, and `placed` those that began at
    a state of the caller's choice. Neither kind is a sample of the policy's cost.
    """

    def __init__(
        self, solution: Solution, window: EpisodeWindow, num_envs: int, setting: EnvOptions
    ) -> None:
        self.solution, self.window, self.setting = solution, window, setting
        self.earlier: RegretStatistics | None = None
        self.abandoned = self.placed = 0
        self._running = np.zeros(num_envs, episode_type(window))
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

    def add(
        self, t: Clock, step_regret: StepRegret, cost: Array, saturated: Array, active: Mask | None
    ) -> Array:
        """Add the `t`-th step of the episodes, and return its regret (envs,)."""
        window, running = self.window, self._running
        terms = step_regret.terms
        regret = terms.sum(axis=(0, 1))
        if not np.isfinite(regret + cost).all():
            overflowed = ~(np.isfinite(regret) & np.isfinite(cost))
            terms, regret, cost = (np.where(overflowed, np.inf, a) for a in (terms, regret, cost))
            running["diverged"] |= overflowed
        envs = slice(None) if isinstance(t, int) else self._envs
        running["eighths"][envs, window.eighth_of(t)] += window.problem.discount**t * regret
        running["saturated"] += saturated
        weight = window.weight(t)
        bins = envs, window.bin_of(t)
        # Not a product, since a step of the burn-in may be infinite.
        terms, cost = (np.where(t >= window.burn_in, weight * a, 0.0) for a in (terms, cost))
        running["cost"] += cost
        running["regret_by_bin"][bins] += terms.sum(axis=1).T
        running["by_type"] += terms.sum(axis=0).T
        running["mean_error"][bins] += (weight * step_regret.mean_error).T
        self._in_progress[selected(active)] = True
        self._steps += 1
        if not window.problem.finite:
            self._keep_snapshots(t, step_regret)
        return regret

    def _keep_snapshots(self, t: Clock, step_regret: StepRegret) -> None:
        """Keep a snapshot of the envs whose `t`-th step has just ended an eighth."""
        eighth, rest = divmod(t + 1, max(self.window.steps // EIGHTHS, 1))
        due = (rest == 0) & (eighth > 1) & (eighth <= EIGHTHS)
        if np.any(due):
            envs = self._envs[np.broadcast_to(due, self._envs.shape)]
            index = np.broadcast_to(eighth, self._envs.shape)[envs] - 2
            self._running["snapshots"][envs, index] = snapshot(self.solution, step_regret)[envs]

    def mark_infinite(self, mask: Mask) -> None:
        """Count the selected episodes as infinitely bad: their policy returned NaN or inf."""
        for sums in ("cost", "by_type"):
            self._running[sums][mask] = np.inf
        self._running["regret_by_bin"][mask, -1] = np.inf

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
        if len(episodes):
            self._finished.append(episodes)
            self._finished_count += len(episodes)
        if self._finished_count > 1.25 * self._capacity:  # with some slack, so that this is rare
            episodes = self.latest
            oldest = RegretStatistics.of(episodes[: -self._capacity], self.solution, self.window)
            self.earlier = oldest if self.earlier is None else self.earlier + oldest
            self._finished = [episodes[-self._capacity :].copy()]
            self._finished_count = self._capacity
