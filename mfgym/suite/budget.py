"""A task's budget, and the supervisors that hold its envs to the protocol.

`Account` counts a learner's steps in any process. `Training` charges an env's steps to it, and
`Evaluation` makes an env play the scoring episodes.
"""

import json
import os
import shutil
import struct
import tempfile
import threading
import weakref
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from mfgym.control import solve
from mfgym.envs import Batch, Step
from mfgym.envs.clock import Mask
from mfgym.envs.core import Supervisor
from mfgym.envs.noise import Seed
from mfgym.envs.tracking import EpisodeLog
from mfgym.errors import MfgymError, check_integer
from mfgym.scoring.episodes import episode_seed
from mfgym.suite.protocol import ALLOWANCE, CURVE_POINTS, SCORING_SEED

# One entry for each call of `step`: the agent steps of all processes before it, those of this
# process after it, and its relative regret times its agent steps.
_ENTRY = struct.Struct("3d")
_LOCK = threading.Lock()
# By process and id, so that a pickled copy of an env finds the same one again.
_EVALUATION_LOGS: "WeakValueDictionary[tuple[int, int], EvaluationLog]" = WeakValueDictionary()


class BudgetSpent(MfgymError):
    """What a task's env raises in place of a step that the budget does not cover."""


class Account:
    """The steps that a task's envs have taken, and notes by topic on how they were used.

    It is kept in files, so that every copy of an env draws on it, in a worker process too. Each
    process appends to files of its own.
    """

    def __init__(self, budget: int) -> None:
        self.budget = budget
        self._folder = tempfile.mkdtemp(prefix="mfgym-task-")
        weakref.finalize(self, _remove, self._folder, os.getpid())

    def __deepcopy__(self, memo: object) -> "Account":
        return self

    @property
    def steps_used(self) -> int:
        return sum(_steps_in(path) for path in self._files(".steps"))

    def check(self, agent_steps: int) -> None:
        """Refuse a step of this size unless the budget covers it."""
        if os.path.exists(self._path("closed")):
            raise MfgymError(
                "A training env was stepped after an evaluation env. Evaluation comes last: to "
                "watch progress, use one more training env, whose steps count."
            )
        used = self.steps_used
        if used + agent_steps > self.budget * (1 + ALLOWANCE):
            self.note("stopped", os.getpid())
            raise BudgetSpent(
                f"budget: expected at most {self.budget:,} agent steps, got {used:,} and a request "
                f"for {agent_steps:,} more. One step of one team is task.n_agents agent steps. "
                "Stop when task.steps_left runs out, or catch mfgym.suite.BudgetSpent, and return "
                "the policy."
            )

    def charge(self, agent_steps: int, relative_regret: float) -> None:
        """Enter a step, with its regret as a share of the optimal cost of a step."""
        path = self._path(f"{os.getpid()}.steps")
        with _LOCK, open(path, "ab") as file:
            own = _steps_in(path) + agent_steps
            file.write(_ENTRY.pack(self.steps_used, own, relative_regret * agent_steps))

    def discard(self) -> None:
        """Remove the files now: a worker process may end without collecting its garbage."""
        _remove(self._folder, os.getpid())

    def close(self) -> None:
        """End training."""
        Path(self._path("closed")).touch()

    def note(self, topic: str, value: Any) -> None:
        with _LOCK, open(self._path(f"{os.getpid()}.{topic}"), "a", encoding="utf-8") as file:
            file.write(json.dumps(value) + "\n")

    def notes(self, topic: str) -> list[Any]:
        texts = (Path(path).read_text(encoding="utf-8") for path in self._files(f".{topic}"))
        return [json.loads(line) for text in texts for line in text.splitlines()]

    def regret_while_learning(self) -> tuple[float, list[float]]:
        """The mean relative regret of all steps, and of those in each equal part of the budget.

        NaN stands where there are none.
        """
        steps, regrets = np.zeros((2, CURVE_POINTS))
        for path in self._files(".steps"):
            before, own, regret = np.fromfile(path).reshape(-1, 3).T
            part = np.minimum(before * CURVE_POINTS // self.budget, CURVE_POINTS - 1).astype(int)
            np.add.at(steps, part, np.diff(own, prepend=0))
            np.add.at(regrets, part, regret)
        with np.errstate(invalid="ignore", over="ignore"):
            return float(regrets.sum() / steps.sum()), (regrets / steps).tolist()

    def _path(self, name: str) -> str:
        return os.path.join(self._folder, name)

    def _files(self, suffix: str) -> list[str]:
        try:
            names = os.listdir(self._folder)
        except FileNotFoundError:
            raise MfgymError(
                "This env's task has ended, or runs on another machine, so its steps cannot be "
                "counted. Step a task's envs on the trainer's machine, before the trainer returns."
            ) from None
        return [self._path(name) for name in sorted(names) if name.endswith(suffix)]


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
    ) -> None:
        """`notes`, as (topic, value), are entered at the first step: an unused env gives no help.

        Without `learns`, the env only shows progress, so its episodes may repeat or be cut short.
        """
        super().__init__(batch)
        self._account = account
        self._run_seed = run_seed
        self.hides_regret = hides_regret
        self._learns = learns
        self._step_cost = solve(batch.problem).lower_bound / batch.problem.steps
        self._ages = np.zeros(batch.num_envs, dtype=np.int64)
        self._notes = [*notes, ("options", batch.policy_options)]

    def seeds(self, asked: Sequence[Seed] | None, mask: Mask | None) -> Sequence[Seed] | None:
        """Libraries number their envs' seeds upward, so runs 0 and 1 would share their noise."""
        selected = _selected(mask, self.batch)
        cut_short = int(self._ages[selected].sum())
        if self._learns and cut_short:
            self._account.note("cut", cut_short * self.batch.problem.n_agents)
        self._ages[selected] = 0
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
        self._account.check(int(_selected(active, self.batch).sum()) * self.batch.problem.n_agents)

    @np.errstate(over="ignore")
    def after_step(self, step: Step, active: Mask | None) -> None:
        batch, account = self.batch, self._account
        moved = _selected(active, batch)
        assert batch.tracker is not None
        if not moved.any():
            return
        regret = float(batch.tracker.regret[moved].mean() / self._step_cost)
        account.charge(int(moved.sum()) * batch.problem.n_agents, regret)
        self._ages += moved
        ended = (step.terminated | step.truncated) & moved
        if self._learns and ended.any():
            account.note("noise", batch.simulator.noise.latest()[ended].tolist())
            self._ages[ended & step.terminated] = 0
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


def _examination(process: int, identity: int) -> EvaluationLog | None:
    """Unpickle an `EvaluationLog`. A saved model that refers to its task holds this name."""
    return _EVALUATION_LOGS.get((process, identity))


def _selected(mask: Mask | None, batch: Batch) -> Mask:
    return np.ones(batch.num_envs, dtype=bool) if mask is None else mask


def _remove(folder: str, owner: int) -> None:
    if os.getpid() == owner:  # and not a forked worker
        shutil.rmtree(folder, ignore_errors=True)


def _steps_in(path: str) -> int:
    with open(path, "rb", buffering=0) as file:
        entries = os.fstat(file.fileno()).st_size // _ENTRY.size
        if not entries:
            return 0
        file.seek((entries - 1) * _ENTRY.size)
        _, own, _ = _ENTRY.unpack(file.read(_ENTRY.size))
        return int(own)
