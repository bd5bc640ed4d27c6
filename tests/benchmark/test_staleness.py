"""A stale result is never passed off as new, and a trainer is called changed only if it is."""

import json
import sys
import time
from functools import partial
from pathlib import Path

import pytest
from omegaconf import OmegaConf

import mfgym
from mfgym.benchmark import run_benchmark
from mfgym.benchmark.staleness import CHANGED, IN_DOUBT
from mfgym.benchmark.trainers import trainers_of
from mfgym.benchmark.versions import EDITED, MIXED, code_of, differences
from mfgym.suite import Task, run_suite

pytestmark = pytest.mark.usefixtures("in_process")
SMALL = dict(tasks=["Coupled"], overrides={"n_agents": 3, "horizon": 5}, episodes=2, progress=False)
COMMAND = "benchmark --out out --task Coupled --set n_agents=3 --set horizon=5 --episodes 2 --json"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))


def from_file(problem, seed):
    config = json.loads(Path("config.json").read_text())
    if seed in config.get("crashes", ()):
        raise FloatingPointError("the loss is NaN")
    return mfgym.LinearPolicy(problem, Kx=-config["gain"], Kz=-0.1 * seed)


def with_gain(problem, seed, gain, crashes=()):
    if seed in crashes:
        raise FloatingPointError("the loss is NaN")
    problem = problem.model() if isinstance(problem, Task) else problem
    return mfgym.LinearPolicy(problem, Kx=-gain, Kz=-0.1 * seed)


def sweep(trainer, seeds=(0,), **options):
    return run_benchmark("out", trainers={"mine": trainer}, seeds=seeds, **SMALL | options)


def configure(**config):
    Path("config.json").write_text(json.dumps(config))


def table(folder="out"):
    return json.loads(Path(folder, "results.json").read_text())["rows"]


def test_rerun_says_that_it_found_no_change_and_force_runs_again(in_process, capsys):
    configure(gain=0.1)
    first = sweep(from_file, seeds=[0, 1])
    configure(gain=0.3)
    assert sweep(from_file, seeds=[0, 1], rerun=True) == first and len(in_process) == 2
    message = capsys.readouterr().err
    assert "no change" in message and "--force" in message
    (forced,) = sweep(from_file, force=True)
    assert forced["score"]["regret"] != first[0]["score"]["regret"]
    assert table()[0]["seeds"] == 1 and len(list(Path("out/runs/outdated").glob("*/*"))) == 2


def test_rerun_sets_aside_the_crashes_of_an_earlier_version():
    sweep(partial(with_gain, gain=0.1, crashes=[1, 2]), seeds=range(3))
    sweep(partial(with_gain, gain=0.1))
    assert table()[0]["failed"] == 2 and CHANGED in table()[0]["notes"]
    sweep(partial(with_gain, gain=0.1), rerun=True)
    assert (table()[0]["seeds"], table()[0]["failed"], table()[0]["notes"]) == (1, 0, "")


def test_rerun_does_not_hide_a_crash_of_the_same_version():
    configure(gain=0.1, crashes=[1, 2])
    sweep(from_file, seeds=range(3))
    sweep(from_file, seeds=[0, 1], rerun=True)
    assert (table()[0]["seeds"], table()[0]["failed"]) == (3, 2)
    (aside,) = Path("out/runs/outdated").glob("*/*")
    assert aside.name.endswith("seed1.json")


def test_a_stale_row_stays_marked_until_its_trainer_is_the_same_again():
    sweep(partial(with_gain, gain=0.1))
    sweep(partial(with_gain, gain=0.2))
    run_benchmark("out", policies=["zero"], seeds=[0], **SMALL)
    assert [row["notes"] for row in table()] == [CHANGED, ""]
    sweep(partial(with_gain, gain=0.1))
    assert [row["notes"] for row in table()] == ["", ""]


def test_a_benchmark_prints_the_folders_rows(run):
    run(COMMAND, "--policy", "zero", "--policy", "selfish", "--seeds", 3)
    printed = run(COMMAND, "--policy", "zero", "--seeds", 1)["rows"]
    assert printed == [row for row in table() if row["learner"] == "zero"]
    assert printed[0]["seeds"] == 3


@pytest.mark.slow
def test_a_suite_prints_the_folders_rows():
    def suite(gain, **options):
        trainers = {"mine": partial(with_gain, gain=gain)}
        return run_suite("card", trainers=trainers, budget=100, progress=False, **options)

    suite(0.1, levels=["Credit1", "Altruism1"], seeds=[0, 1])
    card = suite(0.2, levels=["Altruism1"], seeds=[2])
    assert card.rows == table("card")[1:] and len(card.results) == 1
    assert card.rows[0]["seeds"] == card.findings[0]["seeds"] == 3
    assert CHANGED in card.rows[0]["notes"] and MIXED in card.rows[0]["notes"]


def test_a_table_says_which_units_were_assumed_and_a_run_holds_its_options_and_problem():
    def declared(problem, seed):
        def policy(observation):
            return -0.1 * observation[:1]

        policy.env_options = {"units": "neutral", "history": 2}
        return policy

    trainers = {"bare": lambda *_: lambda row: -0.1 * row[:1], "declared": declared}
    bare, told = run_benchmark("out", trainers=trainers, seeds=[0], **SMALL)
    assert "normalized" in table()[0]["notes"] and "env_options" in table()[0]["notes"]
    assert "normalized" in Path("out/results.md").read_text() and table()[1]["notes"] == ""
    assert bare["score"]["env_options"]["units"] == "normalized"
    assert told["score"]["env_options"].items() >= declared(None, 0).env_options.items()
    (stored,) = Path("out/problems").iterdir()
    assert mfgym.load(stored) == mfgym.load("Coupled", **SMALL["overrides"])


SOURCE = """
import argparse, dataclasses, logging, pathlib, typing
import gymnasium, numpy as np
T = typing.TypeVar("T")
NAMES = {"a", "b"}
SPACE = gymnasium.spaces.Discrete(3)
ARGUMENTS = argparse.Namespace(rate=0.25, out=pathlib.Path("logs"))
LOG = logging.getLogger("mine")

@dataclasses.dataclass
class Settings(typing.Generic[T]):
    size: int = 3
    weights: tuple = (np.array([1.5]),)

    @property
    def double(self):
        self._cached = 2 * self.size
        return self._cached

SETTINGS = Settings(size=7)

def train(task, seed):
    return SETTINGS.size * 5, NAMES, SPACE, ARGUMENTS, LOG
"""


def code_from(source, file="cell"):
    names = {"__name__": "__main__"}
    exec(compile(source, file, "exec"), names)
    return code_of(trainers_of({"mine": names["train"]})[0], {})


def test_the_same_code_elsewhere_is_the_same():
    assert differences(code_from(SOURCE), code_from(f"# moved\n\n{SOURCE}", "other")) == ([], [])


@pytest.mark.parametrize(
    "edit",
    [
        ("* 5", "+ 5"),
        ("size=7", "size=8"),
        ('"b"', '"c"'),
        ("1.5", "2.5"),
        ("0.25", "0.5"),
        ("logs", "other"),
        ("2 * self", "3 * self"),
    ],
)
def test_an_edit_to_code_or_a_plain_value_is_a_change(edit):
    assert differences(code_from(SOURCE), code_from(SOURCE.replace(*edit))).changes


@pytest.mark.parametrize("use", ["SETTINGS.double", "SPACE.sample()", "SPACE.n = 4"])
def test_another_state_of_an_object_is_only_a_doubt(use):
    changes, doubts = differences(code_from(SOURCE), code_from(SOURCE + use))
    assert doubts and not changes


def test_another_python_or_a_file_that_was_touched_is_only_a_doubt():
    here = code_from(SOURCE) | {"files": {"helper": "abc", "script": "abc"}, "script": "script"}
    other_bytes = {"value_sha256": "1", "plain_sha256": "2", "digested_with": "cpython-399"}
    for there in (other_bytes, {"files": {"helper": EDITED}}, {"files": {"script": "def"}}):
        changes, doubts = differences(here | there, here)
        assert doubts and not changes


def test_a_doubt_is_marked_and_rerun_settles_it(in_process, capsys):
    import gymnasium

    def train(problem, seed, space):
        return "zero"

    sweep(partial(train, space=gymnasium.spaces.Discrete(3)))
    other = partial(train, space=gymnasium.spaces.Discrete(4))
    sweep(other)
    assert "has changed" not in capsys.readouterr().err and table()[0]["notes"] == IN_DOUBT
    sweep(other, rerun=True)
    assert len(in_process) == 2 and table()[0]["notes"] == ""


def test_a_hydra_config_counts_as_it_is_written():
    OmegaConf.register_resolver("clock", lambda: time.perf_counter(), use_cache=True, replace=True)

    def code_with(part=lambda config: config, **keys):
        written = {"learner": {"lr": "${rate}", "width": 8}, "rate": 0.1, "logs": "${clock:}"}
        config = OmegaConf.merge(written, keys)
        assert config.logs  # which fills a cache
        trainer = partial(with_gain, gain=part(config))
        return code_of(trainers_of({"mine": trainer})[0], {})

    assert differences(code_with(), code_with()) == ([], [])
    assert differences(code_with(), code_with(learner={"width": 9})).changes
    learners = [code_with(lambda config: config.learner, rate=rate) for rate in (0.1, 0.1, 0.2)]
    assert differences(*learners[:2]) == ([], []) and differences(*learners[1:]).doubts


@pytest.mark.slow
def test_a_forced_suite_that_is_stopped_keeps_no_old_control(monkeypatch):
    def stop(*arguments):
        raise KeyboardInterrupt

    options = dict(trainers={"mine": lambda *_: "zero"}, levels=["Memory1"], seeds=[0])
    assert run_suite("card", progress=False, **options).controls
    monkeypatch.setattr("mfgym.benchmark.sweep.run_locally", stop)
    with pytest.raises(KeyboardInterrupt):
        run_suite("card", progress=False, force=True, **options)
    assert not list(Path("card").glob("**/runs/*.json")) and table("card") == []
