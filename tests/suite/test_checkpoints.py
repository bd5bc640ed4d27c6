"""`task.checkpoint`, and the curves that the scorecard makes of it."""

import json
import math
import random
import runpy

import numpy as np
import pytest
import suite_trainers
import torch
from places import ROOT
from suite_trainers import idle, play, scaled_riccati

import mfgym
from mfgym import MfgymError
from mfgym.suite import Task, run_suite
from mfgym.suite.checkpoints import checkpoints_in
from mfgym.suite.scorecard.curves import Checkpoint, on_grid, steps_to_solve
from mfgym.suite.scorecard.entries import entries_of
from mfgym.suite.scorecard.marl_eval import ENVIRONMENT, WITH_EXPLORATION, as_marl_eval
from mfgym.suite.scorecard.outcomes import Outcome, outcomes_of


def curve(*points):
    return tuple(Checkpoint(*each) for each in points)


def test_the_first_call_in_each_twentieth_is_scored_as_the_verdict_would_be():
    task = Task("Coordination1", budget=16_000)
    env, expected = task.env(), {}
    for episode in range(100):
        share = episode / 100
        policy = mfgym.LinearPolicy("Coordination1", 0, -share, units="neutral")
        assert task.checkpoint(policy) is None
        if episode % 5 == 0:
            expected[160 * episode] = Task("Coordination1").score(policy).relative_regret
        play(env, idle)
    assert dict(checkpoints_in(task._account)) == pytest.approx(expected)
    assert task.steps_used == 16_000 and not task.score(policy).notes


def test_a_call_that_is_not_due_does_not_touch_the_policy():
    task = Task("Coordination1")
    task.checkpoint("zero")
    task.checkpoint(object())
    assert len(checkpoints_in(task._account)) == 1


def test_the_policy_is_played_with_the_options_of_an_env_that_has_not_been_stepped():
    task = Task("Coordination1")
    width = task.agent_vec_env(1, history=3).observation_space.shape[0]
    task.checkpoint(lambda row: row @ np.zeros((width, 1)))
    ((_, regret),) = checkpoints_in(task._account)
    assert regret == pytest.approx(Task("Coordination1").score("zero").relative_regret)


def test_a_policy_that_cannot_be_played_is_refused_but_nan_only_counts_as_diverged():
    with pytest.raises(MfgymError, match="task.checkpoint: policy: expected"):
        Task("Coordination1").checkpoint(None)
    task = Task("Coordination1")
    task.checkpoint(lambda row: np.nan * row[:1])
    assert checkpoints_in(task._account) == [(0, math.inf)]


class Restless:
    """It learns from all that it sees, and draws from its own and from the global generators."""

    def __init__(self):
        self.seen, self.rng = np.zeros(1), np.random.default_rng(0)

    def __call__(self, row):
        self.seen += 1e-3 * row[:1]
        draws = self.rng.normal() + np.random.normal() + random.random() + torch.rand(()).item()
        return 1e-3 * draws - self.seen


@pytest.mark.slow
def test_the_policy_and_the_generators_are_left_as_they_were():
    def state():
        own = policy.seen.tolist(), policy.rng.bit_generator.state
        return (
            own,
            random.getstate(),
            np.random.get_state()[1].tolist(),
            torch.get_rng_state().tolist(),
        )

    policy = Restless()
    before = state()
    Task("Coordination1").checkpoint(policy)
    assert state() == before


def test_steps_are_given_for_the_jax_env_and_for_no_other():
    with pytest.raises(MfgymError, match="steps: the task has counted 0"):
        Task("Coordination1").checkpoint("zero", steps=1000)
    pytest.importorskip("jax")
    task = Task("Coordination1", budget=20_000)
    task.jax_env(steps=10_000)
    for steps in (None, 10_001):
        with pytest.raises(MfgymError, match=r"task.checkpoint\(policy, steps="):
            task.checkpoint("zero", steps)
    for steps in (5000, 0, 5001):
        task.checkpoint("zero", steps)
    assert [steps for steps, _ in checkpoints_in(task._account)] == [0, 5000]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("path", "function", "budget"),
    [
        ("train_scripts/suite_ppo.py", "train_with_history", 15_360),
        ("train_scripts/suite_sac.py", "train", 2560),
        ("train_scripts/jax_ppo.py", "enter_suite", 10_240),
        ("baselines/recurrent_ppo.py", "train", 15_360),
        ("baselines/attention_ppo.py", "train", 15_360),
        ("baselines/value_decomposition.py", "qmix", 15_360),
        ("baselines/evolution.py", "train", 2560),
        ("baselines/least_squares.py", "train", 10_240),
        ("baselines/reference.py", "train", 960),
    ],
)
def test_a_learner_ends_the_same_with_checkpoints_and_without(path, function, budget, monkeypatch):
    pytest.importorskip("jax" if "jax" in path or "reference" in path else "torch")
    monkeypatch.syspath_prepend(ROOT)
    train = runpy.run_path(str(ROOT / path))[function]
    with_them = suite_trainers.run(train, "Communication1", budget, episodes=4)
    monkeypatch.setattr(Task, "checkpoint", lambda *_, **__: None)
    without = suite_trainers.run(train, "Communication1", budget, episodes=4)
    assert with_them["score"] == without["score"] and with_them["help"] == []
    assert len(with_them["checkpoints"]) >= 3 and not without["checkpoints"]
    assert with_them["checkpoints"][0][0] == 0


@pytest.mark.parametrize(
    ("curves", "expected"),
    [
        ([curve((0, 2), (10, 0.01), (20, 0.06), (30, 0.05), (40, 0.01))], 30),
        ([curve((0, 0.01), (10, 0.06))], None),
        ([curve((10, 0.01), (20, 0.01))], 10),
        ([curve((0, 1), (10, 0)), curve((0, 1), (25, 0)), curve((0, math.inf))], 25),
    ],
)
def test_a_level_is_solved_from_when_on_its_median_stays_so(curves, expected):
    assert steps_to_solve(curves) == expected


def test_a_grid_takes_each_parts_first_checkpoint_and_invents_none():
    points = on_grid(curve((110, 3.0), (150, 2.0), (420, 1.0), (1990, 0.5)), 2000)
    assert [each.steps for each in points] == list(range(0, 2001, 100))
    assert [each.regret for each in points] == [math.inf, 3, 2, 2, *[1] * 15, 0.5, 0.5]


def exploring(task, seed, share, noise, has_checkpoints=True):
    """Its greedy policy has this share of the best gains, and until the middle half of that."""
    env, rng = task.vector_env(1, autoreset_mode="Disabled"), np.random.default_rng(seed)
    while task.steps_left:
        greedy = scaled_riccati(task, share if 2 * task.steps_used >= task.budget else share / 2)
        if has_checkpoints:
            task.checkpoint(greedy)
        play(env, lambda rows, greedy=greedy: greedy(rows) + noise * rng.normal(size=(1, 16)))
    return greedy


@pytest.fixture(scope="module")
def card(tmp_path_factory):
    trainers = {
        "good": lambda task, seed: exploring(task, seed, 0.88, 0.1),
        "worse": lambda task, seed: exploring(task, seed, 0.8, 0.03),
    }
    out = tmp_path_factory.mktemp("curves")
    return run_suite(out, trainers=trainers, levels=["Credit1"], seeds=[0, 1], budget=2560)


@pytest.mark.slow
def test_a_learner_that_explores_more_is_still_ranked_by_its_greedy_policy(card):
    good, worse = card.rows
    assert good["relative_regret"] < worse["relative_regret"] < 0.05
    assert good["learning_regret"] > worse["learning_regret"]
    assert good["steps_to_solve"] == worse["steps_to_solve"] == 1280 and not good["privileged"]
    assert "1,280" in str(card) and "exploration" not in str(card)
    _, curves = card.figure("Credit", baselines=[]).axes
    good_line, worse_line, _ = curves.get_lines()
    assert (good_line.get_ydata() < worse_line.get_ydata()).all()
    assert good_line.get_ydata()[-1] == good["relative_regret"]


@pytest.mark.slow
def test_marl_evals_own_plot_ranks_them_rightly(card):
    plotting = pytest.importorskip("marl_eval.plotting_tools.plotting")
    from marl_eval.utils import data_processing_utils as reader

    data = json.loads((card.page.parent / "marl_eval.json").read_bytes())
    processed = reader.data_process_pipeline(data, [])
    reader.create_matrices_for_rliable(processed, ENVIRONMENT, [])
    axes = plotting.plot_single_task(processed, ENVIRONMENT, "Credit1", "efficiency", [])
    good, worse = axes.get_lines()
    assert (good.get_ydata() > worse.get_ydata()).all()
    solved_at = good.get_xdata()[np.argmax(good.get_ydata() > 1 / 1.05)]
    assert solved_at == pytest.approx(card.rows[0]["steps_to_solve"], rel=0.05)


@pytest.mark.slow
def test_the_two_kinds_of_curve_never_share_an_axis(card):
    older = [
        run | {"checkpoints": []} if run["job"]["learner"] == "worse" else run
        for run in card.results
    ]
    mixed = type(card)(older, card.page)
    assert mixed.rows[1]["steps_to_solve"] is None and "holds no curves" in str(mixed)
    last, greedy, other = mixed.figure("Credit", baselines=[]).axes
    assert "greedy" in greedy.get_title() and "including exploration" in other.get_title()
    colours = [line.get_color() for line in last.get_lines()[:2]]
    assert [[line.get_color() for line in axes.get_lines()[:-1]] for axes in (greedy, other)] == [
        [each] for each in colours
    ]

    def first_run(results, learner):
        return as_marl_eval(outcomes_of(results))[ENVIRONMENT]["Credit1"][learner]["seed_0"]

    assert first_run(older, "good").keys() == {"step_1", "absolute_metrics"}
    assert WITH_EXPLORATION in first_run(older[1::2], "worse")["step_20"]
    assert WITH_EXPLORATION not in first_run(card.results, "worse")["step_20"]


def test_a_crashed_seed_counts_as_unsolved_all_along():
    solved = Outcome("Credit1", "x", 0, 0.01, agent_steps=9, checkpoints=curve((0, 1), (9, 0.01)))
    crashed = Outcome("Credit1", "x", 1, math.inf, "Error")

    def steps(*runs):
        return entries_of(runs)[0].cells["Credit1"].steps_to_solve

    assert (steps(solved, solved, crashed), steps(solved, crashed, crashed)) == (9, None)
