"""The knock-out table: its runs, the package's copy, the advice, and what the manual says of it."""

import hashlib
import runpy

import pytest
from PIL import Image
from places import ROOT

import mfgym
from mfgym.benchmark.archive import read_archive
from mfgym.suite import ABILITIES, LEVELS
from mfgym.suite.protocol import BUDGET, SOLVED
from mfgym.suite.scorecard.knockouts import FILE, SOURCE, knockouts

SCRIPT = runpy.run_path(str(ROOT / "baselines" / "knockouts.py"))
TABLE = knockouts()


def test_every_switch_is_knocked_out_on_one_level_of_every_ability():
    pytest.importorskip("jax")
    switches = runpy.run_path(str(ROOT / SOURCE))["Switches"]
    assert set(TABLE.without) == set(switches._fields)
    assert [LEVELS[name].ability for name in TABLE.whole] == list(ABILITIES)


def test_the_runs_are_of_the_reference_learner_with_one_switch_off():
    """A release that leaves its training as it is need not make the older ones again."""
    today = hashlib.sha256((ROOT / SOURCE).read_text(encoding="utf-8").encode()).hexdigest()
    for result in read_archive(SCRIPT["REFERENCE_ARCHIVE"]):
        assert result["code"]["files"]["baselines.reference"] == today
    for result in read_archive(SCRIPT["ARCHIVE"]):
        assert result["code"]["settings"] == {result["job"]["learner"]: "False"}
        assert result["job"]["budget"] == BUDGET
        if result["versions"]["mfgym"] == mfgym.__version__:
            assert result["code"]["files"]["baselines.reference"] == today


def test_the_package_and_the_figure_are_those_of_the_runs_and_no_seed_is_left_out():
    whole, others = SCRIPT["whole_learner"](), SCRIPT["knocked_out"]()
    assert SCRIPT["table_of"](whole, others) == TABLE
    for entry in (whole, *others):
        assert not entry.help
        for cell in entry.cells.values():
            assert sorted(run.seed for run in cell.runs) == list(range(5))
    with Image.open(SCRIPT["FIGURE"]) as picture:
        digest = hashlib.sha256(FILE.read_text(encoding="utf-8").encode()).hexdigest()
        assert picture.info["Description"] == digest


@pytest.mark.parametrize("ability", ABILITIES, ids=lambda ability: ability.name)
def test_the_advice_is_an_ingredient_without_which_the_level_is_lost(ability):
    knockout = TABLE.behind_advice(ability)
    assert knockout.with_it <= SOLVED < knockout.without_it
    assert knockout.without_it >= 3 * knockout.with_it


def test_the_manual_says_which_abilities_are_isolated():
    def failed_without(switch):
        regrets = TABLE.without[switch]
        return {LEVELS[name].ability.name for name in regrets if regrets[name] > SOLVED}

    failed = {ability.name: failed_without(ability.advice.switch) for ability in ABILITIES}
    isolated = [name for name in failed if failed[name] == {name}]
    readme = " ".join((ROOT / "README.md").read_text(encoding="utf-8").split())
    assert f"For {len(isolated)} of the {len(ABILITIES)} abilities" in readme
    with_it, without_it = TABLE.whole["Memory2"], TABLE.without["history"]["Memory2"]
    assert f"from {with_it:.1%} to {without_it:.0%}" in readme
    # docs/suite.md describes the other two.
    assert failed["Dimension"] == {"Dimension", "Credit", "Roles"}
    assert len(failed["Credit"]) == 5
