"""Scores against costs that are known exactly."""

import json
import math

import numpy as np
import pytest
from places import CASES
from sampling import assert_agrees

from mfgym.policies import LinearPolicy
from mfgym.problem import Problem, load
from mfgym.scoring import score
from mfgym.scoring.result import mean_interval

EXPECTED = json.loads((CASES / "expected.json").read_text())
COSTS = {"zero": "zero_policy_cost", "riccati": "baseline_cost", "printed": "printed_filter_cost"}
SCALAR = dict(n_agents=3, horizon="inf", B=1, Q=1, R=1, Sigma_W=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "policy"),
    [(case, policy) for case in EXPECTED for policy, key in COSTS.items() if key in EXPECTED[case]],
)
def test_score_agrees_with_the_dense_solver(case, policy):
    cost, bound = EXPECTED[case][COSTS[policy]], EXPECTED[case]["lower_bound"]
    result = score(policy, CASES / case, episodes=300)
    assert_agrees(cost - bound, result.regret, result.regret_ci, 1e-8 * bound)
    assert_agrees(cost, result.sampled_cost, result.sampled_cost_ci, 1e-8 * bound)
    assert result.settled and not result.exact
    assert result.individual + result.collective == pytest.approx(result.regret)
    assert result.by_step.sum() == pytest.approx(result.regret)
    assert sum(result.by_type.values()) == pytest.approx(result.regret)


@pytest.mark.slow
def test_interval_covers_the_zero_policy_as_often_as_it_claims():
    case, runs = "full_every_term.toml", 200
    exact = EXPECTED[case]["zero_policy_cost"] - EXPECTED[case]["lower_bound"]
    regrets = score("zero", CASES / case, episodes=100 * runs).episode_regrets
    intervals = [mean_interval(run)[1] for run in regrets.reshape(runs, 100)]
    coverage = np.mean([low <= exact <= high for low, high in intervals])
    assert abs(coverage - 0.95) < 3 * math.sqrt(0.95 * 0.05 / runs)


def test_interval_allows_for_skewed_costs():
    runs = np.random.default_rng(0).chisquare(1, (4000, 100))
    coverage = np.mean([low <= 1 <= high for _, (low, high) in map(mean_interval, runs)])
    assert abs(coverage - 0.95) < 4 * math.sqrt(0.95 * 0.05 / len(runs))


@pytest.mark.parametrize("case", ["types_noisy.toml", "infinite_noisy_discounted.toml"])
def test_sharing_the_mean_measurement_leaves_no_regret(case):
    result = score("riccati", load(CASES / case, sharing="mean_observation"), episodes=5)
    assert result.relative_regret < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", ["types_noisy", "types_infinite", "infinite_noisy_discounted", "noisy_every_term"]
)
def test_simulated_baseline_without_sharing_matches_its_predicted_cost(case):
    result = score("riccati", load(CASES / f"{case}.toml", sharing="none"), episodes=400)
    assert_agrees(result.baseline_cost - result.lower_bound, result.regret, result.regret_ci)


def test_each_kind_of_error_lands_in_its_own_part():
    problem = Problem(n_agents=4, horizon=1, A=1, B=1, Q=1, R=2, Sigma_X=1)  # best: do nothing
    shifted = score(LinearPolicy(problem, k=3.0), problem, episodes=3)
    assert (shifted.individual, shifted.collective) == pytest.approx((0, 2 * 3**2))
    spread = score(LinearPolicy(problem, Kx=1.0), problem, episodes=400)
    assert spread.collective == pytest.approx(0, abs=1e-9)
    assert_agrees(2 * (1 - 1 / 4), spread.individual, spread.regret_ci)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("A", "discount"), [(1.0, 1.0), (1.002, 1.0), (1.5, 1.0), (0.8**-0.5, 0.8), (1.2, 0.8)]
)
def test_an_unstable_policy_does_not_look_finite(A, discount):
    result = score("zero", Problem(A=A, discount=discount, **SCALAR), episodes=30)
    assert result.regret == result.cost == result.sampled_cost == math.inf
    assert result.diverged and not result.settled
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["regret"] is None
    assert "unstable" in str(result)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("A", "discount", "exact", "first_length"),
    [(0.995, 1.0, 1 / (1 - 0.995**2), 400), (1.1, 0.8, 4 / (1 - 0.8 * 1.1**2), 64)],
)
def test_a_slow_policy_gets_longer_episodes(A, discount, exact, first_length):
    result = score("zero", Problem(A=A, discount=discount, **SCALAR), episodes=200)
    assert result.episode_steps > first_length
    assert_agrees(exact - result.lower_bound, result.regret, result.regret_ci)


def test_a_fixed_length_that_is_too_short_is_flagged():
    result = score("zero", Problem(A=0.5, discount=0.9, **SCALAR), episode_steps=16)
    assert result.episode_steps == 16 and not result.settled
    assert "raise episode_steps" in str(result)


def test_diverged_episodes_stay_in_the_mean():
    problem = Problem(n_agents=2, horizon=30, A=2, B=1, Q=1, R=1, Sigma_X=1)
    result = score("zero", problem, episodes=300)
    assert result.diverged > 290 and "DIVERGED" in str(result)
    assert_agrees((4**30 - 1) / 3, result.cost, result.regret_ci)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("noise", [{}, {"Sigma_V": 1}])
def test_overflow_is_infinite_and_quiet(noise):
    problem = Problem(n_agents=2, horizon=60, A=0.5, B=1, Q=1, R=1, Sigma_X=1, **noise)
    result = score(lambda row: 1e30 * row[..., :1], problem, episodes=4)
    assert result.regret == math.inf and result.diverged == 4
    json.dumps(result.to_dict(), allow_nan=False)
