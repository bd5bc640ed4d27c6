"""What `track_regret` adds to an env: each step's regret, and a log of finished episodes."""

import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mfgym.control import Solution, solve
from mfgym.control.kalman import corrected, filters, predicted
from mfgym.control.regret import Measurement, mean_action_error, regret_terms, split_means
from mfgym.envs.clock import Clock, Mask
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

Sight = tuple[Clock, list[Array], Array]  # the time, each type's y_i - m_y, and Z


class RegretMeter:
    """Holds each action against the central controller's, which knows x_i - z as d_i.

    Under noisy observation d_i is that controller's estimate, from the actions really taken:

        d_i <- d_i + L_t (y_i - m_y - Cx d_i);   act;   d_i <- A d_i + B (u_i - v)
    """

    def __init__(self, problem: Problem, num_envs: int) -> None:
        self.solution = solve(problem)
        self._gains = [f.gains for f in filters(problem, "central")] if problem.noisy else []
        self._priors = [
            np.zeros((problem.dx, num_envs, agent_type.n_agents))
            for agent_type in problem.types
            if self._gains
        ]

    def start(self, mask: Mask | None) -> None:
        """Forget the past in the selected envs."""
        for prior in self._priors:
            prior[:, slice(None) if mask is None else mask] = 0.0

    def look(self, simulator: Simulator) -> Sight:
        """What `measure` needs from before the step."""
        readings = split_means(simulator.y, self.solution.problem)[0]
        return simulator.clock, readings, simulator.Z.copy()

    def measure(self, before: Sight, u: Array) -> Measurement:
        """The step that took the actions `u` (du, envs, n) after this `look`."""
        clock, readings, Z = before
        solution, problem = self.solution, self.solution.problem
        efforts, V = split_means(u, problem)
        terms, mean_error = np.empty((2, problem.n_types, V.shape[1])), np.empty_like(V)
        deviations = [np.empty_like(prior) for prior in self._priors] or readings
        for t, envs in self._by_time(clock):
            if problem.noisy:
                self._filter(t, envs, readings, efforts, deviations)
            mean_error[:, envs] = error = mean_action_error(solution, t, Z[:, envs], V[:, envs])
            d, pushes = ([part[:, envs] for part in each] for each in (deviations, efforts))
            terms[..., envs] = regret_terms(solution, t, d, pushes, error)
        return Measurement(deviations, Z, efforts, V, mean_error, terms)

    def _by_time(self, clock: Clock) -> Iterator[tuple[int, slice | Mask]]:
        """The envs that share their matrices, and a step that has those."""
        latest = int(np.max(clock)) if self._gains else 0
        steady = max(
            [self.solution.problem.stages, *(len(L.upto(latest + 1)) for L in self._gains)]
        )
        if isinstance(clock, int):
            yield min(clock, steady - 1), slice(None)
            return
        times = np.minimum(clock, steady - 1)
        for t in np.unique(times).tolist():
            yield t, times == t

    def _filter(
        self, t: int, envs: slice | Mask, y: list[Array], u: list[Array], estimates: list[Array]
    ) -> None:
        """Fill in these envs' `estimates`, and predict the next."""
        for k, agent_type in enumerate(self.solution.problem.types):
            parts = [each[k][:, envs] for each in (self._priors, y, u)]
            prior, reading, action = (part.reshape(len(part), -1) for part in parts)
            d = corrected(prior, reading, self._gains[k].at(t), at(agent_type.Cx, t))
            prior = predicted(d, action, at(agent_type.A, t), at(agent_type.B, t))
            estimates[k][:, envs] = d.reshape(parts[0].shape)
            self._priors[k][:, envs] = prior.reshape(parts[0].shape)


# The latest episodes are kept one by one, up to both of these limits or one for each env.
KEPT_EPISODES = 10_000
KEPT_BYTES = 2**24


class Setting(NamedTuple):
    """What a verdict must know of the env, beyond its problem. The names are `Batch`'s."""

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
        self, solution: Solution, window: EpisodeWindow, num_envs: int, setting: Setting
    ) -> None:
        self.solution, self.window, self.setting = solution, window, setting
        self.earlier: RegretStatistics | None = None
        self.abandoned = self.placed = 0
        self._running = np.zeros(num_envs, episode_type(window))
        self._underway, self._is_placed = np.zeros((2, num_envs), dtype=bool)
        self._envs = np.arange(num_envs)
        self._filed: list[Episodes] = [self._running[:0].copy()]
        self._filed_count = self._steps = 0
        self._most = max(num_envs, min(KEPT_EPISODES, KEPT_BYTES // self._running.itemsize))

    @property
    def latest(self) -> Episodes:
        """The episodes that are kept singly, oldest first."""
        self._filed = [np.concatenate(self._filed)]
        return self._filed[0]

    def take(self) -> Episodes:
        """Hand over `latest`, and forget it."""
        episodes = self.latest
        self._filed, self._filed_count = [episodes[:0].copy()], 0
        return episodes

    def start(self, mask: Mask | None, placed: bool) -> None:
        """Open a new episode in the selected envs."""
        chosen = slice(None) if mask is None else mask
        self.abandoned += int(self._underway[chosen].sum())
        self._running[chosen] = np.zeros((), self._running.dtype)
        self._underway[chosen], self._is_placed[chosen] = False, placed

    def add(
        self, t: Clock, step: Measurement, cost: Array, saturated: Array, active: Mask | None
    ) -> Array:
        """Enter the `t`-th step of the episodes, and return its regret (envs,)."""
        window, running, terms = self.window, self._running, step.terms
        regret = terms.sum(axis=(0, 1))
        if not np.isfinite(regret + cost).all():
            overflowed = ~(np.isfinite(regret) & np.isfinite(cost))
            terms, regret, cost = (np.where(overflowed, np.inf, a) for a in (terms, regret, cost))
            running["diverged"] |= overflowed
        envs = slice(None) if isinstance(t, int) else self._envs
        running["eighths"][envs, window.eighth_of(t)] += window.problem.discount**t * regret
        running["saturated"] += saturated
        weight, bins = window.weight(t), (envs, window.bin_of(t))
        # Not a product, since a step of the burn-in may be infinite.
        terms, cost = (np.where(t >= window.burn_in, weight * a, 0.0) for a in (terms, cost))
        running["cost"] += cost
        running["by_bin"][bins] += terms.sum(axis=1).T
        running["by_type"] += terms.sum(axis=0).T
        running["mean_error"][bins] += (weight * step.mean_error).T
        self._underway[slice(None) if active is None else active] = True
        self._steps += 1
        if not window.problem.finite:
            self._keep_snapshots(t, step)
        return regret

    def _keep_snapshots(self, t: Clock, step: Measurement) -> None:
        """Keep a snapshot of the envs whose `t`-th step has just ended an eighth."""
        eighth, rest = divmod(t + 1, max(self.window.steps // EIGHTHS, 1))
        due = (rest == 0) & (eighth > 1) & (eighth <= EIGHTHS)
        if np.any(due):
            envs = self._envs[np.broadcast_to(due, self._envs.shape)]
            index = np.broadcast_to(eighth, self._envs.shape)[envs] - 2
            self._running["snapshots"][envs, index] = snapshot(self.solution, step)[envs]

    def write_off(self, mask: Mask) -> None:
        """Count the selected episodes as infinitely bad: their policy gives numbers no more."""
        for sums in ("cost", "by_type"):
            self._running[sums][mask] = np.inf
        self._running["by_bin"][mask, -1] = np.inf

    def close(self, ended: Mask, diverged: Mask, noise: Array) -> None:
        """File the episodes that have just ended."""
        running = self._running
        running["diverged"] |= diverged
        running["noise"], running["ended_at"] = noise, self._steps
        running["clock"] = time.perf_counter_ns()
        self._underway[ended] = False
        self.placed += int((ended & self._is_placed).sum())
        episodes = running[ended & ~self._is_placed]
        if len(episodes):
            self._filed.append(episodes)
            self._filed_count += len(episodes)
        if self._filed_count > 1.25 * self._most:  # with some slack, so that this is rare
            episodes = self.latest
            folded = RegretStatistics.of(episodes[: -self._most], self.solution, self.window)
            self.earlier = folded if self.earlier is None else self.earlier + folded
            self._filed, self._filed_count = [episodes[-self._most :].copy()], self._most


class Tracker:
    """Call `before_step` and `after_step` around each step of the simulator."""

    def __init__(self, simulator: Simulator, episode_steps: int, setting: Setting) -> None:
        problem, envs = simulator.problem, simulator.num_envs
        self._simulator, self._meter = simulator, RegretMeter(problem, envs)
        window = EpisodeWindow(
            problem, min(episode_steps, problem.steps) if problem.finite else episode_steps
        )
        self.episode_log = EpisodeLog(self._meter.solution, window, envs, setting)
        self.regret = np.zeros(envs)  # of the latest step, as is `measurement`
        self.measurement: Measurement

    def start(self, mask: Mask | None, placed: bool) -> None:
        """New episodes have begun in the selected envs; if `placed`, at chosen states."""
        self._meter.start(mask)
        self.episode_log.start(mask, placed)

    def before_step(self) -> None:
        self._before = self._meter.look(self._simulator)

    def after_step(self, t: Clock, cost: Array, saturated: Array, active: Mask | None) -> None:
        """That was the `t`-th step of the episodes. `saturated` is each env's share of actions."""
        self.measurement = self._meter.measure(self._before, self._simulator.u)
        self.regret = self.episode_log.add(t, self.measurement, cost, saturated, active)

    def end(self, ended: Mask, diverged: Mask) -> None:
        self.episode_log.close(ended, diverged, self._simulator.noise.latest())
