"""`train`, its recipes and its folders."""

import json
import signal

import numpy as np
import pytest
import torch
from places import CASES
from stable_baselines3 import A2C, PPO, SAC, TD3

from mfgym.envs import Layout
from mfgym.errors import MfgymError
from mfgym.problem import TASKS, load
from mfgym.scoring import score
from mfgym.training import (
    ALGOS,
    RegretCallback,
    TeamVecEnv,
    default_algo,
    load_model,
    load_run,
    train,
)

TINY = load("Coupled", n_agents=4, horizon=7)


def brief(out, problem=TINY, steps=100, **options):
    return train(problem, out, steps=steps, progress=False, **options)


def weights(run):
    return run.policy.model.policy.parameters_to_vector()


@pytest.mark.slow
@pytest.mark.parametrize("algo", ALGOS)
def test_every_recipe_reads_back_with_its_score(algo, tmp_path):
    run = brief(tmp_path, load("CoupledNoisy", n_agents=4, horizon=7), algo=algo)
    again = load_run(tmp_path)
    assert again.score.regret == json.loads((tmp_path / "score.json").read_text())["regret"]
    assert (again.settings, again.curve) == (run.settings, run.curve)
    assert run.curve[-1]["team_steps"] == run.settings["team_steps"] >= 100


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    ["types_noisy", "types_infinite", "full_one_agent", "sharing_none"],
)
def test_the_default_learns_odd_problems(case, tmp_path):
    run = brief(tmp_path, CASES / f"{case}.toml", steps=12_000)
    assert run.curve[-1]["regret"] < 0.7 * run.curve[0]["regret"]


def test_one_step_in_which_no_action_is_best_stays_near_that(tmp_path):
    assert brief(tmp_path, CASES / "full_one_step.toml").score.relative_regret < 0.01


def test_default_choice():
    chosen = {task: default_algo(task) for task in TASKS}
    assert {task: algo for task, algo in chosen.items() if algo != "ppo-small"} == {
        "Unstable": "ppo-pieces",
        "SpaceHeatersNoisy": "ppo-history",
        "CoupledNoisy": "ppo-history",
    }
    assert default_algo(load("Coupled", A=1.1, D=-0.5)) == "ppo-pieces"


@pytest.mark.slow
def test_learns_to_hold_an_unstable_system(tmp_path):
    run = brief(tmp_path, "Unstable", steps=250_000)
    assert run.curve[0]["relative_regret"] > 1000
    assert run.score.diverged == 0
    assert run.score.relative_regret < 0.05


@pytest.mark.slow
def test_a_seed_fixes_the_weights_and_global_state_is_kept(tmp_path):
    before = torch.get_rng_state(), np.random.get_state()[1].copy()
    first, same, other = (brief(tmp_path / str(i), seed=s) for i, s in enumerate((0, 0, 1)))
    load_run(first.folder)
    assert np.array_equal(weights(first), weights(same))
    assert not np.array_equal(weights(first), weights(other))
    assert torch.equal(before[0], torch.get_rng_state())
    assert np.array_equal(before[1], np.random.get_state()[1])


@pytest.mark.slow
def test_overwrites_only_when_asked_and_only_its_own_files(tmp_path):
    brief(tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(MfgymError, match="--overwrite"):
        brief(tmp_path, seed=1)
    assert load_run(tmp_path).settings["seed"] == 0
    brief(tmp_path, seed=1, overwrite=True)
    assert load_run(tmp_path).settings["seed"] == 1
    with pytest.raises(MfgymError, match="cannot write a folder"):
        brief(tmp_path / "notes.txt", overwrite=True)
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_ctrl_c_leaves_a_usable_run(tmp_path, monkeypatch):
    def press(self):
        if self.team_steps > 1000:
            signal.default_int_handler(signal.SIGINT, None)
        return True

    monkeypatch.setattr(RegretCallback, "_on_step", press)
    run = brief(tmp_path, steps=10**7)
    again = load_run(tmp_path)
    assert again.settings["interrupted"]
    assert 1000 < again.curve[-1]["team_steps"] < 2000
    assert again.score.regret == run.score.regret


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"algo": "pop"}, "ppo-small"),
        ({"steps": 0}, "steps"),
        ({"seed": -1}, "seed"),
        ({"algo": "ppo", "problem": load("Coupled", n_agents=300_000)}, "fewer agents"),
    ],
)
def test_mistakes_are_refused_before_a_folder_is_made(options, cause, tmp_path):
    with pytest.raises(MfgymError, match=cause):
        brief(tmp_path / "run", **options)
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
@pytest.mark.parametrize("algo", ["ppo", "td3", "ppo-flat"])
def test_a_run_is_checked_against_the_problem(algo, tmp_path):
    policy = brief(tmp_path, algo=algo).policy
    with pytest.raises(MfgymError, match=r"differs in .*horizon"):
        score(policy, TINY.replace(horizon=8))
    if algo == "ppo-flat":
        with pytest.raises(MfgymError, match="n_agents"):
            score(policy, TINY.with_agents(9))
        return
    assert np.isfinite(score(policy, TINY.with_agents(9)).regret)
    team = TeamVecEnv(TINY).reset()
    np.testing.assert_allclose(
        policy.predict(team.reshape(4, -1))[0].ravel(), policy.predict(team[0])[0], atol=1e-7
    )


@pytest.mark.slow
def test_small_teams_train_in_the_units_that_they_are_scored_in(tmp_path):
    types = [{"name": "many", "n_agents": 40}, {"name": "few", "n_agents": 4, "x_ref": -3}]
    problem = TINY.replace(n_agents=None, types=types)
    trained_on = brief(tmp_path, problem).policy.model.env.batch.layout
    assert trained_on.problem.n_agents == 6 and trained_on.matches(Layout(problem))
    assert not Layout(trained_on.problem).matches(Layout(problem))


@pytest.mark.slow
def test_several_types_allow_another_size(tmp_path):
    policy = brief(tmp_path, "DemandResponse").policy
    assert np.isfinite(score(policy, load("DemandResponse", n_agents=61), episodes=2).regret)


@pytest.mark.parametrize("algorithm", [PPO, A2C, SAC, TD3])
def test_load_model_finds_the_algorithm(algorithm, tmp_path):
    algorithm("MlpPolicy", TeamVecEnv(TINY), policy_kwargs={"net_arch": [4]}).save(tmp_path / "m")
    assert type(load_model(tmp_path / "m.zip")) is algorithm


def test_damaged_folders_are_named(tmp_path):
    with pytest.raises(MfgymError, match="not a run's folder"):
        load_run(tmp_path)
    brief(tmp_path)
    for file, text, cause in [
        ("model.zip", "text", r"expected a \.zip"),
        ("settings.json", '{"format_version": 1}', "damaged"),
        ("settings.json", '{"format_version": 2}', "format_version: expected 1, got 2.*upgrade"),
        ("settings.json", "{", "damaged"),
    ]:
        (tmp_path / file).write_text(text)
        with pytest.raises(MfgymError, match=cause):
            load_run(tmp_path)
