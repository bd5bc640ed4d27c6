"""A learner's greedy policy, scored at evenly spaced points of its training."""

import math
from typing import Any

from mfgym.errors import MfgymError, NonFiniteActionError, check_integer
from mfgym.problem import Problem
from mfgym.scoring.scorer import relative_regret
from mfgym.suite.account import Account
from mfgym.suite.protocol import CURVE_POINTS, DECLARED, SCORING_SEED, checkpoint_episodes
from mfgym.suite.verdict import env_options_of


class Checkpoints:
    """Of each equal part of the budget, the first policy that is offered is scored."""

    def __init__(self, problem: Problem, account: Account) -> None:
        self._problem = problem
        self._account = account
        self._scored_parts: set[int] = set()

    def offer(self, policy: Any, steps: int | None) -> None:
        account = self._account
        position = account.steps_used if steps is None else check_integer("steps", steps, 0)
        part = position * CURVE_POINTS // account.budget
        if part in self._scored_parts:
            return
        self._check_steps(steps)
        if part < CURVE_POINTS:  # the last policy ends the curve
            account.note("checkpoint", (position, self._regret(policy)))
        self._scored_parts.add(part)

    def _check_steps(self, steps: int | None) -> None:
        used = self._account.steps_used
        if DECLARED not in self._account.notes("note"):
            if steps not in (None, used):
                raise MfgymError(
                    f"steps: the task has counted {used:,} agent steps, got {steps:,}. Leave it "
                    "out: it is for the JAX env, whose steps cannot be counted."
                )
        elif steps is None or steps > used:
            raise MfgymError(
                f"steps: expected how many of the {used:,} declared agent steps this policy has "
                f"learned from, got {steps}. The JAX env's steps cannot be counted, so call "
                "task.checkpoint(policy, steps=...)."
            )

    def _regret(self, policy: Any) -> float:
        problem, account = self._problem, self._account
        episodes = checkpoint_episodes(problem)
        try:
            options = env_options_of(policy, account, account.notes("unused_options")[-1:])
            return relative_regret(policy, problem, episodes, SCORING_SEED, **options)
        except NonFiniteActionError:  # its training may go on, and must not hear of this
            return math.inf
        except MfgymError as error:
            raise MfgymError(f"task.checkpoint: {error}") from error


def checkpoints_in(account: Account) -> list[tuple[int, float]]:
    """The agent steps and the relative regret of each, in order."""
    return sorted(dict(account.notes("checkpoint")).items())
