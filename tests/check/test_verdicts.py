"""The rules of a verdict, the command, and what the manual says that they have found."""

import os
import re
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from places import ROOT

import mfgym
from mfgym import MfgymError
from mfgym.check import Check
from mfgym.check.probe import Given, Reading
from mfgym.check.run import Examiner
from mfgym.check.training import PILOT_STEPS, PilotTask
from mfgym.check.verdict import PROBES, Examined, next_to_train, weighed_together

GIVEN = Given(gamma=0.8, gae_lambda=0.5)
NO_LAMBDA, NOTHING = Given(0.8, None), Given(None, None)
CUT_OFF = Reading(1, (1, 1, 0))  # on Timeout


@pytest.fixture(autouse=True)
def repository_on_the_path(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)


def examined_with(given=GIVEN, **readings):
    """Any probe that is not named has the right reading."""
    found = []
    for probe in (each() for each in PROBES):
        right = Reading(1, tuple(mark.exact for mark in probe.fingerprints(GIVEN)[0].marks))
        examined = Examined(probe, given)
        for doublings, reading in enumerate(readings.get(probe.name, [right, right])):
            examined = examined.after(1000 * 2**doublings, reading)
        found.append(examined)
    return found


def check_with(given=GIVEN, **readings):
    return Check(tuple(weighed_together(examined_with(given, **readings))))


def discounts(*values, gain=1):
    return [Reading(gain, (value, 0)) for value in values]


def words(check):
    return " ".join(str(check).split())


def test_a_pass_says_what_was_measured_and_what_cannot_be_seen():
    check = check_with()
    assert check and (check.verdict, check.diagnosis, check.discount) == ("passed", None, 0.8)
    assert "as if gamma were 0.80, and was given 0.8" in words(check) and "cannot see" in str(check)


def test_a_failure_leads_with_the_measurement_and_then_names_the_bug():
    check = check_with(Timeout=[CUT_OFF] * 2)
    assert not check and (check.verdict, check.diagnosis) == ("failed", "time_limit_as_termination")
    parts = "gives the future no weight at a time limit", check.diagnosis, "Look at"
    assert sorted(parts, key=words(check).index) == list(parts)
    assert re.search(r"at the end +0.00 +1.00 +0.55 to 1.45 +0.00", str(check))


def test_the_table_shows_why_a_reading_beside_the_right_value_is_accepted():
    sharing, slow = Reading(1, (0.25, 0.21, 0, 0)), Reading(0.4, (1, 0))
    table = words(check_with(Routing=[sharing], Sight=[slow]))
    assert "Routing right agent 0's share of its mate's reward 0.25 0.00 -0.35 to 0.50" in table
    assert "Sight unclear share of the best action 0.40 1.00 0.70 to 1.50" in table
    assert "hint 0.00 0.00 up to 0.15" in table and "sampled reward 0.40 0.40 any" in table


def test_a_measurement_claims_no_cause():
    check = check_with(Terminal=[Reading(1, (0, 1, -1))] * 2)
    assert check.diagnosis == "done_one_step_late"
    assert "a negative weight (-1.00) after a termination, and no weight at step 0." in words(check)


@pytest.mark.parametrize(
    ("page", "readings"),
    [
        ("README.md", {"Timeout": [CUT_OFF] * 2}),
        ("docs/tutorial.md", {"Discount": discounts(0.99, 0.99, 0.99)}),
    ],
)
def test_the_manual_quotes_a_diagnosis_in_the_checks_words(page, readings):
    quoted = Path(ROOT, page).read_text(encoding="utf-8").split("```text\n")[1].split("```")[0]
    printed = words(check_with(**readings))
    for sentences in re.split(r"[\d,]+ and [\d,]+", words(quoted)):  # but for the budgets
        assert sentences in printed


@pytest.mark.parametrize(
    ("readings", "verdict"),
    [
        (discounts(0.64), "unclear"),  # seen once
        (discounts(0.63, 0.62), "unclear"),  # as a slow PPO's lagging critic reads
        (discounts(0.63, 0.62, 0.77), "passed"),
        (discounts(0.64, 0.65, 0.64), "failed"),
        (discounts(0.99, 1.0, 1.0), "failed"),
        (discounts(0.64, 0.79), "passed"),
        (discounts(0.5, 0.5, 0.68), "unclear"),  # still going away
        (discounts(0.5, 0.66, 0.66), "failed"),
        (discounts(0.73, 0.73, 0.73), "unclear"),  # neither right nor clearly wrong
        (discounts(0.64, 0.64, 0.64, gain=0.4), "unclear"),
        (discounts(0.64, 0.64, 0.64, gain=2.0), "unclear"),
        ([Reading(0, (np.nan, np.nan))] * 2, "unclear"),
    ],
)
def test_only_a_wrong_reading_that_stands_is_a_failure(readings, verdict):
    check = check_with(Discount=readings)
    assert check.verdict == verdict and (check.discount is None) == (verdict == "unclear")
    assert (check.diagnosis is not None) == (verdict == "failed") and str(check)


def test_a_learner_that_has_not_converged_is_told_what_to_change():
    assert "--budget 4000" in words(check_with(Discount=discounts(0.8, gain=0.1)))
    assert "explore less" in words(check_with(Discount=discounts(0.8, gain=3)))


def test_the_first_bug_is_named_and_one_that_may_follow_from_another_is_not():
    early, odd = Reading(1, (1, 0, -1)), Reading(1, (1, 0.5, -0.4))
    assert (
        check_with(Terminal=[early] * 2, Discount=discounts(0, 0, 0)).diagnosis
        == "done_one_step_early"
    )
    for terminal in ([early], [odd] * 2):
        assert check_with(Terminal=terminal, Discount=discounts(0, 0, 0)).verdict == "unclear"
    myopic = check_with(Terminal=[Reading(0.0, (9, 9, 9))], Discount=discounts(0, 0, 0))
    assert (myopic.diagnosis, myopic.discount) == ("wrong_discount", 0)


def test_a_learner_that_may_have_no_critic_is_not_blamed_at_a_time_limit():
    sampled = check_with(NO_LAMBDA, Timeout=[CUT_OFF] * 2, Trace=[Reading(1, (0.8, 0))])
    assert sampled.verdict == "passed" and "gae_lambda" in str(sampled)
    one_step = check_with(NO_LAMBDA, Timeout=[CUT_OFF] * 2, Trace=[Reading(1, (0, 0))])
    assert one_step.diagnosis == "time_limit_as_termination"


def test_without_gamma_the_discount_is_read_twice_and_never_blamed():
    steady = check_with(NOTHING, Discount=discounts(0.95, 0.96))
    assert (steady.verdict, steady.discount) == ("passed", 0.96) and "named gamma" in words(steady)
    moving = check_with(NOTHING, Discount=discounts(0.5, 0.7, 0.9))
    assert (moving.verdict, moving.discount) == ("passed", None)


def test_probes_after_a_suspect_wait_and_hopeless_ones_are_not_repeated():
    def chosen(**readings):
        return [each.probe.name for each in next_to_train(examined_with(**readings))]

    slow, hopeless = Reading(0.4, (1, 0)), Reading(0.1, (1, 0))
    assert chosen(Sight=[slow], Discount=discounts(0.6), Trace=[slow]) == ["Sight", "Discount"]
    assert chosen(Sight=[hopeless], Trace=[slow]) == ["Trace"]
    assert chosen(Discount=discounts(0.6, 0.6, 0.6), Trace=[slow]) == []


class InThisProcess:
    def run(self, work, libraries):
        return work()


def check_here(train, budget=400, progress=False):
    return Examiner(train, 0, budget, InThisProcess()).check(workers=1, progress=progress)


def idle(task, seed, levels=None, noise=0.0):
    env = task.vector_env(50, action_levels=levels)
    env.reset(seed=seed)
    actions = np.random.default_rng(0).normal(0, noise, (50, 2))
    env.step(np.full((50, 2), levels // 2) if levels else actions)
    return lambda observation: [levels // 2 if levels else 0.0]


def test_the_progress_bar_names_the_probes_that_are_trained_again(monkeypatch, capsys):
    monkeypatch.setattr("mfgym.check.training.READING_EPISODES", 16)
    check = check_here(idle, progress=True)
    again = [each["name"] for each in check.probes if len(each["budgets"]) > 1]
    assert again and f"again, for twice as long: {', '.join(again)}" in capsys.readouterr().err


@pytest.mark.slow
def test_a_learner_that_learns_nothing_is_unclear_and_a_coarse_grid_is_skipped(monkeypatch):
    monkeypatch.setattr("mfgym.check.training.READING_EPISODES", 16)
    assert check_here(idle).verdict == "unclear"
    check = check_here(partial(idle, levels=3))
    assert check.verdict == "unclear" and {each["status"] for each in check.probes} == {"skipped"}
    assert "3 action levels are too coarse" in words(check)


def test_the_probes_size_follows_the_first_actions():
    units = [
        Examiner(partial(idle, noise=noise), 0, 400, InThisProcess())._pilot()
        for noise in (0, 0.2, 5)
    ]
    assert units == [0.1, pytest.approx(0.3, abs=0.05), 1.3]


def test_it_is_given_the_parameters_that_it_names_unless_the_user_has_set_them():
    def given_to(train):
        return Examiner(train, 0, 1, None)._given

    def train(task, seed, gamma, gae_lambda=0.9):
        pass

    assert given_to(train) == GIVEN and given_to(lambda task, seed, **settings: 0) == NOTHING
    assert given_to(partial(train, gamma=0.99)) == Given(0.99, 0.5)


def crashes_at_a_time_limit(task, seed):
    if task.name == "Timeout":
        raise KeyError("final_observation")
    return "zero"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("train", "message"),
    [
        (crashes_at_a_time_limit, "probe Timeout.*in crashes_at_a_time_limit.*final_observation"),
        (lambda task, seed: None, "cannot be played on the probe Units.*got None"),
        (lambda task, seed: lambda observation: [np.nan], "probe Units.*not NaN"),
        (lambda task, seed: lambda observation: np.zeros(7), "probe Units.*shape"),
    ],
)
def test_a_crash_or_a_bad_policy_is_told_with_its_probe_and_traceback(train, message):
    with pytest.raises(MfgymError, match=f"(?s){message}"):
        check_here(train)


@pytest.mark.slow
def test_a_trainer_that_ends_its_process_is_told():
    with pytest.raises(MfgymError, match="ended its process on the probe Units"):
        mfgym.check_learner(lambda task, seed: os._exit(1), progress=False)


@pytest.mark.slow
def test_the_command_passes_a_sound_learner_and_names_a_bug(run, capsys):
    pytest.importorskip("stable_baselines3")
    sound = run(
        "check --json --seed 100 --trainer baselines.bugs.ppo:train(bug='averages_rewards')"
    )
    assert (sound["verdict"], sound["diagnosis"]) == ("passed", None)
    assert sound["discount"] == pytest.approx(0.8, abs=0.05) and len(sound["probes"]) == 8
    trainer = "baselines.bugs.q_learning:train(bug='time_limit_as_termination')"
    with pytest.raises(SystemExit, match="1"):
        mfgym.cli.main(["check", "--seed", "100", "--trainer", trainer])
    assert "time_limit_as_termination" in capsys.readouterr().out


def test_the_manual_holds_every_stored_check_and_every_diagnosis():
    from baselines import check
    from baselines.bugs.blind import EDITS, edited_source
    from mfgym.check.bugs import BUGS

    page = Path(ROOT, "docs/check.md").read_text(encoding="utf-8")
    assert all(table in page for table in check.tables())
    stored = sorted((record["trainer"], record["seed"]) for record in check.stored())
    assert stored == sorted(trial[:2] for trial in check.trials())
    assert all(f"`{name}`" in page for name in BUGS)
    for edit in EDITS.values():
        compile(edited_source(edit), edit.file, "exec")


def test_the_pilot_stops_no_env_in_another_process(monkeypatch):
    """EPyMARL's parallel runner would wait for that process for ever."""
    task = PilotTask(PROBES[0](), 0, 4 * PILOT_STEPS)
    other_pid = os.getpid() + 1
    monkeypatch.setattr("mfgym.check.training.os", SimpleNamespace(getpid=lambda: other_pid))
    env = task.vector_env(1)
    env.reset(seed=0)
    while task.steps_used < 2 * PILOT_STEPS:
        env.step(np.zeros(env.action_space.shape))
    assert sum(map(len, task._account.notes("actions"))) == PILOT_STEPS
