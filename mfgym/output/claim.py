"""One writer at a time in a folder."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from mfgym.errors import MfgymError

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
