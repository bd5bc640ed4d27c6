"""A run's folder: writing its files, reading them back, and keeping an earlier run safe."""

import math
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm

from mfgym.errors import MfgymError
from mfgym.io import (
    LOCK,
    check_version,
    check_writable,
    claim,
    parse_record,
    print_message,
    read_together,
    record_text,
    tidy_up,
    versioned,
    write_output,
    write_together,
)
from mfgym.policies.sb3 import KNOWN_STATISTICS, Statistics
from mfgym.problem.files import file_content
from mfgym.problem.loading import load_file
from mfgym.scoring import Score, score
from mfgym.scoring.result import CURVE_KEYS
from mfgym.training.models import TrainedPolicy, read_model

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


UNFINISHED = "unfinished"  # holds a new run for as long as an old one must be kept


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Make the folder and hold it, so that two runs cannot meet in it."""
    check_writable(folder)
    with claim(folder):
        tidy_up(folder)
        tidy_up(folder / UNFINISHED)
        try:
            yield
        finally:
            with suppress(OSError):  # it goes only if it is empty
                (folder / UNFINISHED).rmdir()


def place_for_new_run(folder: Path, overwrite: bool) -> Path:
    """Where a new run is to be saved until it is finished."""
    held = {path.name for path in folder.iterdir()} - {LOCK}
    if held and not overwrite:
        raise MfgymError(
            f"out: {folder} is not empty. Choose a new folder, carry on a stopped run with "
            "--resume (resume=True), or replace the run in it with --overwrite (overwrite=True)."
        )
    if not held & {*FILES, UNFINISHED}:
        return folder
    _refuse_a_finished_run_in(folder / UNFINISHED)
    if (folder / UNFINISHED / SETTINGS).exists():
        print_message(f"This run replaces the stopped one in {folder / UNFINISHED}.")
    check_writable(folder / UNFINISHED)
    return folder / UNFINISHED


def check_unprotected(folder: Path) -> None:
    """Replacing files by a rename would pass over their protection."""
    for path in (folder / name for name in FILES):
        if path.exists() and not os.access(path, os.W_OK):
            raise MfgymError(f"out: {path} is write-protected. Lift that, or choose a new folder.")


def _refuse_a_finished_run_in(place: Path) -> None:
    """It would be the user's own, since `train` leaves none there."""
    try:
        settings = parse_record("run", (place / SETTINGS).read_bytes(), place)
    except (OSError, MfgymError):
        return
    if not settings.get("interrupted"):
        raise MfgymError(
            f"out: {place} holds a finished run, and training into {place.parent} needs that "
            "name. Move it, or choose a new folder."
        )


def latest_run(folder: Path) -> Run | None:
    """The run that was last trained into the folder."""
    _refuse_a_finished_run_in(folder / UNFINISHED)
    places = (folder / UNFINISHED, folder)
    return next((load_run(place) for place in places if (place / SETTINGS).exists()), None)


def drop_unfinished(folder: Path) -> None:
    """Delete the checkpoint of a run that is now whole."""
    for name in dict.fromkeys((SETTINGS, *FILES)):  # without its settings the rest is no run
        with suppress(NotADirectoryError):
            (folder / UNFINISHED / name).unlink(missing_ok=True)


_ARRAYS = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")
_RETURN_STATISTICS = ("mean", "var", "count")  # by which the rewards are scaled


def replay_of(model: BaseAlgorithm) -> bytes | None:
    """The content of an .npz file, or None for a learner that keeps no steps."""
    buffer, scaled = getattr(model, "replay_buffer", None), model.get_vec_normalize_env()
    if buffer is None or scaled is None:
        return None
    arrays: dict[str, Any] = {name: getattr(buffer, name)[: buffer.size()] for name in _ARRAYS}
    arrays |= {name: getattr(scaled.ret_rms, name) for name in _RETURN_STATISTICS}
    content = BytesIO()
    np.savez(content, **versioned("run", arrays))
    return content.getvalue()


def restore_replay(model: BaseAlgorithm, path: Path) -> None:
    """Fill a new model's memory, if it has one."""
    buffer, scaled = getattr(model, "replay_buffer", None), model.get_vec_normalize_env()
    if buffer is None or scaled is None:
        return
    try:
        with np.load(path) as arrays:
            check_version("run", arrays["format_version"].item())
            size = len(arrays["rewards"])
            for name in _ARRAYS:
                getattr(buffer, name)[:size] = arrays[name]
            for name in _RETURN_STATISTICS:
                setattr(scaled.ret_rms, name, arrays[name][()])
    except Exception as error:  # a damaged archive can fail in any way
        raise MfgymError(
            f"resume: td3 needs the steps that it has seen, and {path} cannot be read ({error}). "
            "Train again, with --overwrite in place of --resume."
        ) from error
    buffer.full, buffer.pos = size == buffer.buffer_size, size % buffer.buffer_size
