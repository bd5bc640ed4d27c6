"""One run of a sweep: what it is, and how a worker carries it out."""

import hashlib
import json
import platform
import re
import tempfile
import time
import traceback
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any, Literal

from mfgym.problem import Problem
from mfgym.scoring import score
from mfgym.sources import import_attribute, load_policy

FORMAT_VERSION = 1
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
        digest = hashlib.sha256(f"{label}_{self.kind}".encode()).hexdigest()[:6]
        return f"{re.sub(r'[^A-Za-z0-9_-]+', '-', label)[-80:]}_{digest}_seed{self.seed}.json"

    def outcome(self) -> Result:
        """Train and score."""
        details: Result = {}
        scoring_seed = 0  # Learners are all scored on the same noise; their seed is for training.
        if self.kind == "algo":
            from mfgym.training import train

            with tempfile.TemporaryDirectory() as folder:
                run = train(
                    self.problem,
                    Path(folder) / "run",
                    algo=None if self.learner == "default" else self.learner,
                    seed=self.seed,
                    steps=self.steps,
                    progress=False,
                )
                curve = json.loads((run.folder / "curve.json").read_bytes())["curve"]
            policy, details = run.policy, {"settings": run.settings, "curve": curve}
        elif self.kind == "trainer":
            policy = import_attribute(self.learner)(self.problem, self.seed)
        else:
            policy, scoring_seed = load_policy(self.learner), self.seed
        report = score(policy, self.problem, episodes=self.episodes, seed=scoring_seed)
        return {"score": report.to_dict(), **details}


def run_job(job: Job) -> Result:
    """All comes back in the return value, so workers need no shared disk."""
    started = time.process_time()
    try:
        outcome = job.outcome()
    except (Exception, SystemExit) as error:  # One failed run must not stop the sweep.
        return failed(job, error)
    return _result(job, error=None, cpu_seconds=time.process_time() - started, **outcome)


def failed(job: Job, error: BaseException) -> Result:
    """The record of a run that raised, or whose worker died."""
    return _result(
        job,
        error=f"{type(error).__name__}: {error}",
        traceback="".join(traceback.format_exception(error)),
    )


def _result(job: Job, **fields: Any) -> Result:
    versions = {name: version(name) for name in ("mfgym", "numpy", "scipy", "gymnasium")}
    versions["python"] = platform.python_version()
    return {"format_version": FORMAT_VERSION, "job": job.describe(), "versions": versions, **fields}
