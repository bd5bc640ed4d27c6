"""No finished run is lost to the machine, and a sweep leaves the machine as it found it."""

import errno
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import closing
from pathlib import Path

import pytest

from mfgym import MfgymError, io
from mfgym.benchmark import processes, run_benchmark, store
from mfgym.benchmark.processes import GPU_MEMORY_VARIABLES, NO_FORK_VARIABLE, Processes
from mfgym.suite import run_suite

SMALL = dict(tasks=["Coupled"], overrides={"n_agents": 3, "horizon": 5}, episodes=2, progress=False)
APPLE_DOUBLE = b"\x00\x05\x16\x07\x00\x02\x00\x00Mac OS X".ljust(4096, b"\x00")
posix_only = pytest.mark.skipif(os.name != "posix", reason="it uses POSIX calls")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))


def sweep(seeds=(0,), **options):
    return run_benchmark("out", seeds=seeds, **{"policies": ["zero"]} | SMALL | options)


def seeds_in_table():
    return [row["seeds"] for row in json.loads(Path("out/results.json").read_text())["rows"]]


def in_worker(task):
    with closing(Processes()) as workers:
        return workers.run(task, ())


@pytest.mark.slow
@posix_only
@pytest.mark.parametrize("number", [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP])
@pytest.mark.filterwarnings("ignore:flock not supported")
def test_a_disk_without_locks(number, in_process, monkeypatch):
    def no_locks(*arguments):
        raise OSError(number, os.strerror(number))

    def train(task, seed):
        env = task.env()
        env.reset()
        env.step([0, 0, 0, 0])
        return "zero"

    monkeypatch.setattr("fcntl.flock", no_locks)
    card = run_suite("out", trainers=[train], levels=["Memory1"], seeds=[0], controls=False)
    assert card.results[0]["error"] is None and seeds_in_table() == [1]


def test_a_lock_that_is_never_released_does_not_hold_a_run(in_process, monkeypatch):
    monkeypatch.setattr(io, "_LOCK_SECONDS", 0.01)
    Path("out/runs").mkdir(parents=True)
    with io.claim(Path("out/runs")):
        sweep()
    assert seeds_in_table() == [1]


def test_stray_files_and_copies_are_not_runs(in_process, capsys):
    sweep()
    (run,) = Path("out/runs").glob("*.json")
    run.with_name(f"._{run.name}").write_bytes(APPLE_DOUBLE)
    run.with_name("notes.json").write_text("[")
    for name in (f"{run.stem} (conflicted copy).json", f"Copy_of_{run.name}"):
        shutil.copy(run, run.with_name(name))
    sweep(seeds=[0, 1])
    assert seeds_in_table() == [2] and len(in_process) == 2
    message = capsys.readouterr().err
    assert message.count("is left out") == 3 and "._" not in message


@pytest.fixture
def refusing(monkeypatch):
    """No run can be written under a path that begins with one of these."""
    prefixes, write = [], store.write_output

    def write_unless_refused(path, content):
        if "problems" not in path.parts and str(path).startswith(tuple(prefixes)):
            raise MfgymError(f"Cannot write {path}.") from OSError("No space left on device")
        return write(path, content)

    monkeypatch.setattr(store, "write_output", write_unless_refused)
    return prefixes


def test_a_run_that_cannot_be_stored_waits_for_the_next(in_process, refusing, monkeypatch):
    refusing.append("out")
    # The disk has room again once the first run has been refused.
    monkeypatch.setattr(store, "print_message", lambda message: refusing.clear())
    sweep(seeds=[0, 1])
    assert seeds_in_table() == [2] and len(in_process) == 2


def test_runs_that_the_folder_never_takes_are_saved_elsewhere(
    in_process, refusing, tmp_path, monkeypatch
):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    refusing.append("out")
    with pytest.raises(MfgymError, match="2 runs have ended") as refusal:
        sweep(seeds=[0, 1])
    refusing.clear()
    shutil.copytree(
        re.search(r"They are in (\S+)\.", str(refusal.value))[1], "out", dirs_exist_ok=True
    )
    sweep(seeds=[0, 1])
    assert seeds_in_table() == [2] and len(in_process) == 2


def test_with_no_disk_at_all_the_runs_are_printed(
    in_process, refusing, tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    refusing.append("")
    with pytest.raises(MfgymError, match="printed above"):
        sweep()
    name, text = capsys.readouterr().err.strip().splitlines()[-2:]
    refusing.clear()
    Path("out/runs", name).write_text(text)
    assert sweep()[0]["error"] is None and len(in_process) == 1


@pytest.mark.slow
def test_a_policy_that_does_not_fit_on_the_disk_leaves_its_run(in_process, refusing, capsys):
    refusing.append(str(Path("out/policies")))
    options = {"levels": ["Memory1"], "seeds": [0], "controls": False, "keep_policies": True}
    card = run_suite("out", trainers=[lambda task, seed: "zero"], progress=False, **options)
    assert seeds_in_table() == [1] and not card.policies
    assert "No space left" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"episodes": 10**12}, "episodes: expected at most"),
        ({"overrides": {"n_agents": 10**9}}, "Coupled cannot be scored.*n_agents"),
    ],
)
def test_what_cannot_be_scored_is_refused_before_training(options, message, in_process):
    with pytest.raises(MfgymError, match=message):
        sweep(**options)
    assert not in_process


@pytest.mark.slow
@posix_only
def test_a_finished_process_leaves_no_file_open(monkeypatch):
    monkeypatch.setenv(NO_FORK_VARIABLE, "1")
    counts = []
    with closing(Processes()) as workers:
        for _ in range(3):
            assert workers.run(os.getppid, ()) == os.getpid()
            counts.append(len(os.listdir("/dev/fd")))
    assert counts[0] == counts[-1]


@pytest.mark.slow
def test_a_thread_or_a_process_that_is_left_running_does_not_hold_the_sweep(tmp_path):
    def task():
        import atexit
        import multiprocessing

        atexit.register((tmp_path / "tidied").touch)
        threading.Thread(target=threading.Event().wait).start()
        multiprocessing.Process(target=time.sleep, args=(3600,)).start()
        return "done"

    assert in_worker(task) == "done" and (tmp_path / "tidied").exists()


@pytest.mark.slow
def test_workers_share_a_gpu_unless_the_user_has_chosen(monkeypatch):
    for name in GPU_MEMORY_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    assert in_worker(lambda: os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"]) == "false"
    for name in GPU_MEMORY_VARIABLES:
        with monkeypatch.context() as patch:
            patch.setenv(name, "0.2")
            assert not processes._environment("scratch").keys() & set(GPU_MEMORY_VARIABLES)


def test_a_jax_cache_of_the_users_gets_none_of_our_settings(monkeypatch):
    jax = pytest.importorskip("jax")
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)

    def settings():
        return {k: v for k, v in processes._environment("ours").items() if k.startswith("JAX_")}

    assert "JAX_COMPILATION_CACHE_MAX_SIZE" not in settings()  # which changes a cache's format
    jax.config.update("jax_compilation_cache_dir", "theirs")
    try:
        assert settings() == {"JAX_COMPILATION_CACHE_DIR": "theirs"}
    finally:
        jax.config.update("jax_compilation_cache_dir", None)


def wait_for(condition):
    for _ in range(1200):
        if condition():
            return True
        time.sleep(0.05)
    return False


@pytest.mark.slow
@posix_only
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGKILL"])
def test_a_stopped_sweep_leaves_no_temporary_folder(name, tmp_path):
    temporary = tmp_path / "tmp"
    temporary.mkdir()
    Path("mine.py").write_text("import time\ndef f(*_): open('began', 'w'); time.sleep(3600)")
    line = "-m mfgym suite --trainer mine:f --level Memory1 --seeds 1 --out out"
    with subprocess.Popen(
        [sys.executable, *line.split()],
        env=os.environ | {"TMPDIR": str(temporary)},
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:
        has_folders = wait_for(Path("began").exists) and any(temporary.glob("*/mfgym-task-*"))
        # A terminal and a scheduler signal the whole group, and `kill -9` one process.
        (os.kill if name == "SIGKILL" else os.killpg)(process.pid, getattr(signal, name))
    assert has_folders and wait_for(lambda: not any(temporary.iterdir()))
