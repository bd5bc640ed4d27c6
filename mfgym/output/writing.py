"""The one way in which a file is written, and the checks that come before the work starts."""

import errno
import os
import secrets
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

from mfgym.errors import MfgymError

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
