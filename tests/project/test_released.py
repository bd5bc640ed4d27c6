"""What users stored with a released version opens whole, and gives the same numbers."""

import importlib
import json
import shutil
import sys

import pytest
from places import TESTS

import mfgym
from mfgym.benchmark import run_benchmark
from mfgym.training import features, load_model, load_run, train

RELEASED = TESTS / "released"
REGRETS = json.loads((RELEASED / "regrets.json").read_text())


@pytest.mark.parametrize("algo", ["ppo-small", "ppo-history", "td3", "interrupted"])
def test_a_run_keeps_its_score(algo):
    assert load_run(RELEASED / algo).score.regret == pytest.approx(REGRETS[algo], rel=1e-5)


def test_a_run_keeps_its_score_when_our_modules_move_and_our_constants_change(monkeypatch):
    for key in features.SHAPE:
        monkeypatch.setitem(features.SHAPE, key, None)
    for module in ("features", "buffer", "learners", "deep_sets"):
        monkeypatch.setitem(sys.modules, f"mfgym.training.{module}", None)
    for algo in ("ppo-small", "td3"):
        assert load_run(RELEASED / algo).score.regret == pytest.approx(REGRETS[algo], rel=1e-5)


def test_an_interrupted_run_resumes(tmp_path):
    folder = shutil.copytree(RELEASED / "interrupted", tmp_path / "run")
    run = train(folder / "problem.json", folder, resume=True, progress=False)
    assert (run.settings["resumed_at"], run.settings["interrupted"]) == ([896], False)
    assert run.score.regret < REGRETS["interrupted"] / 10


def test_a_bare_model_keeps_its_score():
    model, problem = load_model(RELEASED / "bare.zip"), RELEASED / "ppo-history/problem.json"
    result = mfgym.score(model, problem, history=2)
    assert result.regret == pytest.approx(REGRETS["bare.zip"], rel=1e-5)


@pytest.mark.parametrize("path", sorted(RELEASED.glob("problems/*")), ids=lambda path: path.name)
def test_a_problem_file_loads(path):
    assert mfgym.load(path) == mfgym.load("DemandResponse")


def test_a_sweep_resumes_with_nothing_to_do_and_keeps_its_rows(tmp_path):
    folder = shutil.copytree(RELEASED / "sweep", tmp_path / "sweep")
    run_benchmark(
        folder,
        tasks=["Coupled"],
        algos=["ppo"],
        policies=["zero"],
        seeds=[0, 1],
        overrides={"horizon": 7, "n_agents": 4},
        steps=100,
        episodes=4,
        progress=False,
    )
    before, after = (
        json.loads((each / "results.json").read_text())["rows"]
        for each in (RELEASED / "sweep", folder)
    )
    for old, new in zip(before, after, strict=True):
        assert {key: new[key] for key in old} == pytest.approx(old)


def test_every_module_of_the_release_still_imports():
    for name in (RELEASED / "modules.txt").read_text().split():
        assert importlib.import_module(name).__name__ == name
    from mfgym.policies.linear import SelfishPolicy
    from mfgym.scoring.report import Score

    assert (Score, SelfishPolicy) == (mfgym.Score, mfgym.SelfishPolicy)


def test_an_infinite_horizon_keeps_its_one_step_but_warns():
    with pytest.warns(FutureWarning, match="no number of steps"):
        assert mfgym.load("CommonNoise").steps == 1
