"""What Gymnasium, PettingZoo and Stable-Baselines3 demand of an env."""

import copy
import pickle
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env, data_equivalence
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from pettingzoo.test import parallel_api_test, parallel_seed_test
from places import CASES

from mfgym.envs import Batch, MeanFieldEnv, MeanFieldVectorEnv, parallel_env
from mfgym.errors import MfgymError
from mfgym.problem import TASKS, load

pytestmark = pytest.mark.filterwarnings("error")
every_task = pytest.mark.parametrize("task", TASKS)


@every_task
def test_gymnasium_checker(task):
    check_env(gym.make(f"mfgym/{task}-v0").unwrapped, skip_render_check=task != "Coupled")


@every_task
def test_stable_baselines_checker(task):
    from stable_baselines3.common.env_checker import check_env

    env = gym.make(f"mfgym/{task}-v0")
    check_env(env)
    assert not hasattr(env.unwrapped, "compute_reward")  # it would pass for a GoalEnv


@pytest.mark.slow
@every_task
def test_pettingzoo_checkers(task):
    parallel_api_test(parallel_env(task), num_cycles=250)
    parallel_seed_test(lambda: parallel_env(task))


@pytest.mark.parametrize("algo", ["PPO", "SAC", "TD3"])
@pytest.mark.filterwarnings("default")
def test_stable_baselines_runs_from_the_id_and_repeats(algo):
    import stable_baselines3
    import torch

    options = {"n_steps": 64} if algo == "PPO" else {"learning_starts": 60, "buffer_size": 100}
    weights = []
    for _ in range(2):
        model = getattr(stable_baselines3, algo)(
            "MlpPolicy", "mfgym/SpaceHeaters-v0", seed=0, batch_size=32, **options
        )
        weights.append(torch.nn.utils.parameters_to_vector(model.learn(64).policy.parameters()))
    assert torch.equal(*weights) and weights[0].isfinite().all()


@pytest.mark.slow
@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize(
    "keys",
    [
        {"problem": "SpaceHeaters", "horizon": 4},
        {"problem": "CommonNoise", "episode_steps": 3, "consensus": {"rounds": 2}},
        {"problem": str(CASES / "noisy_time_varying.toml"), "history": 2, "kalman": True},
        {"problem": str(CASES / "types_noisy.toml")},
    ],
)
def test_vector_env_equals_sync_vector_env(mode, keys):
    native = gym.make_vec("mfgym/MeanFieldLQG-v0", 3, autoreset_mode=mode, **keys)
    looped = SyncVectorEnv([lambda: MeanFieldEnv(**keys)] * 3, autoreset_mode=mode)
    assert isinstance(native, MeanFieldVectorEnv) and native.metadata["autoreset_mode"] is mode
    assert native.observation_space == looped.observation_space
    assert native.action_space == looped.action_space

    def both(call):
        ours, theirs = call(native), call(looped)
        assert data_equivalence(ours, theirs)
        return ours

    def reset(mask, seed=None):
        both(lambda env: env.reset(seed=seed, options={"reset_mask": np.array(mask)}))

    both(lambda env: env.reset(seed=7))
    native.action_space.seed(0)
    for step in range(30):
        actions = native.action_space.sample()
        _, _, terminated, truncated, _ = both(lambda env, actions=actions: env.step(actions))
        if mode is AutoresetMode.DISABLED and (terminated | truncated).any():
            reset(terminated | truncated)
        if step in (9, 20):  # from here on the envs are out of step
            reset([False, True, False], seed=[None, 3, None] if step == 20 else None)


def test_vector_env_takes_every_kind_of_seed_and_leaves_the_options_alone():
    envs = gym.make_vec("mfgym/Coupled-v0", 2, max_episode_steps=1)
    first = envs.reset(seed=5)[0]
    for seed in (np.int64(5), [5, 6], np.array([5, 6])):
        assert (envs.reset(seed=seed)[0] == first).all()
    options = {"reset_mask": np.array([True, False])}
    again = envs.reset(options=options)[0]
    assert "reset_mask" in options
    assert (again[0] != first[0]).any() and (again[1] == first[1]).all()
    assert envs.step(np.zeros((2, 30)))[3].all()
    with pytest.raises(MfgymError, match="mask must be"):
        envs.reset(options={"reset_mask": [1, 0]})


@pytest.mark.slow
@every_task
def test_every_interface_plays_the_same_episode(task):
    from mfgym.training import AgentVecEnv, TeamVecEnv

    single, team = gym.make(f"mfgym/{task}-v0"), parallel_env(task)
    vector, batch = gym.make_vec(f"mfgym/{task}-v0", 5), Batch(task, 2)
    n, du = batch.problem.n_agents, batch.problem.du
    joint, shared = TeamVecEnv(task, 1), AgentVecEnv(task, 1)
    joint.seed(11)
    shared.seed(11)
    views = [
        single.reset(seed=11)[0],
        np.ravel(list(team.reset(seed=11)[0].values())),
        vector.reset(seed=8)[0][3],
        batch.reset([None, 11])[1].ravel(),
        joint.reset()[0],
        shared.reset().ravel(),
    ]
    rng = np.random.default_rng(0)
    for _ in range(batch.episode_steps - 1):
        np.testing.assert_allclose(views, [views[0]] * 6, rtol=1e-6, atol=1e-9)
        u = rng.uniform(-0.1, 0.1, (n, du))
        a, b = single.step(u.ravel()), team.step(dict(zip(team.agents, u, strict=True)))
        c, d = vector.step([u] * 5), batch.step([u] * 2)
        e, f = joint.step(u.reshape(1, -1)), shared.step(u)
        rewards = [b[1][team.agents[0]], c[1][3], -d.cost[1], e[1][0], f[1][0]]
        np.testing.assert_allclose(rewards, a[1], rtol=1e-6)
        views = [a[0], team.state(), c[0][3], d.rows[1].ravel(), e[0][0], f[0].ravel()]


def test_step_returns_python_scalars_and_fresh_memory():
    env, twin = MeanFieldEnv("CoupledNoisy", history=1), MeanFieldEnv("CoupledNoisy", history=1)
    env.reset(seed=0)[0][:] = 99
    twin.reset(seed=0)
    for _ in range(3):
        obs, reward, terminated, truncated, info = result = env.step(np.zeros(30))
        assert data_equivalence(result, twin.step(np.zeros(30)), exact=True)
        assert (type(reward), type(terminated), type(truncated)) == (float, bool, bool)
        assert info.keys() == {"cost", "diverged"}
        obs[:] = 99
        info.clear()


@pytest.mark.parametrize(
    "task, options, length, terminates",
    [
        ("SpaceHeaters", {}, 90, True),
        ("SpaceHeaters", {"episode_steps": 7}, 7, False),
        ("CommonNoise", {}, 200, False),
    ],
)
def test_only_the_horizon_terminates(task, options, length, terminates):
    env = MeanFieldEnv(task, **options)
    action = np.zeros(env.action_space.shape)
    with pytest.raises(MfgymError, match="before the first"):
        env.step(action)
    env.reset(seed=0)
    flags = [env.step(action)[2:4] for _ in range(length)]
    assert flags == [(False, False)] * (length - 1) + [(terminates, not terminates)]
    with pytest.raises(MfgymError, match="after the end"):
        env.step(action)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_keeps_the_episode(clone):
    env = MeanFieldEnv("SpaceHeatersNoisy", render_mode="rgb_array", history=2, kalman=True)
    env.reset(seed=3)
    env.step(np.ones(30))
    twin = clone(env)
    assert data_equivalence(env.step(np.ones(30)), twin.step(np.ones(30)), exact=True)
    assert data_equivalence(env.reset(), twin.reset(), exact=True)


def test_an_assigned_generator_is_used():
    env = MeanFieldEnv("Coupled")
    expected = env.reset(seed=np.int64(4))[0]
    env.np_random = np.random.default_rng(4)
    assert (env.reset()[0] == expected).all()


def test_specs_survive_json_and_keys_override():
    env = gym.make("mfgym/SpaceHeaters-v0", n_agents=4, consensus={"graph": "ring", "rounds": 1})
    again = gym.make(EnvSpec.from_json(env.spec.to_json()))
    assert again.unwrapped.problem == load("SpaceHeaters", n_agents=4)
    keys = dict(n_agents=2, horizon=3, A=1, B=1, Q=1, R=1)
    assert gym.make("mfgym/MeanFieldLQG-v0", **keys).unwrapped.problem == load(keys)


@pytest.mark.slow
def test_import_registers_and_leaves_global_state_alone():
    script = """
import sys, warnings, gymnasium, matplotlib, numpy, scipy.linalg, scipy.sparse, scipy.special
state = lambda: (warnings.filters[:], numpy.random.get_state()[1].tolist(),
                 dict.__getitem__(matplotlib.rcParams, "backend"))
before = state()
env = gymnasium.make("mfgym:mfgym/Coupled-v0")
env.reset(seed=0)
assert state() == before
assert not {"torch", "pettingzoo", "matplotlib.pyplot"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.slow
def test_frames_show_the_episode_in_every_interface():
    env = MeanFieldEnv("DemandResponse", render_mode="rgb_array")
    with pytest.raises(MfgymError, match="before the first reset"):
        env.render()
    env.reset(seed=1)
    first = env.render()
    env.step(np.zeros(31))
    frame = env.render()
    assert frame.dtype == np.uint8 and frame.shape == first.shape and (frame != first).any()
    team = parallel_env("DemandResponse", render_mode="rgb_array")
    team.reset(seed=1)
    envs = gym.make_vec("mfgym/DemandResponse-v0", 2, render_mode="rgb_array")
    envs.reset(seed=0)
    assert (team.render() == first).all() and (envs.render()[1] == first).all()


def test_pettingzoo_conventions():
    env = parallel_env("DemandResponse", reward="local", episode_steps=2)
    assert env.possible_agents[19:21] == ["flat_19", "house_0"]
    assert env.action_space("battery_0") is env.action_space("battery_0")
    _, first_infos = env.reset(seed=0, options={"unknown": 1})
    for _ in range(2):
        result = env.step(dict.fromkeys(env.agents, np.zeros(1)))
        observations, rewards, _, _, infos = result
        assert all(list(part) == env.possible_agents for part in result)
        assert len({id(info) for info in infos.values()}) == 31
        assert infos["flat_0"].keys() == first_infos["flat_0"].keys()
        assert np.mean(list(rewards.values())) == pytest.approx(-infos["flat_0"]["cost"])
        observations["flat_0"][:] = 99
        assert env.state() in env.state_space and 99 not in env.state()
        for part in result:
            part["__all__"] = True  # as RLlib does
    assert env.agents == []
    with pytest.raises(MfgymError, match="after the episode's end"):
        env.step({})
    env.reset()
    with pytest.raises(MfgymError, match=r"Missing: \['flat_0'"):
        env.step({})
    with pytest.raises(MfgymError, match="flat_0: Actions must have shape"):
        env.step(dict.fromkeys(env.agents, np.zeros(2)))


@pytest.mark.parametrize(
    "action, message",
    [
        (np.zeros(29), r"shape \(30,\) or \(30, 1\); got \(29,\)"),
        (np.r_[np.zeros(29), np.nan], "agent 29 in env 0 is nan"),
        (np.full(30, np.inf), "must be finite"),
        (None, "real numbers"),
        ([[0], [0, 0]], "must form an array"),
    ],
)
def test_a_bad_action_is_named_and_changes_nothing(action, message):
    env, twin = MeanFieldEnv("Coupled"), MeanFieldEnv("Coupled")
    env.reset(seed=0)
    twin.reset(seed=0)
    with pytest.raises(MfgymError, match=message):
        env.step(action)
    assert data_equivalence(env.step(np.ones(30)), twin.step(np.ones(30)), exact=True)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"problem": None}, "No problem"),
        ({"n_agent": 3}, "n_agent"),
        ({"units": "si"}, "units must be"),
        ({"reward": "local"}, "parallel_env"),
        ({"history": -1}, "history: expected a whole number"),
        ({"episode_steps": 0}, "episode_steps: expected a whole number"),
        ({"kalman": True}, "needs noisy observation"),
        ({"render_mode": "human"}, "render_mode must be"),
        ({"consensus": "ring"}, "must be a Consensus"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(MfgymError, match=message):
        MeanFieldEnv(**{"problem": "Coupled", **options})


def test_the_vector_env_answers_calls_as_a_sync_one_does():
    options = {"n_agents": 3, "render_mode": "rgb_array"}
    ours, sync = (gym.make_vec("mfgym/Coupled-v0", 2, mode, **options) for mode in (None, "sync"))
    for name in ("episode_steps", "render_mode", "observation_space", "action_space", "problem"):
        assert ours.get_attr(name) == sync.get_attr(name)
    for envs in (ours, sync):
        envs.reset(seed=0)
        with pytest.raises(AttributeError):
            envs.get_attr("no_such_thing")
    assert np.array_equal(ours.call("render"), sync.call("render"))
    with pytest.raises(MfgymError, match="own reset"):
        ours.call("reset")
