"""Run jobs on local processes or on Dask, and yield each result as it ends."""

import multiprocessing
import os
import threading
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor, as_completed
from contextlib import contextmanager, suppress

from mfgym.benchmark.cores import usable_cores
from mfgym.benchmark.jobs import Job, Result
from mfgym.benchmark.worker import failed, run_job
from mfgym.errors import MfgymError, require_extra

Results = Generator[tuple[Job, Result], None, None]


def run_locally(jobs: Sequence[Job], workers: int | None) -> Results:
    """Each job gets a process of its own, so that a crash takes no other job with it."""
    threads = ThreadPoolExecutor(workers or usable_cores())
    try:
        with _one_thread_in_new_processes():
            futures = {threads.submit(_run_in_new_process, job): job for job in jobs}
            for future in as_completed(futures):
                yield futures[future], future.result()
    finally:
        threads.shutdown(wait=False, cancel_futures=True)


@contextmanager
def _one_thread_in_new_processes() -> Iterator[None]:
    """Torch and BLAS start a thread for every core, which slows a busy machine manyfold."""
    if "OMP_NUM_THREADS" in os.environ:
        yield
        return
    os.environ["OMP_NUM_THREADS"] = "1"
    try:
        yield
    finally:
        del os.environ["OMP_NUM_THREADS"]


def _run_in_new_process(job: Job) -> Result:
    context = multiprocessing.get_context("spawn")  # Forking is unsafe beside torch's threads.
    with ProcessPoolExecutor(1, context, initializer=_set_up_worker) as process:
        try:
            return process.submit(run_job, job).result()
        except (Exception, KeyboardInterrupt) as error:  # the worker's, which ends this job alone
            return failed(job, error)


def _set_up_worker() -> None:
    with suppress(OSError):  # What a trainer prints must not spoil the sweep's JSON.
        os.dup2(2, 1)

    def watch() -> None:
        """End this worker when the sweep is killed, since nobody would collect its result."""
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def run_on_dask(jobs: Sequence[Job], scheduler: str) -> Results:
    """Workers need one thread each: SB3 seeds global generators, which threads would share."""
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
        _check_threads(max(client.nthreads().values(), default=1))
        futures = {client.submit(_run_on_worker, job, pure=False): job for job in jobs}
        for future in distributed.as_completed(futures, loop=client.loop):
            job = futures[future]
            try:
                result = future.result()
            except MfgymError:  # a job's own errors come back as results
                raise
            except Exception as error:
                result = failed(job, error)
            yield job, result


def _run_on_worker(job: Job) -> Result:
    """Checked here too, since most workers of a queue join after the sweep has begun."""
    from distributed import get_worker

    _check_threads(get_worker().state.nthreads)
    return run_job(job)


def _check_threads(threads: int) -> None:
    if threads > 1:
        raise MfgymError(
            f"scheduler: expected workers of one thread, found one of {threads}. Runs in one "
            "process would share random state: start workers with `--nthreads 1`, or with as many "
            "processes as cores."
        )
