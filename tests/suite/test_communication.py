"""The levels on which a team provably needs messages."""

import numpy as np
import pytest
import suite_trainers

import mfgym
from mfgym import Layout, load, solve
from mfgym.suite import LEVELS, Task
from mfgym.suite.run import _chosen
from mfgym.suite.scorecard.published import published

NAMES = ["Communication1", "Communication2", "Communication3"]
every_level = pytest.mark.parametrize("name", NAMES)


class Pooling(mfgym.Policy):
    """Works out the mean that its control shows, and plays that control's optimal policy."""

    acts_for = "team"

    def __init__(self, name):
        self.best = mfgym.RiccatiPolicy(f"{name}Control", units="neutral")
        self.n_agents = self.best.problem.n_agents

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        own, time_left = np.moveaxis(observation.reshape(-1, self.n_agents, 2), -1, 0)
        mean = np.broadcast_to(own.mean(axis=1, keepdims=True), own.shape)
        shown = np.stack([own, mean, time_left], axis=-1).reshape(-1, 3)
        return self.best.predict(shown)[0].reshape(len(observation), -1), None


def test_they_are_run_only_on_request():
    assert [level.name for level in _chosen([], [1, 2, 3])] == list(mfgym.SUITE)
    assert [level.name for level in _chosen(["communication"], [1, 2, 3])] == NAMES
    assert [name for name in LEVELS if Task(name).allows_messages] == NAMES


@every_level
def test_no_silent_team_comes_within_a_fifth_of_the_controls_optimum(name):
    level = LEVELS[name]
    assert level.problem.differences(level.control.problem) == ["sharing"]
    optimum = solve(level.control.problem).optimal_cost
    assert solve(name).lower_bound == pytest.approx(optimum, rel=1e-12)
    assert 1.2 * optimum < solve(name).team_lower_bound <= level.handicap.cost


@every_level
def test_pooling_reaches_that_optimum_within_the_action_box_and_is_no_privilege(name):
    def train(task, seed):
        env = task.env()
        suite_trainers.play(env, lambda rows: np.zeros(env.action_space.shape))
        return Pooling(name)

    result = suite_trainers.run(train, name, episodes=5)
    assert result["score"]["relative_regret"] < 1e-8 and result["score"]["saturated"] == 0
    assert result["help"] == []


def test_a_silent_team_is_charged_for_its_silence():
    result = Task("Communication1").score("team")
    assert (
        result.headline.relative == result.relative_regret > LEVELS["Communication1"].silent_regret
    )


@pytest.mark.parametrize("units", ["neutral", "normalized"])
def test_a_level_has_its_controls_units_everywhere_and_other_silent_problems_keep_theirs(units):
    shown = Layout("Communication2Control", units).action_scale
    for same in ("Communication2", load("Communication2", name="a copy")):
        np.testing.assert_array_equal(Layout(same, units).action_scale, shown)
    assert Layout(load("Coordination1", sharing="none"), "neutral").action_scale == 0.125


def test_the_reference_learner_needs_its_pooling():
    whole, silent = (published().entry(name).cells for name in ("reference", "silent reference"))
    assert sum(whole[name].solved for name in NAMES) >= 2
    for name in NAMES:
        assert len(whole[name].runs) == 10
        assert min(run.regret for run in silent[name].runs) > LEVELS[name].silent_regret
