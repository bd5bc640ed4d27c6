"""Files that belong together, replaced as one in a folder that may hold others too.

No system renames several files at once. So the new ones are gathered in a folder, and one rename
of that folder makes them count. Until they have all been moved out of it, readers look there first.
"""

import os
import shutil
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path

from mfgym.errors import MfgymError
from mfgym.output.writing import PARTIAL, write_output

WHOLE = ".mfgym-whole"
_READINGS = 100


def write_together(
    folder: Path, files: Mapping[str, bytes | str], outdated: Iterable[str] = ()
) -> None:
    """Replace `files`, and delete the `outdated` ones. The caller must have claimed `folder`."""
    try:
        folder.mkdir(exist_ok=True)
        tidy_up(folder)
        with tempfile.TemporaryDirectory(prefix=PARTIAL, dir=folder) as name:
            draft = Path(name, "draft")  # with the usual permissions, which its parent lacks
            for file, content in files.items():
                write_output(draft / file, content)
            for file in outdated:
                (folder / file).unlink(missing_ok=True)
            os.replace(draft, folder / WHOLE)
        tidy_up(folder)
    except (OSError, MfgymError) as error:
        cause = getattr(error.__cause__ or error, "strerror", None) or error
        raise MfgymError(
            f"{folder} cannot be written: {cause}. What it held can still be read. Mend that, or "
            "choose another folder."
        ) from error


def tidy_up(folder: Path) -> None:
    """End what a killed writer began: move whole files into place, and delete partial ones."""
    if (whole := folder / WHOLE).is_dir():
        waiting = sorted(whole.iterdir())
        for path in waiting:  # first, so that old and new files never stand side by side
            (folder / path.name).unlink(missing_ok=True)
        for path in waiting:
            os.replace(path, folder / path.name)
        whole.rmdir()
    for path in folder.glob(f"{PARTIAL}*"):
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)


def read_together(folder: Path, names: Iterable[str]) -> dict[str, bytes]:
    """Those of the files that are there, all of one writing, even while the next is under way."""
    names, last = list(names), None
    for _ in range(_READINGS):
        found = {name: data for name in names if (data := _read(folder, name)) is not None}
        if found == last:
            return found
        last = found
    raise MfgymError(f"{folder} changes too fast to be read. Stop the program that writes to it.")


def _read(folder: Path, name: str) -> bytes | None:
    for path in (folder / WHOLE / name, folder / name):
        try:
            return path.read_bytes()
        except (FileNotFoundError, NotADirectoryError):
            continue
        except OSError as error:
            raise MfgymError(f"{path} cannot be read: {error.strerror}.") from error
    return None
