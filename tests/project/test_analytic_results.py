"""The published analytic table says what the code computes today."""

import json
import runpy

import pytest
from places import ROOT

from mfgym.problem import TASKS

BASELINES = ROOT / "baselines"


@pytest.mark.slow
@pytest.mark.parametrize("task", TASKS)
def test_the_published_table_is_current(task):
    script = runpy.run_path(str(BASELINES / "analytic.py"))
    published = json.loads((BASELINES / "analytic.json").read_text())["tasks"][task]
    page = (BASELINES / "README.md").read_text(encoding="utf-8")
    now = script["measure"](task)
    for bound in ("lower_bound", "team_lower_bound"):
        assert now[bound] == pytest.approx(published[bound], rel=1e-8)
    for policy in script["POLICIES"]:
        low, high = now[policy]["cost_ci"] or (0, 0)
        expected = pytest.approx(published[policy]["cost"], rel=1e-8, abs=high - low)
        assert now[policy]["cost"] == expected
        assert script["cell"](published[policy]) in page
