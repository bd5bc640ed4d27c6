"""Stable-Baselines3 models are played as they were trained, or refused."""

import gymnasium as gym
import numpy as np
import pytest
import sb3_contrib
import supersuit
import torch
from gymnasium import wrappers
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.callbacks import CheckpointCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    SubprocVecEnv,
    VecEnvWrapper,
    VecFrameStack,
    VecMonitor,
    VecNormalize,
)

import mfgym
from mfgym import MfgymError, load, score
from mfgym.scoring.episodes import episode_seed
from mfgym.training import AgentVecEnv, RegretCallback, TeamVecEnv, load_model

SMALL = load("SpaceHeaters", n_agents=3, horizon=8)
NOISY = load("CoupledNoisy", n_agents=3, horizon=8)
ENDLESS = load("CommonNoise", n_agents=3)
ID, ONE = "mfgym/MeanFieldLQG-v0", np.float32(1)


def model_on(env, algorithm=PPO, steps=32, **options):
    """A model that has met its env, with weights large enough for its inputs to matter."""
    if algorithm is SAC:
        options |= {"buffer_size": 100, "learning_starts": 10**6}
    else:
        options |= {"n_steps": 16, "batch_size": 16, "n_epochs": 1}
    callback, policy = options.pop("callback", None), options.pop("policy", "MlpPolicy")
    model = algorithm(policy, env, seed=0, policy_kwargs={"net_arch": [8]}, **options)
    if algorithm is not SAC:
        model.policy.action_net.weight.data *= 30
    return model.learn(steps * model.n_envs, callback)


def own_loop(model, env):
    """The regret of score's first episode, played in the model's own wrapped env."""
    base = env.unwrapped
    if hasattr(base, "batch"):
        base.reset()
        base.batch.simulator.noise.seed([episode_seed(0, 0)], None)
    else:
        base.envs[0].unwrapped.np_random = np.random.default_rng(episode_seed(0, 0))
        if base.envs[0].has_wrapper_attr("update_running_mean"):
            base.envs[0].set_wrapper_attr("update_running_mean", False)
    if normalizer := model.get_vec_normalize_env():
        normalizer.training = False
    observation, state, done = env.reset(), None, [False]
    while not done[0]:
        action, state = model.predict(observation, state, deterministic=True)
        observation, _, done, _ = env.step(action)
    return mfgym.tracked_score(env, last=1).regret


def team(*layers, problem=SMALL, **options):
    env = gym.make(ID, problem=problem, track_regret=True, **options)
    for layer in layers:
        env = layer(env)
    return env


def agents(problem=SMALL, **options):
    return AgentVecEnv(problem, track_regret=True, **options)


def rescaled(env):
    return wrappers.RescaleAction(env, -ONE, ONE)


class Halved(gym.RewardWrapper):
    def reward(self, reward):
        return reward / 2


UNDERSTOOD = {
    "options": lambda: agents(NOISY, history=2, kalman=True, units="physical"),
    "consensus": lambda: agents(n_agents=5, consensus={"graph": "ring"}),
    "normalized": lambda: VecMonitor(VecNormalize(agents())),
    "stacked": lambda: VecFrameStack(agents(), 3),
    "normalized, then stacked": lambda: VecFrameStack(VecNormalize(agents()), 2),
    "stacked, then normalized": lambda: VecNormalize(VecFrameStack(agents(), 2)),
    "rescaled": lambda: team(rescaled, wrappers.NormalizeReward, Halved, units="physical"),
    "gymnasium normalized": lambda: team(wrappers.NormalizeObservation),
    "gymnasium stacked": lambda: team(
        lambda env: wrappers.FrameStackObservation(env, 3), wrappers.FlattenObservation
    ),
    "zero padded": lambda: team(
        lambda env: wrappers.FrameStackObservation(env, 2, padding_type="zero")
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", UNDERSTOOD)
def test_a_live_model_scores_as_in_its_own_env(name):
    model = model_on(UNDERSTOOD[name]())
    problem = model.env.get_attr("problem")[0]
    result = score(model, problem, 2)
    assert result.episode_regrets[0] == pytest.approx(own_loop(model, model.env), rel=1e-4)
    assert score(model.predict, problem, 2).regret == result.regret
    assert not result.notes


def test_a_recurrent_model_keeps_its_state():
    model = model_on(agents(NOISY), sb3_contrib.RecurrentPPO, policy="MlpLstmPolicy")
    regret = score(model, NOISY, 3).episode_regrets[0]
    assert regret == pytest.approx(own_loop(model, model.env), rel=1e-4)


def test_the_callback_reads_the_wrappers_too():
    callback = RegretCallback(NOISY, episodes=3, seed=0)
    model = model_on(VecNormalize(agents(NOISY, history=1)), callback=callback)
    assert callback.curve[-1]["regret"] == score(model, NOISY, 3).regret


class Doubled(VecEnvWrapper):
    def reset(self):
        return 2 * self.venv.reset()

    def step_wait(self):
        observations, *rest = self.venv.step_wait()
        return 2 * observations, *rest


def shifted(env):
    return wrappers.TransformObservation(env, lambda rows: rows + 0.3, env.observation_space)


@pytest.mark.parametrize(
    "make",
    [
        lambda: Doubled(agents()),
        lambda: team(shifted),
        lambda: team(lambda env: wrappers.StickyAction(env, 0.5)),
        lambda: DummyVecEnv([lambda: team(wrappers.NormalizeObservation)] * 2),
        lambda: DummyVecEnv([team, lambda: team(wrappers.NormalizeReward)]),
    ],
)
def test_other_wrappers_are_refused_with_the_way_out(make):
    with pytest.raises(MfgymError, match="track_regret=True"):
        score(model_on(make()), SMALL)


@pytest.mark.slow
@pytest.mark.parametrize("wrapper", [None, shifted])
def test_envs_in_other_processes_are_read_by_name(wrapper):
    keys = {"env_kwargs": {"problem": NOISY, "history": 1}, "wrapper_class": wrapper}
    keys |= {"vec_env_cls": SubprocVecEnv, "vec_env_kwargs": {"start_method": "fork"}}
    model = model_on(make_vec_env(ID, 2, **keys))
    if wrapper:
        with pytest.raises(MfgymError, match="TransformObservation"):
            score(model, NOISY)
    else:
        by_hand = score(lambda o: model.predict(o, deterministic=True)[0], NOISY, 2, history=1)
        assert score(model, NOISY, 2).regret == pytest.approx(by_hand.regret, rel=1e-4)
    model.env.close()


def test_supersuits_bridge_is_looked_through(tmp_path):
    def bridged(wrap):
        env = wrap(mfgym.parallel_env(SMALL, track_regret=True))
        vector = supersuit.pettingzoo_env_to_vec_env_v1(env)
        env = supersuit.concat_vec_envs_v1(vector, 2, base_class="stable_baselines3")
        return PPO("MlpPolicy", env, n_steps=8, batch_size=48, n_epochs=1).learn(1)

    plain = bridged(lambda env: env)
    assert not score(plain, SMALL, 2).caveats and mfgym.tracked_score(plain.env).episodes == 2
    delayed = bridged(lambda env: supersuit.delay_observations_v0(env, 2))
    with pytest.raises(MfgymError, match="track_regret=True"):
        score(delayed, SMALL)
    bridged(lambda env: supersuit.sticky_actions_v0(env, 0.5)).save(tmp_path / "m")
    assert "does not show which wrappers" in str(score(load_model(tmp_path / "m.zip"), SMALL, 2))


def test_a_callback_that_is_used_again_begins_a_new_curve():
    callback = RegretCallback(SMALL, every=16, episodes=2)
    for _ in range(2):
        model_on(agents(), callback=callback)
        assert [point["team_steps"] for point in callback.curve] == [0, 16, 32]


def test_options_and_problems_that_it_never_met_are_refused(tmp_path):
    model = model_on(agents(NOISY, history=1))
    model.save(tmp_path / "m")
    for each in (model, load_model(tmp_path / "m.zip")):
        for options in ({"units": "physical"}, {"history": 2}, {"kalman": True}):
            with pytest.raises(MfgymError, match=f"trained with {next(iter(options))}="):
                score(each, NOISY, **options)
        with pytest.raises(MfgymError, match="differs in horizon"):
            score(each, NOISY.replace(horizon=9))
        assert score(each, NOISY.with_agents(7), 2).acts_for == "agent"


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [PPO, SAC])
@pytest.mark.parametrize("kind", [AgentVecEnv, TeamVecEnv])
@pytest.mark.parametrize("problem", [SMALL, NOISY, ENDLESS], ids=["full", "noisy", "endless"])
def test_a_zip_needs_its_statistics_just_if_it_was_normalized(problem, kind, algorithm, tmp_path):
    path, length = tmp_path / "m.zip", {} if problem.finite else {"episode_steps": 8}

    def regret(model):
        return score(model, problem, 2, **length).by_step[:-1].sum()

    for wrap in (lambda env: env, lambda env: VecNormalize(env, norm_obs=False)):
        model = model_on(wrap(kind(problem)), algorithm, steps=30)
        model.save(path)
        assert regret(load_model(path)) == regret(model)
    # So these two differing, as here, is no sign that observations were normalised.
    assert algorithm is SAC or (model._last_obs != model._last_original_obs).any()

    model = model_on(VecNormalize(kind(problem)), algorithm, steps=30)
    model.save(path)
    with pytest.raises(MfgymError, match="--vecnormalize"):
        regret(load_model(path))
    model.env.save(tmp_path / "elsewhere.pkl")
    assert regret(load_model(path, tmp_path / "elsewhere.pkl")) == regret(model)
    model.env.save(tmp_path / "vec_normalize.pkl")
    assert regret(load_model(path)) == regret(model)


def test_each_checkpoint_gets_its_own_statistics_and_never_anothers(tmp_path):
    saver = CheckpointCallback(10, tmp_path, save_vecnormalize=True)
    model_on(VecNormalize(agents()), callback=saver).env.save(tmp_path / "vecnormalize.pkl")
    path, own = tmp_path / "rl_model_30_steps.zip", tmp_path / "rl_model_vecnormalize_30_steps.pkl"
    assert score(load_model(path), SMALL, 2).regret == score(load_model(path, own), SMALL, 2).regret
    own.unlink()
    with pytest.raises(MfgymError, match="another model or checkpoint"):
        score(load_model(path), SMALL)
    with pytest.raises(MfgymError, match="VecNormalize.save"):
        load_model(path, path)


def test_rows_that_show_nothing_need_the_users_word(tmp_path):
    problem, path = ENDLESS.replace(Sigma_V=1), tmp_path / "m.zip"
    model = model_on(VecNormalize(agents(problem), norm_obs=False))
    model.save(path)
    with pytest.raises(MfgymError, match="--vecnormalize none"):
        score(load_model(path), problem)
    scores = [score(m, problem, 2, episode_steps=8) for m in (model, load_model(path, False))]
    np.testing.assert_array_equal(scores[0].by_step, scores[1].by_step)


@pytest.mark.parametrize(
    ("make", "problem", "options"),
    [
        (lambda: VecFrameStack(agents(ENDLESS), 3), ENDLESS, {"history": 2}),
        (lambda: team(rescaled, units="physical"), SMALL, {}),
        (lambda: team(wrappers.NormalizeObservation), SMALL, {}),
        (lambda: team(shifted), SMALL, {}),
        (lambda: Doubled(agents()), SMALL, {}),
    ],
)
def test_a_zip_with_signs_of_wrappers_is_refused(make, problem, options, tmp_path):
    model_on(make()).save(tmp_path / "m")
    with pytest.raises(MfgymError, match="track_regret=True"):
        score(load_model(tmp_path / "m.zip"), problem, **options)


def test_a_model_that_hides_its_training_says_so(tmp_path):
    model = model_on(agents())
    model.save(tmp_path / "m")
    for hidden in (model.policy, PPO.load(tmp_path / "m", agents())):
        assert "does not show which wrappers" in str(score(hidden, SMALL, 2))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algorithm", "policy"),
    [
        (sb3_contrib.CrossQ, "MlpPolicy"),
        (sb3_contrib.TQC, "MlpPolicy"),
        (sb3_contrib.TRPO, "MlpPolicy"),
        (sb3_contrib.ARS, "LinearPolicy"),
        (sb3_contrib.RecurrentPPO, "MlpLstmPolicy"),
    ],
)
def test_a_contrib_zip_loads_as_what_it_is(algorithm, policy, tmp_path):
    model = algorithm(policy, TeamVecEnv(SMALL), seed=0)
    model.save(tmp_path / "m")
    loaded = load_model(tmp_path / "m.zip")
    assert type(loaded) is algorithm
    assert score(loaded, SMALL, 2).regret == score(model, SMALL, 2).regret


@pytest.mark.slow
@pytest.mark.parametrize("period", [1, 4, -1])
def test_gsde_noise_is_redrawn_as_in_training(period):
    problem = load("Coupled", n_agents=3, horizon=16)
    env = AgentVecEnv(problem, 300, track_regret=True)
    keys = {"policy_kwargs": {"log_std_init": -2, "net_arch": [8]}, "learning_rate": 0.0}
    keys |= {"use_sde": True, "sde_sample_freq": period, "n_epochs": 1, "batch_size": 14_400}
    model = PPO("MlpPolicy", env, n_steps=16, seed=0, **keys).learn(1)
    noise, generator = model.policy.action_dist.exploration_matrices, torch.get_rng_state()
    result, again = (score(model, problem, 300, deterministic=False) for _ in range(2))
    trained = mfgym.tracked_score(env)
    assert abs(result.regret - trained.regret) < np.ptp(result.regret_ci) + np.ptp(
        trained.regret_ci
    )
    assert result.regret == again.regret and torch.get_rng_state().equal(generator)
    assert model.policy.action_dist.exploration_matrices is noise
