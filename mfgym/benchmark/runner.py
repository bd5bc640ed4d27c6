"""Run each job in a process of its own, here or on Dask, and yield each result as it ends.

So a crash takes no other job with it, and no job sees another's imports or random state.
"""

import math
import multiprocessing
import os
import platform
import secrets
import signal
import threading
import time
import traceback
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager, suppress
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

from mfgym.benchmark.jobs import INTERRUPTED, Job, Result
from mfgym.benchmark.processes import Libraries, Processes
from mfgym.benchmark.versions import code_of, imported_files
from mfgym.errors import MfgymError, require_extra
from mfgym.io import versioned
from mfgym.training.sources import source_digest

Results = Generator[tuple[Job, Result], None, None]
CONTAINER_QUOTA = Path("/sys/fs/cgroup/cpu.max")
_PROCESSES_BY_SWEEP: dict[str, Processes] = {}  # on a Dask worker
_LOCK = threading.Lock()


def run_locally(jobs: Sequence[Job], workers: int | None) -> Results:
    threads, processes = ThreadPoolExecutor(workers or usable_cores()), Processes()
    try:
        futures = {
            threads.submit(_run_in_new_process, job, job.libraries(), processes): job
            for job in jobs
        }
        for future in as_completed(futures):
            yield futures[future], future.result()
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
        processes.close()


def run_on_dask(jobs: Sequence[Job], scheduler: str) -> Results:
    require_extra("distributed", "dask")
    import distributed

    try:
        client = distributed.Client(scheduler, set_as_default=False)
    except (OSError, ValueError) as error:
        raise MfgymError(
            f"scheduler: no Dask scheduler answers at {scheduler!r} ({error}). "
            "Give the address that `dask scheduler` prints."
        ) from error
    sweep = secrets.token_hex(8)
    with client:
        futures = {
            client.submit(_run_on_dask_worker, job, job.libraries(), sweep, pure=False): job
            for job in jobs
        }
        try:
            for future in distributed.as_completed(futures, loop=client.loop):
                job = futures[future]
                try:
                    result = future.result()
                except Exception as error:  # a job's own errors come back as results
                    result = _failed(job, error)
                yield job, result
        finally:
            with suppress(Exception):  # the cluster may have gone, with its processes
                client.cancel(list(futures))
                client.run(_end_on_dask_worker, sweep)


def run_job(job: Job) -> Result:
    """All comes back in the return value, so workers need no shared disk."""
    started, started_cpu = time.time(), time.process_time()
    try:
        with _failing_if_interrupted():
            _check_policy_files(job)
            outcome = job.outcome()
            _check_policy_files(job)
    except BaseException as error:  # not even sys.exit() in one run may stop the sweep
        return _failed(job, error) | {"code": code_of(job.trainer, imported_files(started))}
    code = code_of(job.trainer, imported_files(started))
    cpu_seconds = time.process_time() - started_cpu
    return _result(job, error=None, cpu_seconds=cpu_seconds, code=code, **outcome)


def usable_cores() -> int:
    """The fewer of those that it is pinned to and those that its container may keep busy."""
    affinity = getattr(os, "sched_getaffinity", None)  # Linux alone has it
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    try:
        quota, period = map(int, CONTAINER_QUOTA.read_bytes().split())
    except (OSError, ValueError):  # there is none, or it is "max"
        return cores
    return min(cores, math.ceil(quota / period))


def _run_on_dask_worker(job: Job, libraries: Libraries, sweep: str) -> Result:
    multiprocessing.current_process().daemon = False  # or else it may start no process
    with _LOCK:
        if sweep not in _PROCESSES_BY_SWEEP:
            _PROCESSES_BY_SWEEP[sweep] = Processes()
        processes = _PROCESSES_BY_SWEEP[sweep]
    return _run_in_new_process(job, libraries, processes)


def _end_on_dask_worker(sweep: str) -> None:
    if processes := _PROCESSES_BY_SWEEP.pop(sweep, None):
        processes.close()


def _run_in_new_process(job: Job, libraries: Libraries, processes: Processes) -> Result:
    try:
        return processes.run(partial(run_job, job), (type(job).__module__, __name__, *libraries))
    except (Exception, KeyboardInterrupt) as error:  # the worker's, which ends this job alone
        return _failed(job, error)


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
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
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


def _failed(job: Job, error: BaseException) -> Result:
    """The record of a run that raised, or whose worker died."""
    return _result(
        job,
        error=f"{type(error).__name__}: {error}",
        traceback="".join(traceback.format_exception(error)),
    )


def _result(job: Job, **fields: Any) -> Result:
    versions = {name: version(name) for name in ("mfgym", "numpy", "scipy", "gymnasium")}
    versions["python"] = platform.python_version()
    common = {"job": job.describe(), "source_sha256": job.source_sha256, "versions": versions}
    return versioned("sweep", {**common, **fields})
