"""Sampled physical plants, held against SciPy on the raw matrices."""

import math
import re

import numpy as np
import pytest
from other_units import Change
from plants import FAMILIES, free_chain, sampled, unstable
from precise import riccati_residual
from scipy.linalg import block_diag, solve_discrete_are, solve_discrete_lyapunov

from mfgym import LinearPolicy, MfgymError, Problem, score, solve
from mfgym.control.selfish import selfish_gains

pytestmark = pytest.mark.filterwarnings("error")
AGENTS = 3
SIZES, TIME_STEPS = (6, 14, 30), (0.001, 0.01, 0.1, 0.5)


def average_problem(A, B, Q, **keys):
    keys = {"Sigma_W": np.eye(len(A)), "Sigma_X": np.eye(len(A)), "R": np.eye(1), **keys}
    return Problem(n_agents=AGENTS, horizon="inf", A=A, B=B, Q=Q, **keys)


def riccati_by_scipy(A, B, Q):
    """On the longest unstable plants SciPy's first answer is off by up to 8%, so it is refined.

    The residual is computed with 80 digits, since float64 would stall at an error of 1e-5.
    """
    M = solve_discrete_are(A, B, Q, np.eye(1))
    for _ in range(4):
        K = -B.T @ M @ A / (1 + B.T @ M @ B)
        residual = riccati_residual(A, B, Q, M)
        M = M + solve_discrete_lyapunov((A + B @ K).T, residual, method="bilinear")
    return M


def lqg_by_scipy(A, B, Q, noise, C=None):
    """The gain, and the central controller's cost, with R and Sigma_V of 1."""
    M = riccati_by_scipy(A, B, Q)
    H = 1 + B.T @ M @ B
    K = -B.T @ M @ A / H
    cost = np.vdot(M, noise)
    if C is not None:
        prior = riccati_by_scipy(A.T, C.T, noise)
        posterior = prior - prior @ C.T @ C @ prior / (1 + C @ prior @ C.T)
        cost += (1 - 1 / AGENTS) * np.vdot(K.T @ H @ K, posterior)
    return K, cost


def drawn_plant(family, size, dt, is_stable):
    random = np.random.default_rng([size, round(1000 * dt)])
    A, B, C = FAMILIES[family](size, random)
    return *sampled(A if is_stable else unstable(A, 0.02), B, dt), C


@pytest.mark.slow
@pytest.mark.parametrize("is_stable", [True, False])
@pytest.mark.parametrize("dt", TIME_STEPS)
@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("family", FAMILIES)
def test_the_regulator_and_the_filter_are_scipys(family, size, dt, is_stable):
    A, B, C = drawn_plant(family, size, dt, is_stable)
    K, cost = lqg_by_scipy(A, B, C.T @ C, np.eye(size))
    solution = solve(average_problem(A, B, C.T @ C))
    assert solution.optimal_cost == pytest.approx(cost, rel=1e-6)
    np.testing.assert_allclose(solution.Kx, K, atol=1e-5 * abs(K).max())

    noise = B @ B.T / dt
    noisy = average_problem(A, B, np.eye(size), Sigma_W=noise, Cx=C, Sigma_V=np.eye(1))
    _, cost = lqg_by_scipy(A, B, np.eye(size), noise, C)
    assert solve(noisy).lower_bound == pytest.approx(cost, rel=1e-6)


def test_a_filter_that_misses_its_equation_is_refused_for_that_reason(monkeypatch):
    monkeypatch.setattr("mfgym.control.kalman.stabilising_solution", lambda *_: None)
    A, B, C = drawn_plant("chain", 4, 0.3, is_stable=False)
    with pytest.raises(MfgymError, match="all but undetectable.*finite horizon"):
        solve(average_problem(A, B, C.T @ C, Cx=C, Sigma_V=np.eye(1)))


@pytest.mark.slow
@pytest.mark.parametrize(("size", "dt"), [(10, 0.001), (20, 0.1)])
@pytest.mark.parametrize("family", FAMILIES)
def test_an_unstable_plant_costs_the_same_in_any_units(family, size, dt):
    A, B, C = drawn_plant(family, size, dt, is_stable=False)
    problem = average_problem(A, B, C.T @ C, Cx=C, Sigma_V=np.eye(1))
    new, old = solve(Change(problem, size, moved=False).new), solve(problem)
    assert new.lower_bound == pytest.approx(old.lower_bound, rel=1e-6)
    assert new.baseline_cost == pytest.approx(old.baseline_cost, rel=1e-6)


@pytest.mark.parametrize("dt", TIME_STEPS)
@pytest.mark.parametrize("masses", [3, 10])
def test_a_long_chain_may_drift_if_only_a_stretch_costs(masses, dt):
    A, B = sampled(*free_chain(masses, np.random.default_rng(masses)), dt)
    to_stretches = block_diag(*[np.diff(np.eye(masses), axis=0)] * 2)
    back, last = np.linalg.pinv(to_stretches), np.eye(2 * masses - 2)[[masses - 2]]
    reduced = to_stretches @ A @ back, to_stretches @ B, last.T @ last
    _, cost = lqg_by_scipy(*reduced, to_stretches @ to_stretches.T)
    C = last @ to_stretches
    solution = solve(average_problem(A, B, C.T @ C))
    assert solution.optimal_cost == pytest.approx(cost, rel=1e-6) and not solution.caveats


def test_an_unstable_mode_that_shows_only_faintly_is_still_held():
    """A hot spot at one end of a leaky rod reaches the other end at 1e-14 of its size."""
    one = np.eye(30)
    A = np.eye(30, k=1) + np.eye(30, k=-1) - 3 * one + 3 * np.outer(one[0], one[0])
    A, B = sampled(A, one[:, :1], 0.1)
    Q = np.outer(one[-1], one[-1])
    solution = solve(average_problem(A, B, Q))
    assert solution.optimal_cost == pytest.approx(lqg_by_scipy(A, B, Q, one)[1], rel=1e-6)


@pytest.mark.parametrize("family", FAMILIES)
def test_uncoupled_agents_are_selfishly_optimal_on_any_plant(family):
    A, B, C = drawn_plant(family, 10, 0.001, is_stable=False)
    problem = average_problem(A, B, C.T @ C)
    K = solve(problem).Kz
    np.testing.assert_allclose(selfish_gains(problem).Kz[0], K, atol=1e-5 * abs(K).max())


UNSHARED = dict(n_agents=4, B=1, Q=1, R=1, Sigma_X=1, Sigma_V=1, Sigma_W=0, sharing="none")
DOUBLE = dict(A=[[1, 0.5], [0, 1]], B=[[0], [1]], Cx=[[1, 0]])


def step_cost(keys, t):
    short, long = (solve(UNSHARED | keys | {"horizon": steps}) for steps in (t, t + 1))
    return long.baseline_cost - short.baseline_cost


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        dict(A=0.9, D=0.1),
        dict(A=0.99, D=0.01, Sigma_X_common=2, E=0.3),
        dict(A=0.5, D=-1.5, Cz=0.4),
        dict(A=np.diag([0.9, 0.5]), D=np.diag([0.1, 0.2]), Sigma_W=np.diag([0, 1])),
        dict(A=1, Sigma_X=0, Sigma_X_common=1),
    ],
)
def test_without_process_noise_the_average_baseline_is_that_of_long_horizons(keys):
    baseline = solve(UNSHARED | keys | {"horizon": "inf"}).baseline_cost
    assert baseline > 0 and baseline == pytest.approx(step_cost(keys, 1200), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("keys", [dict(A=1), dict(A=1, E=0.5), DOUBLE])
def test_a_gain_that_falls_for_ever_still_removes_the_error(keys):
    assert step_cost(keys, 800) < 0.3 * step_cost(keys, 200)
    assert solve(UNSHARED | keys | {"horizon": "inf"}).baseline_cost == pytest.approx(0, abs=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("keys", [dict(A=1), dict(A=1, Sigma_V=0), DOUBLE])
def test_but_it_loses_a_mean_that_common_noise_moves(keys):
    keys = keys | {"Sigma_W_common": 0.1}
    assert step_cost(keys, 800) > 3 * step_cost(keys, 200)
    assert solve(UNSHARED | keys | {"horizon": "inf"}).baseline_cost == math.inf


def test_a_baseline_that_cannot_be_followed_to_its_limit_is_refused():
    with pytest.raises(MfgymError, match="too slowly.*Sigma_W"):
        solve(UNSHARED | dict(horizon="inf", A=1 - 1e-6, D=1e-6))


def test_a_slow_mode_that_costs_nothing_does_not_lengthen_episodes():
    keys = dict(horizon="inf", A=0.999, B=1, Q=1, R=1, S=-1, Sigma_W=1)
    problem = Problem(**keys, types=[{"n_agents": 3}, {"n_agents": 2, "R": 2}])
    assert score("riccati", problem, 2).episode_steps == 400


def cancelling_problem(A, B, C, **keys):
    """The cost is |C x + u|^2, which u = -C x keeps at zero."""
    A, B, C = map(np.atleast_2d, (A, B, C))
    return average_problem(A, B, C.T @ C, cross=C.T, **keys), (A, B, C.T @ C, np.eye(1), None, C.T)


@pytest.mark.parametrize(
    ("A", "B", "C"),
    [
        (0.9, -0.5, 1.0),
        (1 - 1e-5, -5e-5, 1.0),
        (*sampled([[0, 1], [-1, -1]], [[0], [1]], 0.01), [[-3.0, 0.0]]),
    ],
)
def test_an_optimum_that_explodes_says_so_and_offers_the_stabilising_law(A, B, C):
    problem, matrices = cancelling_problem(A, B, C)
    solution, M = solve(problem), solve_discrete_are(*matrices)
    assert solution.optimal_cost == pytest.approx(0, abs=1e-12)
    assert solution.stabilising.optimal_cost == pytest.approx(np.trace(M), rel=1e-6)
    (caveat,) = solution.caveats
    assert "not stabilising" in caveat and f"{np.trace(M):.6g}" in caveat
    assert caveat in repr(solution) and not solution.stabilising.caveats
    held = solution.stabilising
    assert max(abs(np.linalg.eigvals(matrices[0] + matrices[1] @ held.Kx))) < 1
    assert LinearPolicy(problem, held.Kx, held.Kz).cost() == pytest.approx(np.trace(M), rel=1e-6)


def test_with_measurements_the_stabilising_law_has_the_bounds_of_a_faint_cost():
    problem = average_problem(np.diag([1.2, 0.5]), [[1], [1]], np.diag([0, 1]), Sigma_V=np.eye(2))
    held, faint = solve(problem).stabilising, solve(problem.replace(Q=np.diag([1e-12, 1])))
    assert held.lower_bound == pytest.approx(faint.lower_bound, rel=1e-8)
    assert held.baseline_cost == pytest.approx(faint.baseline_cost, rel=1e-8)


@pytest.mark.parametrize(
    "keys", [dict(B=[[0], [1]]), dict(Cx=[[0, 1]], Sigma_V=1), dict(discount=0.5)]
)
def test_where_no_stabilising_law_is_best_that_is_said(keys):
    problem = average_problem(np.diag([1.2, 0.5]), [[1], [1]], np.diag([0, 1])).replace(**keys)
    solution = solve(problem)
    assert solution.stabilising is None and "No stabilising law" in solution.caveats[0]


def test_the_command_shows_both_laws_and_exports_either(run):
    problem, _ = cancelling_problem(0.9, -0.5, 1.0)
    problem.save("plant.toml")
    said = run("solve plant.toml")
    costs = re.findall(r"optimal cost +(\S+)", said)
    assert "not stabilising" in said and list(map(float, costs)) == pytest.approx([0, 3.84])
    assert run("solve plant.toml --json")["stabilising"]["optimal_cost"] == pytest.approx(3.84)
    assert run("solve plant.toml --stabilising --out K.npz --json")["optimal_cost"] > 3
    assert abs(0.9 - 0.5 * np.load("K.npz")["Kx"].item()) == pytest.approx(1 / 1.4)


SPRING = dict(duration="inf", n_agents=5, B=[[0], [1]], Q=1, R=1, Sigma_W=1)


@pytest.mark.parametrize(
    ("keys", "advice"),
    [
        (dict(A=[[0, 1], [-100, -0.5]]), "dt well below 0.005"),
        (dict(A=[[0, 1], [-100, 0]]), "exactly"),
        (dict(A=-np.eye(2), D=-199 * np.eye(2)), "dt well below 0.01"),
    ],
)
def test_an_euler_step_that_makes_a_stable_mode_unstable_warns(keys, advice):
    with pytest.warns(UserWarning, match=f"stable mode unstable.*{advice}"):
        Problem.from_continuous(0.02, **SPRING, **keys)


@pytest.mark.parametrize("A", [[[0, 1], [-100, -5]], [[0, 1], [0, 0]], [[0, 1], [9, 0]]])
def test_other_euler_steps_do_not(A):
    assert Problem.from_continuous(0.02, **SPRING, A=A).dx == 2
