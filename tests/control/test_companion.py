"""Sampled transfer functions in companion form, held against 80-digit arithmetic."""

import numpy as np
import pytest
from plants import DENOMINATORS, companion
from precise import central_cost
from scipy.linalg import block_diag
from scipy.signal import cont2discrete, tf2ss

from mfgym import Problem, SelfishPolicy, score, solve
from mfgym.control import typical_scales
from mfgym.control.linear import linear_cost, zero_policy_cost
from mfgym.control.moments import riccati_moments
from mfgym.schur import schur_coordinates

pytestmark = pytest.mark.filterwarnings("error")
AGENTS = 5
# The horizon, the discount, whether measurements are noisy, and whether the form is transposed.
KINDS = [
    ("inf", 1.0, False, False),
    (100, 1.0, False, True),
    ("inf", 1.0, True, True),
    ("inf", 0.99, False, True),
    (100, 1.0, True, False),
]


def problem_of(A, B, C, horizon="inf", **keys):
    keys = dict(A=A, B=B, Q=C.T @ C, R=1, Sigma_W=B @ B.T) | keys
    return Problem(n_agents=AGENTS, horizon=horizon, **keys)


@pytest.mark.slow
@pytest.mark.parametrize("dt", [0.01, 0.05, 0.2])
@pytest.mark.parametrize("order", range(2, 9))
@pytest.mark.parametrize("family", DENOMINATORS)
def test_the_cost_is_right_or_is_not_called_proved(family, order, dt):
    """Each plant is of two of the kinds, which take turns."""
    turn = list(DENOMINATORS).index(family) + order + round(100 * dt)
    for horizon, discount, noisy, is_transposed in (KINDS[turn % 5], KINDS[(turn + 2) % 5]):
        A, B, C = companion(family, order, dt)
        if is_transposed:
            A, B, C = A.T, C.T, B.T
        sensor = dict(Cx=10 * C, Sigma_V=1) if noisy else {}
        solution = solve(problem_of(A, B, C, horizon, discount=discount, **sensor))
        exact = central_cost(A, B, C, B, AGENTS, horizon, discount, sensor.get("Cx"))
        tolerance = 0.05 if noisy and solution.caveats else 1e-6
        assert solution.lower_bound == pytest.approx(exact, rel=tolerance)
        assert not solution.caveats or dt**order < 1e-8  # the size of the denominator at z = 1


def test_six_lags_on_a_finite_horizon():
    solution = solve(problem_of(*companion("equal lags", 6, 0.01), horizon=300))
    assert solution.lower_bound == pytest.approx(0.0021009, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("key", ["A", "D"])
def test_a_cost_that_the_last_digits_decide_is_proved_nowhere(key, run):
    A, B, C = companion("equal lags", 8, 0.01)
    problem = problem_of(0 * A, B, C, horizon=300).replace(**{key: A})
    solution = solve(problem)
    assert solution.optimal_cost is None and solution.team_optimal_cost is None
    assert "last digit of A" in solution.caveats[0] and "state space" in solution.caveats[0]
    result = score("zero", problem, 2)
    assert "optimal cost" not in str(result) and "last digit of A" in str(result)
    problem.save("plant.toml")
    said = run("solve plant.toml --stabilising")
    assert "optimal cost" not in said and "last digit of A" in said


@pytest.mark.parametrize("horizon", ["inf", 200])
def test_other_exact_costs_and_the_scales_are_right_too(horizon):
    """The plant has zeros near its poles, so its output cancels as well."""
    plant = np.poly(-np.linspace(0.5, 2, 4)), np.poly(-np.linspace(0.7, 3, 5))
    above, below, _ = cont2discrete(plant, 0.01)
    A, B, C, _ = tf2ss(above.ravel()[1:], below)
    problem, least = problem_of(A, B, C, horizon), central_cost(A, B, C, B, AGENTS, horizon)
    assert linear_cost(problem, solve(problem).gains) == pytest.approx(least, rel=1e-6)
    assert linear_cost(problem, SelfishPolicy(problem).gains) == pytest.approx(least, rel=1e-6)
    idle = central_cost(A, 0 * B, C, B, AGENTS, horizon)
    assert zero_policy_cost(problem) == pytest.approx(idle, rel=1e-6)

    closed, response, variances = A + B @ np.atleast_2d(solve(problem).gains.Kx[0, 0]), B, [0]
    for _ in range(199):
        variances.append(variances[-1] + response[0, 0] ** 2)
        response = closed @ response
    spread = np.sqrt(np.mean(variances))
    assert typical_scales(problem).state_std[0] == pytest.approx(spread, rel=0.1)
    assert np.sqrt(riccati_moments(problem).state.variance[..., 0].mean()) == pytest.approx(
        spread, rel=0.1
    )


def test_only_the_states_that_cancel_are_mixed():
    A, _, _ = companion("lags", 4, 0.05)
    rotation = np.array([[0.6, -0.8], [0.8, 0.6]])
    assert schur_coordinates(block_diag(rotation, [[1, 1], [0, 1]])) is None
    to, _ = schur_coordinates(block_diag(rotation, A))
    assert np.array_equal(to[:2], np.eye(2, 6))
