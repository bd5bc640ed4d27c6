"""Exact linear costs and gradients, against the dense solver, differences and simulation."""

import json
import runpy

import numpy as np
import pytest
from places import CASES

from mfgym.control import solve
from mfgym.control.linear import (
    LinearGains,
    linear_cost,
    linear_gradient,
    optimal_gains,
    zero_policy_cost,
)
from mfgym.envs import Batch
from mfgym.errors import MfgymError
from mfgym.policies import LinearPolicy
from mfgym.problem import Problem, load

EXPECTED = json.loads((CASES / "expected.json").read_text())
FULL = [
    "wide_every_term",
    "wide_discounted",
    "wide_free_actions",
    "full_every_term",
    "full_time_varying",
    "full_one_agent",
    "infinite_average",
    "infinite_discounted",
    "types_full",
    "types_infinite",
]


def case(name):
    return load(CASES / f"{name}.toml")


def random_like(gains, rng):
    return LinearGains(*(rng.standard_normal(array.shape) for array in gains.arrays))


@pytest.mark.parametrize("name", [n for n in EXPECTED if "zero_policy_cost" in EXPECTED[n]])
def test_zero_policy_cost_matches_the_dense_solver(name):
    expected = EXPECTED[name]["zero_policy_cost"]
    assert zero_policy_cost(load(CASES / name)) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("name", FULL)
def test_riccati_gains_cost_the_optimum_and_have_no_gradient(name):
    problem = case(name)
    gains = optimal_gains(solve(problem))
    optimum = EXPECTED[f"{name}.toml"]["lower_bound"]
    assert linear_cost(problem, gains) == pytest.approx(optimum, rel=1e-8)
    for part in linear_gradient(problem, gains, exploration=0.3).arrays:
        assert np.abs(part).max() < 1e-9 * optimum


@pytest.mark.slow
@pytest.mark.parametrize("time_varying", [False, True])
@pytest.mark.parametrize("name", FULL)
def test_gradient_matches_finite_differences(name, time_varying):
    problem, rng = case(name), np.random.default_rng(0)
    zeros = LinearGains.zeros(problem, time_varying)
    gains = zeros.moved(random_like(zeros, rng), 0.03)
    gradient = linear_gradient(problem, gains, 0.4)
    for part in range(3):
        arrays = list(zeros.arrays)
        arrays[part] = rng.standard_normal(arrays[part].shape)
        up, down = (
            linear_cost(problem, gains.moved(LinearGains(*arrays), h), 0.4) for h in (1e-6, -1e-6)
        )
        assert gradient.arrays[part].shape == arrays[part].shape
        slope = np.vdot(gradient.arrays[part], arrays[part])
        assert slope == pytest.approx((up - down) / 2e-6, rel=1e-6, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", FULL)
def test_cost_with_exploration_matches_simulation(name):
    problem, rng = case(name), np.random.default_rng(0)
    episodes = 2000
    solution = solve(problem)
    best = (solution.Kx, solution.Kz, solution.k)
    gains = [0.7 * gain + 0.03 * rng.standard_normal(gain.shape) for gain in best]
    policy = LinearPolicy(problem, *gains, exploration=[0.5, 1.5])
    batch = Batch(problem, episodes, episode_steps=None if problem.finite else 150)
    obs = batch.reset(list(range(episodes)))
    costs = []
    for t in range(batch.episode_steps):
        step = batch.step(policy.predict(obs)[0])
        obs = step.rows
        costs.append(problem.discount**t * step.cost)
    totals = np.mean(costs[50:], axis=0) if problem.average else np.sum(costs, axis=0)
    assert abs(totals.mean() - policy.cost()) < 4 * totals.std() / np.sqrt(episodes)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Coupled", "CommonNoise"])
def test_descent_from_zero_reaches_the_riccati_gains(name):
    script = runpy.run_path(str(CASES.parents[1] / "train_scripts" / "exact_gradient.py"))
    problem = load(name)
    gains, _ = script["descend"](problem)
    for found, best in zip(gains.arrays, optimal_gains(solve(problem)).arrays, strict=True):
        np.testing.assert_allclose(found, best, atol=1e-4)


@pytest.mark.parametrize("horizon", ["inf", 2000])
def test_an_unbounded_cost_is_inf_and_has_no_gradient(horizon):
    problem = load("Unstable", horizon=horizon, D=0.6)
    assert zero_policy_cost(problem) == np.inf
    with pytest.raises(MfgymError, match="unstable"):
        LinearPolicy(problem).gradient()


def test_a_lone_agent_has_no_deviation_to_destabilise():
    problem = Problem(n_agents=1, horizon="inf", A=0.5, B=1, Q=1, R=1, Sigma_W=1)
    assert LinearPolicy(problem, Kx=5).cost() == pytest.approx(1 / (1 - 0.5**2))


def test_deterministic_predictions_leave_out_the_exploration():
    policy = LinearPolicy("Coupled", Kx=-0.5, Kz=0.25, k=1, exploration=2, units="physical")
    action, _ = policy.predict([3.0, 2.0, 50.0], deterministic=True)
    assert action == pytest.approx(-0.5 * (3 - 2) + 0.25 * 2 + 1)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("Swarm", {"Kx": 1}, r"Kx is the number 1.0.*\(2, 4\)"),
        ("Swarm", {"Kz": np.zeros((4, 2))}, r"Kz has shape \(4, 2\)"),
        ("CommonNoise", {"k": np.zeros((5, 1))}, "k has shape"),
        ("DemandResponse", {"Kx": np.zeros((2, 1, 1))}, "3 types"),
        ("Coupled", {"k": np.nan}, "finite"),
        ("Coupled", {"Kx": "big"}, "number"),
        ("Coupled", {"exploration": -1}, "standard deviation"),
        ("CoupledNoisy", {}, "full observation"),
        (CASES / "sharing_none.toml", {}, "sharing"),
    ],
)
def test_bad_input_is_refused(name, options, message):
    with pytest.raises(MfgymError, match=message):
        LinearPolicy(name, **options)


def test_gains_of_another_problem_are_refused():
    with pytest.raises(MfgymError, match="this problem needs"):
        linear_cost(load("Coupled"), LinearGains.zeros(load("Swarm")))
