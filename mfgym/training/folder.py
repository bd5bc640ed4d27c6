"""A run's folder while it is trained into: what it may hold, and where unfinished work goes."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mfgym.errors import MfgymError
from mfgym.output import check_writable
from mfgym.output.claim import LOCK, claim
from mfgym.output.progress import tell
from mfgym.output.records import parse_record
from mfgym.output.together import tidy_up
from mfgym.training.runs import FILES, SETTINGS, Run, load_run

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
        tell(f"This run replaces the stopped one in {folder / UNFINISHED}.")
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
