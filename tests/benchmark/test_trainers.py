"""A worker runs the user's own code and settings, and a stored run knows which those were."""

import importlib
import json
import subprocess
import sys
import threading
from functools import partial
from pathlib import Path

import pytest

import mfgym
from mfgym import MfgymError
from mfgym.benchmark import run_benchmark
from mfgym.benchmark.staleness import CHANGED
from mfgym.benchmark.versions import MIXED

SMALL = dict(tasks=["Coupled"], overrides={"n_agents": 3, "horizon": 5}, episodes=2, seeds=[0])
FILES = {
    "tuning.py": "GAIN = 0.1\n",
    "algorithm.py": """
import tuning

def fit(gain):
    return lambda row: -gain * tuning.GAIN * row[:1]
""",
    "entry.py": """
import pickle
from algorithm import fit

class Network:
    gain = 1.0

def train(problem, seed, gain=1.0):
    return fit(gain * pickle.loads(pickle.dumps(Network())).gain)
""",
}
SCRIPT = f"""
import functools, os, pathlib
from mfgym.benchmark import run_benchmark
pathlib.Path(f"{{os.getpid()}}.started").touch()
SETTINGS = {{"gain": 0.05}}

@functools.cache
def gain():
    return SETTINGS["gain"]

def train(problem, seed):
    return lambda row: -gain() * row[:1]

def main(trainer):
    SETTINGS["gain"] = 0.3
    print(run_benchmark("out", trainers=[trainer], **{SMALL})[0]["score"]["regret"])
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path])
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield tmp_path
    for name in FILES:
        sys.modules.pop(name.removesuffix(".py"), None)


def regret_at(gain):
    problem = mfgym.load("Coupled", **SMALL["overrides"])
    return pytest.approx(mfgym.score(lambda row: -gain * row[:1], problem, 2).regret, rel=1e-6)


def sweep(trainers, **options):
    results = run_benchmark("out", trainers=trainers, progress=False, **SMALL | options)
    assert [result.get("traceback") for result in results] == [None] * len(results)
    return results


def regrets(trainers, **options):
    return {run["job"]["learner"]: run["score"]["regret"] for run in sweep(trainers, **options)}


def run_script(ending):
    Path("script.py").write_text(SCRIPT + ending)
    return subprocess.run([sys.executable, "script.py"], capture_output=True, text=True, timeout=60)


@pytest.mark.slow
def test_lambdas_closures_and_partials_run_with_their_settings_as_they_are():
    entry, tuning = map(importlib.import_module, ("entry", "tuning"))
    tuning.GAIN, entry.Network.gain, gain = 0.2, 0.5, 0.4
    trainers = [partial(entry.train, gain=3.0), lambda problem, seed: lambda row: -gain * row[:1]]
    assert regrets(trainers) == {
        "entry:train(gain=3.0)": regret_at(0.3),
        "test_trainers:<lambda>": regret_at(0.4),
    }


@pytest.mark.slow
def test_dask_workers_need_none_of_the_users_files(folder, tmp_path_factory, monkeypatch):
    from distributed import LocalCluster

    with monkeypatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("elsewhere"))
        patch.setattr(sys, "path", sys.path[1:])
        local = dict(n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None)
        cluster = LocalCluster(**local)
    with cluster:
        function = partial(importlib.import_module("entry").train, gain=2.0)
        trainers = {"function": function, "name": "entry:train(gain=3.0)"}
        found = regrets(trainers, scheduler=cluster.scheduler_address)
    assert found == {"function": regret_at(0.2), "name": regret_at(0.3)}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ending", "processes"), [("main(train)", 1), ("if __name__ == '__main__': main(train)", 2)]
)
def test_a_script_needs_no_main_guard_and_its_settings_arrive(ending, processes, folder):
    first, resumed = run_script(ending), run_script(ending)
    assert float(first.stdout) == float(resumed.stdout) == regret_at(0.3)
    assert len(list(folder.glob("*.started"))) == processes + 1 and "Warning" not in resumed.stderr


@pytest.mark.slow
def test_a_script_that_names_itself_does_not_start_itself_without_end(folder):
    assert "__main__" in run_script("main('script:train')").stderr
    assert len(list(folder.glob("*.started"))) == 1


@pytest.mark.slow
def test_the_command_takes_labels_and_settings(run):
    line = "benchmark --out out --task Coupled --set n_agents=3 --set horizon=5 --episodes 2"
    line += " --seeds 1 --json --trainer lr=2=entry:train(gain=2) --trainer entry:train(gain=3)"
    assert [row["learner"] for row in run(line)["rows"]] == ["entry:train(gain=3)", "lr=2"]
    stored = [json.loads(path.read_text()) for path in sorted(Path("out/runs").glob("*.json"))]
    assert [result["score"]["regret"] for result in stored] == [regret_at(0.3), regret_at(0.2)]
    assert stored[0]["code"]["settings"] == {"gain": "3"}


@pytest.mark.slow
def test_an_edit_beyond_the_entry_file_is_told_and_one_flag_runs_again(folder, capsys):
    sweep(["entry:train"])
    assert not capsys.readouterr().err
    Path("tuning.py").write_text("GAIN = 0.25\n")
    old, new = sweep(["entry:train"], seeds=[0, 1])
    assert "in the module tuning" in capsys.readouterr().err
    assert (old["score"]["regret"], new["score"]["regret"]) == (regret_at(0.1), regret_at(0.25))
    assert CHANGED in old["score"]["notes"] and MIXED in Path("out/results.md").read_text()

    again, kept = sweep(["entry:train"], seeds=[0, 1], rerun=True)
    assert again["score"]["regret"] == regret_at(0.25) and kept == new
    assert len(list(folder.glob("out/runs/outdated/*/*.json"))) == 1


@pytest.mark.slow
def test_other_settings_under_the_same_label_are_told(capsys):
    train = importlib.import_module("entry").train
    first = sweep({"mine": partial(train, gain=2.0)})
    assert sweep({"mine": partial(train, gain=2.0)}) == first and not capsys.readouterr().err
    for other in (partial(train, gain=3.0), "entry:train(gain=3.0)"):
        sweep({"mine": other})
        assert "the function or its settings" in capsys.readouterr().err


@pytest.mark.slow
def test_a_trainer_that_was_added_after_its_import_is_found():
    importlib.import_module("entry")
    Path("entry.py").write_text(FILES["entry.py"] + "def second(*_): return fit(2.0)")
    assert regrets(["entry:second"]) == {"entry:second": regret_at(0.2)}


@pytest.mark.slow
def test_a_trainer_that_cannot_be_pickled_is_imported_with_a_warning(capsys):
    entry, tuning = map(importlib.import_module, ("entry", "tuning"))
    tuning.LOCK = threading.Lock()
    assert regrets([entry.train]) == {"entry:train": regret_at(0.1)}
    assert "does not reach the runs" in capsys.readouterr().err
    with pytest.raises(MfgymError, match="cannot be sent.*lock"):
        sweep([partial(entry.train, gain=2.0)])


@pytest.mark.parametrize(
    ("trainers", "message"),
    [
        (["entry:train(gian=2)"], "unexpected keyword argument 'gian'"),
        (["entry:train(gain=tanh)"], "plain values"),
        (["entry:trian"], "spelling"),
        (["entry.py"], "module:attribute"),
        ({3: "entry:train"}, "a text as each label"),
        ([lambda problem, seed: "zero", lambda problem, seed: "riccati"], "Pass a dict"),
    ],
)
def test_mistakes_are_named_before_anything_runs(trainers, message):
    with pytest.raises(MfgymError, match=message):
        sweep(trainers)
    assert not Path("out").exists()
