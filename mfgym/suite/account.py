"""`Account`, which counts a learner's steps against its budget, in any process."""

import json
import mmap
import os
import shutil
import tempfile
import threading
import weakref
from pathlib import Path
from typing import Any

import numpy as np
from filelock import SoftFileLock

from mfgym.errors import MfgymError
from mfgym.io import scratch_folder
from mfgym.suite.protocol import ALLOWANCE, CURVE_POINTS

# The counters are floats in one file, which every process maps into its memory. After three flags
# come each slot's total of steps, and then each slot's learning curve: its steps and their regret
# in each part of the budget. Only one copy of an account writes to a slot, so a step takes no lock
# between processes.
_TRAINING_ENDED, _TASK_ENDED, _SLOTS_TAKEN, _TOTALS = range(4)
_SLOTS = 2**15
_CURVES = _TOTALS + _SLOTS
_COUNTERS = _CURVES + _SLOTS * 2 * CURVE_POINTS
_COUNTERS_FILE = "counters"
_LOCK = threading.Lock()


class BudgetSpent(MfgymError):
    """What a task's env raises in place of a step that the budget does not cover."""


class Account:
    """The steps that a task's envs have taken, and notes by topic on how they were used.

    It is kept in a folder, so that every copy of an env draws on it, in a worker process too.
    """

    # What a copy finds anew.
    _mapped: "memoryview[float] | None" = None
    _slot = 0
    _slot_owner: int | None = None  # a process

    def __init__(self, budget: int) -> None:
        self.budget = budget
        self.trainers_pid = os.getpid()
        self._folder = tempfile.mkdtemp(prefix="mfgym-task-", dir=scratch_folder())
        with open(self._path(_COUNTERS_FILE), "wb") as file:
            file.truncate(8 * _COUNTERS)  # zeros, which take no room until they are written
        weakref.finalize(self, _end_task, self._folder, self.trainers_pid)

    def __deepcopy__(self, memo: object) -> "Account":
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {"budget": self.budget, "trainers_pid": self.trainers_pid, "_folder": self._folder}

    @property
    def steps_used(self) -> int:
        return _total(self._counters())

    @property
    def has_stepped(self) -> bool:
        """Whether an env has counted a step. Those of the JAX env are only declared."""
        return self.steps_used > sum(self.notes("declared"))

    def check(self, agent_steps: int) -> None:
        """Refuse a step of this size unless the budget covers it."""
        counters = self._counters()
        if counters[_TRAINING_ENDED]:
            raise MfgymError(
                "A training env was stepped after an evaluation env. Evaluation comes last: to "
                "watch progress, use one more training env, whose steps count."
            )
        used = _total(counters)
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
        counters = self._counters()
        part = min(_total(counters) * CURVE_POINTS // self.budget, CURVE_POINTS - 1)
        with _LOCK:
            if self._slot_owner != os.getpid():
                self._take_slot()
            point = _CURVES + 2 * (self._slot * CURVE_POINTS + part)
            counters[_TOTALS + self._slot] += agent_steps
            counters[point] += agent_steps
            counters[point + 1] += relative_regret * agent_steps

    def close(self) -> None:
        """End training."""
        self._counters()[_TRAINING_ENDED] = 1.0

    def discard(self) -> None:
        """Remove the files now: a worker process may end without collecting its garbage."""
        self._mapped = None  # Windows cannot remove a mapped file
        _end_task(self._folder, os.getpid())

    def note(self, topic: str, value: Any) -> None:
        with _LOCK, open(self._path(f"{os.getpid()}.{topic}"), "ab", buffering=0) as file:
            file.write(f"{json.dumps(value)}\n".encode())

    def notes(self, topic: str) -> list[Any]:
        paths = sorted(Path(self._folder).glob(f"[0-9]*.{topic}"))
        texts = (path.read_text(encoding="utf-8") for path in paths)
        return [json.loads(line) for text in texts for line in text.splitlines()]

    @np.errstate(invalid="ignore", over="ignore")
    def regret_while_learning(self) -> tuple[float, list[float]]:
        """The mean relative regret of all steps, and of those in each equal part of the budget.

        NaN stands where there are none.
        """
        counters = self._counters()
        curves = np.asarray(counters[_CURVES:]).reshape(_SLOTS, CURVE_POINTS, 2)
        steps, regrets = curves[: int(counters[_SLOTS_TAKEN])].sum(axis=0).T
        return float(regrets.sum() / steps.sum()), (regrets / steps).tolist()

    def _path(self, name: str) -> str:
        return os.path.join(self._folder, name)

    def _counters(self) -> "memoryview[float]":
        if self._mapped is None and os.path.isdir(self._folder):
            self._mapped = _map_counters(self._folder)
        if self._mapped is None or self._mapped[_TASK_ENDED]:
            raise MfgymError(
                "This env's task has ended, or runs on another machine, so its steps cannot be "
                "counted. Step a task's envs on the trainer's machine, before the trainer returns."
            )
        return self._mapped

    def _take_slot(self) -> None:
        counters = self._counters()
        with SoftFileLock(self._path("lock")):  # which needs no locks from the file system
            self._slot = int(counters[_SLOTS_TAKEN])
            if self._slot == _SLOTS:
                raise MfgymError(
                    f"A task counts the steps of at most {_SLOTS:,} processes or pickled copies of "
                    "its envs, and this is one more. Keep your workers, and use their envs again."
                )
            counters[_SLOTS_TAKEN] += 1
        self._slot_owner = os.getpid()


def _total(counters: "memoryview[float]") -> int:
    return int(sum(counters[_TOTALS : _TOTALS + int(counters[_SLOTS_TAKEN])]))


def _map_counters(folder: str) -> "memoryview[float]":
    with open(os.path.join(folder, _COUNTERS_FILE), "r+b") as file:
        return memoryview(mmap.mmap(file.fileno(), 0)).cast("d")


def _end_task(folder: str, owner: int) -> None:
    if os.getpid() == owner and os.path.isdir(folder):  # and not in a forked worker
        _map_counters(folder)[_TASK_ENDED] = 1.0
        shutil.rmtree(folder, ignore_errors=True)
