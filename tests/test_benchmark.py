import csv
import json
import os
import subprocess
import sys
import time

import pytest
from scipy import stats

from mfgym.benchmark import run_benchmark
from mfgym.benchmark.tables import as_markdown, summarise
from mfgym.errors import MfgymError

TRAINERS = """
import os, pathlib, time
import mfgym

def seeded(problem, seed):
    here = pathlib.Path(__file__).parent
    while seed == 1 and (here / "hold").exists():
        time.sleep(0.05)
    with open(here / "started", "a") as log:
        print(seed, file=log)
    return mfgym.LinearPolicy(problem, Kx=-0.1 * seed, Kz=-0.3)

def fragile(problem, seed):
    if seed == 0:
        raise RuntimeError("no luck")
    if seed == 1:
        os._exit(3)
    return mfgym.RiccatiPolicy(problem)
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (tmp_path / "sweep_trainers.py").write_text(TRAINERS)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path, str(tmp_path)])
    return tmp_path


@pytest.fixture(params=["local", "dask"])
def scheduler(request, folder):
    if request.param == "local":
        yield None
        return
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        yield cluster.scheduler_address


def sweep(out, trainer="seeded", seeds=2, **options):
    return run_benchmark(
        out,
        tasks=["Coupled"],
        trainers=[f"sweep_trainers:{trainer}"],
        seeds=range(seeds),
        progress=False,
        **{"episodes": 4, **options},
    )


def test_killed_sweep_resumes_to_the_same_results(folder, scheduler):
    (folder / "hold").touch()
    command = [sys.executable, "-m", "mfgym", "benchmark", "--out", "killed", "--task", "Coupled"]
    command += ["--trainer", "sweep_trainers:seeded", "--seeds", "2", "--episodes", "4"]
    command += ["--scheduler", scheduler] if scheduler else ["--workers", "1"]
    with subprocess.Popen(command) as process:
        for _ in range(2400):
            if list(folder.glob("killed/runs/*.json")) or process.poll() is not None:
                break
            time.sleep(0.05)
        process.kill()
    assert len(list(folder.glob("killed/runs/*.json"))) == 1
    os.remove(folder / "hold")

    resumed = sweep("killed", scheduler=scheduler)
    assert (folder / "started").read_text().split().count("0") == 1
    undisturbed = sweep("whole", scheduler=scheduler)
    assert [run["score"] for run in resumed] == [run["score"] for run in undisturbed]
    assert resumed[0]["score"]["regret"] != resumed[1]["score"]["regret"]


def test_failed_runs_do_not_stop_the_rest(folder):
    raised, crashed, finished = sweep("out", "fragile", seeds=3)
    assert raised["error"] == "RuntimeError: no luck"
    assert "BrokenProcessPool" in crashed["error"]
    assert finished["score"]["relative_regret"] < 1e-8
    (row,) = json.loads((folder / "out/results.json").read_text())["rows"]
    assert (row["seeds"], row["failed"]) == (3, 2)
    (line,) = csv.DictReader((folder / "out/results.csv").read_text().splitlines())
    assert float(line["median"]) == row["median"]
    assert "sweep_trainers:fragile" in (folder / "out/results.md").read_text()

    with pytest.raises(MfgymError, match="another episodes"):
        sweep("out", "fragile", episodes=5)
    with pytest.raises(MfgymError, match="another problem"):
        sweep("out", "fragile", overrides={"R": 2})


def test_recipe_results_hold_settings_and_both_step_counts(folder):
    options = {"algos": ["ppo"], "seeds": [3], "steps": 400, "progress": False}
    (run,) = run_benchmark("out", tasks=["Coupled"], **options)
    assert run["error"] is None
    assert run["settings"]["seed"] == 3
    assert run["curve"][-1]["agent_steps"] == 30 * run["curve"][-1]["team_steps"] > 0


def result_with(regret, diverged=0):
    score = {"relative_regret": regret, "diverged": diverged}
    return {"job": {"task": "T", "learner": "L"}, "error": None, "score": score, "cpu_seconds": 1}


def test_interval_over_seeds_is_students():
    regrets = [0.01, 0.04, 0.02, 0.08]
    (row,) = summarise([result_with(regret) for regret in regrets])
    expected = stats.ttest_1samp(regrets, 0).confidence_interval()
    assert (row["ci_low"], row["ci_high"]) == pytest.approx(tuple(expected))


def test_diverged_seed_is_not_averaged_away():
    (row,) = summarise([result_with(0.01), result_with(0.02), result_with(None, diverged=7)])
    assert (row["median"], row["mean"], row["diverged"]) == (0.02, None, 1)
    assert "| 2% | diverged | diverged | 1 |" in as_markdown([row])
