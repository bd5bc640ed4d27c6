"""Remake the figures of docs/tasks.md and docs/report.md: python docs/scripts/task_figures.py"""

from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

from mfgym.plots import plot_breakdown, plot_trajectories, save_figure
from mfgym.problem import TASKS
from mfgym.scoring import score

FIGURES = Path(__file__).resolve().parents[1] / "figures"


def save_small(figure: Figure, name: str) -> None:
    """Save with a palette of 64 colours, which keeps the repository small."""
    path = save_figure(figure, FIGURES / f"{name}.png", overwrite=True)
    picture = Image.open(path).convert("RGB").quantize(64, Image.Quantize.MAXCOVERAGE, kmeans=1)
    picture.save(path, optimize=True)
    print(f"{path.name}: {path.stat().st_size // 1000} kB")


if __name__ == "__main__":
    for task in TASKS:
        save_small(plot_trajectories({"no control": "zero"}, task, actions=[]), f"task_{task}")
    save_small(plot_breakdown(score("selfish", "SpaceHeaters")), "report_breakdown")
