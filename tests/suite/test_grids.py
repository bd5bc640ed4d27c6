"""A learner with discrete actions is judged beyond rounding, and may be unable to enter a level."""

import json

import numpy as np
import pytest
from suite_trainers import run

import mfgym
from mfgym.cli import main
from mfgym.suite import CannotEnter, Task, run_suite
from mfgym.suite.grid import Rounding
from mfgym.suite.scorecard.curves import Checkpoint
from mfgym.suite.scorecard.entries import entries_of
from mfgym.suite.scorecard.figures import BANDS, band_of
from mfgym.suite.scorecard.findings import findings_of, levels_to_control
from mfgym.suite.scorecard.outcomes import Outcome, outcomes_of
from mfgym.suite.scorecard.text import explanation, marks_of


def rounded_optimum(levels):
    return lambda task, seed: mfgym.RiccatiPolicy(task.name, "neutral", action_levels=levels)


def outcome_of(trainer, level):
    job = {"task": level, "learner": "mine", "seed": 0, "budget": 3200}
    (outcome,) = outcomes_of([{"job": job, "error": None, **run(trainer, level)}])
    return outcome


def entry_with(rounding, **regrets):
    runs = [Outcome(name, "mine", 0, regret, rounding=rounding) for name, regret in regrets.items()]
    (entry,) = entries_of(runs)
    return entry


def test_rounding_costs_what_an_even_error_of_half_a_step_does():
    """On the base problem, errors e cost (R + P) mean(e^2), and have the variance step^2 / 12."""
    P, prices = 1.0, []
    for _ in range(40):
        prices.append(1 + P)
        P = 1 + 0.81 * P - (0.9 * P) ** 2 / (1 + P)
    step = mfgym.Layout("Representation1Control", "neutral").action_scale.item() / 10
    expected = sum(prices) * step**2 / 12 / mfgym.solve("Representation1Control").lower_bound
    measured = outcome_of(rounded_optimum(21), "Representation1Control").rounding.regret
    assert measured == pytest.approx(expected, rel=0.08)


def test_the_optimal_policy_solves_memory_on_21_levels_though_it_has_over_5_per_cent():
    (entry,) = entries_of([outcome_of(rounded_optimum(21), "Memory1")])
    (row,) = entry.rows
    assert row["solved"] and row["rounding_regret"] == pytest.approx(row["relative_regret"])
    assert row["relative_regret"] > 0.05 and "§" in marks_of(entry)
    assert band_of(entry.cells["Memory1"]) == BANDS[0]
    (continuous,) = entries_of([outcome_of(lambda *_: "riccati", "Memory1")])
    assert continuous.rows[0]["rounding_regret"] is None and "§" not in marks_of(continuous)


def test_a_grid_that_is_too_coarse_solves_nothing_and_names_the_fewest_levels_that_would_do():
    outcome = outcome_of(rounded_optimum(11), "Memory1")
    enough = outcome.rounding.enough_levels
    too_few, fewest = (
        mfgym.score("riccati", "Memory1", units="neutral", action_levels=levels).relative_regret
        for levels in (enough - 2, enough)
    )
    assert fewest <= 0.1 < too_few
    (entry,) = entries_of([outcome])
    (finding,) = findings_of(entry)
    assert not entry.solved and finding.finding == "unclear" and not levels_to_control(entry)
    assert f"action_levels={enough}" in " ".join(explanation(finding))
    notes = Task("Memory1").score(rounded_optimum(11)(Task("Memory1"), 0)).notes
    assert f"action_levels={enough}" in notes[-1]


def test_what_silence_costs_is_not_put_down_to_rounding():
    silent = outcome_of(rounded_optimum(41), "Communication1")
    control = outcome_of(rounded_optimum(41), "Communication1Control")
    assert silent.rounding == control.rounding and silent.regret > 0.25 > 10 * control.regret


def test_a_run_of_release_0_2_gets_the_same_allowance():
    job = {"task": "Memory1", "learner": "mine", "seed": 0, "budget": 3200}
    result = {"job": job, "error": None, **run(rounded_optimum(21), "Memory1")}
    stored, _ = result.pop("rounding")
    assert outcomes_of([result])[0].rounding.regret == pytest.approx(stored)


@pytest.mark.parametrize(
    "rounding, level, control, finding",
    [
        (None, 0.09, 0.045, "unclear"),
        (0.045, 0.09, 0.045, "has"),
        (0.035, 0.09, 0.045, "lacks"),  # 5.5% against 1%
        (None, 0.99, 0.3, "unclear"),
        (0.08, 0.99, 0.3, "lacks"),  # 22% is within the limit of 25%
        (0.11, 0.11, 0.11, "unclear"),
    ],
)
def test_findings_allow_for_rounding(rounding, level, control, finding):
    entry = entry_with(rounding and Rounding(rounding), Memory1=level, Memory1Control=control)
    assert [each.finding for each in findings_of(entry)] == [finding]


def test_the_steps_to_solve_allow_for_rounding():
    curve = tuple(Checkpoint(*each) for each in [(0, 1.0), (10, 0.1), (20, 0.08), (30, 0.04)])

    def steps(rounding):
        run = Outcome("Memory1", "", 0, 0.04, agent_steps=30, checkpoints=curve, rounding=rounding)
        return entries_of([run])[0].rows[0]["steps_to_solve"]

    assert [steps(None), steps(Rounding(0.04)), steps(Rounding(0.2))] == [30, 20, None]


def discrete(task, seed):
    env = task.tuple_env()
    env.reset()
    env.step([0] * task.n_agents)
    return "riccati"


@pytest.mark.slow
def test_a_level_that_cannot_be_entered_is_not_run_and_no_crash(tmp_path, capsys):
    options = dict(trainers={"mine": discrete}, seeds=[0, 1], budget=400, keep_policies=True)
    card = run_suite(tmp_path, abilities=["Dimension"], **options)
    entered, *others = card.rows
    assert entered["solved"] and entered["not_run"] is None and len(others) == 2
    for row in others:
        assert "joint actions" in row["not_run"] and row.keys() == entered.keys()
        assert (row["seeds"], row["failed"], row["relative_regret"]) == (0, 0, None)
    assert card.findings[0]["level"] == "Dimension1" and card.learners[0]["levels"] == 1
    for text in (str(card), card.page.read_text(encoding="utf-8")):
        assert "not run" in text and "joint actions" in text
    assert "Warning" not in capsys.readouterr().err
    levels = json.loads((tmp_path / "marl_eval.json").read_text())["mfgym_suite_v1"]
    assert list(levels) == ["Dimension1"]
    card.export(tmp_path / "paper")
    assert "Dimension2 & not run" in (tmp_path / "paper" / "table.tex").read_text(encoding="utf-8")


@pytest.mark.slow
def test_a_learner_that_can_enter_nothing_still_gets_its_reasons(tmp_path, capsys):
    card = run_suite(tmp_path, trainers=[discrete], levels=["Dimension2"], seeds=[0])
    assert "joint actions" in str(card) and not card.findings
    card.export(tmp_path / "paper")
    with pytest.raises(SystemExit, match="0"):
        main(["suite", "--out", str(tmp_path), "--json"])
    assert json.loads(capsys.readouterr().out)["rows"] == card.rows


def test_a_learner_cannot_withdraw_once_it_has_stepped():
    def withdraws(task, seed):
        env = task.env()
        env.reset()
        env.step(np.zeros(4))
        raise CannotEnter("it went badly")

    with pytest.raises(CannotEnter):
        run(withdraws)


@pytest.mark.slow
def test_a_probe_that_cannot_be_entered_is_skipped():
    def needs_three(task, seed):
        raise CannotEnter("it needs three agents.")

    check = mfgym.check_learner(needs_three, progress=False)
    assert check.verdict == "unclear" and {each["status"] for each in check.probes} == {"skipped"}
    assert "it needs three agents" in str(check)
