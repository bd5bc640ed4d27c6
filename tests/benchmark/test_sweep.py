import csv
import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from places import TESTS
from scipy import stats

from mfgym.benchmark import jobs, run_benchmark, runner
from mfgym.benchmark.tables import as_markdown, summarise
from mfgym.errors import MfgymError
from mfgym.problem import load

RELEASED = TESTS / "released/913a9f4"
TRAINERS = """
import os, pathlib, signal, sys, time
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

def stopped(problem, seed):
    if seed == 0:
        sys.exit()
    try:
        if seed < 3:
            signal.raise_signal(signal.SIGINT)
    except KeyboardInterrupt:  # as many trainers do, to keep what they have
        if seed == 1:
            raise
    return mfgym.ZeroPolicy(problem)
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (tmp_path / "sweep_trainers.py").write_text(TRAINERS)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path, str(tmp_path)])
    monkeypatch.delitem(sys.modules, "sweep_trainers", raising=False)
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


@pytest.mark.slow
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


@pytest.mark.slow
def test_failed_runs_do_not_stop_the_rest(folder):
    raised, crashed, finished = sweep("out", "fragile", seeds=3)
    assert raised["error"] == "RuntimeError: no luck"
    assert "BrokenProcessPool" in crashed["error"]
    assert finished["score"]["relative_regret"] < 1e-8
    (row,) = json.loads((folder / "out/results.json").read_text())["rows"]
    assert (row["seeds"], row["failed"]) == (3, 2)
    (line,) = csv.DictReader((folder / "out/results.csv").read_text().splitlines())
    assert line["median"] == "" and row["median"] is None
    assert "sweep_trainers:fragile" in (folder / "out/results.md").read_text()

    with pytest.raises(MfgymError, match="another episodes"):
        sweep("out", "fragile", episodes=5)
    with pytest.raises(MfgymError, match="another problem"):
        sweep("out", "fragile", overrides={"R": 2})


@pytest.mark.slow
def test_recipe_results_hold_settings_and_both_step_counts(folder):
    options = {"algos": ["ppo"], "seeds": [3], "steps": 400, "progress": False}
    (run,) = run_benchmark("out", tasks=["Coupled"], **options)
    assert run["error"] is None
    assert run["settings"]["seed"] == 3
    assert run["curve"][-1]["agent_steps"] == 30 * run["curve"][-1]["team_steps"] > 0


def tiny_sweep(out="out", **options):
    small = {"overrides": {"n_agents": 4, "horizon": 7}, "episodes": 4, "seeds": [0]}
    return run_benchmark(out, tasks=["Coupled"], progress=False, **small | options)


def rows_in(out):
    return json.loads(Path(out, "results.json").read_text())["rows"]


def test_a_run_that_exits_or_is_interrupted_fails_alone(folder, in_process):
    errors = [run["error"] for run in sweep("out", "stopped", seeds=4)]
    assert [error and error.split(":")[0] for error in errors] == [
        "SystemExit",
        "KeyboardInterrupt",
        "KeyboardInterrupt",
        None,
    ]


@pytest.mark.slow
def test_an_exit_in_a_trainer_gives_status_1(folder, run):
    line = "benchmark --out out --task Coupled --trainer sweep_trainers:stopped --seeds 1"
    assert "seed 0: SystemExit" in run(line, status=1)


@pytest.mark.parametrize(
    ("code", "line"),
    [
        ("sys.exit()", "benchmark --out out --trainer leaves:f"),
        ("def f(row): sys.exit()", "score Coupled --policy leaves:f"),
    ],
)
def test_an_exit_outside_a_run_is_an_error(code, line, folder, run, monkeypatch):
    (folder / "leaves.py").write_text(f"import sys\n{code}")
    monkeypatch.delitem(sys.modules, "leaves", raising=False)
    assert "sys.exit(None)" in run(line, status=2)


@pytest.mark.slow
def test_what_a_trainer_prints_stays_out_of_the_json(folder):
    (folder / "chatty.py").write_text("print('loaded')\ndef f(*_): print('epoch'); return 'zero'")
    line = "benchmark --out out --task Coupled --trainer chatty:f --seeds 1 --episodes 2 --json"
    command = [sys.executable, "-c", "import mfgym.cli; mfgym.cli.main()", *line.split()]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert len(json.loads(done.stdout)["rows"]) == 1 and "epoch" in done.stderr


@pytest.mark.slow
def test_a_lone_worker_has_one_thread(folder, monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    (folder / "threads.py").write_text("import os\ndef f(*_): exit(os.environ['OMP_NUM_THREADS'])")
    assert tiny_sweep(trainers=["threads:f"], workers=1)[0]["error"] == "SystemExit: 1"
    assert "OMP_NUM_THREADS" not in os.environ


def test_a_users_table_is_kept_though_a_folder_is_called_runs(folder, in_process):
    (folder / "runs/heaters").mkdir(parents=True)
    (folder / "results.csv").write_text("mine")
    with pytest.raises(MfgymError, match="no sweep wrote it"):
        tiny_sweep(".", policies=["zero"])
    tiny_sweep(policies=["zero"], seeds=[])
    assert len(tiny_sweep(policies=["zero"])) == 1


def test_a_tasks_name_means_one_problem_for_all_learners(folder, in_process):
    tiny_sweep(policies=["zero"])
    with pytest.raises(MfgymError, match="holds Coupled as another problem"):
        tiny_sweep(policies=["random"], overrides={"Q": 100})


def test_arguments_are_converted_or_refused_before_any_run(folder, in_process):
    mistakes = {"episodes": 0, "seeds": 3, "policies": "zero", "trainers": [3], "steps": 0.5}
    for key, value in mistakes.items():
        with pytest.raises(MfgymError, match=f"{key}: expected"):
            tiny_sweep(**{"policies": ["zero"], key: value})
    assert not in_process
    load("Coupled", horizon=3).save("p.toml")
    (result,) = run_benchmark("out", tasks=[Path("p.toml")], policies=["zero"], seeds=np.arange(1))
    assert (result["job"]["task"], result["job"]["seed"], result["error"]) == ("p.toml", 0, None)


def test_a_run_that_has_lost_its_score_is_named(folder, in_process):
    (result,) = tiny_sweep(policies=["zero"])
    (path,) = Path("out/runs").glob("*.json")
    path.write_text(json.dumps(result | {"score": {}}))
    with pytest.raises(MfgymError, match=f"{path.name} is not a sweep's whole result"):
        tiny_sweep(policies=["zero"])


def test_an_interrupted_recipe_is_run_again(folder, in_process, monkeypatch):
    from mfgym.training import RegretCallback

    with monkeypatch.context() as patch:
        patch.setattr(RegretCallback, "_on_step", lambda _: signal.raise_signal(signal.SIGINT))
        assert "interrupted" in tiny_sweep(algos=["ppo"], steps=100)[0]["error"]
    assert tiny_sweep(algos=["ppo"], steps=100)[0]["error"] is None


def test_a_run_that_the_first_release_stored_half_trained_is_run_again(folder, in_process):
    shutil.copytree(RELEASED / "sweep", "out")
    (path,) = folder.glob("out/runs/*ppo*seed1.json")
    path.write_text(path.read_text().replace('"interrupted": false', '"interrupted": true'))
    tiny_sweep(algos=["ppo"], steps=100, seeds=[0, 1])
    assert [job.seed for job in in_process] == [1]


def test_a_recipe_is_scored_once(folder, in_process, monkeypatch):
    from mfgym.training import run_folder

    calls, score = [], jobs.score
    for module in (jobs, run_folder):
        monkeypatch.setattr(module, "score", lambda *a, **k: calls.append(k) or score(*a, **k))
    tiny_sweep(algos=["ppo"], steps=100)
    assert calls == [{"episodes": 4, "seed": 0}]


@pytest.mark.parametrize("policy", ["mine", "mine/model.zip"])
def test_a_policy_whose_files_changed_is_scored_again(policy, folder, in_process, capsys):
    shutil.copytree(RELEASED / "ppo-small", "mine")
    first = tiny_sweep(policies=[policy], seeds=[0, 1])
    assert tiny_sweep(policies=[policy], seeds=[0, 1]) == first and len(in_process) == 2
    shutil.copytree(RELEASED / "interrupted", "mine", dirs_exist_ok=True)
    (second,) = tiny_sweep(policies=[policy])
    (row,) = rows_in("out")
    assert (row["seeds"], row["median"]) == (1, second["score"]["relative_regret"])
    assert second["score"]["regret"] != first[0]["score"]["regret"]
    kept = sorted(folder.glob("out/runs/outdated/*/*.json"))
    assert [json.loads(path.read_text()) for path in kept] == first
    assert "2 stored runs are set aside, on " in capsys.readouterr().err


def test_a_policy_that_changes_during_a_sweep_is_not_scored(folder):
    pytest.importorskip("stable_baselines3")
    shutil.copytree(RELEASED / "ppo-small", "mine")
    job = jobs.Job("T", load("Coupled"), "policy", "mine", 0, None, 4, source_sha256="earlier")
    assert "not those that the sweep began with" in runner.run_job(job)["error"]


@pytest.mark.slow
def test_a_recipe_and_a_folder_of_one_name_get_a_row_each(folder, in_process):
    shutil.copytree(RELEASED / "ppo-small", "ppo")
    tiny_sweep(algos=["ppo"], policies=["ppo"], steps=100)
    assert [row["learner"] for row in rows_in("out")] == ["ppo (algo)", "ppo (policy)"]


@pytest.mark.slow
def test_two_sweeps_share_a_folder(folder, in_process):
    threads = [
        threading.Thread(target=tiny_sweep, kwargs={"policies": [name], "seeds": range(12)})
        for name in ("zero", "riccati")
    ]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert [(row["seeds"], row["failed"]) for row in rows_in("out")] == [(12, 0)] * 2
    assert len(os.listdir("out/runs")) == 24


@contextmanager
def read_only(*folders):
    is_root = os.geteuid() == 0  # who is bound by no mode
    for folder in folders:
        os.chmod(folder, 0o555)
    if is_root:
        os.seteuid(65534)
    try:
        yield
    finally:
        if is_root:
            os.seteuid(0)
        for folder in folders:
            os.chmod(folder, 0o755)


def test_a_read_only_folder_is_found_before_any_run(folder, in_process):
    finished = tiny_sweep(policies=["zero"])
    with read_only(".", "out", "out/runs"):
        assert tiny_sweep(policies=["zero"]) == finished
        with pytest.raises(MfgymError, match="cannot write a folder"):
            tiny_sweep(policies=["zero"], seeds=[1])
    assert len(in_process) == 1


def test_a_table_that_is_held_open_does_not_end_the_sweep(folder, in_process, monkeypatch, capsys):
    replace = os.replace

    def as_on_windows(source, target):
        if Path(target).name == "results.csv":
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", as_on_windows)
        tiny_sweep(policies=["zero"], seeds=range(3))
    assert capsys.readouterr().err.count("results.csv is out of date") == 1
    assert rows_in("out")[0]["seeds"] == 3
    tiny_sweep(policies=["zero"], seeds=range(3))
    assert (folder / "out/results.csv").exists() and len(in_process) == 3


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="no affinity on this system")
def test_workers_are_as_many_as_the_cores_that_may_be_used(tmp_path, monkeypatch):
    monkeypatch.setattr(runner, "CONTAINER_QUOTA", tmp_path / "cpu.max")
    allowed = os.sched_getaffinity(0)
    for quota, expected in [("max 100000", len(allowed)), ("50000 100000", 1), ("", len(allowed))]:
        runner.CONTAINER_QUOTA.write_text(quota)
        assert runner.usable_cores() == expected
    os.sched_setaffinity(0, {min(allowed)})
    try:
        assert runner.usable_cores() == 1
    finally:
        os.sched_setaffinity(0, allowed)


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


def test_a_crashed_seed_counts_as_infinite_regret():
    crashed = {"job": {"task": "T", "learner": "L"}, "error": "FloatingPointError: NaN"}
    (row,) = summarise([result_with(0.01), result_with(0.02), crashed])
    assert (row["median"], row["mean"], row["worst"], row["failed"]) == (0.02, None, None, 1)
    assert "| 2% | crashed | crashed | 0 | 1 |" in as_markdown([row])
    assert summarise([result_with(0.01), crashed, crashed])[0]["median"] is None
