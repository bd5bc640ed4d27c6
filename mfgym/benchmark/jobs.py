"""One run of a sweep: what it is, and how it is trained and scored."""

import hashlib
import json
import os
import re
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

from mfgym.benchmark.trainers import UserTrainer
from mfgym.problem import Problem
from mfgym.scoring import score
from mfgym.training.sources import load_policy

INTERRUPTED = "the run was interrupted before its end"
POLICY_FILES = "policy_files"  # in a result on its way from a worker: contents, by ending
RUN_FILE = re.compile(r"[A-Za-z0-9_-]+_[0-9a-f]{6}_seed[0-9]+\.json")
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
        return {
            "task": self.task,
            "problem_sha256": self.problem_sha256,
            "kind": self.kind,
            "learner": self.learner,
            "seed": self.seed,
            "steps": self.steps,
            "episodes": self.episodes,
        }

    @cached_property
    def problem_sha256(self) -> str:
        problem_text = json.dumps(self.problem.to_dict(), sort_keys=True)
        return hashlib.sha256(problem_text.encode()).hexdigest()

    @property
    def file_name(self) -> str:
        return run_file_name(self.task, self.kind, self.learner, self.seed)

    def libraries(self) -> tuple[str, ...]:
        """Those that its process had best begin with. One too many or too few costs only time."""
        if self.trainer is None:
            needs_sb3 = self.kind == "algo" or os.path.exists(self.learner)
            return ("stable_baselines3",) if needs_sb3 else ()
        return self.trainer.libraries()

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


def run_file_name(task: str, kind: str, learner: str, seed: int) -> str:
    """Readable, with a digest that keeps apart names which differ only in punctuation."""
    label = f"{task}_{learner}"
    digest = hashlib.sha256(f"{label}_{kind}".encode(errors="replace")).hexdigest()[:6]
    return f"{for_file_name(label)}_{digest}_seed{seed}.json"


def problem_file(task: str, problem_sha256: str) -> str:
    """Where a sweep's folder keeps a copy of a problem."""
    return f"problems/{for_file_name(task)}_{problem_sha256[:6]}.json"


def for_file_name(label: str) -> str:
    return re.sub(r"[^A-Za-z0-9_-]+", "-", label)[-80:]


def identity_of(result: Result) -> tuple[str, str, str, int]:
    """What tells a folder's runs apart."""
    return (*row_of(result), result["job"]["seed"])


def row_of(result: Result) -> tuple[str, str, str]:
    """What the runs in one row of a table have in common."""
    job = result["job"]
    return job["task"], job["kind"], job["learner"]
