"""The simulator against the model's equations, written out agent by agent."""

import copy
import pickle

import numpy as np
import pytest
from dense import Dense
from places import TESTS
from scipy.linalg import block_diag

from mfgym.envs import equations
from mfgym.envs.noise import Draws, NoiseStreams
from mfgym.envs.simulator import ATTRIBUTIONS, Simulator
from mfgym.errors import MfgymError
from mfgym.linalg import root
from mfgym.problem import Problem, at, load

CASES = sorted((TESTS / "cases").glob("*.toml"))
every_case = pytest.mark.parametrize("path", CASES, ids=lambda path: path.stem)


def case(name):
    return load(TESTS / "cases" / f"{name}.toml")


def kinds(problem):
    return [kind for kind in problem.types for _ in range(kind.n_agents)]


def means(problem, values):
    return np.concatenate([values[agents].mean(axis=0) for agents in problem.slices])


def form(matrix, vector):
    return vector @ matrix @ vector


def costs_by_hand(problem, t, x, u, after):
    """Each agent's Q and R terms, its S term, and the P and R_mean terms, for one env."""
    Z, V = means(problem, x), means(problem, u)
    own, cross = np.zeros((2, problem.n_agents))
    off, pushed = Z - at(problem.z_ref, t), V - at(problem.v_ref, t)
    shared = form(at(problem.P, t), off) + form(at(problem.R_mean, t), pushed)
    shared += 2 * off @ at(problem.cross_mean, t) @ pushed
    last = problem.discount * (problem.finite and t == problem.stages - 1)
    shared += last * form(problem.P_final, means(problem, after) - at(problem.z_ref, t))
    for i, kind in enumerate(kinds(problem)):
        weight = kind.weight * problem.n_agents / kind.n_agents
        off, pushed = x[i] - at(kind.x_ref, t), u[i] - at(kind.u_ref, t)
        own[i] = form(at(kind.Q, t), off) + form(at(kind.R, t), pushed)
        own[i] += 2 * off @ at(kind.cross, t) @ pushed
        own[i] = weight * (own[i] + last * form(kind.Q_final, after[i] - at(kind.x_ref, t)))
        cross[i] = weight * x[i] @ at(kind.S, t) @ Z
    return own, cross, shared


def expected_next(problem, t, x, u):
    Z, V = means(problem, x), means(problem, u)
    return np.array(
        [
            at(k.A, t) @ x_i + at(k.B, t) @ u_i + at(k.D, t) @ Z + at(k.E, t) @ V + at(k.drift, t)
            for k, x_i, u_i in zip(kinds(problem), x, u, strict=True)
        ]
    )


def scattered(problem, attribution, monkeypatch):
    """A simulator with no noise, its envs at different times and states; and random actions."""
    rng = np.random.default_rng(0)
    simulator = Simulator(problem, 3, attribution)
    simulator.reset([0, 1, 2])
    monkeypatch.setattr(simulator.noise, "take", lambda count, mask=None: np.zeros((3, count)))
    t = np.array([0, problem.stages // 2, problem.stages - 1])
    x, u = rng.normal(size=simulator.x.shape), rng.normal(size=simulator.u.shape)
    simulator.restart(t, x)
    return simulator, t, x.transpose(1, 2, 0), u.transpose(1, 2, 0)


@pytest.mark.slow
@every_case
@pytest.mark.parametrize("lockstep", [False, True])
def test_step_follows_the_equations(path, lockstep, monkeypatch):
    problem = load(path)
    simulator, t, x, u = scattered(problem, "local", monkeypatch)
    if lockstep:
        t[:] = t[-1]
        simulator.restart(t, simulator.x)
    cost = simulator.step(u.transpose(2, 0, 1))
    assert (simulator.t == t + 1).all()
    for env in range(3):
        after = expected_next(problem, t[env], x[env], u[env])
        np.testing.assert_allclose(simulator.x[:, env].T, after, atol=1e-12)
        Z = means(problem, after)
        np.testing.assert_allclose(simulator.Z[:, env], Z, atol=1e-12)
        own, cross, shared = costs_by_hand(problem, t[env], x[env], u[env], after)
        assert cost[env] == pytest.approx((own + cross).mean() + shared, rel=1e-11)
        np.testing.assert_allclose(simulator.agent_costs[env], own + cross + shared, atol=1e-9)
        if problem.noisy:
            for kind, x_i, y_i in zip(kinds(problem), after, simulator.y[:, env].T, strict=True):
                measurement = at(kind.Cx, t[env] + 1) @ x_i + at(kind.Cz, t[env] + 1) @ Z
                np.testing.assert_allclose(y_i, measurement, atol=1e-12)


@pytest.mark.slow
@every_case
def test_difference_cost_is_the_effect_of_replacing_the_agent(path, monkeypatch):
    problem = load(path)
    simulator, t, x, u = scattered(problem, "difference", monkeypatch)
    simulator.step(u.transpose(2, 0, 1))

    def mean_field_cost(t, x, u, after):
        _, cross, shared = costs_by_hand(problem, t, x, u, after)
        return cross.mean() + shared

    for env in range(3):
        real = x[env], u[env], simulator.x[:, env].T
        own = costs_by_hand(problem, t[env], *real)[0]
        for kind, agents in zip(problem.types, problem.slices, strict=True):
            i, without = agents.start, [values.copy() for values in real]
            for values, alone in zip(without, (kind.init_mean, 0, kind.init_mean), strict=True):
                values[i] = values[agents][1:].mean(axis=0) if kind.n_agents > 1 else alone
            effect = mean_field_cost(t[env], *real) - mean_field_cost(t[env], *without)
            expected = own[i] + problem.n_agents * effect
            assert simulator.agent_costs[env, i] == pytest.approx(expected, abs=1e-8)


@pytest.mark.slow
@every_case
@pytest.mark.parametrize(
    ("envs", "reward", "together"),
    [(1, "local", True), (3, "difference", True), (3, "local", False), (3, "difference", False)],
)
def test_the_fast_step_equals_the_equations(path, envs, reward, together):
    problem, rng = load(path), np.random.default_rng(0)
    simulator, draws = Simulator(problem, envs, reward), Draws(problem)
    simulator.reset(range(envs))
    last = problem.stages - 1
    t = np.full(envs, last) if together else np.array([0, last // 2, last])
    simulator.restart(t, rng.normal(size=simulator.x.shape))
    actions = rng.normal(size=simulator.u.shape)

    def by_type(values):
        parts = [values[:, :, agents].transpose(1, 2, 0).copy() for agents in problem.slices]
        return parts, np.concatenate([part.mean(axis=1, keepdims=True) for part in parts], axis=2)

    (x, Z), (u, V) = by_type(simulator.x), by_type(actions)
    draw = copy.deepcopy(simulator.noise).take(draws.per_step)
    cost = simulator.step(actions)

    step, w = equations.matrices_at(problem, t), draws.disturbances(draw)
    after, Z_after = by_type(simulator.x)
    for k, m in enumerate(step.types):
        expected = equations.next_state(m, x[k], u[k], Z, V, w[k])
        np.testing.assert_allclose(after[k], expected, atol=1e-11)
    if problem.noisy:
        (y, _), errors = by_type(simulator.y), draws.measurement_noise(draw)
        for k, m in enumerate(equations.matrices_at(problem, t + 1).types):
            expected = equations.measurement(m, after[k], Z_after, errors[k])
            np.testing.assert_allclose(y[k], expected, atol=1e-11)
    for fast, plain in ((cost, equations.team_cost), (simulator.agent_costs, ATTRIBUTIONS[reward])):
        expected = plain(step, x, u, Z, V)
        if problem.has_final_cost:
            final = plain(equations.final_matrices(problem), after, u, Z_after, V)
            expected[t == last] += final[t == last]
        np.testing.assert_allclose(fast, expected, rtol=1e-10, atol=1e-10)


def assert_covariance(samples, expected):
    """Zero-mean samples (envs, size) have this covariance, within 5 standard errors."""
    variances = np.diag(expected)
    error = np.sqrt((np.outer(variances, variances) + expected**2) / len(samples))
    assert (abs(samples.T @ samples / len(samples) - expected) <= 5 * error + 1e-12).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["noisy_every_term", "types_noisy", "space_heaters_noisy", "wide_types"]
)
def test_noise_has_the_joint_covariance_of_the_model(name):
    problem = case(name).replace(Sigma_V=0.5) if name == "wide_types" else case(name)
    problem = problem.with_agents(3) if problem.n_agents > 10 else problem
    envs, agents = 4000, kinds(problem)
    simulator = Simulator(problem, envs)
    simulator.reset(range(envs))

    def states_and_measurement_errors(t):
        x, y = simulator.x.transpose(1, 2, 0).copy(), simulator.y.transpose(1, 2, 0)
        errors = [
            y[:, i] - x[:, i] @ at(k.Cx, t).T - simulator.Z.T @ at(k.Cz, t).T
            for i, k in enumerate(agents)
        ]
        return x, np.hstack(errors)

    start, first_errors = states_and_measurement_errors(0)
    simulator.step(np.zeros_like(simulator.u))
    after, second_errors = states_and_measurement_errors(1)
    still = np.zeros((problem.n_agents, problem.du))
    moves = after - [expected_next(problem, 0, x, still) for x in start]
    start -= [kind.init_mean for kind in agents]
    common = Dense(problem).common
    Sigma_V = block_diag(*[kind.Sigma_V for kind in agents])
    expected = block_diag(
        block_diag(*[kind.Sigma_X for kind in agents]) + common(problem.Sigma_X_common),
        block_diag(*[kind.Sigma_W for kind in agents]) + common(problem.Sigma_W_common),
        Sigma_V,
        Sigma_V,
    )
    parts = [start.reshape(envs, -1), moves.reshape(envs, -1), first_errors, second_errors]
    assert_covariance(np.hstack(parts), expected)


@pytest.mark.parametrize(
    "matrix, rank",
    [
        (np.zeros((2, 2)), 0),
        (np.outer([-100.0, 1, 0.3], [-100.0, 1, 0.3]), 1),
        (np.diag([1e12, 1e-12, 0]), 2),
        (np.array([[2.0, -1], [-1, 3]]), 2),
    ],
)
def test_root_has_as_many_columns_as_the_rank(matrix, rank):
    factor = root(matrix)
    assert factor.shape == (len(matrix), rank)
    np.testing.assert_allclose(factor @ factor.T, matrix, rtol=1e-12)


def test_each_env_reads_its_generator_in_order_whatever_the_others_do():
    rng = np.random.default_rng(0)
    streams = NoiseStreams(3, 300)
    streams.seed([5, 6, 7], None)
    taken = [[], [], []]
    for turn in range(60):
        mask = rng.random(3) < 0.6 if turn > 20 else None
        draw = streams.take(int(rng.integers(0, 301)), mask)
        for env in range(3) if mask is None else np.flatnonzero(mask):
            taken[env].extend(draw[env])
    for seed, numbers in zip([5, 6, 7], taken, strict=True):
        assert numbers == list(np.random.default_rng(seed).standard_normal(len(numbers)))


def test_noise_does_not_depend_on_the_actions():
    problem, noises = case("full_every_term"), []
    for size in (0.0, 3.0):
        simulator = Simulator(problem, 1)
        simulator.reset([4])
        for t in range(problem.stages):
            x, u = simulator.x[:, 0].T.copy(), np.full(simulator.u.shape, size)
            simulator.step(u)
            noises.append(simulator.x[:, 0].T - expected_next(problem, t, x, u[:, 0].T))
    np.testing.assert_allclose(noises[: problem.stages], noises[problem.stages :], atol=1e-10)


def test_a_large_reference_loses_no_accuracy():
    keys = dict(A=1, B=1, Q=1, R=1, P=1, x_ref=1e9, z_ref=1e9, init_mean=1e9 + 1)
    simulator = Simulator(Problem(n_agents=4, horizon=2, **keys))
    simulator.reset()
    assert simulator.step(np.zeros((1, 1, 4))) == pytest.approx(2, rel=1e-6)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda s: pickle.loads(pickle.dumps(s))])
def test_a_copy_carries_on_the_same_episode(clone):
    simulator = Simulator(case("types_noisy"), 2, "local")
    simulator.reset([1, 2])
    u = np.ones_like(simulator.u)
    simulator.step(u)
    twin = clone(simulator)
    assert (twin.step(u) == simulator.step(u)).all()
    assert (twin.y == simulator.y).all()


def test_misuse_is_named():
    simulator = Simulator(case("full_one_step"), 2)
    u = np.zeros_like(simulator.u)
    with pytest.raises(MfgymError, match="before the first full reset"):
        simulator.step(u)
    with pytest.raises(MfgymError, match="Expected 2 seeds"):
        simulator.reset([1])
    with pytest.raises(MfgymError, match="seed must be"):
        simulator.reset([1, -1])
    simulator.reset()
    with pytest.raises(MfgymError, match="below the horizon"):
        simulator.restart([0, 1], simulator.x)
    with pytest.raises(MfgymError, match="x must be finite"):
        simulator.restart([0, 0], simulator.x * np.nan)
    simulator.step(u)
    with pytest.raises(MfgymError, match="after the end"):
        simulator.step(u)
    with pytest.raises(MfgymError, match="num_envs"):
        Simulator(case("coupled"), 0)


def test_terms_that_cancel_about_a_far_target_give_the_costs_that_they_give_at_the_origin():
    keys = dict(n_agents=4, horizon=1, A=1, B=1, R=1, Q=1, S=-1, P=1, Sigma_X=1)
    costs = []
    for origin in (0, 1e7):
        simulator = Simulator(Problem(**keys, init_mean=origin, z_ref=origin), attribution="local")
        simulator.reset([0])
        costs += [simulator.step(np.zeros((1, 1, 4))).item(), simulator.agent_costs.mean()]
    assert costs == pytest.approx([costs[0]] * 4, rel=1e-7)
