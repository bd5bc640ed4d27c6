"""No result depends on the origin, or on the units of states, actions and measurements."""

import numpy as np
import pytest
from other_units import Change
from random_problems import STRUCTURES, random_problem, widened
from scipy.linalg import solve_discrete_are

import mfgym
from mfgym import MfgymError, OptimalValues, Problem, fit_gains, score, solve
from mfgym.control import filter_gains
from mfgym.control.linear import LinearGains, linear_cost, linear_gradient, zero_policy_cost
from mfgym.control.selfish import selfish_gains
from mfgym.envs import Batch

pytestmark = pytest.mark.filterwarnings("error")
HORIZONS = [(None, None), ("inf", 0.9), ("inf", 1.0)]
SEEDS = 6


def assert_close(new, old, size=None):
    size = np.abs(old).max(initial=0) if size is None else size
    np.testing.assert_allclose(new, old, rtol=1e-6, atol=1e-6 * size + 1e-12)


def assert_same_gains(new, old):
    size = max(np.abs(each).max() for each in old.arrays)
    for mine, theirs in zip(new.arrays, old.arrays, strict=True):
        assert_close(mine, theirs, size)


def drawn(seed, *structure):
    problem = random_problem(seed, *structure)
    return widened(problem, seed) if seed % 4 == 1 else problem


def changes(seeds):
    return pytest.mark.parametrize(
        ("seed", "horizon", "discount"),
        [(seed, *each) for each in HORIZONS for seed in range(seeds)],
    )


@pytest.mark.slow
@changes(SEEDS)
@pytest.mark.parametrize(("noisy", "sharing"), STRUCTURES)
def test_costs_gains_and_filters(seed, horizon, discount, noisy, sharing):
    change = Change(drawn(seed, noisy, sharing, horizon, discount), seed, seed % 3 > 0)
    new, old = solve(change.new), solve(change.old)
    assert new.lower_bound == pytest.approx(old.lower_bound, rel=1e-6)
    assert new.baseline_cost == pytest.approx(old.baseline_cost, rel=1e-6)
    assert (new.optimal_cost is None) == (old.optimal_cost is None)
    assert zero_policy_cost(change.new) == pytest.approx(zero_policy_cost(change.old), rel=1e-6)
    assert_same_gains(change.gains_back(new.gains), old.gains)
    if not noisy:
        return
    for kind in ("central", "baseline"):
        pairs = zip(*(filter_gains(p, kind, 50) for p in (change.new, change.old)), strict=True)
        for mine, theirs in pairs:
            assert_close(mine / change.T[:, None] * change.units["y"], theirs)


@pytest.mark.parametrize("seed", [16, 30, 41])
def test_the_gain_on_exact_measurements_of_a_known_state(seed):
    test_costs_gains_and_filters(seed, None, None, True, "none")


@pytest.mark.slow
@changes(SEEDS)
def test_values_gradients_and_the_selfish_equilibrium(seed, horizon, discount):
    change = Change(drawn(seed, False, "mean_field", horizon, discount), seed, seed % 3 > 0)
    old, new, random = change.old, change.new, np.random.default_rng(seed)
    best = solve(old).gains
    gains = best.moved(LinearGains(*(random.normal(size=g.shape) for g in best.arrays)), 0.01)
    noise, theirs = np.full(old.du, 0.1), change.gains(gains)
    assert_close(linear_cost(new, theirs, noise * change.U), linear_cost(old, gains, noise))
    slope = change.gradient_back(linear_gradient(new, theirs, noise * change.U))
    assert_same_gains(slope, linear_gradient(old, gains, noise))
    try:
        selfish = selfish_gains(old)
    except MfgymError:
        with pytest.raises(MfgymError, match="no selfish policy"):
            selfish_gains(new)
    else:
        assert_same_gains(change.gains_back(selfish_gains(new)), selfish)
    actions = random.normal(size=(1, old.n_agents, old.du))
    found = []
    for problem, unit in ((new, change.U), (old, 1)):
        obs = Batch(problem, units="physical", dtype="float64").reset([seed])
        found.append(OptimalValues(problem, "physical").action_value(obs, actions * unit))
    assert_close(*found)


@pytest.mark.slow
@changes(3)
@pytest.mark.parametrize("noisy", [False, True])
def test_scores_and_fitted_gains(seed, horizon, discount, noisy):
    change = Change(drawn(seed, noisy, "mean_field", horizon, discount), seed, seed > 0)

    def timid(problem):
        best = mfgym.RiccatiPolicy(problem)
        best.gains = gains if problem is change.old else change.gains(gains)
        return best

    gains = solve(change.old).gains
    gains = gains.moved(gains, -0.03)
    new, old = (score(timid(p), p, 4) for p in (change.new, change.old))
    for key in ("regret", "individual", "sampled_cost", "episode_steps", "diverged", "settled"):
        assert_close(getattr(new, key), getattr(old, key), old.regret)
    new, old = (fit_gains(timid(p), p, 30) for p in (change.new, change.old))
    assert new.identified == old.identified
    assert_close(new.r_squared, old.r_squared)
    if old.identified:
        assert_same_gains(change.gains_back(new.fitted), old.fitted)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        dict(horizon=100, x_ref=1, init_mean=1),
        dict(horizon="inf", x_ref=1),
        dict(horizon="inf", discount=0.99, x_ref=1, init_mean=1),
        dict(horizon="inf", S=-1, init_mean=1),
        dict(horizon=30, S=-1, init_mean=1, Q_final=1, P_final=-1),
        dict(horizon=50, drift=0.01, x_ref=0.01 * np.arange(50)[:, None]),
    ],
)
@pytest.mark.parametrize("types", [[{"n_agents": 10}], [{"n_agents": 3}, {"n_agents": 4, "R": 2}]])
def test_centimetres_at_utm_coordinates(keys, types):
    def at(metres):
        placed = {key: metres * keys[key] for key in keys.keys() & {"x_ref", "init_mean", "drift"}}
        small = dict(A=1, B=1, Q=1, R=1, Sigma_W=1e-4, Sigma_X=1e-4)
        return Problem(**small, **keys | placed, types=types)

    assert solve(at(5.4e6)).optimal_cost == pytest.approx(solve(at(0)).optimal_cost, rel=1e-6)
    far, near = (score("riccati", at(metres), 3) for metres in (5.4e6, 0))
    assert far.relative_regret < 1e-6 and far.settled and not far.diverged
    assert far.sampled_cost == pytest.approx(near.sampled_cost, rel=1e-5)


def test_a_micrometre_beside_a_temperature():
    A, Q, X, W, V = np.array([[1, 0.9], [1e14, 1], [1e-2, 1], [1e-16, 1], [1e-12, 1]])
    keys = dict(
        zip(("A", "Q", "R", "Sigma_X", "Sigma_W", "Sigma_V"), (A, Q, Q, X, W, V), strict=True)
    )
    keys = {key: np.diag(value) for key, value in keys.items()}
    problem = Problem(n_agents=10, horizon="inf", B=1, sharing="mean_observation", **keys)
    apart = 0
    for a, q, w, v in zip(A, Q, W, V, strict=True):
        m, s = (solve_discrete_are([[a]], [[1]], [[ratio]], [[1]]).item() for ratio in (1, w / v))
        apart += q * (m * w + 0.9 * (a * m) ** 2 / (1 + m) * v * s / (1 + s))
    assert solve(problem).optimal_cost == pytest.approx(apart, rel=1e-9)


def test_a_vague_start_does_not_swamp_precise_measurements():
    """Two measurements of a position give its speed, with twice the variance of one."""
    keys = dict(n_agents=10, horizon=5, A=[[1, 1], [0, 1]], B=[[0], [1]], Q=1, R=1, Cx=[[1, 0]])
    gains = filter_gains(Problem(**keys, Sigma_X=1e12, Sigma_V=1e-8), "central")[0]
    # They are those of a least-squares line through t + 1 points.
    line = [[2 * (2 * t + 1), 6] / np.float64((t + 1) * (t + 2)) for t in range(1, 5)]
    np.testing.assert_allclose(gains[1:, :, 0], line, rtol=1e-6)
    keys = dict(n_agents=10, horizon="inf", A=0.99, B=1, Q=1, R=1, Sigma_W=1e-6, Sigma_V=1e-6)
    vague, sure = (solve(Problem(Sigma_X=X, **keys)) for X in (1e10, 1))
    assert vague.lower_bound == pytest.approx(sure.lower_bound, rel=1e-12)
    assert vague.optimal_cost is None


PRESSURE = Problem(
    n_agents=10, horizon=100, A=0.9, B=1, Q=1, R=1, drift=1e4, x_ref=1e5, init_mean=1e5
).replace(Sigma_W=1e-4, Sigma_X=1e-4)
GIANT = dict(n_agents=1, Q=1e-12, R=1e-12, Sigma_W=1e12, x_ref=1e7, init_mean=1e7, drift=1e6)
MIXED = Problem(horizon=50, A=0.9, B=1, Q=1, R=1, Sigma_W=1, types=[{"n_agents": 20}, GIANT])
FAR_START = PRESSURE.replace(horizon="inf", init_mean=-1e7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "units", "fix"),
    [
        (PRESSURE, "physical", {"units": "neutral"}),
        (MIXED, "normalized", {"units": "neutral"}),
        (FAR_START, "neutral", {"dtype": "float64"}),
        (
            PRESSURE.replace(Sigma_V=1e-4, sharing="mean_observation"),
            "physical",
            {"dtype": "float64"},
        ),
    ],
)
def test_where_float32_is_too_imprecise_that_is_said_with_its_fix(problem, units, fix):
    ((key, value),) = fix.items()
    with pytest.warns(UserWarning, match=f'float32 observations .* imprecise.*{key}="{value}"'):
        mfgym.envs.MeanFieldEnv(problem, units=units)
    mfgym.envs.MeanFieldEnv(problem, **{"units": units, **fix})
    spoiled = score("riccati", problem, 5, units=units, dtype="float32")
    assert spoiled.relative_regret > 1e-6 and f'{key}="{value}"' in str(spoiled)
    mended = score("riccati", problem, 5, **{"units": units, "dtype": "float32", **fix})
    assert mended.relative_regret < 1e-6 and not mended.notes
    by_default = score("riccati", problem, 5, units=units)
    assert by_default.relative_regret < 1e-6 and "given float64 observations" in str(by_default)


def test_float64_observations_reach_every_interface():
    options = {"dtype": np.float64, "history": 1}
    env = mfgym.parallel_env("CoupledNoisy", **options)
    observations, _ = env.reset(0)
    obs = observations["agent_0"]
    assert env.observation_space("agent_0").contains(obs)
    assert obs.dtype == np.float64 and (obs != obs.astype(np.float32)).any()
    team = mfgym.torchrl_env("CoupledNoisy", seed=0, **options).reset()["agent", "observation"]
    np.testing.assert_array_equal(team[0, 0], obs)
    with pytest.raises(MfgymError, match='"float32" or "float64"'):
        mfgym.parallel_env("Coupled", dtype="float16")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(20))
def test_matrices_from_float32_get_its_allowance(seed, tmp_path):
    """C'C leaves two unstable modes without a cost, which its rounding must not give them."""
    C = np.random.default_rng(seed).normal(size=(1, 3)).astype(np.float32)
    keys = dict(n_agents=3, horizon="inf", A=1.1 * np.eye(3), B=1, R=1)
    narrow = Problem(**keys, Q=C.T @ C, Sigma_W=C.T @ C)
    wide = Problem(**keys, Q=C.T.astype(float) @ C, Sigma_W=C.T.astype(float) @ C)
    assert solve(narrow).optimal_cost == pytest.approx(solve(wide).optimal_cost, rel=1e-5)
    narrow.save(tmp_path / "narrow.toml")
    assert mfgym.load(tmp_path / "narrow.toml") == narrow


@pytest.mark.parametrize(
    "keys",
    [
        dict(Q=[[1, -1], [-1, 1]], Sigma_W=1e7 + np.eye(2)),
        dict(Q=1e7 * np.array([[1, -1], [-1, 1]]) + np.eye(2), init_mean=10),
        dict(Q=1, S=-1, P=2**-20, Sigma_W_common=1e6),
    ],
)
def test_whole_numbers_and_powers_of_two_are_not_from_float32(keys):
    common = dict(n_agents=10, horizon="inf", discount=0.9, A=np.eye(2), B=1)
    tenths = {key: value * np.array(0.1 if key in "QSP" else 1) for key, value in keys.items()}
    cost = solve(Problem(**common, R=1, **keys)).optimal_cost
    assert cost == pytest.approx(
        10 * solve(Problem(**common, R=0.1, **tenths)).optimal_cost, rel=1e-6
    )


def test_gains_are_fitted_where_the_mean_travels_far():
    problem = Problem(n_agents=10, horizon="inf", A=1, B=1, Q=1, R=1, Sigma_W=1e-6, x_ref=500)
    fit = fit_gains("riccati", problem, 3, dtype="float64")
    assert fit.fitted.Kx.item() == pytest.approx((1 - 5**0.5) / 2)


def test_what_is_more_than_rounding_is_refused_in_any_units():
    keys = dict(n_agents=3, horizon="inf", discount=0.9, A=np.eye(2), B=1, R=1)
    with pytest.raises(MfgymError, match="check the signs"):
        Problem(**keys, Q=[[1e10, 2], [2, 1e-10]])
    with pytest.raises(MfgymError, match="rounding of float32"):
        Problem(**keys, Q=[[1, 0.3333334], [0.3333334, 0.1111111]])
    nearly_zero = Problem(**keys, Q=[[1, 1e-17], [1e-17, 1e-40]], Sigma_X=1)
    assert (
        solve(nearly_zero).optimal_cost
        == solve(nearly_zero.replace(Q=np.diag([1, 0]))).optimal_cost
    )
