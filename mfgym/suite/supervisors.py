"""What sets a task's envs apart from ordinary ones, in training and in evaluation."""

import os
from collections.abc import Sequence
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from mfgym.control import solve
from mfgym.envs import Batch, Step
from mfgym.envs.supervisor import Supervisor
from mfgym.errors import MfgymError, whole
from mfgym.scoring.episodes import episode_seed
from mfgym.simulator import Mask, Seed
from mfgym.suite.account import Account
from mfgym.suite.protocol import SCORING_SEED
from mfgym.tracking import Ledger

Notes = list[tuple[str, Any]]  # topics of the account, and what to enter under them


def _selected(mask: Mask | None, batch: Batch) -> Mask:
    return np.ones(batch.num_envs, dtype=bool) if mask is None else mask


class Training(Supervisor):
    """Charges each step to the account, and notes how the episodes were played."""

    def __init__(
        self,
        batch: Batch,
        account: Account,
        run_seed: int,
        hides_regret: bool,
        notes: Notes,
        learns: bool = True,
    ) -> None:
        """`notes` are entered at the first step: an env that is only looked at gives no help.

        Without `learns`, the env only shows progress, so its episodes may repeat or be cut short.
        """
        super().__init__(batch)
        self._account, self._run_seed, self.hides_regret = account, run_seed, hides_regret
        self._learns = learns
        self._step_cost = solve(batch.problem).lower_bound / batch.problem.steps
        self._ages = np.zeros(batch.num_envs, dtype=np.int64)
        self._notes = [*notes, ("options", batch.policy_options)]

    def seeds(self, asked: Sequence[Seed] | None, mask: Mask | None) -> Sequence[Seed] | None:
        """Libraries number their envs' seeds upward, so runs 0 and 1 would share their noise."""
        selected = _selected(mask, self.batch)
        if self._learns and (cut_short := int(self._ages[selected].sum())):
            self._account.note("cut", cut_short * self.batch.problem.n_agents)
        self._ages[selected] = 0
        return None if asked is None else [self._own(seed) for seed in asked]

    def _own(self, seed: Seed) -> Seed:
        if seed is None:
            return None
        if isinstance(seed, np.random.Generator | np.random.SeedSequence):
            seed = np.random.default_rng(seed).integers(2**62)
        return np.random.SeedSequence([self._run_seed, whole("seed", seed, 0)])

    def before_restart(self) -> None:
        self._account.note("help", "resets to chosen states")

    def before_step(self, active: Mask | None) -> None:
        self._account.check(int(_selected(active, self.batch).sum()) * self.batch.problem.n_agents)

    @np.errstate(over="ignore")
    def after_step(self, step: Step, active: Mask | None) -> None:
        batch, account, moved = self.batch, self._account, _selected(active, self.batch)
        assert batch.tracker is not None
        if not moved.any():
            return
        regret = float(batch.tracker.regret[moved].mean() / self._step_cost)
        account.charge(int(moved.sum()) * batch.problem.n_agents, regret)
        self._ages += moved
        if self._learns and (ended := (step.terminated | step.truncated) & moved).any():
            account.note("noise", batch.simulator.noise.latest()[ended].tolist())
            self._ages[ended & step.terminated] = 0
        while self._notes:
            account.note(*self._notes.pop())


class Examination:
    """The scoring episodes that a task's evaluation envs have been dealt, and their ledgers."""

    def __init__(self, account: Account) -> None:
        self.account, self.process = account, os.getpid()
        self.dealt = 0
        self.ledgers: list[Ledger] = []
        _EXAMINATIONS[self.process, id(self)] = self

    def __reduce__(self) -> tuple[Any, ...]:
        """Libraries copy envs by pickling them, and the copies must be dealt from the same pack."""
        return _examination, (self.process, id(self))


_EXAMINATIONS: WeakValueDictionary[tuple[int, int], Examination] = WeakValueDictionary()


def _examination(process: int, identity: int) -> Examination | None:
    return _EXAMINATIONS.get((process, identity))


class Evaluation(Supervisor):
    """Plays the scoring episodes, whatever seeds are asked for, and gives no rewards."""

    def __init__(self, batch: Batch, examination: Examination) -> None:
        super().__init__(batch)
        self._examination, batch.reward_scale = examination, 0.0
        self._unplayed = np.full(batch.num_envs, -1)  # the episode that each env has yet to begin

    def seeds(self, asked: Sequence[Seed] | None, mask: Mask | None) -> Sequence[Seed] | None:
        examination = self._examination
        if examination is None or examination.process != os.getpid():
            raise MfgymError(
                "An evaluation env was moved to another process, where its episodes cannot be "
                "collected. Make and step it in the trainer's own process."
            )
        for env in np.flatnonzero(_selected(mask, self.batch) & (self._unplayed < 0)):
            self._unplayed[env] = examination.dealt
            examination.dealt += 1
        return [None if i < 0 else episode_seed(SCORING_SEED, i) for i in self._unplayed.tolist()]

    def before_restart(self) -> None:
        raise MfgymError("options: an evaluation env cannot start at a chosen state. Leave it out.")

    def after_step(self, step: Step, active: Mask | None) -> None:
        examination, ledger = self._examination, self.batch.regret_ledger
        self._unplayed[_selected(active, self.batch)] = -1
        if ledger is not None and ledger not in examination.ledgers:
            examination.ledgers.append(ledger)
            examination.account.close()
