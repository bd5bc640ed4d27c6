"""Closed forms, limits, hard numerics and refusals of `solve`."""

import json

import control
import numpy as np
import pytest
from dense import Dense
from random_problems import PLANT
from scipy.io import loadmat
from scipy.linalg import solve_discrete_are

from mfgym.control import filter_gains, solve, typical_scales
from mfgym.errors import MfgymError
from mfgym.problem import TASKS, Problem, load
from mfgym.scoring import rollout, score

SCALAR = dict(n_agents=5, horizon="inf", A=0.9, B=1, Q=1, R=1, Sigma_X=1, Sigma_W=1)
COUPLED = PLANT | dict(D=0.1, E=np.full((3, 2), 0.1), P=2, z_ref=[1, 0, -1], drift=[0.1, 0.2, 0])


def test_the_golden_ratio():
    """With A = B = Q = R = 1 the Riccati equation is M^2 = M + 1."""
    solution = solve(SCALAR | dict(A=1))
    assert solution.optimal_cost == pytest.approx((1 + 5**0.5) / 2, rel=1e-12)
    assert solution.Kx[0, 0] == pytest.approx((1 - 5**0.5) / 2, rel=1e-12)


def test_uncoupled_gains_are_dlqr_s():
    solution = solve(PLANT)
    gain = control.dlqr(*(np.array(PLANT[key]) for key in "ABQR"))[0]
    np.testing.assert_allclose(solution.Kx, -gain, rtol=1e-9)
    np.testing.assert_allclose(solution.Kz, -gain, rtol=1e-9)


def test_the_printed_gain_is_dlqe_s_and_ours_is_the_filter_gain():
    A, C = np.array(PLANT["A"]), np.array([[1.0, 0.5, 0.0], [0.0, -1.0, 2.0]])
    problem = Problem(**PLANT, Cx=C, Sigma_V=0.7)
    predictor = control.dlqe(A, np.eye(3), C, 0.3 * np.eye(3), 0.7 * np.eye(2))[0]
    np.testing.assert_allclose(filter_gains(problem, "printed")[0][-1], predictor, rtol=1e-9)
    np.testing.assert_allclose(A @ filter_gains(problem, "central")[0][-1], predictor, rtol=1e-9)


def hard_plants():
    rng = np.random.default_rng(0)
    units = np.diag([1e6, 1.0, 1e-3])
    A, B, Q, R = (np.array(PLANT[key]) for key in "ABQR")
    back = np.linalg.inv(units)
    yield pytest.param(units @ A @ back, units @ B, back @ Q @ back, R, id="mixed units")
    yield pytest.param(
        np.array([[0, 1e6], [0, 0]]), np.eye(2)[:, 1:], np.eye(2), np.eye(1), id="1e6"
    )
    A, B = rng.normal(size=(100, 100)) / 9, rng.normal(size=(100, 20))
    yield pytest.param(A, B, np.eye(100), np.eye(20), id="100 states")


@pytest.mark.slow
@pytest.mark.parametrize(("A", "B", "Q", "R"), list(hard_plants()))
def test_badly_scaled_problems_solve_as_well_as_in_scipy(A, B, Q, R):
    solution = solve(dict(n_agents=3, horizon="inf", A=A, B=B, Q=Q, R=R, Sigma_W=1))
    M = solve_discrete_are(A, B, Q, R)
    gain = -np.linalg.solve(R + B.T @ M @ B, B.T @ M @ A)
    assert solution.optimal_cost == pytest.approx(np.trace(M), rel=1e-8)
    np.testing.assert_allclose(solution.Kx, gain, rtol=1e-8, atol=1e-12)
    np.testing.assert_allclose(solution.Kz, gain, rtol=1e-8, atol=1e-12)


def test_a_pole_at_0_99999998_has_its_closed_form():
    """SciPy's own solution is off by 7e-7 here."""
    solution = solve(SCALAR | dict(A=1, B=2e-8))
    assert solution.optimal_cost == pytest.approx(0.5 + 1 / 2e-8, rel=1e-8)


def test_the_units_of_the_measurements_do_not_matter():
    plain = solve(COUPLED | dict(horizon=7, Sigma_V=0.5))
    units = np.diag([1e8, 1.0, 1e-8])
    scaled = solve(COUPLED | dict(horizon=7, Cx=units, Sigma_V=0.5 * units**2))
    assert scaled.lower_bound == pytest.approx(plain.lower_bound, rel=1e-10)
    assert scaled.baseline_cost == pytest.approx(plain.baseline_cost, rel=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("more", [{}, dict(Sigma_V=1), dict(Sigma_V=1, sharing="none")])
def test_a_long_horizon_approaches_the_infinite_one(more):
    problem = Problem(**COUPLED, **more)
    for key in ("lower_bound", "baseline_cost"):

        def cost(key=key, **changes):
            return getattr(solve(problem.replace(**changes)), key)

        assert cost(horizon=300, discount=0.9) == pytest.approx(cost(discount=0.9), rel=1e-9)
        assert cost(horizon=201) - cost(horizon=200) == pytest.approx(cost(), rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("task", ["SpaceHeaters", "SpaceHeatersNoisy"])
def test_discounted_heaters_solve_although_comfort_is_uncontrollable(task):
    infinite = solve(load(task, horizon="inf", discount=0.95))
    long = solve(load(task, horizon=600, discount=0.95))
    assert infinite.lower_bound == pytest.approx(long.lower_bound, rel=1e-9)
    assert infinite.baseline_cost == pytest.approx(long.baseline_cost, rel=1e-9)


@pytest.mark.parametrize("horizon", [8, "inf"])
def test_two_identical_types_are_one(horizon):
    whole = Problem(**COUPLED | dict(horizon=horizon))
    keys = {key: value for key, value in whole.to_dict().items() if key != "n_agents"}
    split = Problem(**keys, types=[dict(name="a", n_agents=2), dict(name="b", n_agents=4)])
    one, two = solve(whole), solve(split)
    assert two.optimal_cost == pytest.approx(one.optimal_cost, rel=1e-10)
    x = np.random.default_rng(0).normal(size=(6, 3))
    z, means = x.mean(axis=0), np.array([x[:2].mean(axis=0), x[2:].mean(axis=0)])
    actions = (x - z) @ one.deviation[0].K[0].T + one.mean_field.K[0] @ z + one.mean_field.k[0]
    V = (two.mean_field.K[0] @ means.ravel() + two.mean_field.k[0]).reshape(2, 2)
    for k, agents in enumerate(split.slices):
        own = (x[agents] - means[k]) @ two.deviation[k].K[0].T
        np.testing.assert_allclose(own + V[k], actions[agents], atol=1e-10)


@pytest.mark.parametrize(
    "change", [dict(n_agents=1), dict(sharing="mean_observation"), dict(Sigma_V=0)]
)
def test_where_the_two_bounds_agree(change):
    problem = load("CoupledNoisy")
    assert solve(problem).optimal_cost is None
    solution = solve(problem.replace(**change))
    assert solution.optimal_cost == solution.lower_bound


def test_vanishing_measurement_noise_gives_full_observation():
    faint, full = solve(load("CoupledNoisy", Sigma_V=1e-9)), solve("Coupled")
    assert faint.baseline_cost == pytest.approx(full.optimal_cost, rel=1e-8)


@pytest.mark.parametrize("change", [dict(Sigma_V=1), dict(sharing="none")])
def test_the_gap_falls_like_one_over_n(change):
    solutions = {n: solve(load("Coupled", n_agents=n, **change)) for n in (10**4, 10**7)}
    near, far = (n * (each.baseline_cost - each.lower_bound) for n, each in solutions.items())
    assert 0 < near == pytest.approx(far, rel=1e-3)


def test_common_noise_keeps_the_gap_open_without_sharing():
    solution = solve(load("CommonNoise", n_agents=10**12, sharing="none"))
    assert solution.baseline_cost > 1.01 * solution.lower_bound


def test_a_mean_field_that_nobody_sees_can_diverge():
    solution = solve(SCALAR | dict(D=1.0, sharing="none"))
    assert np.isfinite(solution.lower_bound)
    assert (solution.baseline_cost, solution.optimal_cost) == (np.inf, None)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (dict(A=2, B=0, E=1), "deviation system is not stabilisable"),
        (dict(D=1, E=-1), "mean-field system is not stabilisable"),
        (dict(A=1, B=0, E=1), "deviation system is not stabilisable"),
        (dict(A=1, S=-1, x_ref=1), "mean-field system has no least cost"),
        (dict(A=1, Cx=0, Sigma_W=0, Sigma_V=1), "deviation system is not detectable"),
        (dict(A=2, Cx=0, Sigma_V=1), "deviation system is not detectable"),
        (dict(A=2, Cx=0, Sigma_V=1, discount=0.5), "deviation system is not detectable"),
        (dict(A=10, B=0, horizon=400), "deviation system's least cost overflows"),
    ],
)
def test_no_finite_optimum_is_refused(change, message):
    with pytest.raises(MfgymError, match=message):
        solve(SCALAR | change)


def test_the_long_run_forgets_a_vague_start():
    problem = Problem(**SCALAR | dict(Sigma_V=10))
    vague = solve(problem.replace(Sigma_X=1e12))
    assert vague.lower_bound == pytest.approx(solve(problem).lower_bound, rel=1e-10)


def test_a_discount_pays_for_an_unobservable_unstable_mode():
    problem = Problem(**SCALAR | dict(A=1.05, Cx=0, Sigma_V=1, discount=0.5))
    long = Dense(problem.replace(horizon=60)).central_cost()
    assert solve(problem).lower_bound == pytest.approx(long, rel=1e-9)


def test_a_major_agent_needs_neither_measurements_nor_a_deviation_gain():
    major = dict(name="major", n_agents=1, A=2, B=0, E=[[1, 0]], Cx=0)
    keys = {key: value for key, value in SCALAR.items() if key != "n_agents"}
    problem = Problem(**keys, Sigma_V=1, types=[major, dict(name="minor", n_agents=3)])
    solution, dense = solve(problem), Dense(problem)
    assert solution.lower_bound == pytest.approx(dense.central_cost(), rel=1e-8)
    baseline = dense.baseline_cost(solution, filter_gains(problem, "baseline"))
    assert solution.baseline_cost == pytest.approx(baseline, rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("task", TASKS)
def test_scales_ignore_n_and_hold_the_riccati_policy(task):
    problem = load(task)
    scales = typical_scales(problem)
    for here, there in zip(scales, typical_scales(problem.with_agents(3000)), strict=True):
        np.testing.assert_array_equal(here, there)
    actions = rollout("riccati", problem).actions
    assert (abs(actions) <= scales.action_bound).all()
    assert abs(actions / scales.action_bound).max() > 0.1


def test_an_unsolvable_problem_still_has_scales():
    scales = typical_scales(Problem(**SCALAR | dict(A=20, B=0)))
    assert np.isfinite(scales).all()
    assert (scales.state_std > 0).all() and (scales.action_bound > 0).all()


@pytest.mark.parametrize("change", [dict(), dict(sharing="none")])
def test_the_simulated_baseline_costs_what_solve_says(change):
    problem = Problem(**COUPLED | dict(horizon=5, Sigma_V=1, Sigma_W_common=0.1) | change)
    solution, report = solve(problem), score("riccati", problem, episodes=1000)
    low, high = report.regret_ci
    # Twice the 95% half-width is about four standard errors.
    gap = solution.baseline_cost - solution.lower_bound
    assert report.regret == pytest.approx(gap, abs=high - low)


@pytest.mark.parametrize(
    ("suffix", "read"),
    [(".npz", np.load), (".mat", loadmat), (".json", lambda path: json.loads(path.read_text()))],
)
def test_gains_are_exported_and_not_overwritten(tmp_path, suffix, read):
    solution, path = solve(COUPLED | dict(horizon=4)), tmp_path / f"gains{suffix}"
    solution.save(path)
    for key in ("Kx", "Kz", "k"):
        np.testing.assert_array_equal(read(path)[key], getattr(solution, key))
    with pytest.raises(MfgymError, match="already exists"):
        solution.save(path)
    solution.save(path, overwrite=True)
    with pytest.raises(MfgymError, match=r"\.npz, \.json or \.mat"):
        solution.save(tmp_path / "gains.csv")
