"""The JAX env against the NumPy simulator, the exact costs, and the real JaxMARL."""

import pickle
import runpy
import warnings

import numpy as np
import pytest
import suite_trainers
from places import ROOT
from random_problems import random_problem, widened
from scipy import stats

import mfgym
from mfgym import MfgymError
from mfgym.envs import Batch
from mfgym.suite import BudgetSpent, Task
from mfgym.suite.protocol import DECLARED
from mfgym.suite.scorecard.marl_eval import as_marl_eval
from mfgym.suite.scorecard.outcomes import outcomes_of

jax = pytest.importorskip("jax")  # it needs NumPy 2, which `make test-lowest` lacks
jnp = jax.numpy

from mfgym.integrations.jax import random_numbers  # noqa: E402
from mfgym.suite.jax_task import GRADIENTS  # noqa: E402

KEY = jax.random.key(0)
SMALL = mfgym.load("Coupled", n_agents=4, horizon=7)
CONSENSUS = {"A": 1, "B": 1, "Q": 1, "S": -1, "R": 1, "Q_final": 1, "P_final": -1, "Sigma_W": 1}
pytestmark = pytest.mark.filterwarnings("ignore:.*lie outside this action space")


def assert_equals_numpy(problem, dtype, **options):
    """Both get the numbers of one NumPy generator, and the same random actions."""
    tolerance = {"float32": 2e-4, "float64": 1e-9}[dtype]
    options |= {"track_regret": True, "dtype": dtype}
    batch, env = Batch(problem, **options), mfgym.jax_env(problem, **options)
    numbers, rng = np.random.default_rng(7), np.random.default_rng(8)

    def draw(count):
        return numbers.standard_normal(count).astype(dtype)

    @jax.jit
    def play(first, draws, actions):
        def step(state, inputs):
            state, reward, info = env.advance(state, *inputs)
            return state, {"rows": env.rows(state), "reward": reward, **info}

        state = env.start(first)
        return env.rows(state), jax.lax.scan(step, state, (actions, draws))[1]

    steps = min(env.episode_steps, 6)
    actions = 0.2 * rng.normal(size=(steps, env.n_agents, env.action_size)).astype(dtype)
    first = draw(env.draws.per_start)
    obs, ours = play(first, draw((steps, env.draws.per_step)), actions)
    np.testing.assert_allclose(obs, batch.reset([7])[0], atol=tolerance, rtol=tolerance)
    for t in range(steps):
        step = batch.step(actions[t][None])
        theirs = {"rows": step.rows, "reward": batch.agent_rewards(step), **batch.info(step)}
        for name, (value,) in theirs.items():
            assert ours[name].dtype in (dtype, bool)
            size = tolerance * max(1, np.abs(value).max())
            np.testing.assert_allclose(ours[name][t], value, atol=size, err_msg=f"{name} at {t}")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_it_equals_the_numpy_simulator_on_random_problems(seed):
    structures = [(False, "mean_field"), (True, "mean_observation"), (True, "none")]
    horizon, discount = ("inf", 0.8) if seed % 4 == 3 else (None, None)
    problem = widened(random_problem(seed, *structures[seed % 3], horizon, discount), seed)
    options = {
        "units": ["normalized", "neutral", "physical", "neutral"][seed % 4],
        "reward": ["team", "local", "difference"][seed // 3],
        "history": seed % 3,
        "reward_scale": 0.25,
    }
    with jax.enable_x64():
        assert_equals_numpy(problem.replace(warp=2 if seed % 2 else None), "float64", **options)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["SpaceHeatersNoisy", "DemandResponse", "Memory3", "Dimension3"])
def test_it_equals_the_numpy_simulator_in_float32(name):
    assert_equals_numpy(name, "float32", units="neutral", reward_scale="auto")


@pytest.mark.slow
def test_every_task_and_level_is_offered_in_float32_even_in_64_bit_mode():
    with jax.enable_x64(), warnings.catch_warnings():
        warnings.simplefilter("error")
        options = {"dtype": "float32", "units": "neutral", "track_regret": True}
        envs = {name: mfgym.jax_env(name, **options) for name in [*mfgym.TASKS, *mfgym.SUITE]}
        for name in ("CoupledNoisy", "DemandResponse", "Representation3"):
            env = envs[name]
            obs, state = jax.eval_shape(env.reset, KEY)
            actions = np.zeros((env.n_agents, env.action_size))
            result = jax.eval_shape(env.step, KEY, state, actions)
            assert obs.shape == (env.n_agents, Batch(name).row_size) and result[1] == state
            assert "float64" not in {str(each.dtype) for each in jax.tree.leaves(result)}


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"P": 1, "z_ref": 300, "P_final": 0},
        {"S": None, "P_final": None, "Q_final": None, "Q": [[0.3, -0.3], [-0.3, 0.3]]},
    ],
)
def test_costs_that_cancel_lose_no_digits(keys):
    problem = mfgym.Problem(n_agents=4, horizon=5, init_mean=300, **CONSENSUS | keys)
    assert_equals_numpy(problem, "float32", units="physical")


@pytest.mark.slow
def test_local_rewards_that_cancel_still_have_the_teams_mean():
    env = mfgym.jax_env(n_agents=4, horizon=1, init_mean=3000, reward="local", **CONSENSUS)
    _, _, reward, _, info = env.step(KEY, env.reset(KEY)[1], np.zeros((4, 1)))
    assert abs(reward.mean() + info["cost"]) < 1e-3 and reward.std() > 100


@pytest.mark.slow
@pytest.mark.parametrize("keys", [CONSENSUS | {"D": 0.2}, CONSENSUS | {"A": 1.2, "Q": 0, "S": 0}])
def test_float32_is_refused_once_a_free_mode_swamps_the_states(keys):
    keys = keys | {"Q_final": None, "P_final": None, "P": 1 - keys["Q"]}
    problem = mfgym.Problem(n_agents=4, horizon="inf", discount=0.9, **keys)
    with pytest.raises(MfgymError, match="episode_steps=51, or call .* for up to 127"):
        mfgym.jax_env(problem, episode_steps=120)
    assert_equals_numpy(problem, "float32", episode_steps=20, units="physical")


def test_float32_is_refused_where_it_cannot_hold_the_states():
    far = SMALL.replace(A=1, D=0, init_mean=1e7, x_ref=1e7, z_ref=1e7)
    with pytest.raises(MfgymError, match="float32 is too imprecise.*jax_enable_x64"):
        mfgym.jax_env(far)
    with jax.enable_x64():
        env = mfgym.jax_env(far)
        assert env.reset(KEY)[0].dtype == "float64"
    with pytest.raises(MfgymError, match="64-bit mode"):
        env.reset(KEY)


def episode_cost(env, policy, key):
    def step(carry, key):
        obs, state = carry
        obs, state, _, _, info = env.step(key, state, policy(obs, state))
        return (obs, state), jnp.array([info["cost"], info.get("regret", 0)])

    keys = jax.random.split(key, env.episode_steps + 1)
    costs = jax.lax.scan(step, env.reset(keys[0]), keys[1:])[1]
    return env.problem.discount ** jnp.arange(env.episode_steps) @ costs


def assert_mean_is(samples, expected):
    error = np.std(samples, axis=0) / len(samples) ** 0.5
    assert np.all(abs(np.mean(samples, axis=0) - expected) < 4.5 * error)
    assert np.linalg.norm(error) < 0.05 * np.linalg.norm(expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "law"),
    [("uniform", stats.uniform(-1, 2)), ("laplace", stats.laplace), ("student", stats.t(5))],
)
def test_each_kind_of_noise_has_its_distribution(name, law):
    numbers = np.asarray(random_numbers.draw(KEY, 1, 50_000, name, "float32"))
    assert stats.kstest(numbers * law.std(), law.cdf).pvalue > 1e-3


@pytest.mark.slow
def test_sampled_costs_and_gradients_are_the_exact_ones():
    problem = mfgym.load(ROOT / "tests/cases/wide_every_term.toml")
    env = mfgym.jax_env(problem, units="physical", track_regret=True)
    rng = np.random.default_rng(0)
    fields = env.layout.fields
    du, dx = problem.du, problem.dx
    gains = [0.1 * rng.normal(size=shape) for shape in [(du, dx), (du, dx), du]]

    def cost(gains, key):
        def policy(obs, state):
            own, mean = obs[:, fields["own"]], obs[:, fields["mean"]]
            return (own - mean) @ gains[0].T + mean @ gains[1].T + gains[2]

        return tuple(episode_cost(env, policy, key))

    sample = jax.jit(jax.vmap(jax.value_and_grad(cost, has_aux=True), (None, 0)))
    (costs, regrets), gradients = sample(gains, jax.random.split(KEY, 8000))
    exact = mfgym.LinearPolicy(problem, *gains)
    assert_mean_is(costs, exact.cost())
    assert_mean_is(regrets, exact.cost() - mfgym.solve(problem).optimal_cost)
    for sampled, expected, gain in zip(gradients, exact.gradient().arrays, gains, strict=True):
        assert_mean_is(sampled, expected.sum(axis=0).reshape(gain.shape))


def test_our_threefry_is_jaxs():
    from jax.extend.random import threefry_2x32

    words = np.random.default_rng(0).integers(2**32, size=(2, 101), dtype=np.uint32)
    ours = random_numbers.threefry(*map(jnp.asarray, (words[:, 0], *words)))
    np.testing.assert_array_equal(ours, threefry_2x32(jnp.asarray(words[:, 0]), words))


def test_normal_numbers_follow_the_formula_up_to_the_last_words():
    edges = np.array([0, 1, 2**31 - 1, 2**31, 2**32 - 1])
    first = np.r_[edges, np.random.default_rng(0).integers(2**32, size=1000)].astype(np.uint32)
    first, second = (each.ravel() for each in np.meshgrid(first, first[:50]))
    point = np.sqrt(-2 * np.log((first + 0.5) / 2**32)) * np.exp(2j * np.pi * (second / 2**32))
    for dtype, tolerance in [("float32", 1e-4), ("float64", 1e-8)]:
        with jax.enable_x64():
            pair = jax.jit(random_numbers.normal_pair, static_argnums=2)(first, second, dtype)
        np.testing.assert_allclose(pair, [point.real, point.imag], atol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("make_key", [jax.random.PRNGKey, lambda n: jax.random.key(n, impl="rbg")])
def test_noise_is_normal_and_independent_though_one_key_serves_for_everything(make_key):
    env = mfgym.jax_env(n_agents=21, horizon=2, A=0, B=1, Q=1, R=1, Sigma_X=1, Sigma_W=1)

    def draws(key):
        states, idle = [env.reset(key)[1]], jnp.zeros((21, 1))
        for _ in range(2):
            states.append(env.step(key, states[-1], idle, autoreset=False)[1])
        return jnp.hstack([*(state.x[:, 0] for state in states), jax.random.normal(key, (21,))])

    samples = np.asarray(jax.jit(jax.vmap(draws))(jax.vmap(make_key)(jnp.arange(4000))))
    assert stats.kstest(samples[:, :63].ravel(), "norm").pvalue > 1e-3
    for values in (samples, samples**2):
        assert abs(np.corrcoef(values.T) - np.eye(84)).max() < 5 / 4000**0.5


@pytest.mark.slow
def test_each_env_of_a_batch_resets_by_itself_as_it_would_alone():
    env, keys = mfgym.jax_env(SMALL, history=1), jax.random.split(KEY, (2, 3))
    twice = jax.vmap(jax.vmap(env.step))
    state = jax.vmap(jax.vmap(env.reset))(keys)[1]
    state = state._replace(t=jnp.array([[0, 6, 3], [6, 1, 2]]))
    result = twice(keys, state, jnp.zeros((2, 3, 4, 1)))
    obs, after, _, done, info = result
    assert after.t.tolist() == [[1, 0, 4], [0, 2, 3]] and (done == (after.t == 0)).all()
    assert obs[0, 1, 0, 2] == 1 and info["final_rows"][0, 1, 0, 2] == 0  # the time left
    assert not info["truncated"].any()
    for i in range(2):
        alone = env.step(keys[0, i], jax.tree.map(lambda a, i=i: a[0, i], state), np.zeros((4, 1)))
        for one, many in zip(*map(jax.tree.leaves, (alone, result)), strict=True):
            np.testing.assert_allclose(one, many[0, i], atol=1e-5)


@pytest.mark.slow
def test_steps_after_the_end_and_bad_actions_cost_inf():
    env = pickle.loads(pickle.dumps(mfgym.jax_env(SMALL, horizon="inf", episode_steps=1)))
    start, idle = env.reset(KEY)[1], np.zeros((4, 1))
    _, state, reward, done, info = env.step(KEY, start, idle, autoreset=False)
    assert done and info["truncated"] and reward.shape == () and not info["diverged"]
    for before, actions in [(state, idle), (start, idle + np.nan), (start, idle + 1e30)]:
        obs, _, reward, _, info = env.step(KEY, before, actions, autoreset=False)
        assert reward == -np.inf and np.isfinite(obs).all()
        assert info["diverged"] == (before is start)


@pytest.mark.slow
def test_masked_steps_after_the_end_leave_the_gradient_alone():
    env = mfgym.jax_env(SMALL)

    def cost(gain, steps):
        def step(carry, key):
            obs, state = carry
            obs, after, _, _, info = env.step(key, state, gain * obs[:, :1], autoreset=False)
            return (obs, after), jnp.where(state.t < 7, info["cost"], 0)

        return jax.lax.scan(step, env.reset(KEY), jax.random.split(KEY, 9)[:steps])[1].sum()

    np.testing.assert_allclose(jax.grad(cost)(-0.1, 9), jax.grad(cost)(-0.1, 7), rtol=1e-5)


@pytest.mark.slow
def test_it_runs_on_an_explicit_mesh_of_devices():
    env, keys, mesh = mfgym.jax_env(SMALL), jax.random.split(KEY, 4), jax.make_mesh((1,), ("d",))
    reward = jax.vmap(lambda key: env.step(key, env.reset(key)[1], jnp.zeros((4, 1)))[2])
    with jax.set_mesh(mesh):
        spread = reward(jax.device_put(keys, jax.NamedSharding(mesh, jax.P("d"))))
    np.testing.assert_allclose(spread, reward(keys), rtol=1e-5)


def step_with(state=None, actions=None, **options):
    env = mfgym.jax_env(SMALL)
    state = env.reset(KEY)[1] if state is None else state
    return env.step(KEY, state, np.zeros((4, 1)) if actions is None else actions, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mfgym.jax_env("CoupledNoisy", kalman=True), "kalman: the JAX env does not"),
        (lambda: mfgym.jax_env(SMALL, action_levels=4), "action_levels: expected an odd"),
        (lambda: mfgym.jax_env(SMALL, consensus={"graph": "ring"}), "consensus: the JAX env"),
        (lambda: mfgym.jax_env(SMALL, num_envs=8), "jax.vmap"),
        (lambda: mfgym.jax_env(SMALL, dtype="float64"), "jax_enable_x64"),
        (lambda: mfgym.jax_env(SMALL, rewrad="local"), "rewrad"),
        (lambda: mfgym.jax_env(SMALL).reset(0), "key: expected one key"),
        (lambda: mfgym.jax_env(SMALL).reset(jax.random.split(KEY)), "jax.vmap"),
        (lambda: mfgym.jax_env(SMALL, autoreset=False), "Pass it to step"),
        (lambda: mfgym.jax_env(SMALL, horizon="inf", episode_steps=10**10), "at most"),
        (lambda: step_with(actions=np.zeros(4)), r"shape \(4, 1\)"),
        (lambda: step_with(actions={"agent_0": 0}), "JaxMARLEnv"),
        (lambda: step_with(autoreset=None), "autoreset must be True or False"),
        (lambda: step_with(mfgym.jax_env(SMALL).reset(KEY)), "state: expected the State"),
        (lambda: step_with(mfgym.jax_env(SMALL, n_agents=3).reset(KEY)[1]), "one of this env"),
        (lambda: mfgym.tracked_score(mfgym.jax_env(SMALL)), "a JAX env keeps nothing"),
    ],
)
def test_mistakes_are_named(call, message):
    before = dict(jax.config.values)
    with pytest.raises(MfgymError, match=message):
        call()
    assert jax.config.values == before


FORMS = {
    "one observation": lambda obs: (-0.1 * obs[0] - 0.05 * obs[1])[None],
    "any number": lambda obs: -0.1 * obs[..., :1] - 0.05 * obs[..., 1:2],
    "the team's matrix": lambda obs: -0.1 * obs[:, :1] - 0.05 * obs[:, :1].mean(axis=0),
    "the flat team": lambda flat: -0.1 * flat[::3] - 0.05 * flat[1::3],
}


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_a_jitted_function_is_scored(form):
    expected = mfgym.score(FORMS["any number"], SMALL, 10).regret
    result = mfgym.score(jax.jit(FORMS[form]), SMALL, 10)
    assert (result.regret, result.notes) == (pytest.approx(expected, rel=1e-5), ())


def test_actions_may_be_bfloat16():
    coarse = jax.jit(lambda obs: FORMS["any number"](obs).astype(jnp.bfloat16))
    expected = mfgym.score(FORMS["any number"], SMALL, 10).regret
    assert mfgym.score(coarse, SMALL, 10).regret == pytest.approx(expected, rel=1e-2)


@pytest.mark.slow
def test_a_suites_runs_share_no_noise_and_a_second_env_needs_a_share():
    tasks = [Task("Credit1", seed) for seed in (0, 0, 1)]
    first, again, other = (task.jax_env().reset(KEY)[0] for task in tasks)
    assert (first == again).all() and not (first[:, 0] == other[:, 0]).any()
    with pytest.raises(MfgymError, match="none are left"):
        tasks[0].jax_env()


def suite_run(trainer, budget):
    return suite_trainers.run(trainer, budget=budget, episodes=10)


@pytest.mark.slow
def test_compiled_ppo_enters_the_suite_with_its_steps_declared():
    result = suite_run(runpy.run_path(ROOT / "train_scripts/jax_ppo.py")["enter_suite"], 200_000)
    assert (result["agent_steps"], result["help"]) == (156 * 8 * 4 * 40, [])
    assert result["score"]["notes"] == [DECLARED] and result["learning_regret"] is None
    assert result["score"]["relative_regret"] < 0.1
    job = {"task": "Coordination1", "learner": "mine", "seed": 0, "budget": 200_000}

    def exported(**changes):
        outcomes = outcomes_of([{**result, "job": job, "error": None, **changes}])
        (levels,) = as_marl_eval(outcomes).values()
        return levels["Coordination1"]["mine"]["seed_0"]

    curve = exported()
    assert curve["step_1"]["efficiency"][0] < 0.5 < 0.9 < curve["step_21"]["efficiency"][0]
    assert list(exported(checkpoints=[])) == ["step_1", "absolute_metrics"]


@pytest.mark.slow
def test_a_task_holds_declared_steps_to_its_budget_and_notes_gradients():
    task = Task("Altruism1", budget=1000)
    with pytest.raises(BudgetSpent):
        task.jax_env(steps=2000)
    env = task.jax_env()
    state, idle = env.reset(KEY)[1], jnp.zeros((env.n_agents, env.action_size))
    assert task.steps_left == 0 and env.step(KEY, state, idle)[2].shape == (env.n_agents,)
    assert task._account.notes("help") == []
    jax.grad(lambda actions: env.step(KEY, state, actions)[2].sum())(idle)
    assert set(task._account.notes("help")) == {GRADIENTS}


@pytest.mark.slow
def test_backpropagation_nears_the_optimum():
    main = runpy.run_path(ROOT / "train_scripts/jax_backprop.py")["main"]
    assert main(SMALL, updates=300).relative_regret < 0.01


@pytest.mark.slow
def test_jaxmarl_runs_it_under_its_own_wrapper():
    from jaxmarl.wrappers.baselines import LogWrapper

    from mfgym.integrations.jaxmarl import JaxMARLEnv

    types = [{"name": "car", "n_agents": 2}, {"name": "bus", "n_agents": 1, "B": 2}]
    plain = mfgym.jax_env(SMALL, n_agents=None, types=types, reward="local")
    env = LogWrapper(JaxMARLEnv(plain))
    assert env.agent_classes == {"car": ["car_0", "car_1"], "bus": ["bus_0"]}
    observations, state = env.reset(KEY)
    _, own = plain.reset(KEY)
    total = 0
    for key in jax.random.split(KEY, 7):
        keys = dict(zip(env.agents, jax.random.split(key, 3), strict=True))
        actions = {agent: env.action_space(agent).sample(keys[agent]) for agent in env.agents}
        before = state.env_state
        observations, state, _, dones, info = env.step(key, state, actions)
        obs, own, reward, _, _ = plain.step(key, own, jnp.stack(list(actions.values())))
        total += reward
        np.testing.assert_allclose([observations[a] for a in env.agents], obs, atol=1e-5)
    assert dones["__all__"] and {value.shape for value in info.values()} == {(3,)}
    assert env.observation_space("bus_0").contains(observations["bus_0"])
    np.testing.assert_allclose(info["returned_episode_returns"], total, rtol=1e-5)
    again = JaxMARLEnv(plain).step(key, before, actions, reset_state=before)[1]
    np.testing.assert_array_equal(again.x, before.x)
    with pytest.raises(MfgymError, match=r"bus_0 must have shape \(1,\)"):
        env.step(key, state, actions | {"bus_0": jnp.zeros(2)})


def test_discrete_actions_are_the_numpy_envs_points_and_others_cost_infinitely_much():
    options = {"problem": "Dimension1", "units": "neutral"}
    plain, discrete = mfgym.jax_env(**options), mfgym.jax_env(**options, action_levels=5)
    levels = np.array([[0, 4], [1, 2], [3, 3], [4, 1]])
    points = Batch(**options, action_levels=5).layout.off_grid(levels)
    _, state = plain.reset(KEY)
    ours, theirs = discrete.step(KEY, state, levels), plain.step(KEY, state, points)
    np.testing.assert_allclose(ours[0], theirs[0], atol=1e-6)
    assert ours[2] == pytest.approx(theirs[2]) and discrete.policy_options["action_levels"] == 5
    for wrong in (5, -1, 0.5):
        assert discrete.step(KEY, state, np.where(levels == 0, wrong, levels))[2] == -np.inf


@pytest.mark.slow
def test_jaxmarls_q_learners_get_joint_actions_and_a_bounded_state():
    from jaxmarl.wrappers.baselines import CTRolloutManager

    from mfgym.integrations.jaxmarl import JaxMARLEnv

    options = {"problem": "Dimension1", "units": "neutral", "action_levels": 5}
    env = JaxMARLEnv(mfgym.jax_env(**options, bounded_observations=True))
    manager, plain = CTRolloutManager(env, batch_size=1), mfgym.jax_env(**options)
    assert manager.max_action_space == 25
    (key,), joint = jax.random.split(KEY, 1), np.array([0, 7, 13, 24])
    actions = dict(zip(env.agents, joint[:, None], strict=True))
    observations, _, rewards, _, _ = manager.batch_step(KEY, manager.batch_reset(KEY)[1], actions)
    levels = np.column_stack(np.unravel_index(joint, (5, 5)))
    rows, _, reward, _, _ = plain.step(key, plain.reset(key)[1], levels)
    np.testing.assert_allclose(observations["__all__"][0], np.tanh(rows.ravel() / 4), atol=1e-6)
    assert rewards["agent_0"][0] == pytest.approx(reward)


@jax.jit
def noisy_action(key, obs):
    key, used = jax.random.split(key)
    return key, 0 * obs[:1] + jax.random.normal(used, (1,))


class KeyHolder:
    def __init__(self, key, counts):
        self.key, self.counts, self.calls = key, counts, 0

    def predict(self, obs):
        self.calls += self.counts
        self.key, action = noisy_action(self.key, obs)
        return action


@pytest.mark.slow
@pytest.mark.parametrize("counts", [False, True], ids=["shared", "copied"])
@pytest.mark.parametrize("make_key", [jax.random.key, jax.random.PRNGKey])
def test_agents_that_hold_a_jax_key_explore_independently(make_key, counts):
    problem = mfgym.Problem(n_agents=8, horizon=1, A=1, B=1, Q=1, R=1)
    policy = KeyHolder(make_key(0), counts)
    first, again = (mfgym.score(policy, problem, 200, units="physical") for _ in range(2))
    # Each of the 8 agents adds 1/8, of which 7/8 is individual; the standard error is 0.033.
    assert first.individual == pytest.approx(7 / 8, abs=0.13) and again.regret == first.regret
    if not counts:  # then they are the very draws of a plain loop
        actions = [policy.predict(np.zeros(1)) for _ in range(200 * 8)]
        assert first.regret == pytest.approx(np.mean(np.square(actions)), rel=1e-5)


def test_memory_in_a_jax_array_is_each_agents_own():
    class Integral:
        def __init__(self, zero):
            self.total = zero

        def predict(self, obs):
            self.total = 0.5 * self.total + obs[:1]
            return -0.1 * self.total

    problem = mfgym.load("Coupled", n_agents=3, horizon=6)
    in_jax, in_numpy = (mfgym.score(Integral(each.zeros(1)), problem, 2) for each in (jnp, np))
    assert in_jax.regret == pytest.approx(in_numpy.regret, rel=1e-5)
    assert in_jax.assumed == in_numpy.assumed
