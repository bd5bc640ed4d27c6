"""examples/: the numbers that other people's code gives for its models, and its notebook."""

import nbclient
import nbformat
import numpy as np
import pytest
from places import ROOT

from mfgym import Problem, SelfishPolicy, load, solve

EXAMPLES = ROOT / "examples"


def control_or_game(dt):
    keys = dict(A=0, B=1, Sigma_W=0.09, Q=0.75, x_ref=0.4, S=-0.75, P=1.5625, R=0.5)
    return Problem.from_continuous(dt, duration="inf", discount_rate=1, n_agents=100, **keys)


def trader(steps):
    keys = dict(A=0, B=1, Sigma_W=0.25, Q=1, R=0.5, cross_mean=-0.875, Q_final=0.15)
    return Problem.from_continuous(
        1 / steps, duration=1, n_agents=10, init_mean=0.5, Sigma_X=0.09, **keys
    )


def test_carmona_lauriere_and_tan():
    solution = solve(load("CommonNoise", n_agents=10**12))
    assert solution.optimal_cost == pytest.approx(0.929521760212, abs=2e-12)
    assert (solution.Kx.item(), solution.Kz.item()) == pytest.approx(
        (-0.21463469, -0.58840335), abs=1e-8
    )


def test_angiuli_fouque_and_lauriere():
    problem = load(EXAMPLES / "mean_field_control.toml")
    assert solve(problem).optimal_cost == pytest.approx(solve(control_or_game(0.01)).optimal_cost)
    for gains, resting in ((solve(problem).gains, 0.192), (SelfishPolicy(problem).gains, 0.8)):
        assert -gains.k.item() / gains.Kz.item() == pytest.approx(resting, rel=1e-9)
    assert solve(control_or_game(1e-6)).Kx.item() == pytest.approx(-0.82288, abs=1e-5)


@pytest.mark.slow
def test_their_trader():
    assert trader(16) == load(EXAMPLES / "trader.toml")
    coarse, fine = (solve(trader(steps)).Kz[0].item() for steps in (5000, 10_000))
    assert fine == pytest.approx(2.1713, abs=5e-5)
    assert 2 * fine - coarse == pytest.approx(2.1724, abs=5e-5)  # Euler's error is linear in dt


def test_dean_mania_matni_recht_and_tu():
    gain = solve(EXAMPLES / "laplacian.toml").Kz[0]
    np.testing.assert_allclose(gain, [-0.04373095, -0.01250864, -0.00126936], atol=5e-9)


def test_rechts_data_centre():
    assert solve(EXAMPLES / "data_centre.toml").optimal_cost == pytest.approx(
        137.287165978, abs=1e-9
    )


def test_the_manual_builds_the_charging_example():
    page = (EXAMPLES.parent / "docs" / "gallery.md").read_text(encoding="utf-8")
    lines = (EXAMPLES / "ev_charging.toml").read_text(encoding="utf-8").splitlines()
    assert [line for line in lines[2:] if line not in page] == []


@pytest.mark.slow
def test_the_notebook_runs_and_shows_pictures_and_short_summaries(tmp_path):
    notebook = nbformat.read(EXAMPLES / "scorecard.ipynb", as_version=4)
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    score, breakdown, fit, card, overview = (each["data"] for each in outputs if "data" in each)
    assert "image/png" in breakdown and "image/png" in overview
    for shown, words in ((score, "of the optimal cost"), (fit, "Kz fitted"), (card, "finding")):
        assert words in shown["text/plain"] and shown["text/plain"].count("\n") < 50
    assert "crashed" not in card["text/plain"]
