"""Play seeded episodes in batches of bounded size, to score a policy, fit it or record it."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mfgym.control.modes import free_to_drift
from mfgym.envs import Batch, Layout, Step
from mfgym.envs.clock import Mask
from mfgym.envs.options import OPTIONS, POLICY_OPTIONS
from mfgym.envs.precision import precision_warning
from mfgym.envs.statistics import EpisodeWindow, RegretStatistics, episode_type, regrets_of
from mfgym.envs.tracking import EpisodeLog
from mfgym.errors import MfgymError, check_integer
from mfgym.policies.adapter import PlayAgain, Setting
from mfgym.policies.generators import Generators, StartAgain
from mfgym.policies.networks import evaluating
from mfgym.policies.prepare import prepare
from mfgym.policies.replay import attempt, made_up_episode
from mfgym.problem import Array, Problem, ProblemLike, load
from mfgym.problem.loading import is_added_task
from mfgym.problem.values import MAX_SIMULATION_BYTES

# These are accepted, so that one dict of options serves the env and `score`, and change no score.
IDLE_OPTIONS = OPTIONS.keys() - {*POLICY_OPTIONS, "episode_steps"}
IDLE_OPTIONS |= {"joint_levels", "bounded_state", "render_mode"}
# Limits on one batch, unless a single episode is beyond them.
BATCH_AGENTS = 2**15
BATCH_EPISODES = 1024
BATCH_BYTES = 2**26  # of sums by step
BATCH_NUMBERS = 2**26  # in the observations, which a long history makes large
MOST_EPISODES = MAX_SIMULATION_BYTES // 32  # a regret for each, and a few copies of them all
DRAWING_STEPS = 8  # in which a policy must draw from a global generator, for that to be seen
INFINITE_STEPS = 100  # of an infinite horizon, in a rollout or a fit. Scores: see convergence.py
# An env's integer seed has an empty spawn key, and spawned children count up from zero.
_SCORING_KEY = 0x5C04E000
ASSUMED_UNITS = 'it works in units="normalized"'
NOT_THE_SUITES_UNITS = (
    "the policy names no units, and was played in normalized ones, but a suite task's envs are in "
    'neutral units. If it learned in those, this regret is wrong: use Task("{}").score(policy), '
    'or pass units="neutral" (--units neutral)'
)
Outcome = TypeVar("Outcome")


def episode_seed(seed: int, episode: int) -> np.random.SeedSequence:
    """The noise of one scoring episode: a stream that no training env uses."""
    return np.random.SeedSequence(seed, spawn_key=(_SCORING_KEY, episode))


def check_episodes(episodes: object, least: int = 1) -> int:
    """A score keeps each episode's regret, so their number is limited."""
    count = check_integer("episodes", episodes, least)
    if count > MOST_EPISODES:
        raise MfgymError(
            f"episodes: expected at most {MOST_EPISODES:,}, whose results fit in memory, got "
            f"{count:,}. Ask for fewer: 100 is usual."
        )
    return count


class Sample(NamedTuple):
    """Finished episodes of one length."""

    statistics: RegretStatistics
    regrets: Array  # of those that are kept one by one
    episode_log: EpisodeLog  # one that recorded some of them, for their length and env options


class EpisodeRunner:
    """Plays a policy on a problem, once it has checked the two and chosen the env options."""

    def __init__(
        self,
        policy: Any,
        problem: ProblemLike,
        episodes: int,
        seed: int,
        acts_for: str | None = None,
        deterministic: bool = True,
        **env_options: Any,
    ) -> None:
        self.seed = check_integer("seed", seed, 0)
        self.problem: Problem = load(problem)
        env_options = {k: v for k, v in env_options.items() if k not in IDLE_OPTIONS}
        if unknown := env_options.keys() - set(POLICY_OPTIONS):
            raise MfgymError(
                f"{min(unknown)}: unknown option; the env options are {', '.join(POLICY_OPTIONS)}. "
                "Set a problem's keys with mfgym.load(problem, key=value)."
            )
        self._generators = Generators()
        self._set_up = partial(self._adapt, policy, env_options, episodes, acts_for, deterministic)
        self._start()

    def run(self, play: Callable[[], Outcome]) -> Outcome:
        """Call `play` with the global generators seeded, and again if the adapter asks for that."""
        while True:
            try:
                with self._evaluating(), self._generators.seeded(self.seed), suppress(PlayAgain):
                    return play()
            except StartAgain:
                self._start()

    def _start(self) -> None:
        while True:
            with suppress(StartAgain):
                return self._set_up()

    def _adapt(
        self,
        policy: Any,
        env_options: dict[str, Any],
        episodes: int,
        acts_for: str | None,
        deterministic: bool,
    ) -> None:
        prepared = prepare(policy, self.problem, env_options, self.seed)
        self.options, self.analytic = prepared.options, prepared.analytic
        notes = self._choose_dtype() if self.analytic and "dtype" not in self.options else []
        self.batch = Batch(self.problem, **self.options)
        agents = np.arange(self.problem.n_agents)
        self.setting = Setting(
            self.batch, agents, episodes, acts_for, deterministic, self._generators
        )
        self.setting.notes.extend([*notes, *prepared.notes])
        self._evaluating = partial(
            evaluating, prepared.modules, deterministic, prepared.may_hide_modules
        )
        with self._evaluating():
            self.adapter = prepared.adapter(self.setting)
        if "units" not in self.options:
            self.setting.assumed.append(ASSUMED_UNITS)
            if is_added_task(self.problem):
                self.setting.notes.append(NOT_THE_SUITES_UNITS.format(self.problem.name))

    def sample(self, episodes: int, steps: int) -> Sample:
        """Play these episodes to their end, and add up the regret that the env has measured."""
        total, regrets = None, []
        for batch, observations in self.batches(episodes, steps, track=True):
            for _ in self.steps(batch, observations):
                pass  # the batch logs each step's regret
            log = batch.episode_log
            assert log is not None
            finished = log.take()
            statistics = RegretStatistics.of(finished, log.solution, log.window)
            total = statistics if total is None else total + statistics
            regrets.append(regrets_of(finished))
        assert total is not None and log is not None
        return Sample(total, np.concatenate(regrets), log)

    def batches(self, episodes: int, steps: int, track: bool = True) -> Iterator[tuple[Batch, Any]]:
        """Episodes 0 ... episodes - 1, as freshly reset batches with their first observations."""
        size = 1
        if self.adapter.batched:
            record = episode_type(EpisodeWindow(self.problem, steps)).itemsize
            agents = min(BATCH_AGENTS, BATCH_NUMBERS // self.batch.row_size)
            size = max(
                1, min(BATCH_EPISODES, agents // self.problem.n_agents, BATCH_BYTES // record)
            )
        options = {**self.options, "episode_steps": steps, "track_regret": track}
        batch = None
        for first in range(0, episodes, size):
            seeds = [episode_seed(self.seed, i) for i in range(first, min(first + size, episodes))]
            if batch is None or batch.num_envs != len(seeds):
                batch = Batch(self.problem, len(seeds), **options)
            yield batch, batch.reset(seeds)

    def steps(self, batch: Batch, observations: Any) -> Iterator[tuple[Step, Mask]]:
        """Each step to the batch's end, and the diverged episodes in which the policy overflowed.

        Those take zeros, so that the rest of the batch can go on. A NaN anywhere else is the
        policy's own fault, and the env refuses it.
        """
        diverged = overflowed = np.zeros(batch.num_envs, dtype=bool)
        state = None
        for t in range(batch.episode_steps):
            if diverged.any():
                with np.errstate(over="ignore", invalid="ignore"):
                    actions, state = self.adapter.predict(observations, state, t == 0)
                overflowed = diverged & ~np.isfinite(actions).all(axis=(1, 2))
                actions = np.where(overflowed[:, None, None], 0, actions)
                if batch.episode_log is not None:
                    batch.episode_log.mark_infinite(overflowed)
            else:
                actions, state = self.adapter.predict(observations, state, t == 0)
            if t in (0, batch.episode_steps - 1):
                self._generators.check(self._play_briefly)
            step = batch.step(actions)
            observations, diverged = step.rows, step.diverged
            yield step, overflowed
        for check in list(self.setting.after_episode):
            check()

    def _play_briefly(self) -> None:
        attempt(self.adapter, made_up_episode(self.setting, DRAWING_STEPS))

    def _choose_dtype(self) -> list[str]:
        """mfgym's own policies can read float64, so rounding need not pass for regret."""
        problem, options = self.problem, self.options
        layout = Layout(problem, options["units"], scaled_for=options.get("scaled_for"))
        reason = precision_warning(layout, "float32", 1)
        if reason or free_to_drift(problem).any():
            self.options = {**options, "dtype": "float64"}
        return [f"this policy was given float64 observations, since {reason}"] if reason else []


@dataclass(frozen=True, eq=False)
class Trajectory:
    """An episode in physical units. Actions are NaN where a diverged policy gave NaN or inf."""

    states: Array  # (steps + 1, n, dx)
    actions: Array  # (steps, n, du)
    readings: Array | None  # (steps + 1, n, dy): the noisy measurements, if there are any


def rollout(
    policy: Any, problem: ProblemLike, seed: int = 0, steps: int | None = None, **options: Any
) -> Trajectory:
    """Record the first episode that `score` plays with this seed, whatever the policy.

    policy, problem, seed, options: as for `score`.
    steps: by default the horizon, or 100 if that is infinite.

    Returns a `Trajectory` in physical units.

    >>> path = mfgym.rollout("riccati", "SpaceHeaters")
    >>> path.states.shape, path.actions.shape  # (steps + 1, n, dx), (steps, n, du)
    ((91, 30, 2), (90, 30, 1))
    """
    runner = EpisodeRunner(policy, problem, 1, seed, **options)
    problem = runner.problem
    if steps is None:
        steps = problem.steps if problem.finite else INFINITE_STEPS
    steps = check_integer("steps", steps, 1)
    if problem.finite and steps > problem.steps:
        raise MfgymError(f"steps: expected at most the horizon, {problem.steps}, got {steps}.")
    return runner.run(lambda: _record(runner, steps))


def _record(runner: EpisodeRunner, steps: int) -> Trajectory:
    batch, observations = next(runner.batches(1, steps, track=False))
    simulator = batch.simulator
    states = [simulator.x[:, 0].T.copy()]
    measurements = [simulator.y[:, 0].T.copy()]
    actions = []
    for _, overflowed in runner.steps(batch, observations):
        states.append(simulator.x[:, 0].T.copy())
        measurements.append(simulator.y[:, 0].T.copy())
        actions.append(np.where(overflowed, np.nan, simulator.u[:, 0].T))
    readings = np.array(measurements) if runner.problem.noisy else None
    return Trajectory(np.array(states), np.array(actions), readings)
