"""What mfgym writes: whole files with format versions, claimed folders, numbers and progress."""

import errno
import html
import json
import math
import os
import re
import secrets
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Literal

from filelock import FileLock, Timeout
from tqdm import tqdm

from mfgym.errors import MfgymError

Format = Literal["problem", "gains", "run", "sweep", "score", "spaces", "published", "command"]
FORMAT_VERSIONS: dict[Format, int] = {
    "problem": 1,
    "gains": 1,
    "run": 1,
    "sweep": 1,
    "score": 1,
    "spaces": 1,  # the note that an env leaves on its spaces, and so in stored models
    "published": 1,
    "command": 1,  # what --json prints
}


def versioned(form: Format, content: Mapping[str, Any]) -> dict[str, Any]:
    """`content` after its format's version."""
    return {"format_version": FORMAT_VERSIONS[form], **content}


def check_version(form: Format, found: object, where: str = "") -> None:
    """Refuse a version that this release cannot read. `where` begins the message."""
    known = FORMAT_VERSIONS[form]
    if type(found) is int and found == known:
        return
    is_newer = type(found) is int and found > known
    advice = (
        "It comes from a newer mfgym: upgrade to read it."
        if is_newer
        else "No mfgym writes that: restore the file, or move it away."
    )
    raise MfgymError(f"{where}format_version: expected {known}, got {found!r}. {advice}")


def record_text(form: Format, content: Mapping[str, Any], indent: int | None = None) -> str:
    """Strict JSON, with the format's version."""
    return json.dumps(versioned(form, content), indent=indent, allow_nan=False) + "\n"


def parse_record(form: Format, text: str | bytes, source: Path | str) -> dict[str, Any]:
    """What `record_text` was given. Errors name `source`."""
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise MfgymError(f"{source} is damaged: {error}. Restore it, or move it away.") from error
    found = content.pop("format_version", None) if isinstance(content, dict) else None
    check_version(form, found, f"{source}: ")
    return dict(content)


PARTIAL = ".mfgym-partial-"  # how the name of a file begins while it is being written


def check_output(path: str | os.PathLike[str], suffixes: tuple[str, ...], overwrite: bool) -> Path:
    """Refuse a path of the wrong kind, or one that is taken, before any work is done."""
    path = Path(path)
    if path.is_dir():
        raise MfgymError(f"{path} is a folder. Give a file name ending in {suffixes[0]}.")
    if path.suffix.lower() not in suffixes:
        endings = " or ".join(filter(None, (", ".join(suffixes[:-1]), suffixes[-1])))
        raise MfgymError(f"{path}: expected a file name ending in {endings}.")
    if path.exists() and not overwrite:
        raise _taken(path)
    return path


def check_writable(folder: Path) -> None:
    """Make `folder`, and find out before any work is done whether files can be written in it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(prefix=PARTIAL, dir=folder).close()
    except OSError as error:
        raise MfgymError(
            f"out: cannot write a folder at {folder} ({error.strerror}). Choose another path."
        ) from error


def write_output(path: Path, content: bytes | str, overwrite: bool = True) -> Path:
    """Write a whole file, making its folder if need be, or leave what was there as it was."""
    if isinstance(content, str):  # which may hold a file's name that is not UTF-8
        content = content.encode("utf-8", "backslashreplace")
    target = Path(os.path.realpath(path))  # a link stays a link
    partial = target.with_name(PARTIAL + secrets.token_hex(8))
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("xb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())  # some file systems report a full disk no sooner
        if overwrite:
            _replace(partial, target)
        elif not _create(partial, target):
            raise _taken(path)
    except OSError as error:
        raise MfgymError(
            f"Cannot write {path}: {error.strerror or error}. A file that cannot be written whole "
            "is left as it was. Mend that, or choose another place."
        ) from error
    finally:
        with suppress(OSError):
            partial.unlink()
    return path


def _replace(partial: Path, target: Path) -> None:
    if target.exists():
        if not os.access(target, os.W_OK):  # a rename would pass over the protection
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
        with suppress(OSError):  # not every file system has modes
            shutil.copymode(target, partial)
    os.replace(partial, target)


def _create(partial: Path, target: Path) -> bool:
    """Unlike a rename, a link fails if somebody else has taken the name meanwhile."""
    try:
        os.link(partial, target)
    except OSError:  # the name is taken, or the file system has no links
        if target.exists():
            return False
        os.replace(partial, target)
    return True


def _taken(path: Path) -> MfgymError:
    return MfgymError(
        f"{path} already exists. Choose another name, or pass overwrite=True (--overwrite)."
    )


LOCK = ".mfgym-lock"


@contextmanager
def claim(folder: Path, wait: bool = False) -> Iterator[None]:
    """Hold `folder` against other processes. The system ends the claim of one that is killed."""
    lock = FileLock(folder / LOCK)
    try:
        lock.acquire(timeout=-1 if wait else 0)
    except Timeout:
        raise MfgymError(
            f"out: another mfgym is writing to {folder} right now. Wait for it to end, or choose "
            "another folder."
        ) from None
    try:
        yield
    finally:
        # Safe only before the release: filelock turns down a lock on a file that has been deleted.
        with suppress(OSError):
            (folder / LOCK).unlink()
        lock.release()


# Files that belong together, replaced as one in a folder that may hold others too.
#
# No system renames several files at once. So the new ones are gathered in a folder, and one rename
# of that folder makes them count. Until they have all been moved out of it, readers look there
# first.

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


def number(value: float) -> str:
    """A cost to four significant digits, or in words where it has none."""
    if math.isnan(value):
        return "undefined"
    if math.isinf(value):
        return "infinite" if value > 0 else "minus infinite"
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.4g}"


def percent(fraction: float, digits: int = 2) -> str:
    """A finite fraction as a percentage, with at least this many significant digits."""
    value = 100 * fraction
    is_whole = 10 ** (digits - 1) <= abs(value) < 1e8
    return f"{value:,.0f}%" if is_whole else f"{value:.{digits}g}%"


_FORMULA_STARTS = ("=", "+", "-", "@")
# An underscore within a word means nothing to Markdown.
_MARKDOWN = re.compile(r"[\\`*\[\]|~$]|(?<![^\W_])_|_(?![^\W_])")


def for_figure(text: str) -> str:
    """Matplotlib parses a pair of dollar signs as maths, and fails on a name that is not UTF-8."""
    return text.encode("utf-8", "backslashreplace").decode("utf-8").replace("$", r"\$")


def for_spreadsheet(text: str) -> str:
    """A leading apostrophe keeps a cell from being run as a formula."""
    is_formula = text.lstrip().startswith(_FORMULA_STARTS) or text.startswith(("\t", "\r"))
    return "'" * is_formula + text


def for_markdown(text: str) -> str:
    """One line, for a table's cell, without markup or HTML."""
    return html.escape(_MARKDOWN.sub(r"\\\g<0>", " ".join(text.splitlines())), quote=False)


LOG_SECONDS = 30  # between updates where each one stays, as in a log file


def progress_bar(*steps: Any, **options: Any) -> "tqdm[Any]":
    """Takes what `tqdm` does."""
    is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    pace = {} if is_watched else {"mininterval": LOG_SECONDS, "maxinterval": 2 * LOG_SECONDS}
    return tqdm(*steps, **options, **pace)


def print_message(message: str) -> None:
    """Print above any bar."""
    tqdm.write(message, sys.stderr)
