"""One run of a sweep: what it is, and how it is trained and scored."""

import hashlib
import json
import os
import re
import sys
from dataclasses import dataclass, field
from typing import Any, Literal

from mfgym.benchmark.trainers import UserTrainer
from mfgym.problem import Problem
from mfgym.scoring import score
from mfgym.training.sources import load_policy

INTERRUPTED = "the run was interrupted before its end"
# Libraries that are slow to import, and that a process can still fork with.
SLOW_IMPORTS = ("jax", "optax", "flax", "torch", "stable_baselines3", "torchrl", "benchmarl")
POLICY_FILES = "policy_files"  # in a result on its way from a worker: contents, by ending
Kind = Literal["algo", "trainer", "policy"]
Result = dict[str, Any]


@dataclass(frozen=True)
class Job:
    """A learner is one of mfgym's recipes, a user's training function, or a fixed policy."""

    task: str
    problem: Problem
    kind: Kind
    learner: str
    seed: int
    steps: int | None
    episodes: int
    source_sha256: str | None = field(default=None, kw_only=True)  # of a policy's files
    trainer: UserTrainer | None = field(default=None, kw_only=True)

    def describe(self) -> Result:
        """Everything that decides the result, as it reads back from JSON."""
        problem_text = json.dumps(self.problem.to_dict(), sort_keys=True)
        return {
            "task": self.task,
            "problem_sha256": hashlib.sha256(problem_text.encode()).hexdigest(),
            "kind": self.kind,
            "learner": self.learner,
            "seed": self.seed,
            "steps": self.steps,
            "episodes": self.episodes,
        }

    @property
    def file_name(self) -> str:
        """Readable, with a digest that keeps apart names which differ only in punctuation."""
        label = f"{self.task}_{self.learner}"
        digest = hashlib.sha256(f"{label}_{self.kind}".encode(errors="replace")).hexdigest()[:6]
        return f"{re.sub(r'[^A-Za-z0-9_-]+', '-', label)[-80:]}_{digest}_seed{self.seed}.json"

    def libraries(self) -> tuple[str, ...]:
        """Those that its process had best begin with. One too many or too few costs only time."""
        if self.trainer is None:
            needs_sb3 = self.kind == "algo" or os.path.exists(self.learner)
            return ("stable_baselines3",) if needs_sb3 else ()
        code = self.trainer.pickled or b""
        return tuple(name for name in SLOW_IMPORTS if name in sys.modules and name.encode() in code)

    def outcome(self) -> Result:
        """Train and score."""
        details: Result = {}
        if self.kind == "algo":
            policy, details = self._recipe_outcome()
        elif self.trainer is not None:
            policy = self.trainer.load()(self.problem, self.seed)
        else:
            policy = load_policy(self.learner)
        # Learners are all scored on the same noise, and their seed is for training.
        scoring_seed = self.seed if self.kind == "policy" else 0
        result = score(policy, self.problem, episodes=self.episodes, seed=scoring_seed)
        return {"score": result.to_dict(), **details}

    def _recipe_outcome(self) -> tuple[Any, Result]:
        from mfgym.training.run_folder import stored_curve
        from mfgym.training.trainer import Trainer, isolated, plan_for

        algo = None if self.learner == "default" else self.learner
        with isolated():
            trainer = Trainer(self.problem, plan_for(self.problem, algo, self.seed, self.steps))
            trainer.learn()
        curve = stored_curve(trainer.regret.curve)
        return trainer.policy(), {"settings": trainer.settings(finished=True), "curve": curve}
