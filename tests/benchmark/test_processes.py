"""Each task has a process of its own, forked from one that has imported its libraries."""

import os
import random
import sys
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing

import numpy as np
import pytest

from mfgym.benchmark.processes import Processes


@pytest.fixture(scope="module")
def processes():
    with closing(Processes()) as processes:
        yield processes


@pytest.mark.slow
def test_a_task_sees_nothing_of_an_earlier_one_and_outlives_its_crash(processes):
    def task():
        found = hasattr(sys, "mark"), "wave" in sys.modules
        sys.mark = True
        return found, os.getppid(), np.random.random(), random.random()

    first = processes.run(task, ("wave",))
    for status in (0, 3):
        with pytest.raises(BrokenProcessPool):
            processes.run(lambda status=status: os._exit(status), ("wave",))
    second = processes.run(task, ("wave",))
    assert first[0] == second[0] == (False, True)
    assert first[1] == second[1]  # one launcher served both, or else each was one
    assert first[2] != second[2] and first[3] != second[3]


def test_a_task_ends_as_a_program_does(processes, tmp_path):
    def task():
        import atexit

        atexit.register((tmp_path / "tidied").touch)

    processes.run(task, ("wave",))
    assert (tmp_path / "tidied").exists()


@pytest.mark.slow
def test_a_library_with_a_thread_is_not_forked(tmp_path, monkeypatch, processes):
    start = "threading.Thread(target=threading.Event().wait, daemon=True).start()"
    (tmp_path / "threaded.py").write_text(f"import threading\n{start}")
    monkeypatch.syspath_prepend(tmp_path)
    assert [processes.run(os.getppid, ("threaded",)) for _ in range(2)] == [os.getpid()] * 2


@pytest.mark.slow
def test_jax_variables_that_a_task_sets_before_its_import_still_count(processes):
    pytest.importorskip("jax")

    def task():
        os.environ["JAX_ENABLE_X64"] = "1"
        import jax

        return jax.config.jax_enable_x64

    assert processes.run(task, ("jax",))


@pytest.mark.slow
def test_seeds_share_a_compilation_and_no_noise(processes):
    pytest.importorskip("jax")

    def task(seed):
        import jax

        from mfgym.suite import Task

        events = []
        jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
        env = Task("Credit1", seed).jax_env()
        start = jax.jit(lambda env: env.reset(jax.random.key(0))[0])(env)
        return np.array(start), any("cache_misses" in event for event in events)

    runs = [processes.run(lambda seed=seed: task(seed), ("jax",)) for seed in (0, 1, 0)]
    starts, compiled = zip(*runs, strict=True)
    assert compiled == (True, False, False)
    assert np.array_equal(starts[0], starts[2]) and not np.allclose(starts[0], starts[1])
