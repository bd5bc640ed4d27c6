"""Figures in the manual's text, against a computation or the stored runs that they come from."""

import json
from collections import Counter

import numpy as np
import pytest
from places import ROOT
from scipy.optimize import minimize_scalar

import mfgym
from mfgym.benchmark.tables import as_markdown, headline_statistics, summarise
from mfgym.control.linear import zero_policy_cost
from mfgym.scoring.result import mean_interval
from mfgym.suite.scorecard.published import published


def text_of(page):
    return " ".join((ROOT / page).read_text(encoding="utf-8").split())


def test_what_normalized_units_give_away():
    normalized, neutral = (
        mfgym.score(lambda row: -0.3 * row[:1], "Coupled", units=units, acts_for="agent")
        for units in ("normalized", "neutral")
    )
    figures = f"{normalized.relative_regret:.0%} in normalized units, and "
    assert f"{figures}{neutral.relative_regret:.0%} in neutral" in text_of("docs/interfaces.md")


def test_the_best_constant_action_on_foresight():
    best = minimize_scalar(lambda k: mfgym.LinearPolicy("Foresight3", Kx=0, Kz=0, k=k).cost())
    regret = best.fun / mfgym.solve("Foresight3").optimal_cost - 1
    assert f"the best constant action has {regret:.0%}" in text_of("docs/suite.md")


def test_what_benchmarls_table_is_compared_with():
    problem = mfgym.load("Coupled", n_agents=4)
    idle = zero_policy_cost(problem) / mfgym.solve(problem).optimal_cost - 1
    rounded = mfgym.score("riccati", problem, units="neutral", action_levels=21).relative_regret
    assert f"Doing nothing has {idle:.0%}" in text_of("docs/libraries.md")
    assert f"rounded to 21 levels has {rounded:.1%}" in text_of("docs/libraries.md")


@pytest.mark.slow
def test_how_often_an_interval_holds_the_exact_regret():
    problem = mfgym.load("Coupled")
    exact = zero_policy_cost(problem) - mfgym.solve(problem).optimal_cost
    regrets = mfgym.score("zero", problem, episodes=40_000).episode_regrets
    intervals = [mean_interval(each)[1] for each in regrets.reshape(400, 100)]
    coverage = np.mean([low <= exact <= high for low, high in intervals])
    assert f"holds it in {coverage:.1%} of those" in text_of("docs/theory.md")


def test_the_recipes_table_and_its_range_in_the_readme():
    folder = ROOT / "baselines" / "learned"
    rows = summarise([json.loads(path.read_text()) for path in sorted(folder.glob("runs/*.json"))])
    assert as_markdown(rows) == (folder / "results.md").read_text(encoding="utf-8")
    medians = [headline_statistics(row)["median"] for row in rows if row["learner"] == "default"]
    assert len(medians) == len(mfgym.TASKS)
    assert f"[{min(medians):.2%} to {max(medians):.1%}]" in text_of("README.md")


def test_the_counts_of_blind_bugs():
    checks = map(json.loads, (ROOT / "baselines/bugs/results.jsonl").read_text().splitlines())
    verdicts = Counter(each["verdict"] for each in checks if "blind" in each["trainer"])
    assert verdicts == {"failed": 2, "unclear": 3, "passed": 5}
    assert "caught two, was unclear about three and missed five" in text_of("README.md")


def test_the_count_of_crashed_runs():
    crashed = Counter(
        entry.learner
        for entry in published().entries
        for cell in entry.cells.values()
        for run in cell.runs
        if run.error
    )
    assert crashed == {"IPPO": 5, "MAPPO": 5}
    assert "Five each of IPPO's and MAPPO's" in text_of("baselines/README.md")
