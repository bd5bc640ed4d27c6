"""The envs for EPyMARL, MAPPO and HARL give the PettingZoo env's episodes, in their own forms."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete, Tuple
from gymnasium.wrappers import TimeLimit

import mfgym
from mfgym import MfgymError
from mfgym.suite import BudgetSpent, CannotEnter, Task
from mfgym.suite.protocol import TEAM_REWARD

OPTIONS = {"units": "neutral", "reward_scale": "auto"}
both = pytest.mark.parametrize("form", ["tuple", "share"])


class Player:
    """Either env, with observations, rewards, both flags and an info as its results."""

    def __init__(self, form, source, **options):
        self.is_tuple = form == "tuple"
        options = {"action_levels": None} | options
        if isinstance(source, Task):
            self.env = getattr(source, f"{form}_env")(**options)
        elif self.is_tuple:
            self.env = gym.make("mfgym:mfgym-tuple/MeanFieldLQG-v0", problem=source, **options)
        else:
            self.env = mfgym.share_env(source, **options)

    def reset(self, seed=None):
        if self.is_tuple:
            return np.array(self.env.reset(seed=seed)[0])
        self.env.seed(seed)
        return self.env.reset()[0]

    def step(self, actions):
        if self.is_tuple:
            observations, rewards, *others = self.env.step(actions)
            return np.array(observations), np.array(rewards), *others
        observations, _, rewards, dones, infos, _ = self.env.step(actions)
        truncated = infos[0]["bad_transition"]
        return observations, rewards[:, 0], dones.all() and not truncated, truncated, infos[0]

    def last_info(self, policy, seed=0):
        observations = self.reset(seed)
        for _ in range(self.env.episode_steps):
            observations, *_, info = self.step(policy(observations))
        return info


@both
@pytest.mark.parametrize(
    "problem, options",
    [
        ("Altruism1", {"reward": "local"}),
        ("Memory1", {"history": 2, "action_levels": 7}),
        ("Dimension1", {"action_levels": 5, "bounded_observations": True}),
        ("CommonNoise", {"n_agents": 3, "episode_steps": 6}),
    ],
)
def test_a_seed_gives_the_pettingzoo_envs_episodes_also_in_a_pickled_copy(form, problem, options):
    pytest.importorskip("pettingzoo")
    theirs = mfgym.parallel_env(problem, **OPTIONS, **options)
    ours, levels = Player(form, problem, **options), options.get("action_levels")
    theirs.action_space(theirs.possible_agents[0]).seed(0)
    for seed in (3, None):
        assert np.array_equal(ours.reset(seed), list(theirs.reset(seed=seed)[0].values()))
        ours = pickle.loads(pickle.dumps(ours))
        while agents := theirs.agents:
            actions = np.array([theirs.action_space(agents[0]).sample() for _ in agents])
            expected = theirs.step(dict(zip(agents, actions, strict=True)))
            if levels:
                by_component = actions.reshape(len(agents), -1).T
                actions = np.ravel_multi_index(by_component, [levels] * len(by_component))
            observations, rewards, *flags, _ = ours.step(actions)
            assert np.array_equal(observations, list(expected[0].values()))
            assert rewards.tolist() == list(expected[1].values())
            assert flags == [expected[2][agents[0]], expected[3][agents[0]]]


@both
@pytest.mark.parametrize("problem", ["Coordination1", "Communication1"])
def test_an_episodes_last_info_holds_its_tracked_regret(form, problem):
    player = Player(form, problem)
    infos = [player.last_info(lambda rows: -0.1 * rows[:, :1], seed) for seed in range(3)]
    tracked = mfgym.tracked_score(player.env)
    assert tracked.episodes == 3
    assert np.mean([info["relative_regret"] for info in infos]) == pytest.approx(
        tracked.relative_regret
    )
    if problem == "Communication1":
        assert np.mean([info["relative_team_regret"] for info in infos]) == pytest.approx(
            tracked.relative_team_regret
        )
    assert not {"cost", "regret"} & infos[0].keys()  # a single step's would pass for the episode's


@both
@pytest.mark.parametrize("problem", ["Coupled", "CommonNoise"])
def test_a_part_of_the_horizon_has_no_relative_regret(form, problem):
    player = Player(form, problem, episode_steps=5)
    assert "relative_regret" not in player.last_info(lambda rows: 0 * rows[:, :1])


@both
def test_a_task_counts_the_steps_of_copies_and_hides_the_regret(form):
    task = Task("Coordination1", budget=160)
    player = pickle.loads(pickle.dumps(Player(form, task)))
    info = player.last_info(lambda rows: 0 * rows[:, :1])
    assert task.steps_used == 160 and "diverged" in info and "relative_regret" not in info
    with pytest.raises(BudgetSpent):
        player.last_info(lambda rows: 0 * rows[:, :1])
    assert not any("privileged" in note for note in task.score("zero").notes)


@both
@pytest.mark.parametrize(
    "problem, levels, actions, message",
    [
        ("Dimension1", None, np.full((4, 2), np.nan), "must be finite"),
        ("Dimension1", None, np.zeros((2, 4)), r"shape \(4, 2\)"),
        ("Dimension1", 3, [0, 1, 2, 9], "from 0 to 8.*got 9"),
        ("Dimension1", 3, [0, 1, 2, -1], "from 0 to 8.*got -1"),
        ("Dimension1", 3, [0, 1, 2, 1.5], "from 0 to 8.*got 1.5"),
        ("Coordination1", 3, [0, 1, 2, 3], "from 0 to 2.*got 3"),
        ("Coordination1", 3, [0, 1, 2], r"shape \(4,\)"),
        ("Coordination1", 3, list("abcd"), "real numbers"),
    ],
)
def test_bad_actions_are_refused(form, problem, levels, actions, message):
    player = Player(form, problem, action_levels=levels)
    player.reset()
    with pytest.raises(MfgymError, match=message):
        player.step(actions)


@both
def test_steps_outside_an_episode_and_too_many_actions_are_refused(form):
    player = Player(form, "Coordination1", episode_steps=1)
    for _ in range(2):
        with pytest.raises(MfgymError, match="reset"):
            player.step(np.zeros(4))
        player.last_info(lambda rows: np.zeros(4))
    with pytest.raises(CannotEnter, match="action_levels: 21 for each of 8"):
        Player(form, "Dimension2", action_levels=21)


@pytest.mark.parametrize("problem, is_cut", [("Coordination1", False), ("CommonNoise", True)])
def test_epymarl_finds_what_it_asks_of_an_id(problem, is_cut):
    """It wraps a time limit around the env, passes plain ints, and averages the last infos."""
    env = TimeLimit(gym.make(f"mfgym:mfgym-tuple/{problem}-v0"), 200)
    n = env.unwrapped.n_agents
    assert env.action_space == Tuple([Discrete(21)] * n) and len(env.observation_space) == n
    assert env.reset(seed=0)[0] in env.observation_space
    steps = [env.step([10] * n) for _ in range(env.unwrapped.episode_steps)]
    _, rewards, terminated, truncated, info = steps[-1]
    assert [type(reward) for reward in rewards] == [float] * n
    assert (terminated, truncated, info.get("episode_limit", False)) == (not is_cut, is_cut, is_cut)
    assert all(isinstance(value, bool | float) for value in info.values())
    assert not any(step[2] or step[3] or step[4] for step in steps[:-1])


def test_a_time_limit_that_would_cut_episodes_short_is_refused():
    with pytest.raises(MfgymError, match="time_limit.*got 100.*env_args.time_limit=120"):
        TimeLimit(gym.make("mfgym-tuple/Foresight2-v0"), 100).reset()


def test_a_tasks_env_args_make_its_env_from_an_id():
    task = Task("Altruism1")
    env_args = task.epymarl_env_args(action_levels=5)
    assert (env_args.pop("time_limit"), env_args.pop("pretrained_wrapper")) == (40, None)
    env, direct = gym.make(env_args.pop("key"), **env_args), task.tuple_env(action_levels=5)
    assert np.array_equal(env.reset(seed=1)[0], direct.reset(seed=1)[0])
    assert len(set(env.step([0, 1, 2, 3])[1])) == 4 and task.steps_used == 4


@pytest.mark.parametrize("levels", [None, 3])
def test_mappo_and_harl_find_what_they_ask_of_an_env(levels):
    env = mfgym.share_env("Dimension1", action_levels=levels)
    spaces = env.observation_space, env.share_observation_space, env.action_space
    assert all(type(each) is list and len(each) == env.n_agents == 4 for each in spaces)
    assert env.action_space[0] == (Discrete(9) if levels else Box(-1, 1, (2,)))
    env.seed(0)
    assert len(env.reset()) == 3
    actions = np.ones((4, 1), np.float32) if levels else np.zeros((4, 2))
    observations, shared, rewards, dones, infos, available = env.step(actions)
    assert shared.tolist() == [observations.ravel().tolist()] * 4
    assert shared[0] in env.share_observation_space[0]
    assert (rewards.shape, dones.tolist()) == ((4, 1), [False] * 4)
    assert infos == [{"bad_transition": False}] * 4 and infos[0] is not infos[1]  # HARL adds keys
    assert available.tolist() == [[1] * 9] * 4 if levels else available is None
    env.close()


@pytest.mark.parametrize("common_reward", [True, False])
def test_a_task_pays_mappo_and_harl_a_common_reward_unless_asked(common_reward):
    task = Task("Altruism1")
    env = task.share_env(common_reward)
    env.reset()
    assert len(np.unique(env.step(np.zeros(4))[2])) == (1 if common_reward else 4)
    assert task.score("zero").notes == ((TEAM_REWARD,) if common_reward else ())
