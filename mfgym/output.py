"""Writing a result to a file, and the checks that come before the work starts."""

from os import PathLike
from pathlib import Path

from mfgym.errors import MfgymError


def check_output(path: str | PathLike[str], suffixes: tuple[str, ...], overwrite: bool) -> Path:
    """Refuse a path of the wrong kind, or one that is taken, before any work is done."""
    path = Path(path)
    if path.is_dir():
        raise MfgymError(f"{path} is a folder. Give a file name ending in {suffixes[0]}.")
    if path.suffix.lower() not in suffixes:
        endings = " or ".join(filter(None, (", ".join(suffixes[:-1]), suffixes[-1])))
        raise MfgymError(f"{path}: expected a file name ending in {endings}.")
    if path.exists() and not overwrite:
        raise MfgymError(
            f"{path} already exists. Choose another name, or pass overwrite=True (--overwrite)."
        )
    return path


def write_output(path: Path, content: bytes) -> Path:
    """Write a finished file, making its folder if need be."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
    except OSError as error:
        raise MfgymError(f"Cannot write {path}: {error}. Choose another place.") from error
    return path
