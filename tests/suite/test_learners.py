"""The learners of baselines/, on a small budget. They take no help, and keep to that budget."""

import pytest
from places import ROOT
from suite_trainers import run

from mfgym.suite import LEVELS


@pytest.mark.slow
@pytest.mark.parametrize(
    ("learner", "level", "budget"),
    [
        ("evolution", "Roles1", 40_000),
        ("recurrent_ppo", "Coordination1", 31_000),
        ("reference", "Memory1", 20_000),
    ],
)
def test_it_learns(learner, level, budget, monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    if learner == "reference":
        pytest.importorskip("jax")
        monkeypatch.setattr("baselines.reference.BLOCKS", 2)  # fewer updates are enough here
    result = run(f"baselines.{learner}:train", level, budget=budget, seed=100, episodes=10)
    assert result["score"]["relative_regret"] < 0.25 * LEVELS[level].zero_regret
    assert result["agent_steps"] <= budget and not result["help"]
