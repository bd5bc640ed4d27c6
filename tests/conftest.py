import gc
import json
import signal
import sys
from contextlib import contextmanager
from importlib.abc import MetaPathFinder

import pytest

from mfgym.benchmark import runner, sweep
from mfgym.cli import main

# What `--core` runs without. An import of one of them skips the test, or its whole file.
EXTRAS = ("torch", "stable_baselines3", "sb3_contrib", "torchrl", "tensordict", "jax", "minari")
EXTRAS += ("distributed", "supersuit", "nbclient", "marl_eval", "rliable", "build")


class SkipExtras(MetaPathFinder):
    def find_spec(self, name, path, target=None):
        if name in EXTRAS:
            pytest.skip(f"{name} is not part of the core", allow_module_level=True)


def pytest_addoption(parser):
    parser.addoption("--core", action="store_true", help="skip the tests that need an extra")


def pytest_configure(config):
    if config.getoption("core"):
        sys.meta_path.append(SkipExtras())


def pytest_collection_finish():
    """torch and JAX bring many objects, which each garbage collection would walk again."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run a command line, check its exit status, and return its output or its complaint."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(line, *more, status=0):
        with pytest.raises(SystemExit) as stop:
            main([*line.split(), *map(str, more)])
        captured = capsys.readouterr()
        assert stop.value.code == status, captured.err
        if status:
            return captured.err
        return json.loads(captured.out, parse_constant=fail) if "--json" in line else captured.out

    return run


def fail(constant):
    raise AssertionError(f"{constant} is not strict JSON")


@pytest.fixture
def full_disk():
    """Within `with full_disk(size):` no file can grow beyond `size` bytes."""
    resource = pytest.importorskip("resource")

    @contextmanager
    def limited(size):
        before = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
        try:
            yield
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)

    return limited


@pytest.fixture
def in_process(monkeypatch):
    """Run a sweep's jobs in this process, which spares starting one for each. It lists them."""
    ran = []

    def run_here(jobs, workers):
        for job in jobs:
            ran.append(job)
            yield job, runner.run_job(job)

    monkeypatch.setattr(sweep, "run_locally", run_here)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield ran
    signal.signal(signal.SIGINT, before)
