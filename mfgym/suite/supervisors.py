"""The supervisors that hold a task's envs to its budget and to the protocol.

`Training` charges an env's steps to the task's `Account`, and `Evaluation` makes an env play the
scoring episodes.
"""

import os
from collections.abc import Sequence
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from mfgym.envs import Batch, Layout, Step
from mfgym.envs.clock import Mask
from mfgym.envs.core import Supervisor
from mfgym.envs.noise import Seed
from mfgym.envs.options import EnvOptions
from mfgym.envs.tracking import EpisodeLog
from mfgym.envs.units import least_step_cost
from mfgym.errors import MfgymError, check_integer
from mfgym.problem import Problem
from mfgym.scoring.episodes import episode_seed
from mfgym.suite.account import Account
from mfgym.suite.protocol import SCORING_SEED

# By process and id, so that a pickled copy of an env finds the same one again.
_EVALUATION_LOGS: "WeakValueDictionary[tuple[int, int], EvaluationLog]" = WeakValueDictionary()


class Training(Supervisor):
    """Charges each step to the account, and notes how the episodes were played."""

    def __init__(
        self,
        batch: Batch,
        account: Account,
        run_seed: int,
        hides_regret: bool,
        notes: list[tuple[str, Any]],
        learns: bool = True,
        scored_on: Problem | None = None,
    ) -> None:
        """`notes`, as (topic, value), are entered at the first step: an unused env gives no help.

        Without `learns`, the env only shows progress, so its episodes may repeat or be cut short.
        `scored_on` is the task's problem, which release 0.2.0's pickles leave out.
        """
        super().__init__(batch)
        scored_on = scored_on or batch.problem
        check_observations(batch.layout, batch.options, scored_on)
        self._account = account
        self._run_seed = run_seed
        self.hides_regret = hides_regret
        self._learns = learns
        self._n_agents = batch.problem.n_agents
        self._step_cost = least_step_cost(batch.problem)
        self._calls = 0  # of `step`
        self._began = np.zeros(
            batch.num_envs, dtype=np.int64
        )  # each env's age is `_calls` less this
        self._agent_steps = 0  # of the call that is under way
        options = batch.options.stored(scored_on)
        self._notes = [*notes, ("options", options)]
        account.note("unused_options", options)

    def seeds(self, asked: Sequence[Seed] | None, mask: Mask | None) -> Sequence[Seed] | None:
        """Libraries number their envs' seeds upward, so runs 0 and 1 would share their noise."""
        selected = _selected(mask, self.batch)
        cut_short = int((self._calls - self._began[selected]).sum())
        if self._learns and cut_short:
            self._account.note("cut", cut_short * self._n_agents)
        self._began[selected] = self._calls
        return None if asked is None else [self._with_run_seed(seed) for seed in asked]

    def _with_run_seed(self, seed: Seed) -> Seed:
        if seed is None:
            return None
        if isinstance(seed, np.random.Generator | np.random.SeedSequence):
            seed = np.random.default_rng(seed).integers(2**62)
        return np.random.SeedSequence([self._run_seed, check_integer("seed", seed, 0)])

    def before_restart(self) -> None:
        self._account.note("help", "resets to chosen states")

    def before_step(self, active: Mask | None) -> None:
        envs = self.batch.num_envs if active is None else int(np.count_nonzero(active))
        self._agent_steps = envs * self._n_agents
        self._account.check(self._agent_steps)

    def after_step(self, step: Step, active: Mask | None) -> None:
        batch, account = self.batch, self._account
        if not self._agent_steps:
            return
        regrets = batch.tracker.regret if batch.tracker else np.full(batch.num_envs, np.nan)
        self._calls += 1
        if active is not None:
            regrets = regrets[active]
            self._began += ~active
        # As Python's floats, which overflow to infinity without a warning.
        account.charge(self._agent_steps, sum(regrets.tolist()) / len(regrets) / self._step_cost)
        if self._learns and batch.may_have_ended:
            ended = (step.terminated | step.truncated) & _selected(active, batch)
            if ended.any():
                account.note("noise", batch.simulator.noise.latest()[ended].tolist())
                is_whole = step.terminated | (not batch.problem.finite)
                self._began[ended & is_whole] = self._calls
        while self._notes:
            account.note(*self._notes.pop())


class EvaluationLog:
    """What a task's evaluation envs share: a counter of scoring episodes, and their results."""

    def __init__(self, account: Account) -> None:
        self.account = account
        self.process = os.getpid()
        self.next_episode = 0
        self.episode_logs: list[EpisodeLog] = []  # of the envs that have been stepped
        _EVALUATION_LOGS[self.process, id(self)] = self

    def __reduce__(self) -> tuple[Any, ...]:
        """Libraries copy envs by pickling them, and the copies must share one counter."""
        return _examination, (self.process, id(self))


class Evaluation(Supervisor):
    """Plays the scoring episodes, whatever seeds are asked for, and gives no rewards."""

    def __init__(self, batch: Batch, log: EvaluationLog) -> None:
        super().__init__(batch)
        batch.reward_scale = 0.0
        self._log = log
        self._unplayed = np.full(batch.num_envs, -1)  # the episode that each env has yet to begin

    def seeds(self, asked: Sequence[Seed] | None, mask: Mask | None) -> Sequence[Seed] | None:
        if self._log is None or self._log.process != os.getpid():
            raise MfgymError(
                "An evaluation env was moved to another process, where its episodes cannot be "
                "collected. Make and step it in the trainer's own process."
            )
        for env in np.flatnonzero(_selected(mask, self.batch) & (self._unplayed < 0)):
            self._unplayed[env] = self._log.next_episode
            self._log.next_episode += 1
        return [None if i < 0 else episode_seed(SCORING_SEED, i) for i in self._unplayed.tolist()]

    def before_restart(self) -> None:
        raise MfgymError("options: an evaluation env cannot start at a chosen state. Leave it out.")

    def after_step(self, step: Step, active: Mask | None) -> None:
        self._unplayed[_selected(active, self.batch)] = -1
        episode_log = self.batch.episode_log
        if episode_log is not None and episode_log not in self._log.episode_logs:
            self._log.episode_logs.append(episode_log)
            self._log.account.close()


def check_observations(layout: Layout, options: EnvOptions, scored_on: Problem) -> None:
    """Refuse an env of another problem if its policy could not be played on `scored_on`."""
    if layout.problem == scored_on:
        return
    keys = ", ".join(scored_on.differences(layout.problem))
    try:
        expected = Batch(scored_on, **options.for_policy).layout.fields
    except MfgymError as error:
        raise MfgymError(
            f"{keys}: the policy will be scored without this change. {error}"
        ) from None
    if layout.fields != expected:
        raise MfgymError(
            f"{keys}: the policy will be scored on observations of {', '.join(expected)}, and this "
            f"env's would hold {', '.join(layout.fields)}. Leave that out. To hide columns from a "
            "learner, drop them in its own code."
        )


def _examination(process: int, identity: int) -> EvaluationLog | None:
    """Unpickle an `EvaluationLog`. A saved model that refers to its task holds this name."""
    return _EVALUATION_LOGS.get((process, identity))


def _selected(mask: Mask | None, batch: Batch) -> Mask:
    return np.ones(batch.num_envs, dtype=bool) if mask is None else mask
