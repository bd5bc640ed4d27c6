import gc
import json
import sys
from contextlib import contextmanager

import pytest

from mfgym.cli import main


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
