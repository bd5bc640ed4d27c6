"""`solve` against the stored reference costs, and against the dense solver on random problems."""

import json

import numpy as np
import pytest
from dense import Dense
from places import CASES
from random_problems import FILTERS, STRUCTURES, random_problem, widened

from mfgym.control import expected_path, filter_gains, solve
from mfgym.problem import load

EXPECTED = json.loads((CASES / "expected.json").read_text())


def assert_matches_dense(problem):
    solution, dense = solve(problem), Dense(problem)
    assert solution.lower_bound == pytest.approx(dense.central_cost(), rel=1e-8)
    filters = filter_gains(problem, FILTERS[problem.sharing]) if problem.noisy else None
    baseline = dense.baseline_cost(solution, filters)
    if solution.baseline_cost == np.inf:
        assert baseline > 1e3 * solution.lower_bound
    else:
        assert solution.baseline_cost == pytest.approx(baseline, rel=1e-8)
    assert solution.baseline_cost >= solution.lower_bound * (1 - 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("case", EXPECTED)
def test_reference_costs(case):
    solution = solve(CASES / case)
    for key in {"lower_bound", "baseline_cost"} & set(EXPECTED[case]):
        assert getattr(solution, key) == pytest.approx(EXPECTED[case][key], rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        "full_every_term",
        "noisy_every_term",
        "sharing_none",
        "types_noisy",
        "types_infinite",
        "wide_types",
        "wide_noisy",
        "wide_trader",
    ],
)
def test_the_dense_solver_gives_the_reference_costs_too(case):
    problem = load(CASES / f"{case}.toml")
    expected = EXPECTED[f"{case}.toml"]["lower_bound"]
    assert Dense(problem).central_cost() == pytest.approx(expected, rel=1e-8)
    assert_matches_dense(problem)


@pytest.mark.slow
@pytest.mark.parametrize(("noisy", "sharing"), STRUCTURES)
@pytest.mark.parametrize("seed", range(40))
def test_random_finite_problems(seed, noisy, sharing):
    assert_matches_dense(random_problem(seed, noisy, sharing))


@pytest.mark.slow
@pytest.mark.parametrize(("noisy", "sharing"), STRUCTURES)
@pytest.mark.parametrize("discount", [0.9, 1.0])
@pytest.mark.parametrize("seed", range(3))
def test_random_infinite_problems(seed, discount, noisy, sharing):
    assert_matches_dense(random_problem(seed, noisy, sharing, "inf", discount))


@pytest.mark.slow
@pytest.mark.parametrize(("noisy", "sharing"), STRUCTURES)
@pytest.mark.parametrize(
    ("seed", "horizon", "discount"),
    [(seed, None, None) for seed in range(12)]
    + [(0, "inf", 0.9), (1, "inf", 1.0), (4, "inf", 1.0)],
)
def test_random_problems_with_the_wider_cost(seed, horizon, discount, noisy, sharing):
    assert_matches_dense(widened(random_problem(seed, noisy, sharing, horizon, discount), seed))


@pytest.mark.parametrize("seed", range(10))
def test_the_gains_and_the_expected_path_are_the_dense_regulator_s(seed):
    problem = widened(random_problem(seed, False, "mean_field"), seed)
    solution, dense = solve(problem), Dense(problem)
    path, mean = expected_path(solution), dense.mean
    state = np.append(np.random.default_rng(seed).normal(size=dense.size - 1), 1.0)
    Z = dense.Z @ state
    for t, K in enumerate(dense.regulator()):
        V = (solution.Kz[t] @ Z + solution.k[t]).reshape(problem.n_types, -1)
        for i, k in enumerate(dense.type_of):
            deviation = dense.x[i] @ state - Z.reshape(problem.n_types, -1)[k]
            action = solution.deviation[k].K[t] @ deviation + V[k]
            np.testing.assert_allclose(action, dense.u[i] @ K @ state, atol=1e-9)
        mean = (dense.step(t).A + dense.step(t).B @ K) @ mean
        np.testing.assert_allclose(path[t + 1], dense.Z @ mean, atol=1e-9)
