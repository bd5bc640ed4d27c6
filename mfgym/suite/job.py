"""One run of the suite: train on a task, and judge the result under the protocol."""

import sys
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from mfgym.benchmark.jobs import Job, Result
from mfgym.errors import MfgymError
from mfgym.problem import Problem
from mfgym.scoring import Score, score, tracked_score
from mfgym.sources import import_attribute, load_policy
from mfgym.suite.account import Account, BudgetSpent
from mfgym.suite.protocol import SCORING_SEED, UNITS
from mfgym.suite.scorecard.outcomes import to_stored
from mfgym.suite.task import Task
from mfgym.tracking import Ledger

# A library may repeat a seed or reset early now and then, as its checks of an env do.
TOLERATED = 0.05
STOPPED = "it was stopped at the budget, and the model that it was training was scored"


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
        notes = []
        try:
            policy = self._trainer()(task, self.seed)
        except Exception as error:
            if not account.notes("stopped"):
                raise
            policy, notes = _model_in_training(error, task), [STOPPED]
        if ledgers := task.evaluation._examination.ledgers:
            result = _self_evaluated(ledgers, self.episodes)
        else:
            seed = self.seed if self.kind == "policy" else SCORING_SEED
            result = _scored(policy, self.problem, account, self.episodes, seed)
        mean, curve = account.regret_while_learning()
        verdict = {key: value for key, value in result.to_dict().items() if key != "by_step"}
        return {
            "score": verdict | {"notes": [*verdict["notes"], *notes]},
            "self_evaluated": bool(ledgers),
            "agent_steps": account.steps_used,
            "learning_regret": to_stored(mean),
            "learning_curve": [to_stored(each) for each in curve],
            "help": _help_taken(account),
            "libraries": _libraries(),
        }

    def _trainer(self) -> Callable[[Task, int], Any]:
        if self.kind == "algo":
            from mfgym.suite.recipe import train_recipe

            return partial(train_recipe, self.learner)
        if self.kind == "trainer":
            return import_attribute(self.learner)

        def given(task: Task, seed: int) -> Any:
            task.declare_help("a policy that was not trained under the protocol")
            return load_policy(self.learner)

        return given


def _model_in_training(error: Exception, task: Task) -> Any:
    """The Stable-Baselines3 model or BenchMARL policy whose own loop ran into the budget."""
    for frame, _ in traceback.walk_tb(error.__traceback__):
        learner = frame.f_locals.get("self")
        classes = {(c.__module__.partition(".")[0], c.__name__) for c in type(learner).__mro__}
        if ("stable_baselines3", "BaseAlgorithm") in classes:
            return learner
        if ("benchmarl", "Experiment") in classes:
            return getattr(learner, "policy", None)
    if isinstance(error, BudgetSpent):
        raise error
    raise BudgetSpent(
        f"budget: an env was stopped after {task.steps_used:,} agent steps, and the trainer then "
        f"raised {type(error).__name__}. Stop when task.steps_left runs out."
    ) from error


def _scored(policy: Any, problem: Problem, account: Account, episodes: int, seed: int) -> Score:
    """With the env options that the policy declares, or else those that it was trained with."""
    if policy is None:
        raise MfgymError(
            "trainer: expected it to return its policy, got None. Return one, or play it in one of "
            "task.evaluation's envs."
        )
    options, used = dict(getattr(policy, "env_options", {})), account.notes("options")
    for key in used[0].keys() - options.keys() if used else ():
        if any(each[key] != used[0][key] for each in used):
            raise MfgymError(
                f"{key}: the training envs differ in it, so it is not clear how the policy is to "
                f'be played. Give the policy an attribute env_options = {{"{key}": ...}}.'
            )
        options[key] = used[0][key]
    return score(policy, problem, episodes, seed, **{"units": UNITS, **options})


def _self_evaluated(ledgers: list[Ledger], episodes: int) -> Score:
    if abandoned := sum(ledger.abandoned for ledger in ledgers):
        raise MfgymError(
            f"task.evaluation: expected whole episodes, got {abandoned:,} that were reset before "
            "their end. Leaving those out could flatter the policy: play each to its end."
        )
    if (played := sum(len(ledger.latest) for ledger in ledgers)) < episodes:
        raise MfgymError(
            f"task.evaluation: expected at least {episodes} finished episodes, got {played}. Play "
            "task.evaluation.episodes of them, each with the whole team."
        )
    return tracked_score(ledgers)


def _help_taken(account: Account) -> list[str]:
    taken = set(account.notes("help"))
    noises = [noise for ended in account.notes("noise") for noise in ended]
    if len(noises) - len(set(noises)) > max(TOLERATED * len(noises), 2):
        taken.add("repeated noise")
    if sum(account.notes("cut")) > TOLERATED * account.budget:
        taken.add("episodes cut short")
    return sorted(taken)


def _libraries() -> dict[str, str]:
    names = ("torch", "stable_baselines3", "torchrl", "benchmarl", "jax")
    loaded = {name: sys.modules[name] for name in names if name in sys.modules}
    return {name: str(getattr(module, "__version__", "")) for name, module in loaded.items()}
