"""What the suite hands a trainer: a level's envs, with the suite's verdict."""

from dataclasses import replace
from typing import Any

from mfgym.problem import Problem, ProblemLike
from mfgym.scoring import Score
from mfgym.suite.ability import AnyLevel
from mfgym.suite.checkpoints import Checkpoints
from mfgym.suite.envs import EvaluationEnvs, TrainingEnvs
from mfgym.suite.grid import Rounding, rounding_of
from mfgym.suite.levels import level_of
from mfgym.suite.protocol import BUDGET, SCORING_SEED
from mfgym.suite.verdict import help_taken, verdict


class Task(TrainingEnvs):
    """One level, as a trainer meets it. All its envs draw on one budget.

    level:      a level's name, or any problem: a task's name, a file, a dict or a `Problem`.
    name, n_agents, episode_steps: the level's.
    allows_messages: whether the level asks for a policy that pools its agents' observations.
    budget:     in agent steps. One step of one team is `n_agents` of them.
    evaluation: the same envs but the JAX one, for a learner that evaluates itself.

    An option that gives a learner more than it could make for itself marks it as privileged.
    `mfgym suite` makes a task for each run. To try a trainer by hand:

        task = Task("Credit1", budget=50_000)
        print(task.score(train(task, seed=0)))
    """

    def __init__(self, level: ProblemLike | AnyLevel, seed: int = 0, budget: int = BUDGET) -> None:
        self._level = chosen = level_of(level)
        super().__init__(chosen.problem, seed, budget, chosen.reward, chosen.has_conflict)
        self.name = chosen.name
        self.allows_messages = chosen.allows_messages
        self.evaluation = EvaluationEnvs(chosen.problem, chosen.reward, self._account)
        self._checkpoints = Checkpoints(chosen.problem, self._account)

    def checkpoint(self, policy: Any, steps: int | None = None) -> None:
        """Add the greedy policy's regret to the learning curve. It is free, and no privilege.

        Call it after every update. The first call in each twentieth of the budget is scored, and
        the others return at once.

        steps: with the JAX env only, the agent steps that this policy has learned from.
        """
        self._checkpoints.offer(policy, steps)

    def score(self, policy: Any) -> Score:
        """The suite's own verdict on what a trainer has returned, with any help in its notes.

        The policy is played on the scoring episodes, in the units and with the options of this
        task's envs. A `headline.relative` of at most 0.05 solves the level, and for discrete
        actions a note gives the limit. A trainer that calls this itself is marked as privileged.
        """
        account = self._account
        account.note("scored", True)
        result = self._verdict(policy, self.evaluation.episodes, SCORING_SEED)
        privileges = [f"privileged by {each}" for each in help_taken(account)]
        notes = *result.notes, *privileges, *account.notes("note")
        if rounding := self._rounding(result):
            notes += (str(rounding),)
        return replace(result, notes=tuple(dict.fromkeys(notes)))

    def model(self) -> Problem:
        """The level's matrices. A learner that asks for them is marked as privileged."""
        self.declare_help("the model")
        return self._problem

    def _rounding(self, result: Score) -> Rounding | None:
        return rounding_of(result, self._level, self.evaluation.episodes, SCORING_SEED)

    def _verdict(self, policy: Any, episodes: int, seed: int) -> Score:
        logs = self.evaluation._log.episode_logs
        result = verdict(policy, logs, self._problem, self._account, episodes, seed)
        # Where agents may send messages, the cost of sending none is theirs to avoid.
        return replace(result, judged_as_team=False) if self.allows_messages else result
