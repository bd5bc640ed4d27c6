"""The kinds of policy that scoring takes, its seeds and batches, and the tools built on it."""

import math
import tracemalloc

import numpy as np
import pytest
from places import CASES

from mfgym.envs import Batch, Layout, MeanFieldEnv
from mfgym.errors import MfgymError
from mfgym.policies import LinearPolicy, RiccatiPolicy, ZeroPolicy
from mfgym.problem import load
from mfgym.scoring import compare, episodes, fit_gains, rollout, score, sweep_population

FULL = load(CASES / "full_every_term.toml")
NOISY = load(CASES / "noisy_every_term.toml")
N, DU = FULL.n_agents, FULL.du


def law(rows):
    return -0.1 * rows[..., :DU]


class Plain:
    def predict(self, observation):
        return law(observation), None


class Vectorised:
    acts_for = "agent"

    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        return law(observation), None


@pytest.mark.parametrize(
    ("policy", "acts_for"),
    [
        (law, "agent"),
        (lambda row: [-0.1 * float(value) for value in row[:DU]], "agent"),
        (lambda rows: -0.1 * rows[:, :DU], "agent"),
        (lambda team: law(team.reshape(N, Layout(FULL).row_size)), "team"),
        (lambda teams: law(teams.reshape(teams.shape[0], N, Layout(FULL).row_size)), "team"),
        (Plain(), "agent"),
    ],
)
def test_every_way_to_write_a_policy_gets_the_same_score(policy, acts_for):
    result = score(policy, FULL, episodes=4)
    assert result.acts_for == acts_for
    assert result.regret == pytest.approx(score(Vectorised(), FULL, episodes=4).regret, rel=1e-5)


def test_a_function_that_mixes_a_batch_is_called_agent_by_agent():
    problem = FULL.replace(Sigma_X=0, Sigma_X_common=0)  # the first observations are all alike
    mixing = score(lambda row: row[..., :DU] - row.mean(), problem, episodes=4)
    safe = score(lambda row: row[..., :DU] - row.mean(-1, keepdims=True), problem, episodes=4)
    assert mixing.regret == pytest.approx(safe.regret, rel=1e-4)


def test_a_wrapped_policy_keeps_its_state():
    riccati = RiccatiPolicy(NOISY)

    def wrapped(observation, state, episode_start):
        return riccati.predict(observation, state, episode_start)

    assert score(wrapped, NOISY, 5).regret == pytest.approx(score(riccati, NOISY, 5).regret)


def test_a_stable_baselines_model_is_scored_and_checked():
    sb3 = pytest.importorskip("stable_baselines3")
    model = sb3.PPO("MlpPolicy", MeanFieldEnv(problem=FULL), seed=0, device="cpu")
    result = score(model, FULL, episodes=3)
    by_hand = score(lambda team: model.predict(team, deterministic=True)[0], FULL, episodes=3)
    assert result.acts_for == "team"
    assert result.regret == pytest.approx(by_hand.regret, rel=1e-4)
    with pytest.raises(MfgymError, match="observations of shape"):
        score(model, FULL.with_agents(N + 1))
    with pytest.raises(MfgymError, match="units"):
        score(model, FULL, units="physical")


def test_units_and_extra_columns_do_not_change_an_analytic_score():
    plain = score("riccati", NOISY, 5).regret
    for options in ({"units": "physical"}, {"history": 2, "kalman": True}):
        assert score("riccati", NOISY, 5, **options).regret == pytest.approx(plain, rel=1e-4)


def test_batch_size_does_not_change_the_score(monkeypatch):
    together = score("riccati", NOISY, 7)
    monkeypatch.setattr(episodes, "BATCH_EPISODES", 3)
    apart = score("riccati", NOISY, 7)
    np.testing.assert_allclose(apart.episode_regrets, together.episode_regrets, rtol=1e-6)
    np.testing.assert_allclose(apart.by_step, together.by_step, rtol=1e-5, atol=1e-10)


def test_memory_does_not_grow_with_episodes():
    problem, peaks = load("Coupled", n_agents=10_000, horizon=2), []
    for count in (6, 60):
        tracemalloc.start()
        score("zero", problem, count)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


def test_scoring_shares_no_noise_with_training_or_with_other_seeds():
    scoring = [episodes.episode_seed(seed, i) for seed in (0, 1) for i in range(10)]
    seeds = [*scoring, *range(20), *np.random.SeedSequence(0).spawn(20)]
    first_rows = Batch(FULL, len(seeds)).reset(seeds).reshape(len(seeds), -1)
    assert len(np.unique(first_rows, axis=0)) == len(seeds)


def test_saturation_is_the_share_of_actions_at_the_edge():
    assert score(lambda row: np.array([1.0, 0.5]), FULL, 2).saturated == 0.5


@pytest.mark.parametrize(
    ("policy", "options", "message"),
    [
        ("best", {}, "riccati, zero"),
        (3, {}, "predict"),
        (ZeroPolicy, {}, "instance"),
        (lambda row: np.zeros(97), {}, "shape"),
        (lambda row: np.full(DU, np.nan), {}, "finite"),
        ("zero", {"episodes": 0}, "episodes"),
        ("zero", {"seed": -1}, "seed"),
        ("zero", {"acts_for": "all"}, "acts_for"),
        ("zero", {"episode_steps": 2}, "episode_steps"),
        ("zero", {"n_agents": 2}, "n_agents: unknown option"),
        (ZeroPolicy(FULL), {"units": "physical"}, "units"),
        (ZeroPolicy(FULL.replace(init_mean=50)), {}, "init_mean"),
    ],
)
def test_mistakes_are_named(policy, options, message):
    with pytest.raises(MfgymError, match=message):
        score(policy, FULL, **options)


def test_rollouts_share_their_noise_and_are_in_physical_units():
    problem = load("CoupledNoisy")
    kind, noises = problem.types[0], []
    for policy in ("zero", "riccati"):
        path = rollout(policy, problem, seed=3)
        x, u = path.states[:-1], path.actions
        z = x.mean(axis=1, keepdims=True)
        noises.append(path.states[1:] - x @ kind.A[0].T - u @ kind.B[0].T - z @ kind.D[0].T)
        assert path.readings.shape == (problem.stages + 1, problem.n_agents, problem.dy)
    np.testing.assert_allclose(*noises, atol=1e-9)
    assert rollout("zero", FULL, steps=2).readings is None


def test_pairing_separates_policies_whose_intervals_overlap():
    policies = {"a": LinearPolicy(FULL, k=0.01), "b": "zero", "same": "zero"}
    result = compare(policies, FULL, episodes=50)
    a, b = result.scores["a"], result.scores["b"]
    mean, (low, high) = result.differences["a", "b"]
    assert mean == pytest.approx(a.regret - b.regret)
    assert high - low < 0.1 * (a.regret_ci[1] - a.regret_ci[0])
    assert result.differences["b", "same"] == (0, (0, 0))
    assert "a - b" in str(result)


def test_one_policy_is_optimal_from_two_agents_to_ten_thousand():
    scores = sweep_population(RiccatiPolicy(FULL), FULL, episodes=2)
    assert list(scores) == [2, 10, 100, 1000, 10_000]
    assert all(result.relative_regret < 1e-8 for result in scores.values())
    with pytest.raises(MfgymError, match="whole team"):
        sweep_population(lambda team: np.zeros(N * DU), FULL)


@pytest.mark.parametrize("case", ["full_every_term", "infinite_discounted", "types_full"])
def test_fit_recovers_linear_gains(case, monkeypatch):
    monkeypatch.setattr(episodes, "BATCH_EPISODES", 40)
    problem = load(CASES / f"{case}.toml")
    fit = fit_gains("riccati", problem)
    crowds = [kind.n_agents > 1 for kind in problem.types]
    assert fit.identified and fit.r_squared == pytest.approx(1)
    np.testing.assert_allclose(fit.fitted.Kx[:, crowds], fit.optimal.Kx[:, crowds], atol=1e-4)
    np.testing.assert_allclose(fit.fitted.Kz, fit.optimal.Kz, atol=1e-4)
    np.testing.assert_allclose(fit.fitted.k, fit.optimal.k, atol=1e-4)


def test_fit_says_when_it_means_little():
    assert fit_gains("random", FULL).r_squared < 0.1
    assert fit_gains("zero", FULL).r_squared == 1
    assert not fit_gains("riccati", FULL.replace(Sigma_X=0, Sigma_X_common=0)).identified


def test_one_episode_has_no_interval():
    assert score("zero", FULL, episodes=1).regret_ci == (0, math.inf)
