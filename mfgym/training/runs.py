"""A run's files: writing them and reading them back."""

import math
import os
import warnings
from dataclasses import dataclass
from functools import cached_property
from io import BytesIO
from pathlib import Path
from typing import Any

from mfgym.actors.sb3_evidence import KNOWN_STATISTICS, Statistics
from mfgym.errors import MfgymError
from mfgym.output import write_output
from mfgym.output.records import parse_record, record_text
from mfgym.output.together import read_together, write_together
from mfgym.problem.files import file_content
from mfgym.problem.loading import load_file
from mfgym.scoring import Score, score
from mfgym.scoring.result import CURVE_KEYS
from mfgym.training.archive import read_model
from mfgym.training.policy import TrainedPolicy

MODEL, PROBLEM, SETTINGS = POLICY_FILES = ("model.zip", "problem.json", "settings.json")
CURVE, SCORE, REPLAY = "curve.json", "score.json", "replay.npz"
FILES = (*POLICY_FILES, CURVE, SCORE, REPLAY)
Curve = list[dict[str, float]]


@dataclass(frozen=True)
class Run:
    """A training run. It is unfinished if `settings["interrupted"]` is set."""

    folder: Path
    policy: TrainedPolicy
    settings: dict[str, Any]
    curve: Curve

    def __post_init__(self) -> None:
        self.policy.learning_curve = self.curve
        if self.settings.get("interrupted"):
            done, planned = self.settings["team_steps"], self.settings["recipe"]["steps"]
            self.policy.notes = (f"its training stopped at {done:,} of {planned:,} team steps",)

    @cached_property
    def score(self) -> Score:
        """The last policy's score on its problem, with `mfgym.score`'s defaults."""
        return score(self.policy, self.policy.problem)


def save_run(run: Run, replay: bytes | None = None) -> None:
    """Replace the run's own files as one, and no others. `replay` is a learner's memory."""
    model = BytesIO()
    run.policy.model.save(model)
    files: dict[str, bytes | str] = {
        MODEL: model.getvalue(),
        PROBLEM: file_content(run.folder / PROBLEM, run.policy.problem.to_dict()),
        SETTINGS: record_text("run", run.settings, indent=1),
        CURVE: record_text("run", {"curve": stored_curve(run.curve)}, indent=1),
    }
    write_together(run.folder, files | ({REPLAY: replay} if replay else {}), outdated=[SCORE])
    if replay is None:
        (run.folder / REPLAY).unlink(missing_ok=True)


def save_score(run: Run) -> None:
    """Apart from `save_run`, since scoring takes time and the model should be safe by then."""
    write_output(run.folder / SCORE, record_text("run", run.score.to_dict(), indent=1))


def stored_curve(curve: Curve) -> list[dict[str, float | None]]:
    """JSON has no infinity."""
    return [{key: v if math.isfinite(v) else None for key, v in point.items()} for point in curve]


def load_run(folder: str | os.PathLike[str]) -> Run:
    """Read the `folder` that `train` wrote. Its model is a pickle: load only what you trust.

    Returns a `Run`.

    >>> print(load_run("runs/heaters").score)  # doctest: +SKIP
    """
    folder = Path(folder)
    files = read_together(folder, [*POLICY_FILES, CURVE])
    if missing := [name for name in POLICY_FILES if name not in files]:
        alone = f", or score {folder / MODEL} by itself" * (MODEL in files)
        raise MfgymError(
            f"{folder} is not a run's folder: it has no {', '.join(missing)}. Give the folder "
            f"that `mfgym train --out` wrote{alone}."
        )
    settings = parse_record("run", files[SETTINGS], folder / SETTINGS)
    problem = load_file(folder / PROBLEM, files[PROBLEM])
    model = read_model(folder / MODEL, files[MODEL])
    KNOWN_STATISTICS[model] = Statistics(None)  # no recipe normalises observations
    try:
        recipe = settings["recipe"]
        units = recipe.get("units", "normalized")  # the first release had no other
        policy = TrainedPolicy(model, problem, recipe["acts_for"], recipe["history"], units)
        return Run(folder, policy, settings, _curve(folder / CURVE, files.get(CURVE)))
    except MfgymError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise MfgymError(
            f"{folder / SETTINGS} is damaged ({error!r}). Restore it, or train again."
        ) from error


def _curve(path: Path, content: bytes | None) -> Curve:
    """The policy does not need it, so its loss is only a warning."""
    try:
        points = parse_record("run", content or b"", path)["curve"]
        keys = ("team_steps", "agent_steps", *CURVE_KEYS)
        if not all(isinstance(point[key], int | float | None) for point in points for key in keys):
            raise TypeError
        return [{key: math.inf if v is None else v for key, v in p.items()} for p in points]
    except (MfgymError, KeyError, TypeError, AttributeError):
        fault = "missing" if content is None else "damaged"
        warnings.warn(f"{path} is {fault}: the run opens without its curve.", stacklevel=3)
        return []
