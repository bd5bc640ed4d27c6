"""Neutral units, scaled rewards, grids of actions, and an env that does what it is asked."""

import json

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.spaces import Discrete, MultiDiscrete
from gymnasium.utils.env_checker import check_env
from pettingzoo.test import parallel_api_test, parallel_seed_test
from places import CASES
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.env_checker import check_env as sb3_check_env

import mfgym
from mfgym import TASKS, Layout, MfgymError, Problem, load, rollout, score
from mfgym.control.moments import riccati_moments
from mfgym.envs import Batch, MeanFieldEnv
from mfgym.training import AgentVecEnv, TeamVecEnv, load_model, load_run, train

pytestmark = pytest.mark.filterwarnings("error")
ID = "mfgym/MeanFieldLQG-v0"
NEW = {"units": "neutral", "reward_scale": "auto", "track_regret": True}
# Only the mean costs, so all that the best policy does is to fight the mean's own noise.
MEAN_ONLY = Problem(n_agents=30, horizon=30, A=0.9, B=1, Q=0, R=1, P=100, Sigma_X=1, Sigma_W=100)
LOW_AND_HIGH = Problem(
    horizon=10,
    A=0.9,
    B=1,
    Q=1,
    R=1,
    Sigma_V=0.01,
    types=[
        {"name": "low", "n_agents": 3, "Sigma_X": 1e-2, "Sigma_W": 1e-2},
        {"name": "high", "n_agents": 2, "Sigma_X": 1e4, "Sigma_W": 1e4, "init_mean": 70},
    ],
)


@pytest.mark.slow
@pytest.mark.parametrize("levels", [None, 5])
@pytest.mark.parametrize("task", TASKS)
def test_checkers_pass_with_the_new_options(task, levels):
    options = {**NEW, "action_levels": levels}
    check_env(gym.make(f"mfgym/{task}-v0", **options).unwrapped, skip_render_check=True)
    sb3_check_env(gym.make(f"mfgym/{task}-v0", **options))
    parallel_api_test(mfgym.parallel_env(task, **options), num_cycles=60)
    parallel_seed_test(lambda: mfgym.parallel_env(task, **options), num_cycles=20)


def riccati_episodes(problem, envs, units="neutral"):
    """Observations, actions and physical states (steps, envs, n, width) of the Riccati policy."""
    batch, policy = Batch(problem, envs, units=units), mfgym.RiccatiPolicy(problem, units)
    rows, state, played = batch.reset(range(envs)), None, []
    for _ in range(min(batch.episode_steps, 25)):
        actions, state = policy.predict(rows, state)
        played.append((rows, actions, batch.simulator.x.transpose(1, 2, 0).copy()))
        rows = batch.step(actions).rows
    return batch.layout, *map(np.array, zip(*played, strict=True))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "sharing"),
    [
        *[(case, "mean_field") for case in ("full_time_varying", "types_full", "noisy_one_agent")],
        *[("types_noisy", each) for each in ("mean_field", "mean_observation", "none")],
        *[(case, "none") for case in ("full_every_term", "noisy_time_varying")],
        ("infinite_noisy_discounted", "mean_field"),
    ],
)
def test_exact_spreads_are_those_of_simulated_episodes(case, sharing):
    problem, envs = load(CASES / f"{case}.toml", sharing=sharing), 3000
    layout, rows, actions, states = riccati_episodes(problem, envs)
    sampled = states, layout.read(rows, "own"), actions * layout.action_scale
    for values, (mean, variance) in zip(sampled, riccati_moments(problem), strict=True):
        firsts = values[:, :, [agents.start for agents in problem.slices]]
        mean, variance = mean[: len(values)], variance[: len(values)]
        assert (abs(firsts.mean(axis=1) - mean) <= 5 * np.sqrt(variance / envs) + 1e-5).all()
        np.testing.assert_allclose(firsts.var(axis=1), variance, 5 * (2 / envs) ** 0.5, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem",
    [*map(load, TASKS), MEAN_ONLY, LOW_AND_HIGH, load(CASES / "noisy_one_agent.toml")],
    ids=[*TASKS, "mean only", "low and high", "one noisy agent"],
)
def test_neutral_units_are_orders_of_magnitude_about_the_start(problem):
    layout, rows, actions, _ = riccati_episodes(problem, 200)
    sizes = np.r_[layout.state_units.scale.ravel(), layout.action_units.ravel()]
    assert (np.log2(sizes) % 1 == 0).all()
    np.testing.assert_array_equal(layout.state_units.offset, [k.init_mean for k in problem.types])
    assert abs(actions).max() < 1
    for agents in problem.slices:
        assert 0.05 < actions[:, :, agents].std() + abs(actions[:, :, agents]).max() / 5
        assert 0.3 < np.sqrt(np.mean(rows[:, :, agents, layout.fields["own"]] ** 2)) < 3
    exact = score("riccati", problem, 3).regret
    assert score("riccati", problem, 3, units="neutral").regret == pytest.approx(exact, 1e-3, 1e-6)


def test_neutral_observations_do_not_give_the_target_away():
    def ignoring_the_target(row):
        return -0.3 * layout.scale[0] * row[..., :1] / layout.action_scale

    regrets = {}
    for units in ("normalized", "neutral"):
        layout = Layout("Coupled", units)
        regrets[units] = score(ignoring_the_target, "Coupled", 10, units=units).relative_regret
    assert regrets["normalized"] < 0.15 and regrets["neutral"] > 1.2
    assert Layout(load("Coupled", z_ref=2.1), "neutral").matches(Layout("Coupled", "neutral"))


def test_observations_read_back_in_each_types_own_scale():
    batch = Batch(LOW_AND_HIGH, 2, units="neutral", kalman=True)
    physical = Batch(LOW_AND_HIGH, 2, units="physical", kalman=True)
    batch.reset([0, 1])
    physical.reset([0, 1])
    actions, layout = np.full((2, 5, 1), 0.3), batch.layout
    rows, expected = batch.step(actions).rows, physical.step(actions * layout.action_scale).rows
    assert layout.action_scale[-1] > 100 * layout.action_scale[0]
    for name, columns in layout.fields.items():
        np.testing.assert_allclose(layout.read(rows, name), expected[..., columns], rtol=1e-5)
    offset, scale = map(layout.by_agent, layout.state_units)
    np.testing.assert_allclose(rows[..., -1:] * scale + offset, expected[..., -1:], rtol=1e-5)


def test_a_box_that_is_too_narrow_is_warned_of_with_its_share():
    _, _, actions, _ = riccati_episodes(MEAN_ONLY.replace(horizon=25), 2000, "normalized")
    with pytest.warns(UserWarning, match='units="neutral"') as caught:
        gym.make(ID, problem=MEAN_ONLY, horizon=25)
    share = float(str(caught[0].message).partition("%")[0]) / 100
    assert share > 0.4 and share == pytest.approx(np.mean(abs(actions) > 1), abs=0.01)


@pytest.mark.slow
def test_a_policy_keeps_its_neutral_scales_at_other_sizes(tmp_path):
    few, many = MEAN_ONLY.with_agents(2), MEAN_ONLY.with_agents(200)
    assert Layout(few, "neutral").action_scale > Layout(many, "neutral").action_scale
    model = PPO("MlpPolicy", AgentVecEnv(few, units="neutral"), seed=0)
    model.save(tmp_path / "m")

    def by_hand(row):
        return model.predict(row, deterministic=True)[0]

    expected = score(by_hand, many, 2, units="neutral", scaled_for=few).regret
    swept = mfgym.sweep_population(by_hand, few, [200], 2, units="neutral")[200]
    for result in (swept, score(model, many, 2), score(load_model(tmp_path / "m.zip"), many, 2)):
        assert result.regret == pytest.approx(expected, rel=1e-4)
    with pytest.raises(MfgymError, match="trained with units='neutral'"):
        score(load_model(tmp_path / "m.zip"), few, units="normalized")
    assert score(mfgym.RiccatiPolicy(few, "neutral"), many, 2).relative_regret < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algo", "units"), [("ppo-small", "neutral"), ("ppo", "physical"), ("td3", "physical")]
)
def test_a_run_remembers_its_units(algo, units, tmp_path):
    problem = load("Coupled", n_agents=5, horizon=6)
    run = train(problem, tmp_path, algo=algo, steps=200, units=units, progress=False)
    again = load_run(tmp_path)
    assert again.settings["recipe"]["units"] == units and again.score.regret == run.score.regret
    as_trained = score(run.policy.model, problem).regret
    assert again.score.regret == pytest.approx(as_trained, rel=1e-4)
    with pytest.raises(MfgymError, match="units"):
        score(again.policy, problem, units="normalized")


def first_rewards(action, **options):
    """The first reward and cost of every interface, with seed 0."""
    problem = load("DemandResponse")
    n, names = problem.n_agents, problem.agent_names
    single, vector = (
        gym.make(ID, problem=problem, **options),
        gym.make_vec(ID, problem=problem, **options),
    )
    team = mfgym.parallel_env(problem, **options)
    for env in (single, vector, team):
        env.reset(seed=0)
    a, b = single.step(np.full(n, action)), vector.step(np.full((1, n), action))
    c = team.step(dict.fromkeys(names, action))
    results = [
        (a[1], a[4]["cost"]),
        (b[1][0], b[4]["cost"][0]),
        (c[1][names[0]], c[4][names[0]]["cost"]),
    ]
    for env in (AgentVecEnv(problem, **options), TeamVecEnv(problem, **options)):
        env.seed(0)
        env.reset()
        _, rewards, _, infos = env.step(np.full((env.num_envs, *env.action_space.shape), action))
        results.append((rewards[0], infos[0]["cost"]))
    return np.transpose(results)


def test_rewards_are_scaled_and_costs_are_not():
    _, costs = first_rewards(0.5)
    np.testing.assert_allclose(first_rewards(0.5, reward_scale=0.01), [-0.01 * costs, costs], 1e-6)
    rewards = []
    for scale in (1, 3):
        batch = Batch("Coupled", reward="local", reward_scale=scale)
        batch.reset([0])
        rewards.append(batch.step(np.ones((1, 30, 1))).agent_rewards)
    np.testing.assert_allclose(rewards[1], 3 * rewards[0])


@pytest.mark.parametrize("case", ["coupled", "common_noise", "infinite_discounted"])
def test_the_automatic_scale_is_a_power_of_two_that_follows_the_unit_of_cost(case):
    problem = load(CASES / f"{case}.toml")
    costs = {
        key: 1024 * np.array(value)
        for key, value in problem.to_dict().items()
        if key in ("Q", "R", "P", "S", "R_mean")
    }
    scale, dearer = (
        Batch(p, reward_scale="auto").reward_scale for p in (problem, problem.replace(**costs))
    )
    assert np.log2(scale) % 1 == 0 and scale == 1024 * dearer


def test_levels_index_an_even_grid_on_every_interface():
    for level, action in ((0, -1.0), (2, 0.0), (3, 0.5)):
        np.testing.assert_allclose(first_rewards(level, action_levels=5), first_rewards(action))
    assert mfgym.parallel_env("Coupled", action_levels=5).action_space("agent_0") == Discrete(5)
    assert AgentVecEnv("Swarm", action_levels=5).action_space == MultiDiscrete([5, 5])
    alone = gym.make_vec(ID, 2, problem="Coupled", n_agents=1, action_levels=3)
    alone.reset(seed=0)
    assert alone.step(alone.action_space.sample())[1].shape == (2,)


def test_on_a_grid_the_rounded_riccati_policy_is_the_baseline():
    problem, options = load("Coupled", n_agents=4), {"units": "neutral", "action_levels": 21}
    rounded, idle = (score(name, problem, 200, **options) for name in ("riccati", "zero"))
    assert idle.regret == pytest.approx(score("zero", problem, 200).regret)
    assert idle.optimal_cost is None and idle.baseline_cost == rounded.cost
    assert "rounded to 21 levels" in str(idle)
    # Rounding adds noise that is nearly uniform over one step of the grid.
    best, step = mfgym.solve(problem), Layout(problem, "neutral").action_scale / 10
    noisy = mfgym.LinearPolicy(problem, best.Kx, best.Kz, best.k, exploration=step / 12**0.5)
    assert rounded.regret == pytest.approx(noisy.cost() - best.lower_bound, rel=0.1)
    physical = rollout("riccati", problem, **options).actions / step
    np.testing.assert_allclose(physical, physical.round(), atol=1e-9)

    env = gym.make(ID, problem=problem, track_regret=True, **options)
    policy, (observation, _) = mfgym.RiccatiPolicy(problem, **options), env.reset(seed=0)
    for _ in range(50):
        observation = env.step(policy.predict(observation)[0])[0]
    tracked = mfgym.tracked_score(env)
    assert tracked.optimal_cost is None
    assert tracked.baseline_cost == pytest.approx(rounded.cost, rel=1e-3)


def test_a_discrete_model_is_scored_on_its_own_grid(tmp_path):
    problem = load("Coupled", n_agents=3, horizon=6)
    model = DQN("MlpPolicy", AgentVecEnv(problem, action_levels=7), buffer_size=99, seed=0).learn(
        150
    )
    model.save(tmp_path / "m")
    by_hand = score(
        lambda row: model.predict(row, deterministic=True)[0], problem, 3, action_levels=7
    )
    assert score(load_model(tmp_path / "m.zip"), problem, 3).regret == pytest.approx(by_hand.regret)


@pytest.mark.parametrize(
    ("options", "action", "message"),
    [
        ({"action_levels": 4}, 0, "odd number"),
        ({"action_levels": 1}, 0, "at least 3"),
        ({"action_levels": 5}, 0.5, "whole numbers from 0 to 4"),
        ({"action_levels": 5}, 5, "whole numbers from 0 to 4"),
        ({"action_levels": 5}, np.nan, "whole numbers from 0 to 4"),
        ({"reward_scale": 0}, 0, "positive number"),
        ({"reward_scale": "big"}, 0, "positive number"),
        ({"reward_scale": "auto", "Q": 0, "P": 0}, 0, "Give a number"),
        ({"scaled_for": "Swarm"}, 0, "scaled_for"),
    ],
)
def test_mistakes_are_named(options, action, message):
    with pytest.raises(MfgymError, match=message):
        env = MeanFieldEnv("Coupled", **options)
        env.reset()
        env.step(np.full(30, action))


def length(env):
    env.reset(seed=0)
    action = np.zeros(env.action_space.shape, np.float32)
    return next(count for count in range(1, 999) if np.any(env.step(action)[2:4]))


@pytest.mark.parametrize("limit", [7, 250])
def test_a_time_limit_is_met_whether_it_is_short_or_long(limit):
    task, keys = "mfgym/CommonNoise-v0", {"track_regret": True, "n_agents": 2}
    made = gym.make(task, max_episode_steps=limit, **keys)
    for env in (
        made,
        gym.make(EnvSpec.from_json(made.spec.to_json())),
        gym.wrappers.TimeLimit(gym.make(task, **keys), limit),
        gym.make_vec(task, max_episode_steps=limit, **keys),
        gym.make_vec(task, 1, "sync", max_episode_steps=limit, **keys),
    ):
        assert length(env) == mfgym.tracked_score(env).episode_steps == limit
    assert AgentVecEnv("CommonNoise", max_episode_steps=limit).batch.episode_steps == limit
    assert mfgym.parallel_env("CommonNoise", max_episode_steps=limit).episode_steps == limit
    assert length(gym.make(task, max_episode_steps=limit, episode_steps=20)) == min(limit, 20)
    assert length(gym.make("mfgym/Coupled-v0", max_episode_steps=limit)) == min(limit, 50)


def test_a_time_limit_reaches_through_wrappers_and_ends_with_its_own():
    bare = gym.make("mfgym/CommonNoise-v0", n_agents=2, track_regret=True)
    limited = gym.wrappers.TimeLimit(gym.wrappers.RecordEpisodeStatistics(bare), 230)
    assert [length(env) for env in (limited, bare, limited)] == [230, 200, 230]
    assert mfgym.tracked_score(limited).episodes == 2


class StepsTwice(gym.Wrapper):
    def step(self, action):
        self.env.step(action)
        return self.env.step(action)


@pytest.mark.parametrize("name", ["RepeatAction", "MaxAndSkipObservation", "StepsTwice"])
def test_a_time_limit_counts_the_steps_of_a_wrapper_that_repeats(name):
    if name != "StepsTwice" and not hasattr(gym.wrappers, name):
        pytest.skip("an older Gymnasium")
    env = gym.make("mfgym/Coupled-v0")
    env = StepsTwice(env) if name == "StepsTwice" else getattr(gym.wrappers, name)(env, 2)
    assert length(gym.wrappers.TimeLimit(env, 10)) == 10


def test_an_action_that_is_never_needed_keeps_its_unit():
    at_rest = {
        "init_mean": [0, 21],
        "x_ref": [0, 21],
        "drift": [0, 6.3],
        "Sigma_W": np.diag([1, 0]),
    }
    problem = Problem(n_agents=3, horizon=9, A=0.7, B=1, Q=1, R=1, **at_rest)
    assert Layout(problem, "neutral").action_scale[1] == 1


def test_a_cut_episode_on_a_grid_has_a_baseline_of_its_own_length():
    options = {"action_levels": 5, "episode_steps": 10}
    env = gym.make_vec("mfgym/Coupled-v0", 100, track_regret=True, **options)
    policy, rows = mfgym.RiccatiPolicy("Coupled", action_levels=5), env.reset(seed=0)[0]
    for _ in range(10):
        rows = env.step(policy.predict(rows)[0])[0]
    result = mfgym.tracked_score(env)
    assert abs(result.baseline_cost - result.cost) < 2 * np.ptp(result.regret_ci)
    assert policy.predict(rows[0, :3])[0] in policy.layout.agent_action_space


def test_every_interface_starts_where_it_is_told():
    problem = load("Swarm", n_agents=3)
    x = np.arange(12.0).reshape(3, 4)
    options, layout = {"state": x, "step": 5}, Layout(problem)
    vec, team = AgentVecEnv(problem, 2), mfgym.parallel_env(problem)
    vec.set_options(options)
    by_name = {"state": dict(zip(problem.agent_names, x, strict=True)), "step": 5}
    for rows in (
        gym.make(ID, problem=problem).reset(options=options)[0],
        gym.make_vec(ID, 2, problem=problem).reset(options=options)[0],
        list(team.reset(options=by_name)[0].values()),
        vec.reset(),
    ):
        for each in np.reshape(rows, (-1, 3, layout.row_size)):
            np.testing.assert_allclose(layout.read(each, "own"), x, atol=1e-5)
            assert (layout.step_of(each) == 5).all()
    assert (layout.step_of(vec.reset()) == 0).all()

    envs = gym.make_vec(ID, 2, problem=problem, units="physical")
    first = envs.reset(seed=0)[0]
    rows = envs.reset(options={"state": [x, 2 * x], "reset_mask": np.array([False, True])})[0]
    assert (rows[0] == first[0]).all() and (rows[1].reshape(3, -1)[:, :4] == 2 * x).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"state": np.zeros((4, 3))}, r"shape \(3, 4\)"),
        ({"state": np.full((3, 4), np.nan)}, "finite"),
        ({"state": "cold"}, "finite"),
        ({"step": 3}, "Give both"),
        ({"state": np.zeros((3, 4)), "step": 999}, "less than"),
    ],
)
def test_a_bad_start_is_refused(options, message):
    with pytest.raises(MfgymError, match=message):
        MeanFieldEnv("Swarm", n_agents=3).reset(options=options)


@pytest.mark.parametrize("options", [{"x0": 1}, {"initial": np.ones(30)}, {"horizon": 5}])
def test_an_unknown_reset_option_is_not_ignored_in_silence(options):
    for env in (MeanFieldEnv("Coupled"), mfgym.parallel_env("Coupled")):
        with pytest.warns(UserWarning, match='It takes "state"'):
            env.reset(options=options)


@pytest.mark.parametrize(
    "keys",
    [
        {"problem": load("DemandResponse"), "n_agents": np.int64(7)},
        {"problem": CASES / "coupled.toml", "scaled_for": load("Coupled", n_agents=9)},
        {"problem": "Coupled", "A": np.array([[0.5]]), "reward_scale": np.float32(0.5)},
        {"problem": "Coupled", "horizon": np.inf, "action_levels": np.int64(3)},
        {
            "problem": "Coupled",
            "n_agents": 3,
            "consensus": mfgym.Consensus(np.eye(3, k=1) + np.eye(3, k=-1)),
        },
        {"n_agents": 2, "horizon": 3, "A": np.eye(2), "B": 1, "Q": 1, "R": 1, "Sigma_X": 1},
    ],
)
def test_a_spec_is_json_and_gives_the_same_env(keys):
    for make in (gym.make, gym.make_vec):
        env = make(ID, **keys)
        text = env.spec.to_json()
        json.loads(text, parse_constant=pytest.fail)
        assert "cases" not in text
        again, action = make(EnvSpec.from_json(text)), env.action_space.sample()
        np.testing.assert_array_equal(again.reset(seed=0)[0], env.reset(seed=0)[0])
        np.testing.assert_array_equal(again.step(action)[1], env.step(action)[1])
