"""One run of the suite: train on a task, and judge the result under the protocol."""

import os
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from mfgym.benchmark.jobs import POLICY_FILES, Job, Result
from mfgym.compat.call_stack import interrupted_learner
from mfgym.control.linear import zero_policy_cost
from mfgym.errors import CannotEnter, MfgymError
from mfgym.suite.account import Account, BudgetSpent
from mfgym.suite.checkpoints import checkpoints_in
from mfgym.suite.keeping import files_of
from mfgym.suite.levels import level_called
from mfgym.suite.protocol import SCORING_SEED
from mfgym.suite.scorecard.outcomes import to_stored
from mfgym.suite.task import Task
from mfgym.suite.verdict import LOOKED, env_options_of, help_taken
from mfgym.training.sources import load_policy

STOPPED = "it was stopped at the budget, and the model that it was training was scored"
NEVER_UPDATED = ", though its first rollout had not ended, and it had learned nothing"


@dataclass(frozen=True)
class SuiteJob(Job):
    budget: int
    keeps_policy: bool = field(default=False, kw_only=True)

    def describe(self) -> Result:
        return {**super().describe(), "budget": self.budget}

    def outcome(self) -> Result:
        task = Task(level_called(self.task, self.problem), self.seed, self.budget)
        try:
            return self._outcome(task, task._account)
        finally:
            task._account.discard()

    def _outcome(self, task: Task, account: Account) -> Result:
        try:
            policy = self._trainer()(task, self.seed)
        except CannotEnter as reason:
            if account.has_stepped:  # or a learner could withdraw the seeds that go badly
                raise
            return {"not_run": str(reason)}
        except Exception as error:
            policy = model_in_training(error, account)
        seed = self.seed if self.kind == "policy" else SCORING_SEED
        result = task._verdict(policy, self.episodes, seed)
        mean, curve = account.regret_while_learning()
        if account.notes("scored"):  # by task.score, with which a trainer could pick its policy
            account.note("help", LOOKED)
        taken = help_taken(account)  # which may add a note
        kept = {}
        if self.keeps_policy:
            kept = self._policy_files(None if result.seed is None else policy, account)
        rounding = task._rounding(result)
        stored = result.to_dict()
        del stored["by_step"]
        stored["notes"] = list(dict.fromkeys([*result.notes, *account.notes("note")]))
        return {
            "score": stored,
            "self_evaluated": result.seed is None,
            "agent_steps": account.steps_used,
            "learning_regret": to_stored(mean),
            "learning_curve": [to_stored(each) for each in curve],
            "checkpoints": [[steps, to_stored(each)] for steps, each in checkpoints_in(account)],
            "zero_cost": to_stored(zero_policy_cost(self.problem)),
            "rounding": rounding and [to_stored(rounding.regret), rounding.enough_levels],
            "help": taken,
            "libraries": _libraries(),
            **kept,
        }

    def _policy_files(self, policy: Any, account: Account) -> Result:
        """The run stands, even if its policy cannot be kept."""
        try:
            if policy is None:
                raise MfgymError("it evaluated itself")
            return {POLICY_FILES: files_of(policy, self.problem, env_options_of(policy, account))}
        except Exception as error:  # an object may refuse to be pickled in any way
            return {"policy_not_kept": f"{type(error).__name__}: {error}"}

    def _trainer(self) -> Callable[[Task, int], Any]:
        if self.kind == "algo":
            from mfgym.suite.recipe import train_recipe

            return partial(train_recipe, self.learner)
        if self.trainer is not None:
            return self.trainer.load()
        return lambda task, seed: load_policy(self.learner)


def model_in_training(error: Exception, account: Account) -> Any:
    """The Stable-Baselines3 model or BenchMARL policy whose own loop ran into the budget."""
    if not any(isinstance(each, BudgetSpent) for each in (error, error.__cause__)):
        if set(account.notes("stopped")) - {os.getpid()}:
            raise BudgetSpent(
                f"budget: an env in a worker process was stopped at {account.steps_used:,} agent "
                "steps, which ended that worker. One step of one team is task.n_agents agent "
                "steps: ask for no more than task.budget of them."
            ) from error
        raise error
    learner = interrupted_learner(error)
    if learner is None:
        raise error
    has_learned = getattr(learner, "_n_updates", 1) > 0
    account.note("note", STOPPED if has_learned else STOPPED + NEVER_UPDATED)
    return learner


def _libraries() -> dict[str, str]:
    names = ("torch", "stable_baselines3", "torchrl", "benchmarl", "jax")
    loaded = {name: sys.modules[name] for name in names if name in sys.modules}
    return {name: str(getattr(module, "__version__", "")) for name, module in loaded.items()}
