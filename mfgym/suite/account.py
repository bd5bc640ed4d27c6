"""What a learner has drawn from its task's envs, in whichever processes they run."""

import json
import os
import shutil
import struct
import tempfile
import threading
import weakref
from pathlib import Path
from typing import Any

import numpy as np

from mfgym.errors import MfgymError
from mfgym.suite.protocol import ALLOWANCE, CURVE_POINTS

# One entry for each call of `step`: the agent steps of all processes before it, those of this
# process after it, and its relative regret times its agent steps.
_ENTRY = struct.Struct("3d")
_LOCK = threading.Lock()


class BudgetSpent(MfgymError):
    """What a task's env raises in place of a step that the budget does not cover."""


class Account:
    """It is kept in files, so that every copy of an env draws on it, in a worker process too.

    Each process appends to files of its own.
    """

    def __init__(self, budget: int) -> None:
        self._folder, self.budget = tempfile.mkdtemp(prefix="mfgym-task-"), budget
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
        if (used := self.steps_used) + agent_steps > self.budget * (1 + ALLOWANCE):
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


def _remove(folder: str, owner: int) -> None:
    if os.getpid() == owner:  # and not a forked worker
        shutil.rmtree(folder, ignore_errors=True)


def _steps_in(path: str) -> int:
    with open(path, "rb", buffering=0) as file:
        entries = os.fstat(file.fileno()).st_size // _ENTRY.size
        if not entries:
            return 0
        file.seek((entries - 1) * _ENTRY.size)
        return int(_ENTRY.unpack(file.read(_ENTRY.size))[1])
