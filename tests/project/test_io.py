"""Writing files: what was there stays until the new is whole, and names stay text."""

import csv
import io
import itertools
import os
import subprocess
import sys
import time

import pytest
from markdown_it import MarkdownIt

import mfgym
from mfgym.benchmark.tables import as_csv, as_markdown, summarise
from mfgym.errors import MfgymError
from mfgym.io import (
    claim,
    parse_record,
    read_together,
    record_text,
    tidy_up,
    waiting,
    write_output,
    write_together,
)
from mfgym.plots import plot_breakdown, save_figure

SWARM = mfgym.load("Swarm")
WRITERS = {
    "a.toml": lambda path: SWARM.save(path, overwrite=True),
    "a.mat": lambda path: SWARM.save(path, overwrite=True),
    "gains.json": lambda path: mfgym.solve(SWARM).save(path, overwrite=True),
    "a.png": lambda path: save_figure(plot_breakdown(mfgym.score("zero", SWARM, 2)), path, True),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_full_disk_leaves_the_old_file(name, tmp_path, full_disk):
    WRITERS[name](tmp_path / name)
    old = (tmp_path / name).read_bytes()
    with full_disk(100), pytest.raises(MfgymError, match="cannot be written"):
        WRITERS[name](tmp_path / name)
    assert (tmp_path / name).read_bytes() == old
    assert os.listdir(tmp_path) == [name]


def test_a_replaced_file_keeps_its_mode_and_the_links_to_it(tmp_path):
    real = write_output(tmp_path / "real", "old")
    link = tmp_path / "link"
    real.chmod(0o640)
    link.symlink_to(real)
    write_output(link, "new")
    assert link.is_symlink() and real.read_text() == "new"
    assert real.stat().st_mode & 0o777 == 0o640


@pytest.mark.parametrize("has_links", [True, False])
def test_a_name_that_was_taken_meanwhile_is_not_overwritten(has_links, tmp_path, monkeypatch):
    def refuse(*paths):
        raise OSError("not supported")

    if not has_links:
        monkeypatch.setattr(os, "link", refuse)
    write_output(tmp_path / "a", "first", overwrite=False)
    with pytest.raises(MfgymError, match="already exists"):
        write_output(tmp_path / "a", "second", overwrite=False)
    assert (tmp_path / "a").read_text() == "first"


def write_and_die(folder, files, moves):
    """In a child that is killed before its rename or deletion number `moves`."""
    script = f"""
import itertools, os, pathlib, sys
from types import ModuleType
sys.modules["mfgym"] = package = ModuleType("mfgym")  # spares importing the rest
package.__path__ = {mfgym.__path__!r}
from mfgym.io import write_together
count = itertools.count()
def watch(event, arguments):
    if event in ("os.rename", "os.remove", "os.rmdir") and next(count) == {moves}:
        os.kill(os.getpid(), 9)
sys.addaudithook(watch)
write_together(pathlib.Path({str(folder)!r}), {files!r})
"""
    return subprocess.run([sys.executable, "-c", script]).returncode


@pytest.mark.slow
def test_a_kill_at_any_moment_leaves_all_old_files_or_all_new(tmp_path):
    old, new = ({name: word for name in "abc"} for word in (b"old", b"new"))
    seen = []
    for moves in itertools.count():
        folder = tmp_path / str(moves)
        write_together(folder, old)
        status = write_and_die(folder, new, moves)
        seen.append(read_together(folder, "abc"))
        assert seen[-1] in (old, new)
        assert len({path.read_bytes() for path in folder.glob("[abc]")}) <= 1
        tidy_up(folder)
        assert {path.name: path.read_bytes() for path in folder.iterdir()} == seen[-1]
        if status == 0:
            break
        assert status == -9
    assert seen.count(old) > 3 and seen.count(new) > 3


def test_a_claim_excludes_others_and_leaves_nothing(tmp_path):
    with claim(tmp_path), pytest.raises(MfgymError, match="another mfgym"), claim(tmp_path):
        pass
    with claim(tmp_path):
        pass
    assert os.listdir(tmp_path) == []


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"format_version": 2}', "expected 1, got 2.*upgrade"),
        ('{"format_version": true}', "got True.*restore"),
        ("[]", "got None"),
        ("{", "damaged"),
    ],
)
def test_other_versions_are_refused_by_name(text, message):
    assert parse_record("run", record_text("run", {"a": 1}), "x.json") == {"a": 1}
    with pytest.raises(MfgymError, match=f"x.json.*{message}"):
        parse_record("run", text, "x.json")


NAMES = ["=1+1", "+a", "-a", "@SUM(A1)", " =1", "<img src=x>", "a|b", "[a](b)", "*a* _b_", "&lt;\\"]


@pytest.mark.parametrize("name", NAMES)
def test_a_name_stays_text_in_the_tables(name):
    score = {"relative_regret": -0.01, "diverged": 0, "notes": [name]}
    run = {"job": {"task": name, "learner": name}, "error": None, "score": score, "cpu_seconds": 1}
    rows = summarise([run])
    (line,) = csv.DictReader(io.StringIO(as_csv(rows)))
    assert line["median"] == "-0.01"
    for cell in (line["task"], line["learner"], line["notes"]):
        assert cell.removeprefix("'") == name and cell.lstrip()[0] not in "=+-@"
    tokens = MarkdownIt().enable("table").parse(as_markdown(rows))
    cells = [token.children for token in tokens if token.type == "inline"]
    assert {part.type for cell in cells for part in cell} == {"text"}
    assert [cell[0].content for cell in cells].count(name.strip()) == 3


def test_dollar_signs_in_labels_are_drawn():
    label = r"from $1 to $\x^"
    problem = mfgym.load("Coupled", state_labels=[label], time_label=label, name=label)
    env = mfgym.parallel_env(problem, render_mode="rgb_array")
    env.reset(seed=0)
    assert env.render().std() > 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["温度.toml", os.fsdecode(b"caf\xe9.toml")], ids=ascii)
def test_a_console_that_cannot_print_a_name_shows_its_code(name, tmp_path):
    environment = os.environ | {"PYTHONIOENCODING": "cp1252:strict"}
    command = [sys.executable, "-m", "mfgym", "new", name]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")
    assert b"\\u" in done.stdout and (tmp_path / name).exists()


def test_a_long_wait_shows_that_it_is_alive_and_a_short_one_shows_nothing(capsys, monkeypatch):
    with waiting("Solving"):
        pass
    assert not capsys.readouterr().err
    monkeypatch.setattr("mfgym.io.QUIET_SECONDS", 0)
    with waiting("Solving"):
        while not (shown := capsys.readouterr().err):
            time.sleep(0.01)
    assert "Solving: " in shown
