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
    is_stray,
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

MODEL = "model.zip"
PROBLEM = "problem.json"
SETTINGS = "settings.json"
CURVE = "curve.json"
SCORE = "score.json"
REPLAY = "replay.npz"
POLICY_FILES = (MODEL, PROBLEM, SETTINGS)
FILES = (*POLICY_FILES, CURVE, SCORE, REPLAY)
_BUFFER_ARRAYS = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")
_RETURN_STATISTICS = ("mean", "var", "count")  # by which VecNormalize scales the rewards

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
            done = self.settings["team_steps"]
            planned = self.settings["recipe"]["steps"]
            self.policy.notes = (f"its training stopped at {done:,} of {planned:,} team steps",)

    @cached_property
    def score(self) -> Score:
        """The last policy's score on its problem, with `mfgym.score`'s defaults."""
        return score(self.policy, self.policy.problem)


def load_run(folder: str | os.PathLike[str]) -> Run:
    """Read the `folder` that `train` wrote. Its model is a pickle: load only what you trust.

    Returns a `Run`.

    >>> print(load_run("runs/heaters").score)  # doctest: +SKIP
    """
    folder = Path(folder)
    files = read_together(folder, [*POLICY_FILES, CURVE])
    if missing := [name for name in POLICY_FILES if name not in files]:
        fix = "Give the folder that `mfgym train --out` wrote"
        if MODEL in files:
            fix += f", or score {folder / MODEL} by itself"
        raise MfgymError(f"{folder} is not a run's folder: it has no {', '.join(missing)}. {fix}.")
    settings = parse_record("run", files[SETTINGS], folder / SETTINGS)
    problem = load_file(folder / PROBLEM, files[PROBLEM])
    model = read_model(folder / MODEL, files[MODEL])
    KNOWN_STATISTICS[model] = Statistics(None)  # no recipe normalises observations
    try:
        recipe = settings["recipe"]
        units = recipe.get("units", "normalized")  # the first release had no other
        policy = TrainedPolicy(model, problem, recipe["acts_for"], recipe["history"], units)
        return Run(folder, policy, settings, _read_curve(folder / CURVE, files.get(CURVE)))
    except MfgymError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise damaged_settings(folder, error) from error


class RunFolder:
    """The folder that `train` writes to. An old run in it stays until the new one is finished.

    path:            where the finished run goes.
    checkpoint_path: where it goes until then: `path` too, or unfinished/ if that holds an old run.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.checkpoint_path = path
        self._unfinished = path / "unfinished"

    @property
    def keeps_old_run(self) -> bool:
        return self.checkpoint_path != self.path

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Make the folder and lock it, so that two runs cannot write to it at once."""
        check_writable(self.path)
        with claim(self.path):
            tidy_up(self.path)
            tidy_up(self._unfinished)
            try:
                yield
            finally:
                with suppress(OSError):  # it goes only if it is empty
                    self._unfinished.rmdir()

    def latest_run(self) -> Run | None:
        """The run that was last trained into the folder."""
        self._check_unfinished_is_ours()
        for path in (self._unfinished, self.path):
            if (path / SETTINGS).exists():
                return load_run(path)
        return None

    def prepare(self, resumed: Run | None, overwrite: bool) -> None:
        """Choose `checkpoint_path`, and refuse a folder whose files may not be replaced."""
        self.checkpoint_path = resumed.folder if resumed else self._path_for_new_run(overwrite)
        for name in FILES:
            file = self.path / name
            if file.exists() and not os.access(file, os.W_OK):  # a rename would not notice
                raise MfgymError(
                    f"out: {file} is write-protected. Lift that, or choose a new folder."
                )

    def save(self, policy: TrainedPolicy, settings: dict[str, Any], curve: Curve) -> Run:
        """Write a checkpoint if `settings["interrupted"]` is set, and else the finished run."""
        if settings["interrupted"]:
            run = Run(self.checkpoint_path, policy, settings, curve)
            _write_run(run, _replay_content(policy.model))
            return run
        run = Run(self.path, policy, settings, curve)
        _write_run(run, replay=None)
        if self.keeps_old_run:
            with suppress(NotADirectoryError):
                for name in (SETTINGS, *FILES):  # the settings first: without them it is no run
                    (self._unfinished / name).unlink(missing_ok=True)
        return run

    def _path_for_new_run(self, overwrite: bool) -> Path:
        names = {file.name for file in self.path.iterdir() if not is_stray(file)} - {LOCK}
        if names and not overwrite:
            raise MfgymError(
                f"out: {self.path} is not empty. Choose a new folder, carry on a stopped run with "
                "--resume (resume=True), or replace the run in it with --overwrite "
                "(overwrite=True)."
            )
        if names.isdisjoint({*FILES, self._unfinished.name}):
            return self.path
        self._check_unfinished_is_ours()
        if (self._unfinished / SETTINGS).exists():
            print_message(f"This run replaces the stopped one in {self._unfinished}.")
        check_writable(self._unfinished)
        return self._unfinished

    def _check_unfinished_is_ours(self) -> None:
        """A finished run in unfinished/ is the user's own, since `train` leaves none there."""
        file = self._unfinished / SETTINGS
        try:
            settings = parse_record("run", file.read_bytes(), file)
        except (OSError, MfgymError):
            return
        if not settings.get("interrupted"):
            raise MfgymError(
                f"out: {self._unfinished} holds a finished run, and training into {self.path} "
                "needs that name. Move it, or choose a new folder."
            )


def _write_run(run: Run, replay: bytes | None) -> None:
    """Replace the run's own files atomically, and no others."""
    model = BytesIO()
    run.policy.model.save(model)
    files: dict[str, bytes | str] = {
        MODEL: model.getvalue(),
        PROBLEM: file_content(run.folder / PROBLEM, run.policy.problem.to_dict()),
        SETTINGS: record_text("run", run.settings, indent=1),
        CURVE: record_text("run", {"curve": stored_curve(run.curve)}, indent=1),
    }
    if replay is not None:
        files[REPLAY] = replay
    write_together(run.folder, files, outdated=[SCORE])
    if replay is None:
        (run.folder / REPLAY).unlink(missing_ok=True)


def save_score(run: Run) -> None:
    """Apart from the other files, since scoring takes time and the model should be safe by then."""
    write_output(run.folder / SCORE, record_text("run", run.score.to_dict(), indent=1))


def damaged_settings(folder: Path, error: Exception) -> MfgymError:
    return MfgymError(f"{folder / SETTINGS} is damaged ({error!r}). Restore it, or train again.")


def stored_curve(curve: Curve) -> list[dict[str, float | None]]:
    """The curve with None for each inf and NaN, which JSON lacks."""
    return [{key: v if math.isfinite(v) else None for key, v in point.items()} for point in curve]


def _read_curve(path: Path, content: bytes | None) -> Curve:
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


def _replay_content(model: BaseAlgorithm) -> bytes | None:
    """The replay buffer as an .npz file, or None for a model that has none."""
    buffer = getattr(model, "replay_buffer", None)
    normalizer = model.get_vec_normalize_env()
    if buffer is None or normalizer is None:
        return None
    arrays = {name: getattr(buffer, name)[: buffer.size()] for name in _BUFFER_ARRAYS}
    arrays |= {name: getattr(normalizer.ret_rms, name) for name in _RETURN_STATISTICS}
    content = BytesIO()
    np.savez(content, **versioned("run", arrays))
    return content.getvalue()


def restore_replay(model: BaseAlgorithm, path: Path) -> None:
    """Fill a new model's replay buffer, if it has one."""
    buffer = getattr(model, "replay_buffer", None)
    normalizer = model.get_vec_normalize_env()
    if buffer is None or normalizer is None:
        return
    try:
        with np.load(path) as arrays:
            check_version("run", arrays["format_version"].item())
            size = len(arrays["rewards"])
            for name in _BUFFER_ARRAYS:
                getattr(buffer, name)[:size] = arrays[name]
            for name in _RETURN_STATISTICS:
                setattr(normalizer.ret_rms, name, arrays[name][()])
    except Exception as error:  # a damaged archive can fail in any way
        raise MfgymError(
            f"resume: td3 needs its replay buffer, and {path} cannot be read ({error}). "
            "Train again, with --overwrite in place of --resume."
        ) from error
    buffer.full = size == buffer.buffer_size
    buffer.pos = size % buffer.buffer_size
