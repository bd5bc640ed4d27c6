"""Each script in train_scripts/, cut short, must already beat doing nothing by a wide margin."""

import runpy
from pathlib import Path

import pytest

from mfgym.scoring import score

SCRIPTS = Path(__file__).parents[1] / "train_scripts"


@pytest.mark.parametrize(
    ("script", "task", "steps"),
    [
        ("quick_start", "SpaceHeaters", 200_000),
        ("shared_ppo", "Coupled", 10_000),
        ("paired_ppo", "SpaceHeatersNoisy", 12_000),
        ("deep_sets_td3", "Coupled", 6_000),
    ],
)
def test_script_learns(script, task, steps, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = runpy.run_path(str(SCRIPTS / f"{script}.py"))["main"](task, steps=steps)
    assert result.diverged == 0
    assert result.regret < 0.5 * score("zero", task).regret
