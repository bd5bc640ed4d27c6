"""A job in its worker: whatever happens to it, a true record comes back."""

import platform
import signal
import threading
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from typing import Any

from mfgym.benchmark.jobs import INTERRUPTED, Job, Result
from mfgym.benchmark.provenance import code_of, imported_files
from mfgym.errors import MfgymError
from mfgym.output.records import versioned
from mfgym.sources import source_digest


def run_job(job: Job) -> Result:
    """All comes back in the return value, so workers need no shared disk."""
    started, started_cpu = time.time(), time.process_time()
    try:
        with _failing_if_interrupted():
            _check_policy_files(job)
            outcome = job.outcome()
            _check_policy_files(job)
    except BaseException as error:  # not even sys.exit() in one run may stop the sweep
        return failed(job, error)
    code = code_of(job.trainer, imported_files(started))
    cpu_seconds = time.process_time() - started_cpu
    return _result(job, error=None, cpu_seconds=cpu_seconds, code=code, **outcome)


def _check_policy_files(job: Job) -> None:
    """A score must be stored under the digest of the files that gave it."""
    if job.source_sha256 is not None and source_digest(job.learner) != job.source_sha256:
        raise MfgymError(
            f"policy: the files of {job.learner} are not those that the sweep began with. "
            "Let its training end, give each worker the same files, and run the sweep again."
        )


@contextmanager
def _failing_if_interrupted() -> Iterator[None]:
    """Many trainers catch Ctrl-C and return the policy so far, which is not their result."""
    is_ours = threading.current_thread() is threading.main_thread()
    if not is_ours or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    presses = []

    def interrupt(number: int, frame: Any) -> None:
        presses.append(number)
        raise KeyboardInterrupt(INTERRUPTED)

    signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if presses:
        raise KeyboardInterrupt(INTERRUPTED)


def failed(job: Job, error: BaseException) -> Result:
    """The record of a run that raised, or whose worker died."""
    return _result(
        job,
        error=f"{type(error).__name__}: {error}",
        traceback="".join(traceback.format_exception(error)),
    )


def _result(job: Job, **fields: Any) -> Result:
    versions = {name: version(name) for name in ("mfgym", "numpy", "scipy", "gymnasium")}
    versions["python"] = platform.python_version()
    known = {"job": job.describe(), "source_sha256": job.source_sha256, "versions": versions}
    return versioned("sweep", {**known, **fields})
