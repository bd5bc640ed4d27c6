"""Run each job in a process of its own, here or on Dask, and yield each result as it ends.

So a crash takes no other job with it, and no job sees another's imports or random state.
"""

import multiprocessing
import os
import threading
from collections.abc import Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from typing import Any

import loky

from mfgym.benchmark.cores import usable_cores
from mfgym.benchmark.jobs import Job, Result
from mfgym.benchmark.worker import failed, run_job
from mfgym.errors import MfgymError, require_extra

Results = Generator[tuple[Job, Result], None, None]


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
                result = failed(job, error)
            yield job, result


def _run_on_dask_worker(job: Job) -> Result:
    multiprocessing.current_process().daemon = False  # or else it may start no process
    return _run_in_new_process(job)


def _run_in_new_process(job: Job) -> Result:
    """Unlike multiprocessing, loky does not import the user's script there."""
    # Torch and BLAS start a thread for every core, which slows a busy machine manyfold.
    variables = {"OMP_NUM_THREADS": os.environ.get("OMP_NUM_THREADS", "1")}
    watched, held = loky.backend.get_context().Pipe(duplex=False)
    process = loky.ProcessPoolExecutor(1, initializer=_set_up, initargs=(watched,), env=variables)
    with watched, held, process:
        try:
            return process.submit(run_job, job).result()
        except BrokenProcessPool as error:
            crash = BrokenProcessPool("the run's process crashed, or was killed for lack of memory")
            crash.__cause__ = error
            return failed(job, crash)
        except (Exception, KeyboardInterrupt) as error:  # the worker's, which ends this job alone
            return failed(job, error)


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
