"""A process of its own for each task, without a new interpreter and its imports for each.

A *launcher* is a process that has imported some libraries and run nothing. It forks a child for
each task. So every task starts from the same state, and a crash takes nothing else with it. Where
forking is not safe, a launcher runs one task itself, and ends.
"""

import atexit
import faulthandler
import gc
import importlib
import multiprocessing
import os
import pickle
import shutil
import sys
import tempfile
import threading
import time
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from functools import partial
from multiprocessing.connection import Connection
from typing import Any, NamedTuple, TypeVar

import cloudpickle
import loky
import numpy as np
from loky.backend import resource_tracker

from mfgym.io import SCRATCH_VARIABLE, scratch_folder

Libraries = tuple[str, ...]
Value = TypeVar("Value")
NO_FORK_VARIABLE = "MFGYM_NO_FORK"
GPU_MEMORY_VARIABLES = (
    "XLA_PYTHON_CLIENT_PREALLOCATE",
    "XLA_PYTHON_CLIENT_MEM_FRACTION",
    "XLA_PYTHON_CLIENT_ALLOCATOR",
    "XLA_CLIENT_MEM_FRACTION",
)
# Once a task has returned, how long its threads and processes may go on, and its exit handlers.
LEFTOVER_SECONDS = 3
EXIT_SECONDS = 120


class Reply(NamedTuple):
    outcome: bytes  # pickled; empty after a crash
    is_reusable: bool  # whether the launcher takes another task


class Outcome(NamedTuple):
    value: Any
    error: BaseException | None
    set_jax_variables: bool  # after the import of JAX, which alone reads them


class Processes:
    """The launchers of one sweep, which several threads may use at once.

    With `exits_quickly`, a task's process ends as soon as its exit handlers have run. That spares
    half a second with torch, and loses what an open file has not yet been sent.
    """

    def __init__(self, exits_quickly: bool = False) -> None:
        self._exits_quickly = exits_quickly
        self._idle: dict[Libraries, list[Launcher]] = defaultdict(list)
        self._launchers: set[Launcher] = set()
        self._lock = threading.Lock()
        self._is_closed = False
        self._scratch: str | None = None  # a folder for all temporary files, made when needed

    def run(self, task: Callable[[], Value], libraries: Libraries) -> Value:
        """`task()` in a new process, which begins with these libraries imported."""
        launcher = self._launcher_for(libraries)
        reply = launcher.run(task)
        if reply.is_reusable:
            self._idle[libraries].append(launcher)
        else:
            launcher.process.join()  # it tidies up as any program does
            with self._lock:
                self._drop(launcher)
        if not reply.outcome:
            raise BrokenProcessPool("the run's process crashed, or was killed for lack of memory")
        outcome = pickle.loads(reply.outcome)
        if outcome.set_jax_variables:  # too late, so it runs again with no library imported
            return self.run(task, ())
        if outcome.error is not None:
            raise outcome.error
        return outcome.value

    def close(self) -> None:
        """End all processes, also those of unfinished tasks."""
        with self._lock:
            self._is_closed = True
            for launcher in list(self._launchers):
                self._drop(launcher)
            if self._scratch is not None:
                shutil.rmtree(self._scratch, ignore_errors=True)
                resource_tracker.unregister(self._scratch, "folder")
                self._scratch = None

    def _drop(self, launcher: "Launcher") -> None:
        """Its process keeps a file open for as long as anything refers to it."""
        launcher.close()
        self._launchers.discard(launcher)

    def _launcher_for(self, libraries: Libraries) -> "Launcher":
        with self._lock:
            if self._is_closed:
                raise BrokenProcessPool("the sweep has ended")
            idle = self._idle[libraries]
            while idle:
                launcher = idle.pop()
                if launcher.process.is_alive():
                    return launcher
                self._drop(launcher)
            if self._scratch is None:
                self._scratch = tempfile.mkdtemp(prefix="mfgym-sweep-", dir=scratch_folder())
                # A process of loky's removes it, even if the sweep is killed.
                resource_tracker.register(self._scratch, "folder")
            launcher = Launcher(libraries, _environment(self._scratch), self._exits_quickly)
            self._launchers.add(launcher)
            return launcher


def _environment(scratch: str) -> dict[str, str]:
    """A launcher's variables. Each default gives way to any setting of the user's on its topic."""
    # Torch and BLAS start a thread for every core, which slows a busy machine manyfold.
    defaults = {"OMP_NUM_THREADS": "1"}
    if not any(name in os.environ for name in GPU_MEMORY_VARIABLES):
        defaults["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # or one worker takes 75% of the GPU
    jax = sys.modules.get("jax")
    if jax is not None and jax.config.jax_compilation_cache_dir:
        defaults["JAX_COMPILATION_CACHE_DIR"] = jax.config.jax_compilation_cache_dir
    elif "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        defaults["JAX_COMPILATION_CACHE_DIR"] = os.path.join(scratch, "jax-cache")
        defaults["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    chosen = {name: os.environ.get(name, value) for name, value in defaults.items()}
    return chosen | {SCRATCH_VARIABLE: scratch}


class Launcher:
    """The sweep's side of one launcher."""

    def __init__(
        self, libraries: Libraries, environment: dict[str, str], exits_quickly: bool
    ) -> None:
        context = loky.backend.get_context("loky")  # which does not import the user's script
        self._connection, other_end = context.Pipe()
        # Nothing is sent on this. It closes when the sweep ends or is killed.
        watched_end, self._lifeline = context.Pipe(duplex=False)
        arguments = other_end, watched_end, libraries, exits_quickly
        self.process = context.Process(target=_serve, args=arguments, env=environment, daemon=True)
        with other_end, watched_end:
            self.process.start()
        self._running, self._closing = threading.Lock(), threading.Lock()

    def run(self, task: Callable[[], Any]) -> Reply:
        message = cloudpickle.dumps(task)
        with self._running, suppress(EOFError, OSError):
            self._connection.send_bytes(message)
            while not self._connection.poll(1) and self.process.is_alive():
                pass  # A worker of the task's own may hold the pipe open after a crash.
            if self._connection.poll():
                return self._connection.recv()
        return Reply(b"", is_reusable=False)

    def close(self) -> None:
        with self._closing:
            self._lifeline.close()  # which ends its task, so that `run` returns
            with self._running:
                self._connection.close()
            self.process.join()


def _serve(
    connection: Connection, lifeline: Connection, libraries: Libraries, exits_quickly: bool
) -> None:
    """The launcher's loop. It returns in a child too, which then exits as any program does."""
    with suppress(OSError):  # What a trainer prints must not spoil the sweep's JSON.
        os.dup2(2, 1)
    multiprocessing.current_process().daemon = False  # so that a trainer may start workers
    multiprocessing.set_start_method("spawn", force=True)
    with suppress(EOFError, OSError, KeyboardInterrupt):  # the sweep has ended
        _import(libraries)
        while _can_fork():
            task = connection.recv_bytes()
            with tempfile.TemporaryFile() as outcome:
                child = os.fork()
                if not child:
                    connection.close()
                    outcome.write(_outcome_of(task, lifeline))
                    outcome.flush()
                    return _end(exits_quickly)
                os.waitpid(child, 0)
                outcome.seek(0)
                connection.send(Reply(outcome.read(), is_reusable=True))
        outcome_bytes = _outcome_of(connection.recv_bytes(), lifeline)
        connection.send(Reply(outcome_bytes, is_reusable=False))
        return _end(exits_quickly)
    os._exit(0)  # It has run nothing, so it has nothing to tidy up, which torch makes slow.


def _import(libraries: Libraries) -> None:
    for name in libraries:
        with suppress(Exception):  # the task that needs it will say what is wrong
            importlib.import_module(name)
    if "torch" in sys.modules:
        with suppress(Exception):
            importlib.import_module("torch._dynamo")  # which torch's first optimiser imports
    gc.freeze()  # so that no child's garbage collection walks through the libraries


def _can_fork() -> bool:
    """Only where no other thread exists, whose locks a child would inherit. Linux can tell."""
    is_allowed = sys.platform == "linux" and not os.environ.get(NO_FORK_VARIABLE)
    return is_allowed and len(os.listdir("/proc/self/task")) == 1


def _outcome_of(task: bytes, lifeline: Connection) -> bytes:
    _in_background(partial(_end_with_the_sweep, lifeline))
    # A new interpreter would seed these by chance, and all children would share the launcher's.
    np.random.seed()
    if "torch" in sys.modules:
        sys.modules["torch"].default_generator.seed()
    had_jax, before = "jax" in sys.modules, _jax_variables()
    value = error = None
    try:
        value = pickle.loads(task)()
    except BaseException as raised:
        error = raised
    is_late = had_jax and _jax_variables() != before
    return cloudpickle.dumps(Outcome(value, error, is_late))


def _end_with_the_sweep(lifeline: Connection) -> None:
    """If it is killed, nobody would collect the result."""
    with suppress(EOFError, OSError):
        lifeline.recv()
    os._exit(1)


def _end(exits_quickly: bool) -> None:
    """A program waits for its threads and processes, and a trainer may have left some running."""
    with suppress(OSError, ValueError):  # Python's own watchdog, which nothing can block
        faulthandler.dump_traceback_later(EXIT_SECONDS, exit=True)
    _in_background(_end_leftovers)
    if exits_quickly:
        _exit_after_handlers()


def _end_leftovers() -> None:
    time.sleep(LEFTOVER_SECONDS)
    for child in multiprocessing.active_children():
        child.kill()
    others = set(threading.enumerate()) - {threading.main_thread()}
    if any(not thread.daemon for thread in others):
        _exit_after_handlers()


def _exit_after_handlers() -> None:
    atexit._run_exitfuncs()
    with suppress(OSError, ValueError):
        sys.stdout.flush()
    os._exit(0)


def _in_background(function: Callable[[], None]) -> None:
    threading.Thread(target=function, daemon=True).start()


def _jax_variables() -> dict[str, str]:
    return {name: value for name, value in os.environ.items() if name.startswith("JAX_")}
