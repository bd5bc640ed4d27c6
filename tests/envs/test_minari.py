"""Recording a dataset, with the real Minari."""

import runpy

import numpy as np
import pytest
from places import ROOT, how_to_example

from mfgym import load

minari = pytest.importorskip("minari")  # it needs NumPy 2, which `make test-lowest` lacks

SCRIPT = ROOT / "train_scripts" / "record_dataset.py"


@pytest.mark.filterwarnings("ignore")  # Minari asks for an author, and leaves folders to clean up
def test_a_dataset_has_the_regret_asked_for_and_recovers_its_env(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    problem = load("Coupled", n_agents=4, horizon=10)
    script = runpy.run_path(str(SCRIPT))
    result = script["main"](problem, regret=0.2, episodes=60, name="mfgym/test-v0")
    assert abs(result.relative_regret - 0.2) < np.ptp(result.regret_ci) / result.lower_bound
    dataset = minari.load_dataset("mfgym/test-v0")
    env, episode = dataset.recover_environment(), dataset[3]
    np.testing.assert_array_equal(env.reset(seed=3)[0], episode.observations[0])
    np.testing.assert_allclose([env.step(a)[1] for a in episode.actions], episode.rewards)


@pytest.mark.filterwarnings("ignore")
def test_the_manuals_clone_beats_its_dataset_in_neutral_units(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    runpy.run_path(str(SCRIPT))["main"]("Coupled", regret=0.2, episodes=5)
    names = {}
    exec(how_to_example("Score a policy cloned"), names)
    assert names["result"].relative_regret < 0.05
