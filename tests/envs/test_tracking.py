"""Regret measured inside the env, against exact costs and against `score`."""

import copy
import json
import math
import pickle
import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv
from pettingzoo.utils import parallel_to_aec
from places import CASES
from sampling import assert_agrees
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import SubprocVecEnv, VecMonitor, VecNormalize

import mfgym
from mfgym import MfgymError, load, score, tracked_score
from mfgym.envs import Batch, MeanFieldEnv, MeanFieldVectorEnv, statistics, tracking
from mfgym.envs.statistics import Moments
from mfgym.scoring.episodes import episode_seed
from mfgym.training import AgentVecEnv, TeamVecEnv

EXPECTED = json.loads((CASES / "expected.json").read_text())
SMALL = load("Coupled", n_agents=3, horizon=5)
ID = "mfgym/MeanFieldLQG-v0"


def idle(env, steps):
    return [env.step(np.zeros(env.action_space.shape)) for _ in range(steps)]


def single(problem, episodes):
    env, regrets = gym.make(ID, problem=problem, track_regret=True), []
    for seed in range(episodes):
        assert env.reset(seed=seed)[1]["regret"] == 0
        regrets.append([step[4]["regret"] for step in idle(env, problem.stages)])
    return env, np.array(regrets)


def vector(problem, episodes):
    env = gym.make_vec(ID, episodes, problem=problem, track_regret=True)
    env.reset(seed=0)
    return env, np.transpose([step[4]["regret"] for step in idle(env, problem.stages)])


def pettingzoo(problem, episodes):
    env, regrets = mfgym.parallel_env(problem, track_regret=True), []
    actions = dict.fromkeys(env.possible_agents, np.zeros(problem.du))
    for seed in range(episodes):
        env.reset(seed=seed)
        infos = [env.step(actions)[4] for _ in range(problem.stages)]
        regrets.append([info[env.possible_agents[-1]]["regret"] for info in infos])
    return parallel_to_aec(env), np.array(regrets)


def sb3(kind):
    def play(problem, episodes):
        env = VecMonitor(VecNormalize(kind(problem, episodes, track_regret=True)))
        env.seed(0)
        env.reset()
        actions = np.zeros((env.num_envs, *env.action_space.shape))
        infos = [env.step(actions)[3][:: env.slots_per_team] for _ in range(problem.stages)]
        return env, np.transpose([[info["regret"] for info in step] for step in infos])

    return play


@pytest.mark.slow
@pytest.mark.parametrize("play", [single, vector, pettingzoo, sb3(AgentVecEnv), sb3(TeamVecEnv)])
@pytest.mark.parametrize("case", ["full_time_varying", "noisy_every_term", "types_noisy"])
def test_every_interface_agrees_with_the_exact_cost(play, case):
    problem, expected = load(CASES / f"{case}.toml"), EXPECTED[f"{case}.toml"]
    env, by_step = play(problem, 200)
    result = tracked_score(env)
    exact = expected["zero_policy_cost"]
    assert_agrees(exact - expected["lower_bound"], result.regret, result.regret_ci)
    assert_agrees(exact, result.sampled_cost, result.sampled_cost_ci)
    discounted = by_step * problem.discount ** np.arange(problem.stages)
    np.testing.assert_allclose(result.episode_regrets, discounted.sum(axis=1))
    np.testing.assert_allclose(result.by_step.sum(axis=1), discounted.mean(axis=0))
    assert (result.episodes, result.settled, result.covers) == (200, True, None)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["infinite_noisy_average", "infinite_discounted", "types_full"])
def test_on_the_same_noise_it_is_the_score(case):
    problem = load(CASES / f"{case}.toml")
    length = {} if problem.finite else {"episode_steps": 80}
    batch = Batch(problem, 6, track_regret=True, **length)
    batch.reset([episode_seed(0, i) for i in range(6)])
    for _ in range(batch.episode_steps):
        batch.step(np.zeros((6, problem.n_agents, problem.du)))
    tracked, scored = tracked_score(batch).to_dict(), score("zero", problem, 6, **length).to_dict()
    for key in scored.keys() - {"seed", "acts_for", "centralised", "notes"}:
        assert tracked[key] == scored[key], key


@pytest.mark.slow
@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("case", ["noisy_time_varying", "types_noisy", "infinite_noisy_average"])
def test_envs_that_are_out_of_step_each_track_their_own_episode(mode, case):
    keys = {"problem": load(CASES / f"{case}.toml"), "track_regret": True}
    keys |= {} if keys["problem"].finite else {"episode_steps": 9}
    native = MeanFieldVectorEnv(3, autoreset_mode=mode, **keys)
    looped = SyncVectorEnv([lambda: MeanFieldEnv(**keys)] * 3, autoreset_mode=mode)
    native.action_space.seed(0)
    for env in (native, looped):
        env.reset(seed=4)
    for t in range(40):
        actions = 0.2 * native.action_space.sample()
        ours, theirs = native.step(actions), looped.step(actions)
        np.testing.assert_allclose(ours[4]["regret"], theirs[4]["regret"])
        mask = (ours[2] | ours[3]) & (mode is AutoresetMode.DISABLED)
        mask[1] |= t in (1, 18)
        if mask.any():
            for env in (native, looped):
                env.reset(options={"reset_mask": mask})
    ours, theirs = tracked_score(native), tracked_score(looped)
    np.testing.assert_allclose(np.sort(ours.episode_regrets), np.sort(theirs.episode_regrets))
    np.testing.assert_allclose(ours.by_step, theirs.by_step)
    assert ours.notes == theirs.notes and "reset before their end" in ours.notes[0]


@pytest.mark.filterwarnings("ignore:Evaluation environment")
def test_a_librarys_own_loop_gives_the_score():
    env = gym.make(ID, problem=SMALL, track_regret=True)
    env.reset(seed=0)
    mean, _ = evaluate_policy(mfgym.RiccatiPolicy(SMALL), env, n_eval_episodes=7)
    result = tracked_score(env)
    assert result.episodes == 7 and result.relative_regret < 1e-10
    assert result.sampled_cost == pytest.approx(-mean)
    assert "tracked by the env" in str(result) and not result.caveats


def test_envs_in_other_processes_are_found():
    keys = {"problem": SMALL, "track_regret": True}
    gymnasium = AsyncVectorEnv([lambda: gym.make(ID, **keys)] * 2, context="fork")
    gymnasium.reset(seed=0)
    idle(gymnasium, 5)
    options = {"vec_env_cls": SubprocVecEnv, "vec_env_kwargs": {"start_method": "fork"}}
    stable = make_vec_env(ID, 2, seed=0, env_kwargs=keys, **options)
    stable.reset()
    for _ in range(5):
        stable.step(np.zeros((2, 3)))
    expected = single(SMALL, 2)[1].sum(axis=1)
    for env in (gymnasium, VecNormalize(stable)):
        np.testing.assert_allclose(tracked_score(env).episode_regrets, expected)
        env.close()


def test_the_last_episodes_of_a_list_of_envs_are_those_that_ended_last():
    (early, _), (late, regrets) = single(SMALL, 5), single(SMALL, 2)
    assert tracked_score([late, early], last=2).regret == pytest.approx(regrets.sum(axis=1).mean())


def test_old_episodes_are_folded_away_and_still_count(monkeypatch):
    whole, regrets = single(SMALL, 60)
    monkeypatch.setattr(tracking, "KEPT_EPISODES", 8)
    env = single(SMALL, 60)[0]
    folded, expected = tracked_score(env), tracked_score(whole)
    assert 8 <= len(folded.episode_regrets) <= 10 and folded.episodes == 60
    for name in ("regret", "regret_ci", "sampled_cost_ci", "mean_path", "by_step", "by_type"):
        assert getattr(folded, name) == pytest.approx(getattr(expected, name))
    assert tracked_score(env, last=5).regret == pytest.approx(regrets[-5:].sum(axis=1).mean())
    assert tracked_score(env, last=500).episodes == 60
    with pytest.raises(MfgymError, match="last: expected at most"):
        tracked_score(env, last=30)


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{"horizon": 2}, {"horizon": "inf", "episode_steps": 10**9}])
def test_memory_stops_growing(keys):
    tracemalloc.start()
    env = gym.make_vec(ID, 200, problem=SMALL, track_regret=True, **keys)
    env.reset(seed=0)
    peaks = []
    for steps in (300, 1500):
        for _ in range(steps):
            idle(env, 1)
        peaks.append(tracemalloc.get_traced_memory()[1])
    tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0]


def test_long_episodes_share_bins_and_keep_their_sums(monkeypatch):
    problem = load(CASES / "infinite_discounted.toml")
    exact = score("zero", problem, 20, episode_steps=90)
    monkeypatch.setattr(statistics, "MAX_BINS", 16)
    binned = score("zero", problem, 20, episode_steps=90)
    assert binned.by_step.shape == (90, 2)
    assert binned.by_step.sum(axis=0) == pytest.approx(exact.by_step.sum(axis=0))


def test_merged_moments_are_those_of_all_the_samples():
    samples = 1e120 * np.random.default_rng(0).chisquare(2, 50)
    parts = [Moments.of(part) for part in np.split(samples, [1, 2, 20])]
    merged, centred = sum(parts[1:], parts[0]), (samples - samples.mean()) / 1e120
    assert merged.mean == pytest.approx(samples.mean())
    assert merged.std == pytest.approx(1e120 * centred.std(ddof=1))
    assert merged.skewness == pytest.approx(np.mean(centred**3) / centred.std(ddof=1) ** 3)


@pytest.mark.parametrize(
    ("keys", "covers"),
    [
        ({"episode_steps": 3}, "the first 3 steps of a horizon of 5"),
        ({"horizon": "inf", "discount": 0.999}, "later ones carry 82%"),
        ({"horizon": "inf", "episode_steps": 4}, "the average over steps 1 to 3"),
    ],
)
def test_a_cut_episode_says_what_it_covers(keys, covers):
    env = gym.make(ID, problem=SMALL, track_regret=True, **keys)
    env.reset(seed=0)
    idle(env, env.unwrapped.episode_steps)
    result = tracked_score(env)
    assert covers in result.covers and covers in str(result)
    assert math.isfinite(result.regret) and not result.diverged
    assert "NOT SETTLED" in str(result)


def test_episodes_that_are_no_fair_sample_are_named():
    env = AgentVecEnv(SMALL, 4, copies=2, track_regret=True)
    env.reset()
    for _ in range(5):
        env.step(np.zeros((12, 1)))
    assert "2 of 4 episodes repeat another's noise" in str(tracked_score(env))

    env = TeamVecEnv(SMALL, pieces=2, track_regret=True)
    env.reset()
    assert sum(env.step(np.zeros((1, 3)))[3][0]["regret"] for _ in range(4)) > 0
    with pytest.raises(MfgymError, match="began at a chosen state are left out: 2"):
        tracked_score(env)
    with pytest.raises(MfgymError, match="no meaning after a chosen start"):
        TeamVecEnv("CoupledNoisy", pieces=2, track_regret=True).reset()


def test_divergence_is_counted():
    env = MeanFieldEnv(SMALL, track_regret=True, horizon=2)
    env.reset(seed=0)
    with pytest.warns(RuntimeWarning, match="diverged"):
        for _ in range(2):
            info = env.step(np.full(3, 1e200))[4]
    assert info["regret"] == math.inf
    assert (tracked_score(env).regret, tracked_score(env).diverged) == (math.inf, 1)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_carries_on_with_its_own_episode_log(clone):
    env = MeanFieldEnv("CoupledNoisy", horizon=4, track_regret=True)
    env.reset(seed=0)
    idle(env, 2)
    twin = clone(env)
    idle(twin, 2)
    idle(env, 2)
    assert tracked_score(twin).regret == tracked_score(env).regret


def test_tracking_changes_no_episode_and_is_off_by_default():
    tracked, plain = MeanFieldEnv("CoupledNoisy", track_regret=True), MeanFieldEnv("CoupledNoisy")
    tracked.reset(seed=1)
    plain.reset(seed=1)
    for ours, theirs in zip(idle(tracked, 50), idle(plain, 50), strict=True):
        assert (ours[0] == theirs[0]).all() and ours[1:4] == theirs[1:4]
        assert ours[4].keys() - theirs[4].keys() == {"regret"}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: MeanFieldEnv(SMALL), "one without it"),
        (lambda: gym.make("Pendulum-v1"), "no mfgym env"),
        (lambda: MeanFieldEnv(SMALL, track_regret=True), "no episode has finished"),
        (lambda: MeanFieldEnv(SMALL, track_regret="yes"), "True or False"),
        (lambda: [single(SMALL, 1)[0], single(SMALL.replace(R=2), 1)[0]], "differ"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(MfgymError, match=message):
        tracked_score(make())


def test_a_vector_env_that_hands_out_attributes_as_tianshous_does():
    envs = [gym.make("mfgym/Coupled-v0", n_agents=2, horizon=1, track_regret=True) for _ in "ab"]

    class Workers:
        def get_env_attr(self, key):
            return [getattr(env, key, None) for env in envs]

    for env in envs:
        env.reset()
        env.step(np.zeros(2))
    assert mfgym.tracked_score(Workers()).episodes == 2
