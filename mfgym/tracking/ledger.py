"""Each env's regret, added up step by step and filed when its episode ends."""

import time
from typing import NamedTuple

import numpy as np

from mfgym.control import Solution
from mfgym.problem import Array, Problem
from mfgym.simulator import Clock, Mask
from mfgym.tracking.meter import Measurement
from mfgym.tracking.persistence import snapshot
from mfgym.tracking.span import EIGHTHS, Span
from mfgym.tracking.tally import Episodes, Tally, episode_type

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


class Ledger:
    """The finished episodes of `num_envs` envs: the latest singly, and `earlier` ones as sums.

    `abandoned` counts episodes that were reset before their end, and `placed` those that began at
    a state of the caller's choice. Neither kind is a sample of the policy's cost.
    """

    def __init__(self, solution: Solution, span: Span, num_envs: int, setting: Setting) -> None:
        self.solution, self.span, self.setting = solution, span, setting
        self.earlier: Tally | None = None
        self.abandoned = self.placed = 0
        self._running = np.zeros(num_envs, episode_type(span))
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
        span, running, terms = self.span, self._running, step.terms
        regret = terms.sum(axis=(0, 1))
        if not np.isfinite(regret + cost).all():
            overflowed = ~(np.isfinite(regret) & np.isfinite(cost))
            terms, regret, cost = (np.where(overflowed, np.inf, a) for a in (terms, regret, cost))
            running["diverged"] |= overflowed
        envs = slice(None) if isinstance(t, int) else self._envs
        running["eighths"][envs, span.eighth_of(t)] += span.problem.discount**t * regret
        running["saturated"] += saturated
        weight, bins = span.weight(t), (envs, span.bin_of(t))
        # Not a product, since a step of the burn-in may be infinite.
        terms, cost = (np.where(t >= span.burn_in, weight * a, 0.0) for a in (terms, cost))
        running["cost"] += cost
        running["by_bin"][bins] += terms.sum(axis=1).T
        running["by_type"] += terms.sum(axis=0).T
        running["mean_error"][bins] += (weight * step.mean_error).T
        self._underway[slice(None) if active is None else active] = True
        self._steps += 1
        if not span.problem.finite:
            self._keep_snapshots(t, step)
        return regret

    def _keep_snapshots(self, t: Clock, step: Measurement) -> None:
        """Keep a snapshot of the envs whose `t`-th step has just ended an eighth."""
        eighth, rest = divmod(t + 1, max(self.span.steps // EIGHTHS, 1))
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
            folded = Tally.of(episodes[: -self._most], self.solution, self.span)
            self.earlier = folded if self.earlier is None else self.earlier + folded
            self._filed, self._filed_count = [episodes[-self._most :].copy()], self._most
