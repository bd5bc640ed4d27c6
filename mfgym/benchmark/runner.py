"""Run each job in a process of its own, here or on Dask, and yield each result as it ends.

So a crash takes no other job with it, and no job sees another's imports or random state.
"""

import math
import multiprocessing
import os
import platform
import signal
import threading
import time
import traceback
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import loky

from mfgym.benchmark.jobs import INTERRUPTED, Job, Result
from mfgym.benchmark.trainers import code_of, imported_files
from mfgym.errors import MfgymError, require_extra
from mfgym.io import versioned
from mfgym.training.sources import source_digest

Results = Generator[tuple[Job, Result], None, None]
CONTAINER_QUOTA = Path("/sys/fs/cgroup/cpu.max")


def run_locally(jobs: Sequence[Job], workers: int | None) -> Results:
    threads = ThreadPoolExecutor(workers or usable_cores())
    try:
        futures = {threads.submit(_run_in_new_process, job): job for job in jobs}
        for future in as_completed(futures):
            yield futures[future], future.result()
    finally:
        threads.shutdown(wait=False, cancel_futures=True)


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
    with client:
        futures = {client.submit(_run_on_dask_worker, job, pure=False): job for job in jobs}
        for future in distributed.as_completed(futures, loop=client.loop):
            job = futures[future]
            try:
                result = future.result()
            except Exception as error:  # a job's own errors come back as results
                result = _failed(job, error)
            yield job, result


def run_job(job: Job) -> Result:
    """All comes back in the return value, so workers need no shared disk."""
    started, started_cpu = time.time(), time.process_time()
    try:
        with _failing_if_interrupted():
            _check_policy_files(job)
            outcome = job.outcome()
            _check_policy_files(job)
    except BaseException as error:  # not even sys.exit() in one run may stop the sweep
        return _failed(job, error)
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


def _run_on_dask_worker(job: Job) -> Result:
    multiprocessing.current_process().daemon = False  # or else it may start no process
    return _run_in_new_process(job)


def _run_in_new_process(job: Job) -> Result:
    """Unlike multiprocessing, loky does not import the user's script there."""
    # Torch and BLAS start a thread for every core, which slows a busy machine manyfold.
    env = {"OMP_NUM_THREADS": os.environ.get("OMP_NUM_THREADS", "1")}
    worker_end, sweep_end = loky.backend.get_context().Pipe(duplex=False)
    process = loky.ProcessPoolExecutor(1, initializer=_set_up, initargs=(worker_end,), env=env)
    with worker_end, sweep_end, process:
        try:
            return process.submit(run_job, job).result()
        except BrokenProcessPool as error:
            crash = BrokenProcessPool("the run's process crashed, or was killed for lack of memory")
            crash.__cause__ = error
            return _failed(job, crash)
        except (Exception, KeyboardInterrupt) as error:  # the worker's, which ends this job alone
            return _failed(job, error)


def _set_up(pipe_from_sweep: Any) -> None:
    with suppress(OSError):  # What a trainer prints must not spoil the sweep's JSON.
        os.dup2(2, 1)
    multiprocessing.set_start_method("spawn", force=True)  # for a trainer's own workers

    def end_with_the_sweep() -> None:
        """If it is killed, nobody would collect the result."""
        with suppress(EOFError, OSError):
            pipe_from_sweep.recv()
        os._exit(1)

    threading.Thread(target=end_with_the_sweep, daemon=True).start()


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
