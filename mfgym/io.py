"""What mfgym writes: atomic files, format versions, folder locks, numbers and progress bars."""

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
import textwrap
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any, Literal

from filelock import FileLock, Timeout
from tqdm import tqdm

from mfgym.errors import MfgymError

Format = Literal[
    "problem", "gains", "run", "sweep", "score", "spaces", "published", "command", "policy"
]
FORMAT_VERSIONS: dict[Format, int] = {
    "problem": 1,
    "gains": 1,
    "run": 1,
    "sweep": 1,
    "score": 1,
    "spaces": 1,  # the space info that an env attaches to its spaces, and so to stored models
    "published": 1,
    "command": 1,  # what --json prints
    "policy": 1,  # one that the suite has kept
}

PARTIAL = ".mfgym-partial-"  # how the name of a file begins while it is being written
LOCK = ".mfgym-lock"
COMMITTED = ".mfgym-whole"  # the subfolder in which `write_together` commits new files
SCRATCH_VARIABLE = "MFGYM_SCRATCH"
_READ_ATTEMPTS = 100
_LOCK_SECONDS = 120  # far more than it takes to write a sweep's tables
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL)

_FORMULA_STARTS = ("=", "+", "-", "@")
# An underscore within a word means nothing to Markdown.
_MARKDOWN = re.compile(r"[\\`*\[\]|~$]|(?<![^\W_])_|_(?![^\W_])")

TERMINAL_WIDTH = 100
LOG_SECONDS = 10  # between the updates of a progress bar that goes to a log file
QUIET_SECONDS = 3  # a shorter wait shows nothing


def write_output(path: Path, content: bytes | str, overwrite: bool = True) -> Path:
    """Write a file atomically, making its folder if need be. A failure leaves the old file."""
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
            raise _exists_error(path)
    except OSError as error:
        raise MfgymError(
            f"Cannot write {path}: {error.strerror or error}. A file that cannot be written in "
            "full is left as it was. Fix the cause, or choose another path."
        ) from error
    finally:
        with suppress(OSError):
            partial.unlink()
    return path


def check_output(path: str | os.PathLike[str], suffixes: tuple[str, ...], overwrite: bool) -> Path:
    """Refuse a path of the wrong kind, or one that exists, before any work is done."""
    path = Path(path)
    if path.is_dir():
        raise MfgymError(f"{path} is a folder. Give a file name ending in {suffixes[0]}.")
    if path.suffix.lower() not in suffixes:
        *others, last = suffixes
        endings = f"{', '.join(others)} or {last}" if others else last
        raise MfgymError(f"{path}: expected a file name ending in {endings}.")
    if path.exists() and not overwrite:
        raise _exists_error(path)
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


def versioned(form: Format, content: Mapping[str, Any]) -> dict[str, Any]:
    """`content`, with its format's version as the first key."""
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


@contextmanager
def claim(folder: Path, wait: bool = False) -> Iterator[None]:
    """Lock `folder` against other processes, as far as its file system can.

    Files are written whole in any case, so work goes on where a disk has no locks. With `wait` it
    also does after `_LOCK_SECONDS`, since a killed job on another machine may never let go.
    """
    lock = FileLock(folder / LOCK)
    try:
        lock.acquire(timeout=_LOCK_SECONDS if wait else 0)
    except Timeout:
        if not wait:
            raise MfgymError(
                f"out: another mfgym is writing to {folder} right now. Wait for it to end, or "
                f"choose another folder. If none is running, delete {folder / LOCK}."
            ) from None
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
        if not wait:
            print_message(f"Warning: {folder} has no locks. Let no other command write to it.")
    try:
        yield
    finally:
        # Safe only before the release: filelock turns down a lock on a file that has been deleted.
        with suppress(OSError):
            (folder / LOCK).unlink()
        lock.release()


def is_stray(path: Path) -> bool:
    """Whether a file manager left it, as macOS leaves ._NAME beside a file on many disks."""
    name = path.name.lower()
    return name.startswith("._") or name in (".ds_store", "thumbs.db", "desktop.ini")


def scratch_folder() -> str | None:
    """Where temporary folders go. In a run, that is one which its sweep removes."""
    return os.environ.get(SCRATCH_VARIABLE)


def write_together(
    folder: Path, files: Mapping[str, bytes | str], outdated: Iterable[str] = ()
) -> None:
    """Replace `files` as one, and delete the `outdated` ones. The caller must hold the `claim`.

    No system renames several files at once. So the new ones are gathered in a subfolder, and one
    rename of that commits them. Until all have been moved out of it, readers look there first.
    """
    try:
        folder.mkdir(exist_ok=True)
        tidy_up(folder)
        with tempfile.TemporaryDirectory(prefix=PARTIAL, dir=folder) as name:
            draft = Path(name, "draft")  # with the usual permissions, which its parent lacks
            for file, content in files.items():
                write_output(draft / file, content)
            for file in outdated:
                (folder / file).unlink(missing_ok=True)
            os.replace(draft, folder / COMMITTED)
        tidy_up(folder)
    except (OSError, MfgymError) as error:
        cause = getattr(error.__cause__ or error, "strerror", None) or error
        raise MfgymError(
            f"{folder} cannot be written: {cause}. Its earlier files can still be read. Fix the "
            "cause, or choose another folder."
        ) from error


def read_together(folder: Path, names: Iterable[str]) -> dict[str, bytes]:
    """The files that exist, all from one `write_together`, even while the next is under way."""
    names = list(names)
    last = None
    for _ in range(_READ_ATTEMPTS):
        found = {name: data for name in names if (data := _read(folder, name)) is not None}
        if found == last:
            return found
        last = found
    raise MfgymError(f"{folder} changes too fast to be read. Stop the program that writes to it.")


def tidy_up(folder: Path) -> None:
    """Move committed files into place, and delete partial ones that a killed writer left."""
    committed = folder / COMMITTED
    if committed.is_dir():
        files = [path for path in sorted(committed.iterdir()) if not is_stray(path)]
        for path in files:  # first, so that old and new files never stand side by side
            (folder / path.name).unlink(missing_ok=True)
        for path in files:
            os.replace(path, folder / path.name)
        shutil.rmtree(committed)
    for path in folder.glob(f"{PARTIAL}*"):
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)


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


def wrapped(paragraph: str, indent: str = "") -> str:
    return textwrap.fill(
        paragraph,
        TERMINAL_WIDTH,
        initial_indent=indent,
        subsequent_indent=indent,
        break_long_words=False,
        break_on_hyphens=False,
    )


def aligned(lines: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) + 3 for column in zip(*lines, strict=True)]
    return ["".join(map(str.ljust, line, widths)).rstrip() for line in lines]


def for_figure(text: str) -> str:
    """Matplotlib parses a pair of dollar signs as maths, and fails on a name that is not UTF-8."""
    return text.encode("utf-8", "backslashreplace").decode("utf-8").replace("$", r"\$")


def for_spreadsheet(text: str) -> str:
    """A leading apostrophe keeps a cell from being run as a formula."""
    is_formula = text.lstrip().startswith(_FORMULA_STARTS) or text.startswith(("\t", "\r"))
    return "'" + text if is_formula else text


def for_markdown(text: str) -> str:
    """One line, for a table's cell, without markup or HTML."""
    return html.escape(_MARKDOWN.sub(r"\\\g<0>", " ".join(text.splitlines())), quote=False)


def progress_bar(*steps: Any, **options: Any) -> "tqdm[Any]":
    """A `tqdm` bar, which updates seldom unless it is in a terminal or a notebook."""
    if _is_watched():
        return tqdm(*steps, **options)
    return tqdm(*steps, **options, mininterval=LOG_SECONDS, maxinterval=2 * LOG_SECONDS)


@contextmanager
def ticking(tick: Callable[[], object]) -> Iterator[None]:
    """Call `tick` now and then, to show that a long wait is alive."""
    done = threading.Event()

    def keep_ticking() -> None:
        seconds = QUIET_SECONDS
        while not done.wait(seconds):
            tick()
            seconds = 1 if _is_watched() else LOG_SECONDS

    thread = threading.Thread(target=keep_ticking, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


@contextmanager
def waiting(what: str, is_shown: bool = True) -> Iterator[None]:
    """If the block takes long, say on stderr `what` it does, and for how long it has."""
    started = time.monotonic()
    has_printed = False

    def show() -> None:
        nonlocal has_printed
        has_printed = True
        print(f"\r{what}: {time.monotonic() - started:.0f} s", end="", file=sys.stderr, flush=True)

    try:
        with ticking(show) if is_shown else nullcontext():
            yield
    finally:
        if has_printed:
            print(file=sys.stderr)


def show_as_text(value: object, printer: Any, cycle: bool) -> None:
    """A class's `_repr_pretty_`: a notebook then shows what `print` would."""
    printer.text(str(value))


def print_message(message: str) -> None:
    """Print to stderr, above any progress bar."""
    tqdm.write(message, sys.stderr)


def _is_watched() -> bool:
    is_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return is_notebook or (sys.stderr is not None and sys.stderr.isatty())


def _replace(partial: Path, target: Path) -> None:
    if target.exists():
        if not os.access(target, os.W_OK):  # a rename would ignore the write protection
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


def _exists_error(path: Path) -> MfgymError:
    return MfgymError(
        f"{path} already exists. Choose another name, or pass overwrite=True (--overwrite)."
    )


def _read(folder: Path, name: str) -> bytes | None:
    for path in (folder / COMMITTED / name, folder / name):
        try:
            return path.read_bytes()
        except (FileNotFoundError, NotADirectoryError):
            continue
        except OSError as error:
            raise MfgymError(f"{path} cannot be read: {error.strerror}.") from error
    return None
