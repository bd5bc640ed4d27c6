"""One run of the suite: train on a task, and judge the result under the protocol."""

import os
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from mfgym.benchmark.jobs import Job, Result
from mfgym.compat.call_stack import interrupted_learner
from mfgym.sources import load_policy
from mfgym.suite.account import Account, BudgetSpent
from mfgym.suite.judging import verdict
from mfgym.suite.protocol import SCORING_SEED
from mfgym.suite.scorecard.outcomes import to_stored
from mfgym.suite.task import Task

# A library may repeat a seed or reset early now and then, as its checks of an env do.
TOLERATED = 0.05
STOPPED = "it was stopped at the budget, and the model that it was training was scored"
NEVER_UPDATED = ", though its first rollout had not ended, and it had learned nothing"
UNTRAINED = "a policy that was not trained on the task's envs"
REPEATS = (
    "its episodes repeat each other's noise, as when a seed is used again or a seeded env is "
    "copied. Seed each env once, and after copying it"
)


@dataclass(frozen=True)
class SuiteJob(Job):
    budget: int

    def describe(self) -> Result:
        return {**super().describe(), "budget": self.budget}

    def outcome(self) -> Result:
        task = Task(self.task, self.seed, self.budget)
        try:
            return self._outcome(task, task._account)
        finally:
            task._account.discard()

    def _outcome(self, task: Task, account: Account) -> Result:
        try:
            policy = self._trainer()(task, self.seed)
        except Exception as error:
            policy = _model_in_training(error, account)
        ledgers = task.evaluation._examination.ledgers
        seed = self.seed if self.kind == "policy" else SCORING_SEED
        result = verdict(policy, ledgers, self.problem, account, self.episodes, seed)
        mean, curve = account.regret_while_learning()
        stored = {key: value for key, value in result.to_dict().items() if key != "by_step"}
        taken = _help_taken(account)
        return {
            "score": stored
            | {"notes": list(dict.fromkeys([*result.notes, *account.notes("note")]))},
            "self_evaluated": result.seed is None,
            "agent_steps": account.steps_used,
            "learning_regret": to_stored(mean),
            "learning_curve": [to_stored(each) for each in curve],
            "help": taken,
            "libraries": _libraries(),
        }

    def _trainer(self) -> Callable[[Task, int], Any]:
        if self.kind == "algo":
            from mfgym.suite.recipe import train_recipe

            return partial(train_recipe, self.learner)
        if self.trainer is not None:
            return self.trainer.load()
        return lambda task, seed: load_policy(self.learner)


def _model_in_training(error: Exception, account: Account) -> Any:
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


def _help_taken(account: Account) -> list[str]:
    taken = set(account.notes("help"))
    noises = [noise for ended in account.notes("noise") for noise in ended]
    if "repeated noise" not in taken and len(noises) - len(set(noises)) > max(
        TOLERATED * len(noises), 2
    ):
        taken.add("repeated noise")
        account.note("note", REPEATS)
    if sum(account.notes("cut")) > TOLERATED * account.budget:
        taken.add("episodes cut short")
    if not account.steps_used:
        taken.add(UNTRAINED)
    return sorted(taken)


def _libraries() -> dict[str, str]:
    names = ("torch", "stable_baselines3", "torchrl", "benchmarl", "jax")
    loaded = {name: sys.modules[name] for name in names if name in sys.modules}
    return {name: str(getattr(module, "__version__", "")) for name, module in loaded.items()}
