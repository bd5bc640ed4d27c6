"""Figures show the numbers they claim to, under the right names."""

import subprocess
import sys

import numpy as np
import pytest
from matplotlib.text import Text

from mfgym.errors import MfgymError
from mfgym.plots import (
    plot_breakdown,
    plot_gains,
    plot_learning_curve,
    plot_population,
    plot_trajectories,
    save_figure,
)
from mfgym.policies import LinearPolicy
from mfgym.problem import Problem, load
from mfgym.scoring import fit_gains, rollout, score, sweep_population

pytestmark = pytest.mark.filterwarnings("error")

SMALL = Problem(n_agents=4, horizon=6, A=0.6, B=1, D=0.3, Q=1, R=1, Sigma_X=1, Sigma_W=1)


def line(axes, label):
    (found,) = [line for line in axes.lines if line.get_label().strip() == label]
    return found


def texts(figure):
    return [text.get_text() for text in figure.findobj(Text)]


def test_heaters_show_agents_mean_and_reference_on_the_same_noise():
    zero, optimal, _, heating = plot_trajectories("zero", "SpaceHeaters", seed=3).axes
    states = rollout("zero", "SpaceHeaters", seed=3).states[:, :, 0]
    paths = [np.array(axes.collections[0].get_segments())[:, :, 1] for axes in (zero, optimal)]
    np.testing.assert_array_equal(paths[0], states.T)
    np.testing.assert_allclose(line(zero, "mean-field").get_ydata(), states.mean(axis=1))
    np.testing.assert_allclose(line(zero, "reference").get_ydata(), 25)
    # With equal noise, the first step differs by the action alone.
    first_action = np.array(heating.collections[0].get_segments())[:, 0, 1]
    np.testing.assert_allclose(paths[1][:, 1] - paths[0][:, 1], first_action, atol=1e-9)
    assert "°C" in zero.get_ylabel()
    assert zero.get_ylim() == optimal.get_ylim()
    assert zero.get_ylim()[0] < np.min(paths) and np.max(paths) < zero.get_ylim()[1]


@pytest.mark.parametrize(
    ("keys", "title"),
    [
        ({}, "optimal (Riccati)"),
        ({"Sigma_V": 1}, "baseline (Riccati)"),
        ({"sharing": "none"}, "baseline (Riccati)"),
        ({"Sigma_V": 1, "sharing": "mean_observation"}, "optimal (Riccati)"),
    ],
)
def test_riccati_is_drawn_once_and_called_optimal_only_where_proved(keys, title):
    figure = plot_trajectories("riccati", SMALL.replace(**keys))
    assert [axes.get_title() for axes in figure.axes if axes.get_title()] == [title]


def test_exact_measurements_lie_on_the_true_value():
    axes = plot_trajectories("riccati", SMALL.replace(Sigma_V=0, Cx=2, Cz=0.5)).axes[1]
    measured = line(axes, "its measurements").get_ydata()
    np.testing.assert_allclose(measured, line(axes, "one agent, true value").get_ydata())
    assert axes.get_ylabel() == "measurement 0"


def test_types_show_the_mix_of_means_that_the_cost_tracks():
    axes = plot_trajectories("riccati", "DemandResponse").axes[0]
    x = rollout("riccati", "DemandResponse").states[:, :, 0]
    mix = 0.4 * x[:, :20].mean(axis=1) + 0.4 * x[:, 20:30].mean(axis=1) + 0.2 * x[:, 30]
    np.testing.assert_allclose(line(axes, "tracked mean").get_ydata(), mix, atol=1e-12)
    np.testing.assert_allclose(line(axes, "mean of 1: battery").get_ydata(), x[:, 30])


def test_swarm_is_drawn_in_the_plane():
    plane = plot_trajectories("riccati", "Swarm").axes[0]
    np.testing.assert_array_equal(line(plane, "reference").get_xydata(), load("Swarm").z_ref[:, :2])


def test_many_agents_draw_few_paths_but_the_mean_of_all():
    problem = SMALL.with_agents(5000)
    axes = plot_trajectories("riccati", problem).axes[0]
    assert len(axes.collections[0].get_segments()) == 40
    mean = rollout("riccati", problem).states.mean(axis=(1, 2))
    np.testing.assert_allclose(line(axes, "mean-field").get_ydata(), mean)


@pytest.mark.slow
def test_an_overflowing_policy_does_not_flatten_the_optimum(tmp_path):
    problem = SMALL.replace(A=1e3, horizon=120, Q_final=1e6)
    figure = plot_trajectories("zero", problem)
    save_figure(figure, tmp_path / "paths.png")
    assert max(np.abs(figure.axes[1].get_ylim())) < 20
    assert "own scale" in texts(figure)
    figure = plot_breakdown(score("zero", problem, episodes=2))
    save_figure(figure, tmp_path / "parts.png")
    assert "By step: 2 of 2 episodes diverged" in texts(figure)


@pytest.mark.slow
def test_names_are_not_parsed_as_maths(tmp_path):
    name = r"_runs/$\nosuch$"
    problem = SMALL.replace(name=name, state_labels=[name], action_labels=[name], time_label=name)
    sweep = sweep_population("zero", problem, [2, 5], episodes=3)
    for i, figure in enumerate(
        [
            plot_trajectories({name: "zero"}, problem),
            plot_population({name: sweep}),
            plot_gains(fit_gains("zero", problem, episodes=5), problem),
        ]
    ):
        save_figure(figure, tmp_path / f"{i}.png")
        assert any("nosuch" in text for text in texts(figure))


def test_breakdown_bars_are_the_parts_and_the_types():
    result = score("zero", "DemandResponse", episodes=3)
    widths = [bar.get_width() for bar in plot_breakdown(result).axes[1].patches]
    assert widths == pytest.approx(
        [result.individual, result.mean_path, result.mean_feedback, *result.by_type.values()]
    )


@pytest.mark.parametrize("horizon", [6, "inf"])
def test_gains_show_the_policy_solid_and_riccati_dashed(horizon):
    problem = SMALL.replace(horizon=horizon)
    fit = fit_gains(LinearPolicy(problem, Kx=-0.2, Kz=-0.5, k=0.3), problem, episodes=8)
    panels = plot_gains(fit).axes
    for axes, gain, optimal in zip(panels, (-0.2, -0.5, 0.3), fit.optimal.arrays, strict=True):
        solid, dashed = axes.lines[:2]
        np.testing.assert_allclose(solid.get_ydata(), gain, atol=1e-4)
        assert dashed.get_ydata()[0] == optimal.flat[0]


def test_population_is_in_percent_with_the_best_team_where_the_optimum_is_unknown():
    sweep = sweep_population("zero", SMALL.replace(Sigma_V=1), [7, 2], episodes=3)
    (axes,) = plot_population(sweep).axes
    expected = [(n, 100 * sweep[n].relative_team_regret) for n in (2, 7)]
    np.testing.assert_allclose(line(axes, "policy").get_xydata(), expected)
    assert "lower bound" in axes.get_ylabel()
    assert (line(axes, 'the policy "team", exact').get_ydata() > 0).all()


def test_learning_curve_is_in_percent_and_counts_what_it_cannot_draw():
    keys = ("team_steps", "regret", "relative_regret", "individual", "collective")
    points = [(0, None, None, None, None), (10, 80, 0.4, 20, 60), (20, 2, 0.01, 1.5, 0.5)]
    figure = plot_learning_curve([dict(zip(keys, point, strict=True)) for point in points])
    np.testing.assert_allclose(line(figure.axes[0], "regret").get_ydata(), [np.nan, 40, 1])
    np.testing.assert_allclose(line(figure.axes[0], "collective part").get_ydata()[1:], [30, 0.25])
    assert "regret too large to draw at 1 of 3 evaluations" in texts(figure)


@pytest.mark.slow
def test_saving_never_overwrites_unasked(tmp_path):
    figure = plot_trajectories("riccati", SMALL, actions=[])
    path = tmp_path / "taken.svg"
    path.write_text("mine")
    with pytest.raises(MfgymError, match="already exists"):
        save_figure(figure, path)
    assert path.read_text() == "mine"
    assert "<svg" in save_figure(figure, path, overwrite=True).read_text()
    assert save_figure(figure, tmp_path / "new" / "a.pdf").read_bytes().startswith(b"%PDF")
    with pytest.raises(MfgymError, match=r"ending in \.png"):
        save_figure(figure, tmp_path / "figure")
    with pytest.raises(MfgymError, match="Cannot write"):
        save_figure(figure, path / "below_a_file.png")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plot_trajectories({}, SMALL), "policies is empty"),
        (lambda: plot_trajectories("zero", SMALL, states=[1]), "states: expected"),
        (lambda: plot_trajectories("zero", SMALL, states=[], actions=[]), "both empty"),
        (lambda: plot_population({}), "sweeps is empty"),
        (lambda: plot_learning_curve([]), "curve is empty"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(MfgymError, match=message):
        call()


@pytest.mark.slow
def test_pyplot_is_never_imported():
    code = (
        "import sys, mfgym.plots as p; p.plot_trajectories('zero', 'Coupled');"
        "assert 'matplotlib.pyplot' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
