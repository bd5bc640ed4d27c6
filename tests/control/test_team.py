"""The team's own bounds, against dense references, closed forms and a search over policies."""

import json
import math

import numpy as np
import pytest
from dense import Dense
from dense_team import exact_cost, root, team_lower_bound
from other_units import Change
from places import CASES
from random_problems import random_problem, widened
from scipy.linalg import solve_discrete_are
from scipy.optimize import minimize

from mfgym import TASKS, Problem, TeamPolicy, load, score, solve

pytestmark = pytest.mark.filterwarnings("error")
EXPECTED = json.loads((CASES / "expected.json").read_text())
LIMITED = [(False, "none"), (True, "mean_field"), (True, "none")]
SCALAR = dict(n_agents=4, horizon="inf", A=0.9, B=1, Q=1, R=0.1, P=10, Sigma_X=1, Sigma_W=1)


def drawn(seed, noisy, sharing, horizon=None, discount=None):
    problem = random_problem(seed, noisy, sharing, horizon, discount)
    return widened(problem, seed) if seed % 2 else problem


def assert_in_order(solution):
    """Before `Solution` clips them, too."""
    rounding = 1e-10 * abs(solution.lower_bound)
    assert solution.lower_bound <= solution.team_lower_bound <= solution.team_cost
    assert solution.team_lower_bound <= solution.team_by_system.sum() + rounding
    assert solution.team_cost <= solution.baseline_cost


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", [case for case in EXPECTED if "team_lower_bound" in EXPECTED[case]]
)
def test_reference_costs(case):
    solution, expected = solve(CASES / case), EXPECTED[case]
    assert solution.team_lower_bound == pytest.approx(expected["team_lower_bound"], rel=1e-8)
    assert solution.team_cost <= expected.get("team_cost_at_most", math.inf) * (1 + 1e-9)
    assert_in_order(solution)


@pytest.mark.parametrize("case", ["team_goal", "team_noisy_silent", "team_types_silent"])
def test_the_dense_solver_gives_the_reference_bounds_too(case):
    expected = EXPECTED[f"{case}.toml"]["team_lower_bound"]
    assert team_lower_bound(load(CASES / f"{case}.toml")) == pytest.approx(expected, rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("noisy", "sharing"), LIMITED)
@pytest.mark.parametrize(
    ("seed", "horizon", "discount"),
    [(seed, None, None) for seed in range(40)]
    + [(seed, "inf", discount) for seed in (1, 2) for discount in (0.7, 1.0)],
)
def test_random_problems(seed, horizon, discount, noisy, sharing):
    problem = drawn(seed, noisy, sharing, horizon, discount)
    solution = solve(problem)
    assert solution.team_lower_bound == pytest.approx(team_lower_bound(problem), rel=1e-8)
    played = exact_cost(TeamPolicy(problem, "physical"), problem.stages if problem.finite else 64)
    assert solution.team_cost == pytest.approx(played, rel=1e-8)
    assert_in_order(solution)


def least_linear_cost(problem):
    """By a search, in which each agent has gains of its own on all that it has ever seen."""
    dense, n, steps = Dense(problem), problem.n_agents, problem.steps
    start, w, v = root(dense.Sigma_X), root(dense.Sigma_W), root(dense.Sigma_V)
    widths = [start.shape[1], *[v.shape[1], w.shape[1]] * steps]
    draws = np.split(np.eye(sum(widths)), np.cumsum(widths)[:-1])
    per_step = 1 + (problem.sharing != "none")

    def cost(gains):
        gains = iter(np.split(gains, np.cumsum(n * per_step * np.arange(1, steps))))
        s, seen, total = start @ draws[0], [], 0.0
        for t in range(steps):
            A, B, C, Q, R, _ = dense.step(t)
            seen.append(C @ s + v @ draws[1 + 2 * t])
            if problem.sharing != "none":
                seen.append(np.repeat(dense.Z @ s, n, axis=0))
            U = np.einsum("ki,kid->id", next(gains).reshape(-1, n), seen)
            total += np.vdot(s, Q @ s) + np.vdot(U, R @ U)
            s = A @ s + B @ U + w @ draws[2 + 2 * t]
        return total

    return minimize(cost, np.zeros(n * per_step * steps * (steps + 1) // 2), method="BFGS").fun


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "changes"),
    [
        ("team_goal", {}),
        ("team_poor_sensors", {}),
        ("team_silent", {}),
        ("team_poor_sensors", {"sharing": "none"}),
    ],
)
def test_the_best_linear_team_lies_between_the_two_costs(case, changes):
    problem = load(CASES / f"{case}.toml", n_agents=2, horizon=4, **changes)
    solution = solve(problem)
    assert solution.team_lower_bound < least_linear_cost(problem) <= solution.team_cost * (1 + 1e-7)


@pytest.mark.parametrize("case", ["team_goal", "team_silent"])
def test_with_one_decision_the_bounds_meet_at_the_best_linear_team(case):
    problem = load(CASES / f"{case}.toml", horizon=2)  # the last action changes no cost
    solution = solve(problem)
    assert solution.optimal_cost is None
    assert solution.team_optimal_cost == pytest.approx(least_linear_cost(problem), rel=1e-7)


def test_a_lone_agent_that_sees_no_mean_has_the_textbook_lqg_optimum():
    A, B, C = np.array([[1.1, 0.3], [-0.2, 0.7]]), np.array([[1.0], [0.5]]), np.array([[1.0, -2.0]])
    Q, W = np.diag([1.0, 2.0]), np.diag([0.3, 1.0])
    keys = dict(n_agents=1, horizon="inf", sharing="none", B=B, R=1, Cx=C, Sigma_V=2)
    halves = dict(A=A / 2, D=A / 2, Q=Q / 2, P=Q / 2, Sigma_W=W / 2, Sigma_W_common=W / 2)
    M, prior = solve_discrete_are(A, B, Q, [[1]]), solve_discrete_are(A.T, C.T, W, [[2]])
    filtered = prior - prior @ C.T @ C @ prior / (2 + C @ prior @ C.T)
    lqg = np.vdot(M, W) + np.vdot(Q + A.T @ M @ A - M, filtered)
    solution = solve(keys | halves)
    assert solution.team_optimal_cost == pytest.approx(lqg, rel=1e-9)
    assert solution.lower_bound < 0.9 * lqg < lqg < solution.baseline_cost


@pytest.mark.parametrize("problem", ["Coupled", "Swarm", CASES / "noisy_mean_observation.toml"])
def test_where_the_optimum_is_known_nothing_changes(problem):
    solution = solve(problem)
    assert solution.team_lower_bound == solution.team_optimal_cost == solution.optimal_cost
    assert solution.team_cost == solution.baseline_cost and solution.team_law is None
    assert "team" not in repr(solution)


@pytest.mark.parametrize(("task", "gap"), [("CoupledNoisy", 2e-5), ("SpaceHeatersNoisy", 4e-5)])
def test_the_noisy_tasks_are_all_but_solved(task, gap):
    solution = solve(task)
    assert task in TASKS and 0 < solution.team_cost / solution.team_lower_bound - 1 <= gap
    assert solution.team_optimal_cost is None and "team_lower_bound" in repr(solution)


def test_other_noise_voids_the_bound_but_not_the_policy():
    gaussian = solve(CASES / "team_silent.toml")
    other = solve(gaussian.problem.replace(noise="laplace"))
    assert other.team_lower_bound == other.lower_bound < gaussian.team_lower_bound
    assert other.team_cost == gaussian.team_cost


@pytest.mark.slow
@pytest.mark.parametrize(("noisy", "sharing"), LIMITED)
@pytest.mark.parametrize(("seed", "horizon"), [(0, None), (3, None), (5, None), (2, "inf")])
def test_both_costs_are_the_same_in_any_units(seed, horizon, noisy, sharing):
    change = Change(drawn(seed, noisy, sharing, horizon), seed, moved=False)
    new, old = solve(change.new), solve(change.old)
    assert new.team_lower_bound == pytest.approx(old.team_lower_bound, rel=1e-7)
    assert new.team_cost == pytest.approx(old.team_cost, rel=1e-6)


def test_in_a_huge_team_only_a_hidden_mean_costs_anything():
    keys = SCALAR | dict(n_agents=10**9, Sigma_V=1, Sigma_W_common=0.1)
    shown, hidden = solve(keys), solve(keys | {"sharing": "none"})
    assert shown.team_cost == pytest.approx(shown.lower_bound, rel=1e-8)
    assert hidden.team_lower_bound > 1.01 * hidden.lower_bound


FREE_MODE = dict(B=[[1], [1]], Q=np.diag([0, 1]), P=np.diag([0, 9]), Sigma_V=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        dict(A=1, S=-1, P=0, sharing="none"),  # the mean drifts at no cost
        dict(A=1, Sigma_W=0, Sigma_V=1, discount=0.9),  # the filter's gain falls for ever
        dict(A=1.3, Sigma_W=0, Sigma_V=1, sharing="none"),
        dict(A=[[1, 0.5], [0, 1]], B=[[0], [1]], Cx=[[1, 0]], Sigma_V=0, sharing="none"),
        dict(D=0.3, Cz=-1, Sigma_V=1, sharing="none"),  # no measurement shows the mean
        dict(A=1.5, E=-2, sharing="none"),  # a gain that holds the mean lets the agents go
        dict(Sigma_X=0, Sigma_W=0, Sigma_V=1, sharing="none"),
        dict(A=np.diag([1.2, 0.5]), **FREE_MODE),
    ],
)
def test_hard_infinite_horizons_have_the_bound_of_long_finite_ones_or_less(keys):
    solution = solve(SCALAR | keys)
    assert_in_order(solution)
    short, long = (solve(SCALAR | keys | {"horizon": steps}) for steps in (150, 151))
    if "discount" in keys:
        assert solution.team_lower_bound == pytest.approx(long.team_lower_bound, rel=1e-6)
    elif "Cz" in keys:
        assert solution.team_lower_bound < long.team_lower_bound - short.team_lower_bound
    else:
        step = long.team_lower_bound - short.team_lower_bound
        assert solution.team_lower_bound == pytest.approx(step, rel=1e-6)


def test_the_policy_is_the_baseline_where_it_would_read_a_mode_that_explodes():
    solution = solve(Problem(**SCALAR | FREE_MODE | dict(A=np.diag([1.2, 0.5]))))
    assert solution.team_law is None and solution.team_cost == solution.baseline_cost


def test_the_policy_can_hold_a_mean_that_the_baseline_loses():
    solution = solve(SCALAR | dict(D=1.0, sharing="none"))
    assert solution.baseline_cost == math.inf
    assert solution.team_cost < 1.1 * solution.team_lower_bound


@pytest.mark.slow
@pytest.mark.parametrize("horizon", ["inf", 60])
def test_rounding_does_not_set_off_a_mode_that_no_noise_excites(horizon):
    """One sensor is exact, and nothing moves the states but their start."""
    problem = Problem(
        n_agents=3,
        horizon=horizon,
        discount=0.9,
        A=[[1.7, 0, 0.35], [-0.44, 0.3, 0], [0, 0.6, 1]],
        B=[[0.1, -0.44, 1.44], [-1.8, 0, -0.3], [-0.18, -0.54, 1.45]],
        Q=[[0, 0, 0], [0, 0.5, -1], [0, -1, 3.8]],
        R=[[0.1, 0, 0], [0, 0.38, -0.22], [0, -0.22, 1.55]],
        P=[[6.6, 0, -8.4], [0, 0, 0], [-8.4, 0, 10.9]],
        Sigma_X=[[0, 0, 0], [0, 3.7, -1.2], [0, -1.2, 2.1]],
        Cx=[[0, -0.6, -0.04], [0, -0.5, 0]],
        Sigma_V=np.diag([0, 1.35]),
    )
    played = score("team", problem, 50, dtype="float32")
    assert played.cost == pytest.approx(solve(problem).team_cost, rel=1e-4)
    assert played.cost < 1.01 * played.lower_bound
