"""Any problem is a level."""

import csv
import json

import numpy as np
import pytest
import suite_trainers
from places import ROOT, TESTS

import mfgym
from mfgym import MfgymError
from mfgym.control.linear import zero_policy_cost
from mfgym.suite import Task, run_suite
from mfgym.suite.scorecard.outcomes import AS_TEAM, outcomes_of

SMALL = {"seeds": [0], "budget": 4000, "progress": False}
POOR_SENSORS = TESTS / "cases" / "team_poor_sensors.toml"


def knows_the_answer(task, seed):
    policy = mfgym.TeamPolicy(task.model(), units="neutral")
    env = task.env()
    for _ in range(2):
        task.checkpoint(policy)
        suite_trainers.play(env, lambda rows: np.zeros(env.action_space.shape))
    return policy


@pytest.mark.parametrize(
    ("source", "name"),
    [
        ("couplednoisy", "CoupledNoisy"),
        (ROOT / "examples" / "trader.toml", "trader"),
        (str(ROOT / "examples" / "trader.toml"), "trader"),
        (mfgym.load("Coupled", name="Mine"), "Mine"),
        (mfgym.load("Altruism1"), "Altruism1"),
        (mfgym.load("Altruism1", n_agents=3), "Altruism1 (own)"),
        (mfgym.load("Coupled", name="Memory"), "Memory (own)"),
    ],
)
def test_a_task_takes_any_problem_in_the_suites_units(source, name):
    task = Task(source)
    env = task.env()
    assert (task.name, env.problem, env.layout.units) == (name, mfgym.load(source), "neutral")
    assert task._reward == ("local" if name == "Altruism1" else "team")


def test_a_problem_that_cannot_be_a_level_is_refused_before_anything_runs(tmp_path):
    free = mfgym.load("Credit1", Sigma_X=0, Sigma_W=0, Sigma_W_common=0)
    twins = [mfgym.load("Coupled"), mfgym.load("Coupled", n_agents=3)]
    for levels, message in (([free], "must be positive"), (twins, "two called Coupled")):
        with pytest.raises(MfgymError, match=message):
            run_suite(tmp_path / "card", policies=["zero"], levels=levels)
    assert not list(tmp_path.iterdir())


@pytest.fixture(scope="module")
def card(tmp_path_factory):
    levels = [POOR_SENSORS, "CommonNoise", "Coordination1"]
    trainers = {"best": knows_the_answer, "idle": lambda task, seed: "zero"}
    options = SMALL | {"budget": 40_000}
    return run_suite(tmp_path_factory.mktemp("own"), trainers=trainers, levels=levels, **options)


@pytest.mark.slow
def test_under_noise_the_verdict_and_the_curves_are_the_teams_regret(card):
    rows = {row["learner"]: row for row in card.rows if row["task"] == "team_poor_sensors"}
    solution = mfgym.solve(POOR_SENSORS)
    best = mfgym.score("team", POOR_SENSORS, units="neutral")
    assert best.relative_regret > best.relative_team_regret + 0.05
    assert rows["best"]["relative_regret"] == pytest.approx(best.relative_team_regret)
    assert AS_TEAM in rows["best"]["notes"] and rows["best"]["individual"] is None
    idle = zero_policy_cost(mfgym.load(POOR_SENSORS)) / solution.team_lower_bound - 1
    assert rows["idle"]["zero_regret"] == pytest.approx(idle)
    run = next(each for each in outcomes_of(card.results) if each.level == "team_poor_sensors")
    assert run.checkpoints[0] == (0, pytest.approx(run.regret))


@pytest.mark.slow
def test_it_has_no_finding_and_no_control_and_counts_in_no_overall_figure(card):
    assert [row["task"] for row in card.rows[:3]] == [
        "Coordination1",
        "CommonNoise",
        "team_poor_sensors",
    ]
    assert {each["level"] for each in card.findings} == {"Coordination1"}
    assert [run["job"]["task"] for run in card.controls] == ["Coordination1Control"]
    _, idle = card.learners
    assert (idle["levels"], idle["iqm_efficiency"]) == (1, card.rows[3]["efficiency"])
    assert card.rows[1]["ability"] is card.rows[1]["handicap_regret"] is None
    assert "2 further levels" in str(card)


@pytest.mark.slow
def test_it_is_drawn_and_exported(card, tmp_path):
    assert 'id="team_poor_sensors"' in card.page.read_text(encoding="utf-8")
    names = {path.stem for path in card.export(tmp_path, figure_format="svg")}
    assert names >= {"overview", "efficiency", "CommonNoise", "team_poor_sensors"}
    with open(tmp_path / "table.csv", newline="") as file:
        steps = {
            row["task"]: row["steps_to_solve"]
            for row in csv.DictReader(file)
            if row["learner"] == "best"
        }
    assert steps["CommonNoise"] == "0"
    (levels,) = json.loads((card.page.parent / "marl_eval.json").read_bytes()).values()
    assert "CommonNoise" in levels


@pytest.mark.slow
def test_a_file_is_resumed_and_once_changed_is_never_mixed_with_its_old_runs(run, tmp_path):
    mfgym.load("Coupled", n_agents=3).save(tmp_path / "mine.toml")
    line = "suite --out card --policy zero --level mine.toml --seeds"
    first = run(f"{line} 1 --json --export paper")
    assert first["learners"][0]["iqm_efficiency"] is None and not first["findings"]
    (stored,) = (tmp_path / "card/runs").glob("*.json")
    written = stored.stat().st_mtime_ns
    assert "mine" in run(f"{line} 2") and stored.stat().st_mtime_ns == written
    mfgym.load("Coupled", n_agents=4).save(tmp_path / "mine.toml", overwrite=True)
    for more in ("3", "3 --rerun", "1 --first-seed 5 --policy riccati"):
        assert "mine as another problem" in run(f"{line} {more}", status=2)
    (tmp_path / "mine.toml").unlink()
    assert run("suite --out card --json")["rows"][0]["seeds"] == 2


@pytest.mark.slow
def test_a_recipe_trains_on_an_infinite_horizon_and_its_kept_policy_is_reported(run):
    pytest.importorskip("stable_baselines3")
    line = "suite --out card --algo ppo --level CommonNoise --seeds 1 --budget 20000"
    command = run(f"{line} --keep-policies").split("To explain a kept policy: mfgym ")[1]
    run(f"{command} --episodes 2")
    assert len(run_suite("card", progress=False).results[0]["checkpoints"]) > 1
