"""Figures and the HTML report. Nothing here uses pyplot or changes matplotlib's settings."""

from mfgym.plots.pages import save_figure
from mfgym.plots.report import write_report
from mfgym.plots.scores import plot_breakdown, plot_gains, plot_learning_curve, plot_population
from mfgym.plots.trajectories import plot_trajectories

__all__ = [
    "plot_breakdown",
    "plot_gains",
    "plot_learning_curve",
    "plot_population",
    "plot_trajectories",
    "save_figure",
    "write_report",
]
