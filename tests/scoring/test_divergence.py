"""An episode that the env flags is counted in every score, and never passes for a steady one."""

import math

import numpy as np
import pytest

import mfgym
from mfgym import load, score, tracked_score
from mfgym.benchmark.tables import summarise
from mfgym.envs import Batch

pytestmark = pytest.mark.filterwarnings("ignore:An episode diverged")
STABLE = dict(n_agents=3, horizon="inf", A=0.5, B=1, Q=1, R=1, Sigma_X=1, Sigma_W=1)


class Gain(mfgym.Policy):
    def __init__(self, gain, bias=0.0, units="physical"):
        self.gain, self.bias, self.env_options = gain, bias, {"units": units}

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        return self.gain * observation[:, :1] + self.bias, None


def tracked(policy, problem, steps, stop_at_divergence=False):
    batch = Batch(problem, 2, track_regret=True, episode_steps=steps, **policy.env_options)
    rows = batch.reset([0, 1])
    for _ in range(steps):
        step = batch.step(policy.predict(rows.reshape(6, -1))[0].reshape(2, 3, 1))
        rows = step.rows
        if stop_at_divergence and step.diverged.all():
            batch.reset()
            break
    return tracked_score(batch)


@pytest.mark.slow
@pytest.mark.parametrize("changes", [{}, {"discount": 0.9}, {"Sigma_V": 1}, {"Sigma_W": 1e12}])
@pytest.mark.parametrize("gain", [-3.0, 1.0])
def test_a_loop_that_only_the_cap_on_observations_holds_has_infinite_regret(gain, changes):
    problem = load(STABLE | changes)
    played, measured = score(Gain(gain), problem, 3), tracked(Gain(gain), problem, 400)
    for result in (played, measured):
        assert result.regret == result.team_regret == math.inf
        assert result.diverged == result.episodes and not result.settled
        assert "DIVERGED" in str(result)


@pytest.mark.parametrize("gain", [-2.0, 0.5])
def test_the_same_on_a_task(gain):
    result = score(lambda row: gain * row[:1], "CommonNoise", 2)
    job = {"task": "CommonNoise", "learner": "mine"}
    (row,) = summarise([{"job": job, "error": None, "score": result.to_dict(), "cpu_seconds": 1}])
    assert result.regret == math.inf and row["diverged"] == 1 and row["median"] is None


def test_growth_that_the_discount_outruns_keeps_its_number_and_is_counted():
    problem = load(STABLE, discount=0.1)
    result = score(Gain(1.5), problem, 2000)
    exact = mfgym.LinearPolicy(problem, Kx=1.5, Kz=1.5).cost()
    assert result.cost == pytest.approx(exact, rel=0.1) and result.diverged == 2000


@pytest.mark.parametrize("horizon", ["inf", 30])
def test_a_stable_loop_that_goes_far_keeps_its_number_and_is_counted(horizon):
    problem, policy = load(STABLE, horizon=horizon), Gain(0.0, bias=1e7)
    exact = mfgym.LinearPolicy(problem, k=1e7).cost()
    for result in (
        score(policy, problem, 2),
        tracked(policy, problem, 400 if horizon == "inf" else 30),
    ):
        assert result.cost == pytest.approx(exact, rel=1e-5) and result.diverged == 2


@pytest.mark.parametrize("horizon", ["inf", 100])
def test_resetting_an_episode_that_has_diverged_does_not_hide_it(horizon):
    result = tracked(Gain(2.0), load(STABLE, horizon=horizon), 100, stop_at_divergence=True)
    assert (result.regret, result.diverged, result.episodes) == (np.inf, 2, 2)
