"""A run's folder: writing it and reading it back."""

import json
import math
import os
import tempfile
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from mfgym.errors import MfgymError
from mfgym.problem import load
from mfgym.scoring import Score, score
from mfgym.training.models import load_model
from mfgym.training.trained import TrainedPolicy

FORMAT_VERSION = 1
FILES = ("model.zip", "problem.json", "curve.json", "settings.json", "score.json")


@dataclass(frozen=True)
class Run:
    """A finished or interrupted training run."""

    folder: Path
    policy: TrainedPolicy
    settings: dict[str, Any]
    curve: list[dict[str, float]]

    @cached_property
    def score(self) -> Score:
        """The last policy's score on its problem, with `mfgym.score`'s defaults."""
        return score(self.policy, self.policy.problem)


def prepare_folder(folder: Path, overwrite: bool) -> None:
    """Find out before training whether the run can be saved."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise MfgymError(
            f"out: cannot write a folder at {folder} ({error.strerror}). Choose another path."
        ) from error
    if not overwrite and any(folder.iterdir()):
        raise MfgymError(
            f"out: {folder} is not empty. Choose a new folder, or replace the run in it with "
            "--overwrite (overwrite=True)."
        )


def save_run(run: Run) -> None:
    """Replace the run's own files and no others. Scoring comes last, when the model is safe."""
    with tempfile.TemporaryDirectory(dir=run.folder) as name:
        draft = Path(name)
        run.policy.model.save(draft / "model.zip")
        run.policy.problem.save(draft / "problem.json")
        curve = [{k: v if math.isfinite(v) else None for k, v in p.items()} for p in run.curve]
        _write(draft / "curve.json", {"curve": curve})
        _write(draft / "settings.json", run.settings)
        (run.folder / "score.json").unlink(missing_ok=True)
        for file in FILES[:-1]:
            os.replace(draft / file, run.folder / file)
    _write(run.folder / "score.json", run.score.to_dict())


def load_run(folder: str | os.PathLike[str]) -> Run:
    """Read a run's folder. Its model is a pickle: load only what you trust."""
    folder = Path(folder)
    missing = [file for file in FILES[:-1] if not (folder / file).is_file()]
    if missing:
        raise MfgymError(
            f"{folder} is not a run's folder: it has no {', '.join(missing)}. Give the folder "
            "that `mfgym train --out` wrote."
        )
    settings, stored = _read(folder / "settings.json"), _read(folder / "curve.json")
    try:
        acts_for, history = settings["recipe"]["acts_for"], settings["recipe"]["history"]
        units = settings["recipe"].get("units", "normalized")  # the first release had no other
        curve = [{k: math.inf if v is None else v for k, v in p.items()} for p in stored["curve"]]
    except (KeyError, TypeError, AttributeError) as error:
        raise MfgymError(f"The run in {folder} is damaged ({error!r}). Train again.") from error
    model, problem = load_model(folder / "model.zip", False), load(folder / "problem.json")
    return Run(folder, TrainedPolicy(model, problem, acts_for, history, units), settings, curve)


def _write(path: Path, content: dict[str, Any]) -> None:
    text = json.dumps({"format_version": FORMAT_VERSION, **content}, indent=1, allow_nan=False)
    path.write_text(text + "\n", encoding="utf-8")


def _read(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except ValueError as error:
        raise MfgymError(f"{path} is damaged: {error}. Restore it, or train again.") from error
    found = content.pop("format_version", None) if isinstance(content, dict) else None
    if found != FORMAT_VERSION:
        raise MfgymError(
            f"{path}: expected format_version {FORMAT_VERSION}, got {found!r}. Use the version "
            "of mfgym that wrote it."
        )
    return dict(content)
