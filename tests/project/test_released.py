"""What users stored with a released version opens whole, and gives the same numbers."""

import importlib
import json
import pickle
import shutil
import sys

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

RELEASED, SECOND = TESTS / "released/913a9f4", TESTS / "released/7b90ff7"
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


def test_a_suite_folder_keeps_its_rows_and_extends(tmp_path):
    folder = shutil.copytree(SECOND / "suite", tmp_path / "card")
    stored = json.loads((folder / "results.json").read_text())["rows"]
    for old, new in zip(stored, run_suite(folder, progress=False).rows, strict=True):
        assert {key: new[key] for key in old} == pytest.approx(old)
    chosen = dict(abilities=["Coordination"], levels=[1], budget=1000, progress=False)
    card = run_suite(folder, policies=["zero"], seeds=[0, 1, 2], **chosen)
    assert [row["seeds"] for row in card.rows] == [3] and not (folder / "runs/outdated").exists()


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
