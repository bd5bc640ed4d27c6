"""Each Stable-Baselines3 example in train_scripts/, cut short, must already be near the optimum."""

import runpy

import pytest
from places import ROOT


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "task", "steps", "max_regret"),
    [
        ("quick_start", "SpaceHeaters", 200_000, 0.01),
        ("shared_ppo", "Coupled", 10_000, 0.3),
        ("paired_ppo", "SpaceHeatersNoisy", 12_000, 0.05),
        ("deep_sets_td3", "Coupled", 6_000, 0.06),
    ],
)
def test_script_learns(script, task, steps, max_regret, tmp_path, monkeypatch):
    """`max_regret` is about twice what the script gives. The zero policy's is 153% or more."""
    monkeypatch.chdir(tmp_path)
    main = runpy.run_path(str(ROOT / "train_scripts" / f"{script}.py"))["main"]
    result = main(task, steps=steps)
    assert result.diverged == 0
    assert result.relative_regret < max_regret
