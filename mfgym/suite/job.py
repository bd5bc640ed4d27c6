"""One run of the suite: train on a task, and judge the result under the protocol."""

import os
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from mfgym.benchmark.jobs import Job, Result
from mfgym.compat.call_stack import interrupted_learner
from mfgym.envs.tracking import EpisodeLog
from mfgym.errors import MfgymError
from mfgym.policies.adapter import USE_TRACKING
from mfgym.problem import Problem
from mfgym.scoring import Score, score, tracked_score
from mfgym.suite.account import Account, BudgetSpent
from mfgym.suite.protocol import SCORING_SEED, UNITS
from mfgym.suite.scorecard.outcomes import to_stored
from mfgym.suite.task import Task
from mfgym.training.sources import load_policy

# A library may repeat a seed or reset early now and then, as its checks of an env do.
TOLERATED = 0.05
STOPPED = "it was stopped at the budget, and the model that it was training was scored"
NEVER_UPDATED = ", though its first rollout had not ended, and it had learned nothing"
UNTRAINED = "a policy that was not trained on the task's envs"
REPEATS = (
    "its episodes repeat each other's noise, as when a seed is used again or a seeded env is "
    "copied. Seed each env once, and after copying it"
)
EVALUATE_YOURSELF = (
    "In the suite, return the model with its env still open, or play it in one of "
    "task.evaluation's envs, under the same wrappers, and return None."
)
OTHER_POLICY = (
    "the policy that it returned was scored, and its own evaluation is incomplete or gives another "
    "regret. If the policy needs wrappers, return None"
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
        evaluated = task.evaluation._log.episode_logs
        seed = self.seed if self.kind == "policy" else SCORING_SEED
        result = _verdict(policy, evaluated, self.problem, account, self.episodes, seed)
        mean, curve = account.regret_while_learning()
        taken = _help_taken(account)  # which may add a note
        stored = result.to_dict()
        del stored["by_step"]
        stored["notes"] = list(dict.fromkeys([*result.notes, *account.notes("note")]))
        return {
            "score": stored,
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


def _verdict(
    policy: Any,
    evaluated: list[EpisodeLog],
    problem: Problem,
    account: Account,
    episodes: int,
    seed: int,
) -> Score:
    """The run's score. `evaluated` are the logs of the evaluation envs that were stepped."""
    if not evaluated:
        return _score_policy(policy, problem, account, episodes, seed)
    try:
        scored = _score_policy(policy, problem, account, episodes, seed)
    except MfgymError:  # what it returned is no policy that can leave its library
        return _self_evaluated(evaluated, episodes)
    if not _agree(scored, evaluated):
        account.note("help", "a look at the scoring episodes")
        account.note("note", OTHER_POLICY)
    return scored


def _agree(scored: Score, evaluated: list[EpisodeLog]) -> bool:
    """Whether the trainer's own evaluation is a whole one, of the policy that it returned."""
    try:
        low, high = _self_evaluated(evaluated, scored.episodes).regret_ci
    except MfgymError:
        return False
    other_low, other_high = scored.regret_ci
    return max(low, other_low) <= min(high, other_high) + 1e-6 * scored.lower_bound


def _score_policy(
    policy: Any, problem: Problem, account: Account, episodes: int, seed: int
) -> Score:
    """With the env options that the policy declares, or else those that it was trained with."""
    if policy is None:
        raise MfgymError(
            "trainer: expected it to return its policy, got None. Return one, or play it in one of "
            "task.evaluation's envs."
        )
    options = dict(getattr(policy, "env_options", {}))
    used = account.notes("options")
    first = used[0] if used else {}
    for key in first.keys() - options.keys():
        if any(each[key] != first[key] for each in used):
            raise MfgymError(
                f"{key}: the training envs differ in it, so it is not clear how the policy is to "
                f'be played. Give the policy an attribute env_options = {{"{key}": ...}}.'
            )
        options[key] = first[key]
    try:
        return score(policy, problem, episodes, seed, **{"units": UNITS, **options})
    except MfgymError as error:
        cause = str(error).replace(USE_TRACKING, "").strip()
        raise MfgymError(f"{cause} {EVALUATE_YOURSELF}") from error


def _self_evaluated(episode_logs: list[EpisodeLog], episodes: int) -> Score:
    if abandoned := sum(episode_log.abandoned for episode_log in episode_logs):
        raise MfgymError(
            f"task.evaluation: expected whole episodes, got {abandoned:,} that were reset before "
            "their end. Leaving those out could flatter the policy: play each to its end."
        )
    played = sum(len(episode_log.latest) for episode_log in episode_logs)
    if played < episodes:
        raise MfgymError(
            f"task.evaluation: expected at least {episodes} finished episodes of the team, got "
            f"{played}. A loop that counts each agent's episodes, as SB3's does, needs "
            "task.evaluation.episodes * task.n_agents of them."
        )
    return tracked_score(episode_logs)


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
    repeats = len(noises) - len(set(noises))
    if "repeated noise" not in taken and repeats > max(TOLERATED * len(noises), 2):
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
