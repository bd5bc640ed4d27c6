"""Controls, and what the scorecard concludes from them."""

import math
import shutil

import numpy as np
import pytest
from places import ROOT

import mfgym
from mfgym.suite import LEVELS, Task, run_suite
from mfgym.suite.scorecard.entries import entries_of
from mfgym.suite.scorecard.findings import findings_of, levels_to_control
from mfgym.suite.scorecard.knockouts import knockouts
from mfgym.suite.scorecard.outcomes import Outcome
from mfgym.suite.scorecard.published import published
from mfgym.suite.scorecard.text import advice, evidence, explanation, regret_text

CRASH = None
LEAST_SQUARES = "train_scripts.suite_least_squares:train"


def entry(**regrets):
    runs = [
        Outcome(level, "x", seed, math.inf, "Error")
        if regret is CRASH
        else Outcome(level, "x", seed, regret)
        for level, by_seed in regrets.items()
        for seed, regret in enumerate(by_seed)
    ]
    return entries_of(runs)[0]


@pytest.mark.parametrize(
    ("level", "control", "expected", "reason"),
    [
        ([0.01, 0.04, 9.0], [], "has", "SOLVED"),
        ([1.03], [0.02], "lacks", "BETTER_ON_CONTROL"),
        ([math.inf], [0.05], "lacks", "BETTER_ON_CONTROL"),
        ([1.03], [0.07], "lacks", "BETTER_ON_CONTROL"),
        ([4.0], [0.35], "unclear", "FAILS_CONTROL"),
        ([0.19], [0.09], "unclear", "FAILS_CONTROL"),
        ([0.051], [0.049], "unclear", "LIKE_CONTROL"),
        ([1.03], [], "unclear", "NO_CONTROL"),
        ([CRASH], [0.02], "unclear", "CRASHED"),
        ([1.03], [CRASH], "unclear", "CRASHED"),
        ([0.01, 0.3, CRASH], [0.02], "unclear", "CRASHED"),
        ([0.9, 1.0, CRASH], [0.02], "lacks", "BETTER_ON_CONTROL"),
    ],
)
def test_the_rule(level, control, expected, reason):
    (finding,) = findings_of(entry(Credit1=[0.01], Credit2=level, Credit2Control=control))
    assert (finding.finding, finding.reason.name) == (expected, reason)
    assert finding.level.name == "Credit2"


def test_only_the_first_failed_level_gets_a_control_and_a_crash_gets_none():
    learner = entry(Credit1=[0.01], Credit2=[1], Credit3=[2], Memory3=[1], Roles1=[CRASH])
    assert [level.name for level in levels_to_control(learner)] == ["Credit2", "Memory3"]


@pytest.mark.parametrize(
    ("first_control", "harder_control", "expected"),
    [
        ([0.05, 0.05], [0.02, 0.02], ("lacks", "Credit3")),
        ([0.05, 0.05], [0.02], ("unclear", "Credit1")),
        ([0.05, 0.05], [0.9, 0.9], ("unclear", "Credit1")),
        ([0.01, 0.01], [0.02, 0.02], ("lacks", "Credit1")),
    ],
)
def test_a_harder_level_clears_up_a_near_miss(first_control, harder_control, expected):
    learner = entry(
        Credit1=[0.06, 0.06],
        Credit1Control=first_control,
        Credit3=[1.0, 1.0],
        Credit3Control=harder_control,
    )
    (finding,) = findings_of(learner)
    assert (finding.finding, finding.level.name) == expected


@pytest.mark.slow
def test_a_learner_that_does_not_learn_is_unclear_on_everything():
    levels = [*LEVELS.values(), *(level.control for level in LEVELS.values())]
    idle = entry(**{level.name: [level.zero_regret] for level in levels})
    assert [finding.finding for finding in findings_of(idle)] == ["unclear"] * 10


def test_what_the_published_learners_lack():
    def lacking(learner):
        findings = findings_of(published().entry(learner))
        return {finding.ability.name for finding in findings if finding.finding == "lacks"}

    assert lacking("PPO") >= {"Credit", "Memory", "Altruism"}
    assert lacking("least squares") == {"Representation"}


def test_help_that_is_taken_only_on_a_control_is_shown():
    level = Outcome("Memory1", "x", 0, 1.0)
    control = Outcome("Memory1Control", "x", 0, 0.01, help=("the model",))
    (finding,) = findings_of(entries_of([level, control])[0])
    assert "privileged there by the model" in evidence(finding)
    assert finding.to_dict()["privileged"]


def test_the_regret_is_not_split_where_each_agent_is_its_own_type():
    said = {each.ability.name: evidence(each) for each in findings_of(published().entry("PPO"))}
    assert "wrong mean action" in said["Credit"] and "wrong mean action" not in said["Roles"]


def test_an_unclear_finding_gives_its_steps_in_order_and_names_a_small_budget():
    runs = [Outcome(name, "x", 0, 0.9, budget=1000) for name in ("Roles1", "Roles1Control")]
    (finding,) = findings_of(entries_of(runs)[0])
    *_, steps, last = explanation(finding)
    assert steps.startswith("It had only 1,000 of the 500,000")
    assert 'Task("Roles1Control", seed=100)' in steps
    assert last.startswith("After that, try an output layer")


@pytest.mark.parametrize(
    ("level", "control", "step", "opening"),
    [
        (0.068, 0.037, "too narrowly", "Also try"),
        (1.2, 0.24, "general tuning", "Try"),
        (1.2, 0.9, "mfgym check", "After that"),
    ],
)
def test_a_near_miss_and_an_unsolved_control_are_told(level, control, step, opening):
    (finding,) = findings_of(entry(Memory1=[level], Memory1Control=[control]))
    *_, steps, last = explanation(finding)
    assert step in steps and last.startswith(opening)


def test_a_near_miss_points_to_the_next_level_if_there_is_one():
    (first,) = findings_of(entry(Memory1=[0.068], Memory1Control=[0.037]))
    (last,) = findings_of(entry(Memory3=[0.068], Memory3Control=[0.037]))
    assert "--level Memory2 alone" in " ".join(explanation(first))
    assert "--level" not in " ".join(explanation(last))


def test_the_advice_quotes_the_knock_out_table():
    (finding,) = findings_of(entry(Memory1=[1.0], Memory1Control=[0.01]))
    table = knockouts()
    with_it, without_it = table.whole["Memory2"], table.without["history"]["Memory2"]
    said = advice(finding)
    assert said.startswith("Try a window of earlier observations")
    figures = (
        f"has {regret_text(with_it)} with its own form of this, and has {without_it:.0%} without it"
    )
    assert figures in said


@pytest.mark.parametrize("name", ["Credit3", "Foresight3", "Roles1"])
def test_a_finding_says_how_many_episodes_the_task_allows(name):
    task = Task(name)
    episodes = task.budget // task.n_agents // task.episode_steps
    (finding,) = findings_of(entry(**{name: [1.0]}))
    assert f"{episodes:,} episodes of {task.episode_steps} steps" in explanation(finding)[1]


@pytest.mark.parametrize(("name", "own"), [("Credit1", False), ("Altruism1", True)])
def test_a_control_changes_who_is_paid_what(name, own):
    def are_rewards_own(task):
        env = task.parallel_env()
        env.reset(seed=0)
        return len(set(env.step(dict.fromkeys(env.agents, 0.0))[1].values())) > 1

    assert are_rewards_own(Task(name)) == own
    assert are_rewards_own(Task(f"{name}Control")) != own


@pytest.mark.slow
def test_a_folder_without_controls_gains_them_and_a_kept_policy_is_reported(
    tmp_path, monkeypatch, run
):
    monkeypatch.syspath_prepend(ROOT)
    line = f"suite --out card --trainer {LEAST_SQUARES} --level Stability1 --level Representation1"
    line += " --seeds 1 --budget 20000 --keep-policies --json"
    printed = run(f"{line} --no-controls")
    assert [each["finding"] for each in printed["findings"]] == ["has", "unclear"]
    assert not (tmp_path / "card/controls").exists()

    printed = run(line)
    _, lacking = printed["findings"]
    assert (lacking["ability"], lacking["finding"]) == ("Representation", "lacks")
    assert lacking["control_regret"] < 0.05 < lacking["relative_regret"] < lacking["zero_regret"]
    parts = lacking["individual"] + lacking["collective"]
    assert parts == pytest.approx(lacking["relative_regret"])
    assert [row["task"] for row in printed["rows"]] == ["Stability1", "Representation1"]

    card = run_suite(shutil.move("card", "moved"), progress=False)
    assert len(card.results) == 2 and len(card.controls) == 1
    assert "has it up to level 1" in str(card)
    assert "No higher level was run." in card.page.read_text("utf-8")
    assert "lacks it at level 1" in str(card) and "lacks it" in card.page.read_text("utf-8")
    kept = card.policies[LEAST_SQUARES, "Representation1", 0]
    scored = run(f"score Representation1 --policy {kept} --json")
    assert scored["relative_regret"] == pytest.approx(lacking["relative_regret"])
    assert not scored["notes"]
    run(f"report Representation1 --policy {kept} --episodes 4 --out report.html")
    assert "Far from optimal" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_rerun_sets_aside_the_old_controls_of_a_learner_that_no_longer_needs_them(tmp_path):
    def card_of(name):
        options = dict(levels=["Credit1"], seeds=[0], budget=1000, progress=False, rerun=True)
        return run_suite(tmp_path, trainers={"mine": lambda task, seed: name}, **options)

    assert len(card_of("zero").controls) == 1
    mended = card_of("riccati")
    assert not mended.controls and not mended.rows[0]["notes"]
    assert len(list(tmp_path.glob("controls/runs/outdated/*/*.json"))) == 1


@pytest.mark.slow
def test_a_new_version_is_printed_beside_the_one_before(tmp_path):
    options = dict(levels=["Credit1"], seeds=[0], budget=1000, progress=False, controls=False)
    first = run_suite(tmp_path, trainers={"v1": lambda task, seed: "zero"}, **options)
    card = run_suite(tmp_path, trainers={"v2": lambda task, seed: "riccati"}, **options)
    assert [row["learner"] for row in card.rows] == ["v2"]
    own_part, comparison = str(card).split("beside the published learners")
    header, new, old, *_ = (line.split() for line in comparison.splitlines())
    before = f"{first.rows[0]['relative_regret']:.0%}"
    assert (header[0], new[1], old[1]) == ("Credit1", "<0.01%", before)
    assert "v1" in old[0] and "v1" not in own_part


def test_the_advice_on_roles_finds_the_type():
    env = Task("Roles2").agent_vec_env(1)
    assert "env.layout.fields.get('type')" in LEVELS["Roles2"].ability.advice.how
    assert (env.reset()[:, env.layout.fields.get("type")] == np.eye(4)).all()
    assert Task("Credit1").agent_vec_env(1).layout.fields.get("type") is None


@pytest.mark.slow
def test_task_score_uses_the_tasks_units_and_a_levels_name_alone_warns():
    best = mfgym.RiccatiPolicy("Foresight1", units="neutral")

    def policy(observation):
        return best.predict(observation)[0]

    by_name = mfgym.score(policy, "Foresight1", 2, acts_for="team")
    assert by_name.relative_regret > 0.5 and 'Task("Foresight1").score' in str(by_name.caveats)
    assert not mfgym.score(policy, "Foresight1", 2, acts_for="team", units="neutral").caveats
    assert not mfgym.score("zero", "Foresight1", 2).caveats
    result = Task("Foresight1").score(policy)
    assert result.relative_regret < 1e-6 and "not trained on the task's envs" in str(result)
