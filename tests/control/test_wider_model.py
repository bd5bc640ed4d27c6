"""Targets for actions, cross terms, other noise, continuous time, and when an optimum exists."""

import inspect
import math
import pickle
import pydoc

import control
import numpy as np
import pytest
from places import CASES
from random_problems import PLANT
from sampling import assert_agrees
from scipy import stats
from scipy.linalg import solve_continuous_are

import mfgym
from mfgym import LinearPolicy, MfgymError, Problem, load, score, solve
from mfgym.envs import Batch
from mfgym.envs.simulator import Simulator
from mfgym.plots import plot_trajectories
from mfgym.problem.record import TOP_KEYS

SCALAR = dict(n_agents=4, horizon=5, A=1, B=1, Q=1, R=1, Sigma_X=1, Sigma_W=1)
TYPES = dict(n_agents=None, types=[{"n_agents": 2}, {"n_agents": 3, "name": "late"}])


def test_uncoupled_gains_are_dlqr_s_with_its_N():
    cross = np.array([[0.3, -0.1], [0.2, 0.4], [0.0, -0.2]])
    solution = solve(PLANT | {"cross": cross})
    gain, M, _ = control.dlqr(*(np.array(PLANT[key]) for key in "ABQR"), cross)
    np.testing.assert_allclose([solution.Kx, solution.Kz], [-gain, -gain], rtol=1e-9)
    assert solution.optimal_cost == pytest.approx(0.3 * np.trace(M))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (dict(R=0), "deviation system has no optimum: at step 4,"),
        (dict(Q=-2), "deviation system has no optimum: at step 3,"),
        (dict(Q=-0.4), "deviation system has no optimum: at step 2,"),
        (dict(cross_mean=3), "mean-field system has no optimum: at step 3,.*joint weight"),
        (dict(R=0, Q=0, Q_final=1, A=0.7, B=0.3), "deviation system has no optimum: at step 3,"),
        (TYPES | {"types.late.R": -1}, "system of type 'late' has no optimum: at step 4,"),
        (dict(horizon="inf", cross=1.1), "deviation system has no optimum: on an infinite horizon"),
        (dict(horizon="inf", R=0, B=[[1, 1]]), "deviation system has no single optimum"),
    ],
)
def test_a_problem_with_no_optimum_is_refused_by_step_and_system(change, message):
    with pytest.raises(MfgymError, match=message):
        solve(load(SCALAR, **change))


@pytest.mark.parametrize("horizon", [5, "inf"])
def test_free_actions_leave_only_the_noise_to_pay(horizon):
    problem = Problem(**SCALAR | dict(horizon=horizon, R=0, Q_final=int(horizon == 5)))
    assert solve(problem).optimal_cost == pytest.approx(6 if horizon == 5 else 1)
    assert score("riccati", problem, 3).relative_regret < 1e-9


@pytest.mark.parametrize("change", [dict(sharing="none"), dict(Sigma_V=0)])
def test_a_negative_optimum_has_its_baseline(change):
    solution = solve(SCALAR | dict(horizon=2, Q=-0.02, Sigma_X=0) | change)
    assert solution.optimal_cost == pytest.approx(-0.02)


@pytest.mark.parametrize("horizon", [30, "inf"])
def test_rounding_does_not_pass_for_regret_where_the_optimum_costs_nothing(horizon):
    """The cost is |x + u|^2, and the state doubles at each step under the action that avoids it."""
    problem = Problem(**SCALAR | dict(horizon=horizon, B=-1, cross=1))
    result = score("riccati", problem, 3)
    assert result.lower_bound == pytest.approx(0, abs=1e-12) and result.regret < 1e-9
    with pytest.warns(UserWarning, match="float64"):
        mfgym.parallel_env(problem)


@pytest.mark.parametrize("unit", [0.3, 0.7, 1])
def test_a_lone_agent_with_many_best_actions_has_no_selfish_policy_in_any_unit(unit):
    keys = dict(n_agents=1, horizon=2, A=1.1, B=unit, Q=0, R=0, Q_final=1, R_mean=unit**2)
    with pytest.raises(MfgymError, match="no minimum, or many"):
        mfgym.SelfishPolicy(Problem(**keys))


def test_a_lone_agent_needs_only_the_means_optimum():
    problem = Problem(**SCALAR | dict(n_agents=1, R=-1, R_mean=2, Q=-1, P=2))
    assert solve(problem).optimal_cost == pytest.approx(solve(SCALAR).optimal_cost)
    result = score("zero", problem, 500)
    assert_agrees(15, result.cost, [result.lower_bound + end for end in result.regret_ci])
    with pytest.raises(MfgymError, match="has no minimum"):
        mfgym.SelfishPolicy(problem)


def test_an_indefinite_cost_is_the_same_in_any_units():
    keys = SCALAR | dict(A=np.eye(2), Q=np.diag([1, -0.05]))
    to, back = np.diag([1e-10, 1e10]), np.diag([1e10, 1e-10])
    scaled = keys | dict(Q=keys["Q"] * back, B=to**0.5, Sigma_X=to, Sigma_W=to)
    assert solve(scaled).optimal_cost == pytest.approx(solve(keys).optimal_cost, rel=1e-9)
    costs = [score("zero", each, 3).sampled_cost for each in (scaled, keys)]
    assert costs[0] == pytest.approx(costs[1], rel=1e-9)


@pytest.mark.parametrize("discount", [0.9, 1.0])
def test_a_mode_that_is_free_if_an_action_cancels_it_is_left_to_explode(discount):
    """The cost is x_1^2 + u_1^2 + (u_2 - 0.2 x_2)^2, which leaves the first state's alone."""
    keys = dict(A=np.diag([1, 1.0]), Q=np.diag([1, 0.04]), cross=np.diag([0, -0.2]))
    problem = Problem(**SCALAR | keys | dict(horizon="inf", discount=discount))
    expected = solve(SCALAR | dict(horizon="inf", discount=discount)).optimal_cost
    solution, long = solve(problem), solve(problem.replace(horizon=300))
    assert solution.optimal_cost == pytest.approx(expected)
    assert solution.Kx[1, 1] == pytest.approx(0.2)
    np.testing.assert_allclose(long.Kz[0], solution.Kz, atol=1e-9)
    assert LinearPolicy(problem, solution.Kx, solution.Kz).cost() == pytest.approx(expected)
    result = score("riccati", problem, 5)
    assert result.settled and not result.diverged and result.relative_regret < 1e-6


@pytest.mark.parametrize("horizon", [20, "inf"])
def test_the_origin_of_the_actions_does_not_matter(horizon):
    keys = SCALAR | dict(horizon=horizon, cross=0.3, R_mean=1, cross_mean=0.2, P=1, z_ref=2)
    near, far = (solve(keys | dict(u_ref=at + 1, v_ref=at, drift=-at)) for at in (0, 1e7))
    assert far.optimal_cost == pytest.approx(near.optimal_cost, rel=1e-6)
    np.testing.assert_allclose(far.k - 1e7, near.k, atol=1e-6)


NOISES = {
    "gaussian": stats.norm(),
    "uniform": stats.uniform(-(3**0.5), 2 * 3**0.5),
    "laplace": stats.laplace(scale=0.5**0.5),
    "student": stats.t(5, scale=0.6**0.5),
}


@pytest.mark.slow
@pytest.mark.parametrize("noise", NOISES)
def test_each_kind_of_noise_has_its_distribution_and_the_same_costs(noise):
    simulator = Simulator(Problem(**SCALAR | dict(n_agents=20_000, A=0, noise=noise)))
    simulator.reset([0])
    for _ in range(2):
        fits = {
            name: stats.kstest(simulator.x.ravel(), law.cdf).pvalue for name, law in NOISES.items()
        }
        assert [name for name in fits if fits[name] > 1e-3] == [noise]
        simulator.step(0 * simulator.u)
    problem = load(CASES / "wide_types.toml", noise=noise)
    assert solve(problem).optimal_cost == solve(problem.replace(noise=None)).optimal_cost
    for policy, cost in (
        ("riccati", solve(problem).optimal_cost),
        ("zero", LinearPolicy(problem).cost()),
    ):
        result = score(policy, problem, 3000)
        assert_agrees(cost, result.sampled_cost, result.sampled_cost_ci)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (dict(noise="laplace", Sigma_V=1), "nonlinear filter"),
        (dict(noise=0.1), "covariance Sigma_W"),
        (dict(noise="studnt"), "Did you mean 'student'"),
        (dict(N=3), "'n_agents'.*'cross'.*'horizon'"),
        (dict(dt=0.1), "from_continuous"),
        (dict(sigma=0.1), "square a standard deviation"),
        (
            TYPES | dict(A=[[1]], R_mean=[[1]], v_ref=[1, 2]),
            "R_mean, cross_mean, v_ref agree in width",
        ),
    ],
)
def test_a_mistake_gets_advice_that_fits(change, message):
    with pytest.raises(MfgymError, match=message):
        Problem(**SCALAR | change)


def test_common_noise_that_alone_shows_a_size_keeps_its_released_meaning_and_warns():
    with pytest.warns(UserWarning, match="write A out"):
        assert Problem(**SCALAR | TYPES, Sigma_W_common=np.eye(2)).dx == 2
    assert Problem(**SCALAR | TYPES | dict(A=[[1]]), Sigma_W_common=np.eye(2)).dx == 1


@pytest.mark.parametrize("suffix", ["toml", "json", "yaml", "npz", "mat"])
@pytest.mark.parametrize(
    "keys",
    [
        dict(
            A=np.eye(2), B=[[1], [0]], u_ref=np.arange(5.0)[:, None], x_ref=[1, 2], noise="uniform"
        ),
        dict(B=[[1, 2]], u_ref=[1, 2], x_ref=np.arange(5.0)[:, None], cross=[[0.1, 0.2]]),
        TYPES | dict(horizon=2, A=[[1]], R_mean=1, v_ref=[1, 2], Sigma_X_common=np.eye(2)),
        TYPES | dict(horizon=2, R_mean=1, v_ref=[[1], [2]], cross_mean=0.1),
    ],
)
def test_the_new_keys_survive_every_format(keys, suffix, tmp_path):
    problem = Problem(**SCALAR | keys)
    problem.save(tmp_path / f"wide.{suffix}")
    assert load(tmp_path / f"wide.{suffix}") == problem == pickle.loads(pickle.dumps(problem))


@pytest.mark.parametrize("units", ["normalized", "neutral", "physical"])
def test_observations_show_the_action_targets_that_move(units):
    problem = load(CASES / "wide_types.toml").replace(
        **{"types.1.u_ref": np.arange(10).reshape(5, 2)}
    )
    batch = Batch(problem, units=units)
    batch.reset([0])
    obs = batch.step(np.zeros((1, 7, 2))).rows[0]
    np.testing.assert_allclose(batch.layout.read(obs, "v_ref"), [problem.v_ref[1]] * 7, atol=1e-6)
    np.testing.assert_allclose(
        batch.layout.read(obs, "u_ref")[3:5], [[-0.46, 0.18], [2, 3]], atol=1e-6
    )
    assert "v_ref" not in mfgym.Layout(Problem(**SCALAR, v_ref=1, R_mean=1)).fields


def test_a_figure_draws_the_mean_actions_target():
    problem = load(CASES.parents[1] / "examples" / "ev_charging.toml")
    lines = {line.get_label(): line for line in plot_trajectories("riccati", problem).axes[1].lines}
    np.testing.assert_array_equal(lines["reference"].get_ydata(), problem.v_ref[:, 0])


def test_help_shows_every_key():
    assert set(TOP_KEYS) == set(inspect.signature(Problem).parameters)
    text = pydoc.render_doc(Problem)
    assert "the mean action's target" in text and all(key in Problem.__doc__ for key in TOP_KEYS)


def test_euler_steps_near_the_continuous_optimum():
    A, B, C = np.array([[0, 1], [-1, 0.2]]), np.array([[0], [1]]), np.array([[1, 0]])
    keys = dict(A=A, B=B, Q=1, R=2, cross=[[0.1], [0.2]], Sigma_W=0.5, Cx=C, Sigma_V=0.1)
    M = solve_continuous_are(A, B, np.eye(2), 2, s=np.array(keys["cross"]))
    K = (B.T @ M + np.transpose(keys["cross"])) / 2
    error = solve_continuous_are(A.T, C.T, 0.5 * np.eye(2), 0.1)
    rate = 0.5 * np.trace(M) + 0.75 * np.trace(2 * K.T @ K @ error)
    stepped = solve(Problem.from_continuous(1e-4, duration="inf", n_agents=4, **keys))
    assert stepped.lower_bound / 1e-4 == pytest.approx(rate, rel=1e-3)


def test_euler_steps_keep_float32s_allowance():
    root, keys = np.float32([0.3, 0.7]), dict(n_agents=5, A=np.eye(2), B=1, Q=1, R=1)
    stepped = Problem.from_continuous(
        np.float32(0.1), duration=1, Sigma_W=np.outer(root, root), **keys
    )
    assert stepped.horizon == 10
    np.testing.assert_allclose(stepped.types[0].Sigma_W, 0.1 * np.outer(root, root), rtol=1e-6)


def test_euler_steps_reach_each_type_and_each_schedule():
    types = [{"n_agents": 2}, {"n_agents": 1, "A": [[[1]], [[2]]], "drift": 4}]
    keys = dict(B=2, D=1, Q=1, R=1, x_ref=3, Q_final=5, Sigma_X=1, Sigma_W_common=2)
    stepped = Problem.from_continuous(0.5, steps=2, discount_rate=2, A=-1, types=types, **keys)
    types[1] |= {"A": [[[1.5]], [[2]]], "drift": 2}
    keys |= dict(B=1, D=0.5, Q=0.5, R=0.5, Sigma_W_common=1)
    assert stepped == Problem(horizon=2, discount=math.exp(-1), A=0.5, types=types, **keys)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (dict(horizon=10), "a time or a number of steps"),
        (dict(duration=1, steps=10), "either duration"),
        (dict(duration=1.05), "10.5 steps"),
        (dict(duration=1, discount=0.9), "give discount_rate"),
        (dict(duration=1, dt=0), "above 0"),
    ],
)
def test_continuous_time_is_never_guessed(arguments, message):
    with pytest.raises(MfgymError, match=message):
        Problem.from_continuous(**dict(dt=0.1, n_agents=2, A=0, B=1, Q=1, R=1) | arguments)
