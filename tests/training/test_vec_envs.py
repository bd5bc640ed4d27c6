"""The VecEnvs against the Gymnasium env, and the parts that learners are built from."""

import numpy as np
import pytest
import torch
from stable_baselines3 import PPO, TD3
from stable_baselines3.common.logger import KVWriter, Logger

from mfgym.envs import MeanFieldEnv
from mfgym.errors import MfgymError
from mfgym.problem import load
from mfgym.training import (
    AgentVecEnv,
    DeepSetsPolicy,
    PairedRolloutBuffer,
    RegretCallback,
    TeamVecEnv,
)


def idle(env):
    return env.step(np.zeros((env.num_envs, *env.action_space.shape)))


@pytest.mark.parametrize("kind", [AgentVecEnv, TeamVecEnv])
@pytest.mark.parametrize("task", ["Swarm", "CoupledNoisy", "DemandResponse", "CommonNoise"])
def test_same_episodes_as_the_gymnasium_env(kind, task):
    vec, single = kind(task, 3, episode_steps=5), MeanFieldEnv(problem=task, episode_steps=5)
    rng, slots = np.random.default_rng(0), vec.slots_per_team
    last = slice(2 * slots, None)
    vec.seed(7)
    np.testing.assert_allclose(vec.reset()[last].ravel(), single.reset(seed=9)[0], atol=1e-6)
    for _ in range(10):
        actions = rng.uniform(-0.2, 0.2, (vec.num_envs, *vec.action_space.shape))
        obs, rewards, dones, infos = vec.step(actions)
        expected, reward, _, truncated, _ = single.step(actions[last].ravel())
        np.testing.assert_allclose(rewards[last], reward, rtol=1e-6)
        assert (dones == truncated).all()
        if truncated:
            final = np.concatenate([info["terminal_observation"] for info in infos[last]])
            np.testing.assert_allclose(final, expected, atol=1e-6)
            expected, _ = single.reset()
        np.testing.assert_allclose(obs[last].ravel(), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("keywords", "truncated"),
    [
        ({"horizon": 1}, False),
        ({"horizon": "inf", "episode_steps": 1}, True),
        ({"horizon": "inf", "episode_steps": 1, "bootstrap": False}, False),
    ],
)
def test_only_a_cut_episode_asks_for_a_bootstrap(keywords, truncated):
    env = AgentVecEnv("Coupled", 2, **keywords)
    env.reset()
    _, _, dones, infos = idle(env)
    assert dones.all()
    assert [info["TimeLimit.truncated"] for info in infos] == [truncated] * 60
    assert len({id(info) for info in infos}) == 60


def test_a_seed_is_used_by_one_reset():
    env = TeamVecEnv("Coupled")
    env.seed(1)
    first, second = env.reset(), env.reset()
    env.seed(1)
    assert np.array_equal(env.reset(), first)
    assert not np.array_equal(first, second)


def test_local_rewards_average_to_the_team_reward():
    rewards = {}
    for name in ("team", "local"):
        env = AgentVecEnv("Coupled", reward=name)
        env.seed(0)
        env.reset()
        rewards[name] = idle(env)[1]
    assert rewards["local"].std() > 0
    assert rewards["local"].mean() == pytest.approx(rewards["team"][0], rel=1e-5)


@pytest.mark.parametrize("pieces", [None, 3])
def test_copies_share_noise_across_episodes_even_unseeded(pieces):
    env = TeamVecEnv("CoupledNoisy", 4, copies=2, pieces=pieces, horizon=7)
    env.reset()
    for _ in range(16):
        obs = idle(env)[0]
        np.testing.assert_allclose(obs[0], obs[1], atol=1e-6)
        assert not np.allclose(obs[1], obs[2])


def test_segments_start_at_every_time_that_fits_with_a_spread_mean():
    env = TeamVecEnv("Unstable", 200, pieces=4, horizon=9)
    env.seed(0)
    obs, layout = env.reset().reshape(200, 30, -1), env.batch.layout
    assert set(layout.step_of(obs[:, 0])) == set(range(6))
    assert layout.read(obs[:, 0], "mean").var() == pytest.approx(2 + 1 / 30, rel=0.4)
    assert [idle(env)[2].all() for _ in range(4)] == [False, False, False, True]


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: AgentVecEnv("Coupled", 0), "populations"),
        (lambda: AgentVecEnv("Coupled", 3, copies=2), "multiple of copies"),
        (lambda: AgentVecEnv("Coupled", pieces=2, episode_steps=3), "only one"),
        (lambda: TeamVecEnv("Coupled", reward="local"), "AgentVecEnv"),
        (lambda: AgentVecEnv("Coupled").step(np.zeros((1, 30))), "shape"),
        (lambda: idle(AgentVecEnv("Coupled")), "reset"),
    ],
)
def test_mistakes_are_named(make, cause):
    with pytest.raises(MfgymError, match=cause):
        make()


def test_paired_advantages_against_a_plain_loop():
    env = AgentVecEnv("Coupled", 6, copies=3, n_agents=2)
    buffer = PairedRolloutBuffer(
        5, env.observation_space, env.action_space, gamma=0.5, n_envs=12,
        copies=3, slots_per_team=2, tail=1,
    )  # fmt: skip
    buffer.rewards[:] = np.random.default_rng(0).normal(size=(5, 12))
    buffer.episode_starts[[0, 3]] = 1
    buffer.compute_returns_and_advantage(torch.zeros(12), np.ones(12))

    def future(t, slot):
        return sum(0.5 ** (s - t) * buffer.rewards[s, slot] for s in range(t, 3 if t < 3 else 5))

    expected = np.zeros((5, 12))
    for t, slot in np.ndindex(4, 12):
        twins = [s for s in range(12) if s != slot and (s // 6, s % 2) == (slot // 6, slot % 2)]
        expected[t, slot] = future(t, slot) - np.mean([future(t, s) for s in twins])
    np.testing.assert_allclose(buffer.advantages, expected / expected.std(), atol=1e-5)


def test_deep_sets_symmetry():
    env = TeamVecEnv("Swarm", n_agents=5)
    options = {"row_size": env.batch.row_size, "net_arch": [8, 8]}
    model = TD3(DeepSetsPolicy, env, buffer_size=10, policy_kwargs=options, seed=0)
    obs = torch.randn(3, 5, options["row_size"])
    actions = torch.randn(3, 5, 2)
    order = [2, 0, 4, 1, 3]
    acted = model.actor(obs.flatten(1)).reshape(3, 5, 2)
    torch.testing.assert_close(model.actor(obs[:, order].flatten(1)), acted[:, order].flatten(1))
    values = model.critic(obs.flatten(1), actions.flatten(1))
    both = model.critic(obs[:, order].flatten(1), actions[:, order].flatten(1))
    torch.testing.assert_close(both, values)
    assert not torch.allclose(
        model.critic(obs[:, order].flatten(1), actions.flatten(1))[0], values[0]
    )
    optimised = {id(p) for group in model.critic.optimizer.param_groups for p in group["params"]}
    assert optimised == {id(p) for net in model.critic.q_networks for p in net.parameters()}


class Recorder(KVWriter):
    def __init__(self):
        self.rows = []

    def write(self, key_values, key_excluded, step=0):
        self.rows.append(dict(key_values))


@pytest.mark.parametrize("kind", [AgentVecEnv, TeamVecEnv])
def test_callback_logs_regret_and_leaves_training_alone(kind):
    problem, weights = load("Coupled", n_agents=3, horizon=8), []
    callback, recorder = RegretCallback(problem, every=16), Recorder()
    for given in (None, callback):
        env = kind(problem, 2)
        model = PPO("MlpPolicy", env, n_steps=8, batch_size=16, n_epochs=1, seed=0)
        model.set_logger(Logger(None, [recorder]))
        weights.append(model.learn(48 * env.slots_per_team, given).policy.parameters_to_vector())
    assert np.array_equal(*weights)
    assert [(p["team_steps"], p["agent_steps"]) for p in callback.curve] == [
        (steps, 3 * steps) for steps in (0, 16, 32, 48)
    ]
    last = recorder.rows[-1]
    assert last["regret/total"] == callback.curve[-1]["regret"]
    assert last["regret/individual"] + last["regret/collective"] == pytest.approx(
        last["regret/total"]
    )
