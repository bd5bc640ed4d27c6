"""Infinite horizons: modes that cost nothing, slow filters, and what the scorer may conclude."""

import math
import pickle

import gymnasium as gym
import numpy as np
import pytest
from other_units import Change
from sampling import assert_agrees
from scipy.linalg import block_diag, expm, solve_continuous_are, solve_discrete_are

import mfgym
from mfgym import LinearPolicy, MfgymError, Problem, RiccatiPolicy, score, solve
from mfgym.control.kalman import filters
from mfgym.control.linear import LinearGains, linear_cost, zero_policy_cost
from mfgym.control.selfish import selfish_gains

GOLDEN = (1 + 5**0.5) / 2
SCALAR = dict(n_agents=10, horizon="inf", A=1, B=1, Q=1, R=1, Sigma_W=1)
CONSENSUS = Problem(**SCALAR, S=-1)
FLOCK = CONSENSUS.replace(A=[[1, 0.5], [0, 1]], B=[[0], [0.5]], init_mean=[0, 3], Sigma_X=1)
FORMATION = Problem(
    **SCALAR | {"n_agents": None},
    S=-1,
    types=[{"n_agents": 3, "x_ref": 2}, {"n_agents": 2, "x_ref": -3, "R": 2}],
)
EXPLODING = Problem(**SCALAR | dict(A=1.2, Q=0), P=1, Sigma_X=1, discount=0.9)
FREE_MODES = [
    [[1.0]],
    [[1.2]],
    [[-1.0]],
    [[1, 1], [0, 1]],
    [[0.6, -0.8], [0.8, 0.6]],
    [[1, 1], [0, 1.1]],
]


def with_free_modes(seed, discount, **more):
    """Two states that cost, and drive others that do not. The second problem has only those two.

    The first is in a random basis, so that no zero shows which modes are free.
    """
    random = np.random.default_rng(seed)
    free = np.array(FREE_MODES[seed % len(FREE_MODES)])
    size = 2 + len(free)

    def square(n):
        root = random.normal(size=(n, n))
        return root @ root.T + 0.1 * np.eye(n)

    A, D = block_diag(0.6 * random.normal(size=(2, 2)), free), np.zeros((size, size))
    A[2:, :2], D[:, :2] = random.normal(size=(len(free), 2)), 0.2 * random.normal(size=(size, 2))
    keys = {"A": A, "D": D, "B": random.normal(size=(size, 3)), "Sigma_X": square(size)}
    keys |= {key: np.pad(square(2), (0, len(free))) for key in "QP"} | {"Sigma_W": square(size)}
    keys |= {key: random.normal(size=size) for key in ("drift", "x_ref", "z_ref", "init_mean")}
    if "Sigma_V" in more:
        keys["Cx"] = np.pad(random.normal(size=(1, 2)), ((0, 0), (0, len(free))))
    common = dict(n_agents=4, horizon="inf", discount=discount, R=square(3), **more)

    def seen_through(to, back):
        maps = {"A": (to, back), "D": (to, back), "B": (to, np.eye(3)), "Cx": (np.eye(1), back)}
        maps |= dict.fromkeys("QP", (back.T, back))
        maps |= dict.fromkeys(("Sigma_X", "Sigma_W"), (to, to.T))
        mapped = {
            key: left @ keys[key] @ right for key, (left, right) in maps.items() if key in keys
        }
        return mapped | {key: to @ value for key, value in keys.items() if key not in maps}

    basis, first = np.eye(size) + 0.5 * random.normal(size=(size, size)), np.eye(size)[:2]
    whole, costed = seen_through(basis, np.linalg.inv(basis)), seen_through(first, first.T)
    return Problem(**common, **whole), Problem(**common, **costed)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("more", [{}, {"Sigma_V": [[0.5]]}, {"sharing": "none"}])
@pytest.mark.parametrize("discount", [0.9, 1.0])
@pytest.mark.parametrize("seed", range(6))
def test_cost_free_modes_agree_with_long_horizons_and_with_leaving_them_out(seed, discount, more):
    problem, without = with_free_modes(seed, discount, **more)
    long, longer = (solve(problem.replace(horizon=steps)) for steps in (300, 301))
    for key in ("lower_bound", "baseline_cost"):
        cost, expected = getattr(solve(problem), key), getattr(solve(without), key)
        assert cost == pytest.approx(expected, rel=1e-8)
        assert getattr(solve(Change(problem, seed, True).new), key) == pytest.approx(cost, rel=1e-6)
        if math.isfinite(cost):
            limit = getattr(longer, key) - (discount == 1) * getattr(long, key)
            assert cost == pytest.approx(limit, rel=1e-7)
    np.testing.assert_allclose(solve(problem).Kz, long.Kz[0], atol=1e-7)
    if not more:
        assert linear_cost(problem, solve(problem).gains) == pytest.approx(cost, rel=1e-8)
        selfish = (linear_cost(each, selfish_gains(each)) for each in (problem, without))
        assert next(selfish) == pytest.approx(next(selfish), rel=1e-7)


def test_consensus_has_its_closed_form_and_leaves_the_mean_alone():
    solution = solve(CONSENSUS)
    assert solution.optimal_cost == pytest.approx(0.9 * GOLDEN, rel=1e-12) and not solution.Kz.any()
    for gain, cost in ((0.0, 0.9 * 1.25 / 0.75), (1e-3, math.inf)):
        assert LinearPolicy(CONSENSUS, Kx=-0.5, Kz=gain).cost() == pytest.approx(cost)
    slope = LinearPolicy(CONSENSUS, Kx=-0.5).gradient()
    # The cost is 0.9 (1 + K^2) / (1 - (1 + K)^2).
    assert slope.Kx.item() == pytest.approx(0.9 * (-0.75 + 1.25) / 0.75**2) and not slope.Kz.any()


@pytest.mark.slow
@pytest.mark.parametrize("problem", [FLOCK, FORMATION, EXPLODING, EXPLODING.replace(discount=1)])
def test_the_textbook_problems_are_the_limits_of_long_horizons(problem):
    long, longer = (solve(problem.replace(horizon=steps)).optimal_cost for steps in (400, 401))
    expected = longer - problem.average * long
    assert solve(problem).optimal_cost == pytest.approx(expected, rel=1e-9)


def black_box(policy, batched=True):
    """The same actions, from something that the scorer knows nothing about."""

    def act(obs):
        return policy.predict(obs)[0]

    act.acts_for, act.batched = "agent", batched
    return act


@pytest.mark.slow
@pytest.mark.parametrize("disguise", [lambda policy: policy, black_box])
@pytest.mark.parametrize(
    "problem",
    [CONSENSUS, FLOCK, FORMATION, EXPLODING, EXPLODING.replace(discount=1)]
    + [with_free_modes(seed, 1.0)[0] for seed in (1, 3)],
)
def test_the_scorer_lets_a_cost_free_mode_drift(problem, disguise):
    best = score(disguise(RiccatiPolicy(problem)), problem, 50)
    assert best.relative_regret < (1e-3 if "float32 observations" in str(best) else 1e-6)
    assert best.settled and not best.diverged
    assert_agrees(best.optimal_cost, best.sampled_cost, best.sampled_cost_ci)
    solution = solve(problem)
    timid = LinearPolicy(problem, 0.9 * solution.Kx, 0.9 * solution.Kz, solution.k)
    result = score(disguise(timid), problem, 100)
    assert result.settled and not result.diverged
    assert_agrees(timid.cost() - result.lower_bound, result.regret, result.regret_ci, 1e-6)


@pytest.mark.filterwarnings("error")
def test_an_env_lets_it_drift_too_and_still_sees_divergence():
    for push, diverges in ((0.0, False), (30.0, True)):
        env = gym.make("mfgym/MeanFieldLQG-v0", problem=FLOCK, episode_steps=40, units="physical")
        obs, _ = env.reset(seed=0, options={"state": np.full((10, 2), [1e9, 3])})
        with pytest.warns(RuntimeWarning) if diverges else np.errstate():
            for _ in range(40):
                obs, _, _, _, info = env.step(push * (obs[1::4] - obs[3::4]))
        assert info["diverged"] is diverges


@pytest.mark.slow
@pytest.mark.parametrize("discount", [0.99, 1])
def test_an_exploding_mean_does_not_pass_for_regret_in_the_deviations(discount):
    problem = Problem(**SCALAR | dict(A=1, D=0.5, Q=1), S=-1, Sigma_X=1, discount=discount)
    gain = solve(problem).Kx.item()
    result = score(lambda obs: gain * (obs[..., :1] - obs[..., 1:2]), problem, units="physical")
    assert result.relative_regret < 1e-5 and result.episode_steps == 23


def test_episodes_end_before_an_exploding_mode_swamps_the_others():
    with pytest.raises(MfgymError, match="at most 127, got 400.*explodes at no cost"):
        score("riccati", EXPLODING, episode_steps=400)
    with pytest.warns(UserWarning, match="episode_steps=127"):
        mfgym.parallel_env(EXPLODING)
    apart = Problem(**SCALAR | dict(A=np.diag([1.2, 0.5]), Q=np.diag([0, 1])))
    assert score(black_box(RiccatiPolicy(apart)), apart, 3).episode_steps == 400


@pytest.mark.parametrize(
    ("keys", "cost"),
    [
        (dict(Sigma_W=0, Sigma_X=2, init_mean=3), 11),
        (dict(Sigma_W=0, A=[[0, -1], [1, 0]], Q=np.diag([1, 0]), init_mean=[2, 0]), 2),
        (dict(Sigma_W=0, drift=1e-3), math.inf),
        (dict(Sigma_W=1e-30, Sigma_X=1), math.inf),
        (dict(Sigma_W=0, A=2), 0),
        (dict(Sigma_W=0, A=2, Sigma_X=1e-30), math.inf),
        (dict(discount=0.5, drift=1, Sigma_W=0), 6),
    ],
)
def test_the_exact_cost_of_a_loop_that_does_not_decay(keys, cost):
    assert zero_policy_cost(Problem(**SCALAR | keys)) == pytest.approx(cost, rel=1e-6)


def test_a_mean_that_only_the_start_disturbs_still_diverges_unobserved():
    solution = solve(SCALAR | dict(A=0.9, D=1, Sigma_W=0, Sigma_X=1, sharing="none"))
    assert (solution.lower_bound, solution.baseline_cost) == (0, math.inf)


@pytest.mark.parametrize("noise", [1e-8, 1e-16, 0])
def test_a_slow_filter_has_its_closed_form(noise):
    prior = (noise + math.sqrt(noise**2 + 4 * noise)) / 2
    expected = GOLDEN * noise + 0.9 * prior / (1 + prior)  # K'HK is 1
    solution = solve(SCALAR | dict(Sigma_X=1, Sigma_W=noise, Sigma_V=1))
    assert solution.lower_bound == pytest.approx(expected, rel=1e-7, abs=1e-11 * (noise == 0))


@pytest.mark.slow
def test_a_transient_is_followed_as_far_as_it_matters():
    """With no process noise the gain is 1 / (t + 2), for ever, and so is the error's variance."""
    problem = Problem(**SCALAR | dict(Sigma_X=1, Sigma_W=0, Sigma_V=1, discount=0.999))
    solution = solve(problem)
    (kalman,) = filters(problem, "central")
    assert len(kalman.gains.upto(1)) < 25_000
    law, t = solution.deviation[0], np.arange(100_000)
    loss = 0.9 * (law.K**2 * law.H).item() * np.sum(0.999**t / (t + 2))
    informed = solve(problem.replace(Sigma_V=None)).optimal_cost
    assert solution.lower_bound == pytest.approx(informed + loss, rel=1e-9)
    gains = pickle.loads(pickle.dumps(kalman.gains))
    assert gains.at(300).item() == pytest.approx(1 / 302, rel=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [300, "inf"])
@pytest.mark.parametrize("Sigma_V", [0, 1])
def test_rounding_does_not_excite_an_unstable_mode_that_no_noise_reaches(horizon, Sigma_V):
    """In a rotated basis, where no exact zero keeps it at rest."""
    turn, noise = np.array([[0.6, -0.8], [0.8, 0.6]]), np.diag([1.0, 0.0])
    keys = SCALAR | dict(horizon=horizon, A=np.diag([0.5, 1.5]), Sigma_W=noise, Sigma_V=Sigma_V)
    turned = keys | {key: turn @ keys[key] @ turn.T for key in ("A", "Sigma_W")}
    plain = solve(keys | dict(A=0.5, Sigma_W=1))
    assert solve(turned).lower_bound == pytest.approx(plain.lower_bound, rel=1e-9)
    if not Sigma_V:
        assert solve(turned).optimal_cost and score("riccati", turned, 3).relative_regret < 1e-9


def test_without_sharing_agents_expect_a_drifting_mean_for_ever():
    problem = FLOCK.replace(sharing="none", Sigma_W=0, Sigma_X=0)
    assert abs(mfgym.rollout("riccati", problem, steps=1500).actions).max() < 1e-9


def sampled(A, B, dt, dtype=float):
    """With a zero-order hold."""
    both = expm(dt * np.pad(np.hstack([A, B]), ((0, 1), (0, 0))))[:-1].astype(dtype)
    return {"A": both[:, :-1], "B": both[:, -1:]}


LAST = np.eye(4)[:, 3:]
TWO_MASSES = np.array([[0, 1, 0, 0], [-1, -0.1, 1, 0.1], [0, 0, 0, 1], [2, 0.2, -2, -0.2]])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("A", "C", "dt", "dtype"),
    [
        (TWO_MASSES, [1, 0, 1, 0], 1e-4, np.float32),
        (TWO_MASSES, [1, 0, 1, 0], 1e-6, float),
        (np.round(TWO_MASSES), [1, 0, 1, 0], 1e-5, float),
        (0.01 * (np.eye(4, k=1) - np.eye(4)), [1, 0, 0, 0], 1e-5, float),
        (np.eye(4, k=1), [1, 0, 0, 0], 1e-5, float),
    ],
)
def test_a_finely_sampled_plant_has_the_cost_of_the_continuous_one(A, C, dt, dtype):
    Q = np.outer(C, C)
    solution = solve(SCALAR | sampled(A, LAST, dt, dtype) | dict(Q=Q, Sigma_W=dt))
    expected = np.trace(solve_continuous_are(A, LAST, Q, 1))
    assert solution.optimal_cost == pytest.approx(
        expected, rel=1e-2 if dtype is np.float32 else 1e-4
    )


def test_two_slow_modes_in_float32_are_told_apart():
    keys = sampled(np.diag([-0.01, -0.011]), [[1], [0]], 1e-3, np.float32)
    M = solve_discrete_are(*(each.astype(float) for each in keys.values()), np.ones((2, 2)), 1)
    assert solve(SCALAR | keys | dict(Q=np.ones((2, 2)))).optimal_cost == pytest.approx(np.trace(M))


def test_an_action_that_reaches_a_mode_only_by_rounding_does_not():
    with pytest.raises(MfgymError, match="not stabilisable"):
        solve(SCALAR | dict(A=np.eye(2), B=[[0.3], [-0.7]], Q=np.outer([0.7, 0.3], [0.7, 0.3])))


def test_a_baseline_with_modes_that_only_the_mean_pays_for():
    keys = dict(A=[[-1, 0, 0], [0, 1, 0], [0.5, 0, 1]], B=[[1, 1], [0, 0], [1, 0]], discount=0.9)
    keys |= dict(Q=np.diag([1, 0, 2]), P=np.diag([0, 1, 0]), Sigma_W=np.diag([0.1, 0.1, 1]))
    problem = Problem(**SCALAR | keys, Cx=[[0, 0, 1], [0, 1, 1]], Sigma_V=0.1, sharing="none")
    long = solve(problem.replace(horizon=300))
    assert solve(problem).baseline_cost == pytest.approx(long.baseline_cost, rel=1e-9)


def test_a_bound_that_needs_an_unstable_inverse_is_refused_unless_the_horizon_is_short():
    keys = dict(A=[[0, 1], [0, 0]], Cx=[[-2, 1]], Sigma_W=np.diag([0, 1]), Sigma_V=0)
    with pytest.raises(MfgymError, match="unstable inverse"):
        solve(SCALAR | keys)
    short = Problem(**SCALAR | keys | dict(horizon=8))
    informed = solve(short.replace(Cx=None, Sigma_V=None))
    assert solve(short).lower_bound == pytest.approx(informed.lower_bound, rel=1e-12)


def in_physical_units(law, problem, **length):
    """The score of law(own state, mean), as a black box."""

    def act(obs):
        return law(obs[:, : problem.dx], obs[:, problem.dx :])

    act.acts_for, act.batched = "agent", True
    return score(act, problem, 4, units="physical", dtype="float64", **length)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "law"),
    [
        (dict(S=-1), lambda x, z: -0.5 * x + 0.501 * z),
        (dict(S=-1, A=1.1, discount=0.9), lambda x, z: -0.5 * (x - z) - 1e-6 * z),
        (
            dict(A=np.diag([1, 1.06]), Sigma_W=np.diag([1, 0]), init_mean=[0, 1e-8], discount=0.9),
            lambda x, z: x * [-0.3, 0],
        ),
    ],
)
def test_a_faint_cause_of_an_infinite_cost_is_seen(keys, law):
    problem = Problem(**SCALAR | keys)
    length = {"episode_steps": 400} if problem.average else {}
    assert not in_physical_units(law, problem, **length).settled


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "law"),
    [
        (dict(Sigma_W=1e-12, discount=0.9), lambda x, z: -0.002 * (x - 100)),
        (dict(A=1.02, Sigma_W=1e-14), lambda x, z: np.where(abs(x) > 1, -0.5 * x, 0)),
        (dict(Sigma_W=0), lambda x, z: np.clip(-0.3 * (x - 1e9), -1e7, 1e7)),
        (dict(Sigma_W=1e-6, x_ref=5e4), lambda x, z: np.clip(-0.3 * (x - 5e4), -100, 100)),
    ],
)
def test_a_bounded_loop_that_goes_far_has_a_finite_regret(keys, law):
    result = in_physical_units(law, Problem(**SCALAR | keys))
    assert math.isfinite(result.regret)
    # The last follows its target. The others go where the env flags them, which is always counted.
    assert result.diverged == (0 if "x_ref" in keys else result.episodes)


SLOW = Problem(**SCALAR | dict(B=0.01, Sigma_W=1e-4, Sigma_X=1))
HIDDEN = dict(B=[[1], [0.1]], Q=np.diag([1, 1e-6]), Sigma_W=np.diag([1, 1e-6]))


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem",
    [
        SLOW,
        SLOW.replace(Sigma_W=1e-10),
        SLOW.replace(A=np.diag([0.5, 1]), **HIDDEN, n_agents=3),
        SLOW.replace(A=np.diag([0.5, 1.06]), **HIDDEN, discount=0.9, Sigma_X=0),
        SLOW.replace(A=0.5, D=0.5, B=1, n_agents=50, Sigma_W=1),
    ],
)
def test_an_infinite_cost_is_never_called_converged(problem):
    known = score("zero", problem, 20)
    assert known.regret == math.inf and not known.settled
    steps = {"episode_steps": 800} if problem.average else {}
    unknown = score(black_box(mfgym.ZeroPolicy(problem)), problem, 100, **steps)
    assert not unknown.settled and ("episode_steps" in str(unknown) or unknown.regret == math.inf)


def test_a_stable_loop_is_never_called_diverged():
    problem = Problem(**SCALAR | dict(B=0.001, Sigma_W=0.001))
    solution = solve(problem)
    slow = LinearPolicy(problem, Kx=0.1 * solution.Kx, Kz=0.1 * solution.Kz)  # a pole at 0.9999
    known = score(slow, problem, 10)
    unknown = score(black_box(slow), problem, 10, episode_steps=1600)
    assert known.exact and known.settled and "(exact)" in str(known)
    assert known.regret == pytest.approx(slow.cost() - solution.lower_bound)
    assert known.by_step.sum() == pytest.approx(sum(known.by_type.values())) == known.regret
    assert math.isfinite(unknown.regret) and not unknown.settled and "episode_steps" in str(unknown)
    assert not (known.diverged or unknown.diverged)
    short = score(slow, problem, 10, episode_steps=16)
    assert not (short.settled or short.diverged or short.exact)
    assert short.steps_needed == pytest.approx(160_000, rel=0.01)


@pytest.mark.slow
def test_a_black_box_gets_the_length_that_its_own_loop_needs():
    problem = Problem(**SCALAR | dict(A=0.99))
    result = score(black_box(mfgym.ZeroPolicy(problem)), problem, 30)
    assert result.settled and result.episode_steps > 1000
    assert_agrees(zero_policy_cost(problem) - result.lower_bound, result.regret, result.regret_ci)
    unstable = problem.replace(A=1.02)
    assert score(black_box(mfgym.ZeroPolicy(unstable)), unstable, 5).regret == math.inf


def test_a_stable_loop_far_from_the_optimal_one_has_not_diverged():
    problem = Problem(**SCALAR | dict(A=0.9, R=1e-9, Sigma_W=1e-16, drift=1))
    result = score(black_box(mfgym.ZeroPolicy(problem)), problem, 3)
    assert result.settled and not result.diverged and result.cost == pytest.approx(100, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("units", ["normalized", "neutral", "physical"])
@pytest.mark.parametrize("share", [1, 0.1])
def test_a_problem_without_noise_converges(units, share):
    problem = Problem(**SCALAR | dict(A=0.9, Sigma_W=0, init_mean=1))
    gains = LinearGains.zeros(problem).moved(solve(problem).gains, share)
    policy = LinearPolicy(problem, Kz=gains.Kz[0], units=units)
    for each in (policy, black_box(policy)):
        result = score(each, problem, 2, units=units)
        assert result.settled and not result.exact and result.regret < 1e-12
