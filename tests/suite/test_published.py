"""The published results, the package's copy of them, and what the README says of them."""

import csv
import hashlib
import importlib
import re
import runpy

import pytest
from PIL import Image
from places import ROOT

import mfgym
from mfgym import SUITE
from mfgym.benchmark.archive import read_archive, write_archive
from mfgym.suite.job import SuiteJob
from mfgym.suite.protocol import BUDGET, scoring_episodes
from mfgym.suite.scorecard.card import Scorecard, rows_of
from mfgym.suite.scorecard.findings import levels_to_control
from mfgym.suite.scorecard.published import FILE, published
from mfgym.suite.scorecard.text import learner_text, regret_text

README = " ".join((ROOT / "README.md").read_text(encoding="utf-8").split())
ENTRIES = {entry.learner: entry for entry in published().entries}
SCRIPT = runpy.run_path(str(ROOT / "baselines" / "suite.py"))
ON_THE_27 = {entry.learner: entry for entry in published().on(list(SUITE))}
UNPRIVILEGED = [entry for entry in ON_THE_27.values() if not entry.help]


def test_the_runs_are_of_todays_levels_and_protocol():
    archives = [learner.archive for learner in SCRIPT["LEARNERS"]]
    assert set(archives) == set(ROOT.glob("baselines/suite/*.gz"))
    for result in (result for archive in archives for result in read_archive(archive)):
        job, problem = result["job"], mfgym.load(result["job"]["task"])
        same = (job["task"], problem, job["kind"], job["learner"], job["seed"], None)
        assert job == SuiteJob(*same, scoring_episodes(problem), BUDGET).describe()
        assert result.get("agent_steps", 0) <= BUDGET
        assert "traceback" not in result


@pytest.mark.parametrize("learner", SCRIPT["LEARNERS"], ids=lambda learner: learner.name)
def test_the_package_holds_every_run_and_no_seed_is_left_out(learner):
    entry = ENTRIES[learner.name]
    cells = [*entry.cells.values(), *entry.controls.values()]

    def facts(runs):
        return [
            (r.learner, r.level, r.seed, r.regret, r.error, r.help, r.notes, r.version)
            for r in runs
        ]

    shipped = [run for cell in cells for run in cell.runs]
    stored = SCRIPT["stored_outcomes"](learner)
    assert facts(shipped) == facts(run for run in stored if not run.not_run)
    assert set(entry.not_run) == {run.level for run in stored if run.not_run}
    assert list(entry.cells) == [name for name in learner.levels if name not in entry.not_run]
    assert all([run.seed for run in cell.runs] == list(range(learner.seeds)) for cell in cells)


def test_the_table_and_the_count_of_split_rows_are_those_of_the_runs():
    rows = rows_of(published().entries)
    with open(ROOT / "baselines/suite/results.csv", newline="", encoding="utf-8") as file:
        stored = [(row["learner"], row["task"], row["solved"]) for row in csv.DictReader(file)]
    assert stored == [(row["learner"], row["task"], str(row["solved"])) for row in rows]
    split = sum(0 < row["solved_share"] < 1 for row in rows)
    page = (ROOT / "baselines/README.md").read_text(encoding="utf-8")
    assert f"In {split} of the {len(rows)} rows" in page


def test_the_manual_says_which_version_made_the_runs_and_what_communication_is_worth():
    assert SCRIPT["versions_table"]() in (ROOT / "baselines/README.md").read_text(encoding="utf-8")
    assert SCRIPT["communication_table"]() in (ROOT / "docs/suite.md").read_text(encoding="utf-8")


def test_every_learner_has_the_controls_that_its_findings_need():
    for entry in ENTRIES.values():
        assert set(entry.controls) == {level.control.name for level in levels_to_control(entry)}


def test_the_reference_learners_table_on_the_tasks_is_that_of_its_runs():
    script = runpy.run_path(str(ROOT / "baselines" / "reference_on_tasks.py"))
    assert script["table"]() in (ROOT / "baselines/README.md").read_text(encoding="utf-8")
    results = read_archive(script["ARCHIVE"])
    runs = {(run["job"]["task"], run["job"]["seed"]) for run in results if run["error"] is None}
    assert runs == {(task, seed) for task in mfgym.TASKS for seed in range(5)}


def test_the_tutorial_quotes_a_published_finding():
    card = Scorecard(read_archive(ROOT / "baselines/suite/ppo.jsonl.gz"), ROOT)
    tutorial = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")
    quoted = tutorial.split("```text\n")[-1].split("```")[0]
    assert quoted.removeprefix("PPO") in str(card)


def test_the_learners_that_average_rewards_are_marked():
    marked = [name for name, entry in ENTRIES.items() if "†" in learner_text(entry)]
    assert marked == [name for name, entry in ON_THE_27.items() if entry.cells["Altruism3"].solved]


@pytest.mark.parametrize("learner", ["VDN", "QMIX"])
def test_a_value_based_learner_solves_five_levels_and_skips_only_the_two_largest_grids(learner):
    entry = ENTRIES[learner]
    assert entry.solved >= 5 and list(entry.not_run) == ["Dimension2", "Dimension3"]
    assert all(cell.has_checkpoints for cell in entry.cells.values())
    assert re.search(rf"\b{learner} solves {entry.solved}\b", README)
    roundings = [cell.rounding.regret for cell in entry.cells.values()]
    page = (ROOT / "docs/suite.md").read_text(encoding="utf-8")
    assert f"rounding costs {min(roundings):.1%} to {max(roundings):.1%}" in page


def test_every_first_level_is_solved_without_privilege():
    for name in SUITE[::3]:
        assert any(entry.cells[name].solved for entry in UNPRIVILEGED), name
    assert [name for name, entry in ENTRIES.items() if entry.help] == ["paired PPO"]


def test_no_learner_solves_all_and_history_lifts_ppo_on_memory():
    assert max(entry.solved for entry in ON_THE_27.values()) < len(SUITE)
    without, remembering = (ENTRIES[name].cells for name in ("PPO", "PPO + history"))
    for name in ("Memory1", "Memory2"):
        assert 2 * remembering[name].regret < published().handicaps[name] < without[name].regret


@pytest.mark.parametrize(
    "learner",
    ["reference", "PPO", "recurrent PPO", "MAPPO", "MASAC", "evolution strategy", "least squares"],
)
def test_the_readme_counts_the_solved_levels(learner):
    assert re.search(rf"(?i)\b{learner},? solves {ON_THE_27[learner].solved}\b", README)


def test_the_readmes_other_figures_and_its_picture_are_those_of_the_results():
    without, remembering = (ENTRIES[name].cells["Memory1"] for name in ("PPO", "PPO + history"))
    assert f"from {regret_text(without.regret)} to {regret_text(remembering.regret)}" in README
    seeds = [learner.seeds for learner in SCRIPT["LEARNERS"]]
    assert f"the median of {min(seeds)} to {max(seeds)} seeds" in README
    assert {name[-1] for name, cell in ON_THE_27["PPO"].cells.items() if cell.solved} == {"1"}
    with Image.open(ROOT / "docs" / "figures" / "scorecard.png") as picture:
        digest = hashlib.sha256(FILE.read_text(encoding="utf-8").encode()).hexdigest()
        assert picture.info["Description"] == digest


@pytest.mark.slow
def test_a_level_is_remade_and_a_learners_other_runs_stay(tmp_path, monkeypatch, in_process):
    monkeypatch.syspath_prepend(ROOT)
    script = importlib.import_module("baselines.suite")
    learner = script.Learner("evolution strategy", "baselines.evolution:train", "", seeds=1)
    before = read_archive(learner.archive)
    monkeypatch.setattr(script, "OUT", tmp_path)
    monkeypatch.setattr(script, "WORK", tmp_path / "work")
    write_archive(learner.archive, [run for run in before if run["job"]["task"] != "Roles1"])
    assert script.levels_to_train(learner, again=["Credit1"]) == ["Credit1", "Roles1"]
    script.train(learner, ["Roles1"], scheduler=None)
    new = [run for run in read_archive(learner.archive) if run not in before]
    assert [run["job"]["task"] for run in new] == ["Roles1"] and len(in_process) == 1
    assert len(read_archive(learner.archive)) == len(before) - 10 + 1
