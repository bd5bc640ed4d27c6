"""`mfgym suite`, from a trainer's name to the table, the page and the JSON."""

import csv
import json
import math
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
import suite_trainers
from places import ROOT

import mfgym
from mfgym import MfgymError
from mfgym.benchmark import run_benchmark
from mfgym.cli import main
from mfgym.suite import Scorecard, Task, run_suite
from mfgym.suite.grid import Rounding
from mfgym.suite.run import _chosen
from mfgym.suite.scorecard.entries import Cell, entries_of
from mfgym.suite.scorecard.figures import plot_efficiency
from mfgym.suite.scorecard.findings import findings_of
from mfgym.suite.scorecard.level_figures import plot_levels
from mfgym.suite.scorecard.marl_eval import ENVIRONMENT, as_marl_eval, is_full_grid
from mfgym.suite.scorecard.outcomes import WORSE_THAN_TRAINED, Outcome, outcomes_of
from mfgym.suite.scorecard.page import scorecard_page
from mfgym.suite.scorecard.published import published
from mfgym.suite.scorecard.text import advice, caveats, cell_text, explanation, regret_text

TIMID, FAILS = "suite_trainers:timid", "suite_trainers:fails_on_seed_one"
SMALL = {"abilities": ["coordination"], "levels": [1], "budget": 12_800, "progress": False}


@pytest.fixture(scope="module")
def card(tmp_path_factory):
    out = tmp_path_factory.mktemp("suite") / "card"
    return run_suite(out, trainers=[suite_trainers.timid, FAILS], **SMALL)


@pytest.mark.slow
def test_a_row_holds_the_median_over_seeds(card):
    task = Task("Coordination1")
    low, middle, high = (
        mfgym.score(suite_trainers.scaled_riccati(task, share), task.name, units="neutral")
        for share in (0.9, 0.8, 0.7)
    )
    row = card.rows[0]
    assert (row["task"], row["learner"], row["seeds"]) == ("Coordination1", TIMID, 3)
    assert row["relative_regret"] == pytest.approx(middle.relative_regret)
    assert row["regret_low"] == pytest.approx(low.relative_regret)
    assert row["regret_high"] == pytest.approx(high.relative_regret)
    assert row["efficiency"] == pytest.approx(middle.optimal_cost / middle.cost)
    assert row["solved"] is (middle.relative_regret <= 0.05) and not row["privileged"]
    assert row["agent_steps"] == 6400 and row["learning_regret"] > 1
    stored = json.loads((card.page.parent / "results.json").read_bytes())
    assert stored["format_version"] == 1 and row in stored["rows"]
    with open(card.page.parent / "results.csv", newline="") as file:
        assert {line["learner"] for line in csv.DictReader(file)} == {TIMID, FAILS}


def test_a_crash_counts_as_efficiency_zero_and_is_shown_as_a_crash(card):
    row = card.rows[1]
    assert (row["failed"], row["regret_high"], row["solved"]) == (1, None, True)
    assert (row["diverged"], row["solved_share"]) == (0, 2 / 3)
    assert "to crashed; 2 of 3 solve" in str(card) and "SystemExit" not in str(card)
    runs = [Outcome("Credit1", "x", 0, 0.01), Outcome("Credit1", "x", 1, math.inf, "Error")]
    assert not Cell(tuple(runs)).solved
    assert Cell((runs[1],)).to_dict()["efficiency"] is None
    assert cell_text(Cell((runs[1],))) == "crashed"
    assert cell_text(Cell((Outcome("Credit1", "x", 0, math.inf),))) == "diverged"


def test_the_last_table_compares_only_learners_that_ran_all_its_levels(card):
    further = [
        result | {"job": result["job"] | {"task": "Memory1"}}
        for result in card.results
        if result["job"]["learner"] == TIMID
    ]
    printed = str(Scorecard([*card.results, *further], card.page))
    _, table = printed.split("beside the published learners")
    assert TIMID in table and "recurrent PPO" in table and FAILS not in table


@pytest.mark.slow
def test_the_page_begins_with_the_learner_that_ran_most_levels():
    runs = [("Credit1", "v3"), ("Credit1", "v2"), ("Credit1", "whole"), ("Memory1", "whole")]
    page = scorecard_page(entries_of(Outcome(level, name, 0, 0.5) for level, name in runs))
    assert page.index("<h3>whole<") < page.index("<h3>v3<") < page.index("<h3>v2<")


def test_the_seeds_that_survive_do_not_stand_for_all_while_learning(card):
    survivor, *others = outcomes_of(card.results)
    (failed,) = [run for run in others if run.error]
    assert survivor.learning_regret < Cell((survivor, failed, failed)).learning_regret == math.inf
    assert set(failed.curve) == {math.inf}


def test_the_page_stands_alone_and_shows_everyone(card):
    page = card.page.read_text(encoding="utf-8")
    assert not re.search(r"<script|<link|(src|href)=\"(?!data:|#)", page)
    assert set(re.findall(r'href="#(.*?)"', page)) <= set(re.findall(r'id="(.*?)"', page))
    assert page.count("<img") == 2 and "Credit:" not in page
    for name in (
        TIMID,
        "built to lack the ability",
        *(entry.learner for entry in published().on(["Coordination1"])),
        "its budget was 12,800",
    ):
        assert name in page
    assert "Runs crashed" in page and "no luck" not in page


@pytest.mark.slow
def test_odd_names_and_diverged_runs_are_drawn():
    curve = (math.inf, 1e300, math.nan, 0.0) * 5
    runs = [Outcome("Stability3", "_$a$,<i>", seed, math.inf, curve=curve) for seed in (0, 1)]
    page = scorecard_page(entries_of(runs))
    assert "diverged" in page and "<i>" not in page
    (steps,) = as_marl_eval(runs[:1])[ENVIRONMENT]["Stability3"]["_$a$;<i>"].values()
    assert steps["absolute_metrics"]["efficiency"] == [0.0]


def test_marl_evals_own_reader_accepts_the_json(card):
    reader = pytest.importorskip("marl_eval.utils.data_processing_utils")
    from marl_eval.utils.diagnose_data_errors import DiagnoseData

    data = json.loads((card.page.parent / "marl_eval.json").read_bytes())
    assert all(DiagnoseData(data).check_data()[ENVIRONMENT].values())
    processed = reader.data_process_pipeline(data, [])
    last, by_step = reader.create_matrices_for_rliable(processed, ENVIRONMENT, [])
    assert np.median(last["mean_efficiency"][TIMID]) == pytest.approx(card.rows[0]["efficiency"])
    curves = by_step["mean_efficiency"][TIMID]
    assert curves.shape == (3, 1, 20) and curves[..., :10].mean() < 0.6
    assert (curves[..., -1] == last["mean_efficiency"][TIMID]).all()
    np.testing.assert_allclose(last["mean_efficiency"][FAILS].ravel(), [1, 0, 1])


def test_the_manuals_call_draws_unequal_budgets_at_their_true_steps(tmp_path, monkeypatch):
    pytest.importorskip("marl_eval.plotting_tools.plotting")
    falling = tuple(np.linspace(19, 0, 20))
    runs = [
        Outcome("Coordination1", name, seed, 0.25, None, budget, budget, 1.0, falling)
        for name, budget in (("short", 1000), ("long", 10_000))
        for seed in (0, 1)
    ]
    (tmp_path / "card").mkdir()
    (tmp_path / "card/marl_eval.json").write_text(json.dumps(as_marl_eval(runs)))
    monkeypatch.chdir(tmp_path)
    page, names = (ROOT / "docs/suite.md").read_text(encoding="utf-8"), {}
    exec(page.split("### marl-eval")[1].split("```python")[1].split("```")[0], names)
    short, long = names["axes"].get_lines()
    np.testing.assert_array_equal(long.get_xdata(), np.arange(0, 10_000, 500))
    np.testing.assert_allclose(long.get_ydata(), 1 / (1 + np.array(falling)))
    np.testing.assert_allclose(short.get_ydata(), [1 / 15.5, 1 / 5.5, *[0.8] * 18])


@pytest.mark.slow
def test_the_command_resumes_and_extends_a_folder(card, tmp_path, capsys):
    out = shutil.copytree(card.page.parent, tmp_path / "card")
    before = {path: path.stat().st_mtime_ns for path in (out / "runs").iterdir()}
    common = ["suite", "--out", str(out), "--ability", "Coordination", "--level", "1"]
    with pytest.raises(SystemExit, match="0"):
        main([*common, "--trainer", TIMID, "--policy", "riccati", "--budget", "12800", "--json"])
    printed = json.loads(capsys.readouterr().out)
    rows = printed["rows"]
    assert [each["finding"] for each in printed["findings"]] == [card.findings[0]["finding"], "has"]
    assert rows[0] == card.rows[0] and rows[1]["efficiency"] == pytest.approx(1)
    assert rows[1]["privileged"] and rows[1]["learning_regret"] is None
    assert before == {path: path.stat().st_mtime_ns for path in before}
    assert FAILS in (out / "scorecard.html").read_text(encoding="utf-8")
    with pytest.raises(SystemExit, match="2"):
        main([*common, "--trainer", TIMID])
    assert "another budget" in capsys.readouterr().err
    with pytest.raises(MfgymError, match="cannot share a folder"):
        run_benchmark(out, policies=["zero"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"abilities": ["Credit2"]}, "--ability Credit --level 2"),
        ({"abilities": "Credit"}, r"such as \['Credit'\]"),
        ({"levels": [4]}, "some of 1, 2 and 3"),
        ({"levels": ["Memory4"]}, "level: expected a level such as Credit1"),
        ({"levels": ["Memory1Control"]}, "got the control"),
        ({"seeds": 3}, r"range\(3\)"),
        ({"trainers": [lambda task: None]}, "to take a task, a seed"),
        ({"trainers": ["suite_trainers:not_a_function"]}, "to be a function, got int"),
        ({"algos": ["mappo"]}, "algo: expected one of"),
    ],
)
def test_mistakes_are_named_before_anything_runs(arguments, message, tmp_path):
    with pytest.raises(MfgymError, match=message):
        run_suite(tmp_path / "card", **arguments)
    assert not list(tmp_path.iterdir())


def test_other_files_are_not_overwritten(tmp_path):
    (tmp_path / "scorecard.html").write_text("mine")
    with pytest.raises(MfgymError, match="no sweep wrote it"):
        run_suite(tmp_path)
    with pytest.raises(MfgymError, match="mfgym benchmark"):
        run_suite(ROOT / "baselines" / "learned")


def test_words_never_round_a_regret_into_a_solved_one():
    texts = list(map(regret_text, (0.05, 0.0502, 0.3, 36.78, 1e-7)))
    assert texts == ["5%", "5.02%", "30%", "3,678%", "<0.01%"]


def test_a_policy_far_worse_than_its_own_training_is_noted(card):
    (result, *_) = (each for each in card.results if each["job"]["learner"] == TIMID)
    spoiled = result | {"score": result["score"] | {"relative_regret": 100.0}}
    assert [run.notes for run in outcomes_of([result, spoiled])] == [(), (WORSE_THAN_TRAINED,)]


def test_caveats_say_where_they_hold():
    runs = [Outcome("Roles1", "x", 0, 1.0), Outcome("Roles2", "x", 0, 1.0, help=("the model",))]
    assert caveats(entries_of(runs)[0]) == ["Privileged by the model (on Roles2)."]
    assert is_full_grid(runs) and not is_full_grid([*runs, Outcome("Roles1", "y", 0, 1.0)])


@pytest.mark.slow
def test_a_scripts_trainer_is_named_after_the_script(tmp_path):
    (tmp_path / "idle.py").write_text(
        "from mfgym.suite import run_suite\n"
        "def train(task, seed): return 'zero'\n"
        "if __name__ == '__main__':\n"
        "    card = run_suite('c', trainers=[train], abilities=['Roles'], levels=[1], seeds=[0])\n"
        "    print(card.rows[0]['learner'], card.results[0]['error'])"
    )
    printed = subprocess.check_output([sys.executable, "idle.py"], cwd=tmp_path, text=True)
    assert printed == "idle:train None\n"


@pytest.mark.parametrize(
    ("abilities", "levels", "chosen"),
    [
        ([], ["memory1"], ["Memory1"]),
        (["Roles"], ["2", "Credit3"], ["Credit3", "Roles2"]),
        (["Roles"], ["Credit3"], ["Credit3", "Roles1", "Roles2", "Roles3"]),
    ],
)
def test_levels_are_chosen_by_name_too(abilities, levels, chosen):
    assert [level.name for level in _chosen(abilities, levels)] == chosen


@pytest.mark.slow
def test_figures_and_tables_are_exported_with_the_chosen_baselines(card, run, tmp_path):
    out = shutil.copytree(card.page.parent, tmp_path / "card")
    assert "'MAPPO', 'MASAC'" in run(f"suite --out {out} --export p --baseline DQN", status=2)
    assert "Add --export" in run(f"suite --out {out} --format svg", status=2)
    assert "expected a folder" in run(f"suite --out {out} --export p.pdf", status=2)
    run(
        f"suite --out {out} --export paper --format svg --baseline mappo", status=1
    )  # a seed crashed
    paper = tmp_path / "paper"
    figures = [paper / f"{name}.svg" for name in ("overview", "efficiency", "Coordination")]
    assert set(paper.iterdir()) == {*figures, paper / "table.csv", paper / "table.tex"}
    for text in (path.read_text(encoding="utf-8") for path in paper.iterdir()):
        assert "MAPPO" in text and "MASAC" not in text
    with open(paper / "table.csv", newline="") as file:
        regrets = {row["learner"]: float(row["relative_regret"]) for row in csv.DictReader(file)}
    assert regrets[TIMID] == card.rows[0]["relative_regret"]
    assert regrets["MAPPO"] == published().entry("MAPPO").cells["Coordination1"].regret
    table = (paper / "table.tex").read_text(encoding="utf-8")
    assert r"suite\_trainers:timid$^\ddagger$ &" in table
    assert "‡ had a smaller budget" in figures[0].read_text(encoding="utf-8")
    with pytest.raises(MfgymError, match="already exists"):
        card.export(paper, figure_format="svg")


def test_every_learner_has_a_colour_of_its_own():
    yours = entries_of(Outcome("Credit1", f"mine{i}", 0, 0.1 * i) for i in range(12))
    baselines = published().on(["Credit1"])
    dots = plot_efficiency(yours, baselines).axes[0].get_lines()
    assert len({dot.get_color() for dot in dots}) == 12 + len(baselines)


def test_a_long_name_and_a_footnote_stay_inside_the_figures():
    name = "a_long_package.and_its_module:qmix"
    yours = entries_of([Outcome("Coordination1", name, 0, 0.1, rounding=Rounding(0.04, None))])
    for figure in (plot_efficiency(yours), plot_levels(["Coordination1"], yours, narrow=True)):
        figure.draw_without_rendering()
        for text in [*figure.legends, *(axes.xaxis.label for axes in figure.axes)]:
            box = text.get_window_extent()
            assert 0 <= box.x0 and box.x1 <= figure.bbox.width


def colours_in(figure):
    return {line.get_label().rstrip("*†‡"): line.get_color() for line in figure.axes[0].get_lines()}


@pytest.mark.slow
def test_a_plot_has_two_published_learners_unless_asked_and_only_the_levels_that_were_run(card):
    usual, asked = (card.figure("Coordination", each) for each in (None, ["SAC", "PPO"]))
    assert colours_in(usual).keys() & published().about.keys() == {"reference", "PPO"}
    assert colours_in(asked).keys() & published().about.keys() == {"SAC", "PPO"}
    assert colours_in(asked)["PPO"] == colours_in(usual)["PPO"]
    assert len(colours_in(card.figure("Coordination", ["all"]))) > 11
    titles = [axes.get_title() for axes in usual.axes]
    assert titles == ["last policy", "Coordination1,\nincluding exploration"]


@pytest.mark.slow
def test_a_learner_keeps_its_colour_when_others_come(tmp_path):
    def colours(*names):
        options = dict(levels=["Credit1"], seeds=[0], progress=False, force=True)
        return colours_in(run_suite(tmp_path, policies=names, **options).figure("Credit"))

    first, second, both = colours("zero"), colours("riccati"), colours()
    assert both["zero"] == first["zero"] != second["riccati"] == both["riccati"]


@pytest.mark.slow
def test_a_finding_opens_with_two_numbers_and_advice_is_only_for_what_is_not_solved():
    runs = [("Roles1", 0.01), ("Memory1", 0.9), ("Memory1Control", 0.02)]
    (entry,) = entries = entries_of(Outcome(level, "x", 0, regret) for level, regret in runs)
    lacks, has = findings_of(entry)
    assert re.findall(r"[\d.]+%|\. ", explanation(lacks)[0]) == ["90%", "2%"]
    page = scorecard_page(entries)
    assert lacks.ability.advice.ingredient in page and has.ability.advice.ingredient not in page
    assert advice(has) == ""
