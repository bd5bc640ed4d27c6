"""What the suite hands a trainer: a level's envs, with the suite's verdict."""

from dataclasses import replace
from typing import Any

from mfgym.problem import Problem
from mfgym.scoring import Score
from mfgym.suite.envs import EvaluationEnvs, TrainingEnvs
from mfgym.suite.levels import level_named
from mfgym.suite.protocol import BUDGET, SCORING_SEED
from mfgym.suite.verdict import help_taken, verdict


class Task(TrainingEnvs):
    """One level, as a trainer meets it. All its envs draw on one budget.

    name, n_agents, episode_steps: the level's.
    budget:     in agent steps. One step of one team is `n_agents` of them.
    evaluation: the same envs but the JAX one, for a learner that evaluates itself.

    An option that gives a learner more than it could make for itself marks it as privileged.
    `mfgym suite` makes a task for each run. To try a trainer by hand:

        task = Task("Credit1", budget=50_000)
        print(task.score(train(task, seed=0)))
    """

    def __init__(self, level: str, seed: int = 0, budget: int = BUDGET) -> None:
        chosen = level_named(level)
        super().__init__(chosen.problem, seed, budget, chosen.reward, chosen.has_conflict)
        self.evaluation = EvaluationEnvs(chosen.problem, chosen.reward, self._account)

    def score(self, policy: Any) -> Score:
        """The suite's own verdict on what a trainer has returned, with any help in its notes.

        The policy is played on the scoring episodes, in the units and with the options of this
        task's envs. A `relative_regret` of at most 0.05 solves the level. A trainer that calls this
        itself is marked as privileged.
        """
        account, evaluation = self._account, self.evaluation
        account.note("scored", True)
        logs = evaluation._log.episode_logs
        result = verdict(policy, logs, self._problem, account, evaluation.episodes, SCORING_SEED)
        privileges = [f"privileged by {each}" for each in help_taken(account)]
        notes = *result.notes, *privileges, *account.notes("note")
        return replace(result, notes=tuple(dict.fromkeys(notes)))

    def model(self) -> Problem:
        """The level's matrices. A learner that asks for them is marked as privileged."""
        self.declare_help("the model")
        return self._problem
