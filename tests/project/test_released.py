"""What users stored with a released version opens whole, and gives the same numbers."""

import importlib
import json
import pickle
import platform
import shutil
import sys
from functools import partial

import cloudpickle
import gymnasium
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from places import TESTS
from stable_baselines3 import PPO

import mfgym
from mfgym.benchmark import run_benchmark
from mfgym.errors import MissingExtraError
from mfgym.suite import run_suite
from mfgym.training import load_model, load_run, train
from mfgym.training import networks as features
from mfgym.training.sources import load_policy

RELEASED, SECOND = TESTS / "released/913a9f4", TESTS / "released/7b90ff7"
THIRD = TESTS / "released/5d89984"
THIRD_REGRETS = json.loads((THIRD / "regrets.json").read_text())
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


@pytest.mark.slow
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


def test_the_second_releases_run_keeps_its_score():
    expected = json.loads((SECOND / "regrets.json").read_text())["run"]
    assert load_run(SECOND / "run").score.regret == pytest.approx(expected, rel=1e-5)


@pytest.mark.skipif(np.__version__.startswith("1."), reason="NumPy 2 wrote them")
@pytest.mark.parametrize("run", [RELEASED / "ppo-small", SECOND / "run"], ids=["first", "second"])
def test_stable_baselines_loads_a_stored_model_by_itself(run):
    model, ours = PPO.load(run / "model.zip"), load_run(run).policy.model
    observation = np.full(model.observation_space.shape, 0.5, np.float32)
    assert (
        model.predict(observation, deterministic=True)[0]
        == ours.predict(observation, deterministic=True)[0]
    )


@pytest.mark.slow
def test_a_suite_folder_keeps_its_rows_and_extends(tmp_path):
    folder = shutil.copytree(SECOND / "suite", tmp_path / "card")
    stored = json.loads((folder / "results.json").read_text())["rows"]
    for old, new in zip(stored, run_suite(folder, progress=False).rows, strict=True):
        assert {key: new[key] for key in old} == pytest.approx(old)
    chosen = dict(abilities=["Coordination"], levels=[1], budget=1000, progress=False)
    card = run_suite(folder, policies=["zero"], seeds=[0, 1, 2], **chosen)
    assert [row["seeds"] for row in card.rows] == [3] and not (folder / "runs/outdated").exists()


@pytest.fixture
def third(tmp_path, monkeypatch):
    """A copy of that release's files, in which its trainers can be imported."""
    folder = shutil.copytree(THIRD, tmp_path / "copy")
    monkeypatch.chdir(folder)
    monkeypatch.syspath_prepend(folder)
    monkeypatch.delitem(sys.modules, "mine", raising=False)
    yield folder
    sys.modules.pop("mine", None)


def assert_rows_are_kept(folder, name):
    before, after = (
        json.loads((each / name / "results.json").read_text())["rows"] for each in (THIRD, folder)
    )
    for old, new in zip(before, after, strict=True):
        assert old.pop("notes") in new["notes"]
        assert {key: new[key] for key in old} == pytest.approx(old)


@pytest.mark.slow
def test_the_third_releases_suite_resumes_with_no_run_repeated(third, in_process, capsys):
    options = dict(levels=["Coordination1"], seeds=[0, 1], budget=1000, keep_policies=True)
    card = run_suite("suite", trainers=["mine:train", "mine:ppo"], progress=False, **options)
    assert not in_process and not capsys.readouterr().err
    assert (len(card.results), len(card.controls), len(card.policies)) == (4, 4, 4)
    assert_rows_are_kept(third, "suite")


def test_the_third_releases_sweep_resumes_with_no_run_repeated(third, in_process, capsys):
    by_value = partial(importlib.import_module("mine").fixed, gain=0.2)
    run_benchmark(
        "sweep",
        tasks=["Coupled", "CoupledNoisy"],
        algos=["ppo"],
        trainers=[by_value, "mine:fixed(gain=0.1)"],
        policies=["zero"],
        seeds=[0],
        overrides={"horizon": 7, "n_agents": 4},
        steps=100,
        episodes=4,
        progress=False,
    )
    message = capsys.readouterr().err
    assert not in_process and "has changed" not in message
    # That release digested the bytecode of Python 3.11, as cloudpickle 3.1 lays it out.
    is_comparable = sys.version_info[:2] == (3, 11) and cloudpickle.__version__.startswith("3.1.")
    assert not (message and is_comparable)
    assert_rows_are_kept(third, "sweep")


def test_the_third_releases_run_keeps_its_score_and_a_stopped_one_resumes(third):
    for name in ("run", "interrupted"):
        assert load_run(name).score.regret == pytest.approx(THIRD_REGRETS[name], rel=1e-5)
    run = train("interrupted/problem.json", "interrupted", resume=True, progress=False)
    assert (len(run.settings["resumed_at"]), run.settings["interrupted"]) == (1, False)
    assert run.score.regret < THIRD_REGRETS["interrupted"]


with_its_python = pytest.mark.skipif(
    sys.version_info[:2] != (3, 11) or np.__version__.startswith("1."),
    reason="Python 3.11 and NumPy 2 wrote them",
)


@with_its_python
@pytest.mark.parametrize("path", sorted(THIRD.glob("suite/policies/*")), ids=lambda path: path.name)
def test_a_kept_policy_keeps_its_score(path):
    result = mfgym.score(load_policy(str(path)), "Coordination1", 4)
    assert result.regret == pytest.approx(THIRD_REGRETS[path.name], rel=1e-5) and not result.notes


@with_its_python
def test_a_kept_policy_finds_its_level_and_python_in_its_run(tmp_path, monkeypatch, capsys):
    path = min(THIRD.glob("suite/policies/*.pkl"))
    large = mfgym.load("Coordination1", n_agents=64)
    options = {"units": "neutral", "history": 1, "scaled_for": "Coordination1"}
    expected = mfgym.score(load_policy(str(path)).policy, large, 2, **options)
    assert mfgym.score(load_policy(str(path)), large, 2).regret == expected.regret
    assert not capsys.readouterr().err

    moved = mfgym.score(load_policy(str(shutil.copy(path, tmp_path))), large, 2)
    assert moved.regret == expected.regret and "--scaled-for" in moved.notes[0]
    assert "which Python" in capsys.readouterr().err
    monkeypatch.setattr(platform, "python_version", lambda: "3.99.0")
    with pytest.raises(mfgym.MfgymError, match="only Python 3.11"):
        load_policy(str(path))


@pytest.mark.skipif(np.__version__.startswith("1."), reason="NumPy 2 wrote it")
def test_a_pickled_env_goes_on_with_its_episode():
    stored = pickle.loads((THIRD / "env.pkl").read_bytes())
    fresh = gymnasium.make(stored.spec)
    fresh.reset(seed=1)
    fresh.step(np.full(3, 0.1, np.float32))
    for _ in range(6):
        old, new = (env.step(np.zeros(3, np.float32))[0] for env in (stored, fresh))
        np.testing.assert_allclose(old, new, rtol=1e-6)
    assert mfgym.tracked_score(stored).regret == pytest.approx(mfgym.tracked_score(fresh).regret)


@pytest.mark.skipif(np.__version__.startswith("1."), reason="NumPy 2 wrote them")
@pytest.mark.parametrize("name", ["env.pkl", "batch.pkl"])
@pytest.mark.parametrize("release", [RELEASED, SECOND], ids=lambda path: path.name)
def test_an_env_that_an_earlier_release_pickled_is_refused_clearly(release, name):
    with pytest.raises(mfgym.MfgymError, match="pickled by mfgym 0.1.0.*Make it anew"):
        pickle.loads((release / name).read_bytes())


def test_the_env_of_a_minari_dataset_replays_its_episode():
    stored = json.loads((SECOND / "minari.json").read_text())
    env = gymnasium.make(EnvSpec.from_json(stored["env_spec"]))
    env.reset(seed=stored["seed"])
    for _ in range(4):
        observation, *_ = env.step(np.full(3, stored["action"], np.float32))
    np.testing.assert_allclose(observation, stored["last_observation"], rtol=1e-6)


@pytest.mark.skipif(np.__version__.startswith("1."), reason="NumPy 2 wrote it")
def test_a_pickled_score_opens():
    stored = pickle.loads((SECOND / "score.pkl").read_bytes())
    assert str(stored) == str(mfgym.score("zero", mfgym.load("Coupled", n_agents=4, horizon=7), 3))


@pytest.mark.parametrize("release", [RELEASED, SECOND], ids=lambda path: path.name)
def test_every_module_of_a_release_still_has_its_public_names(release):
    missing = []
    for line in (release / "modules.txt").read_text().splitlines():
        path, *names = line.split()
        try:
            module = importlib.import_module(path)
        except MissingExtraError:
            continue
        except ModuleNotFoundError as error:
            if error.name.startswith("mfgym"):
                raise
            continue
        missing += [f"{path}.{name}" for name in names if not hasattr(module, name)]
    assert missing == []


def test_an_old_path_gives_the_very_objects_of_today():
    from mfgym.policies.linear import SelfishPolicy
    from mfgym.scoring.report import Score

    assert (Score, SelfishPolicy) == (mfgym.Score, mfgym.SelfishPolicy)


def test_an_infinite_horizon_keeps_its_one_step_but_warns():
    with pytest.warns(FutureWarning, match="no number of steps"):
        assert mfgym.load("CommonNoise").steps == 1
