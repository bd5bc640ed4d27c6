"""Remake the figures of docs/tasks.md and docs/scoring.md: python docs/scripts/task_figures.py"""

from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

from mfgym.plots import plot_breakdown, plot_trajectories, save_figure
from mfgym.policies import LinearPolicy
from mfgym.scoring import score

FIGURES = Path(__file__).resolve().parents[1] / "figures"


def save_small(figure: Figure, name: str) -> None:
    """Save with a palette of 64 colours, which keeps the repository small."""
    path = save_figure(figure, FIGURES / f"{name}.png", overwrite=True)
    picture = Image.open(path).convert("RGB").quantize(64, Image.Quantize.MAXCOVERAGE, kmeans=1)
    picture.save(path, optimize=True)
    print(f"{path.name}: {path.stat().st_size // 1000} kB")


def main() -> None:
    idle = {"no control": "zero"}
    for task in ("Unstable", "Swarm", "CommonNoise", "DemandResponse"):
        save_small(plot_trajectories(idle, task, actions=[]), f"task_{task}")
    save_small(plot_trajectories("selfish", "Coupled"), "task_Coupled")
    measurements = plot_trajectories("riccati", "SpaceHeatersNoisy", states=[], actions=[])
    save_small(measurements, "task_SpaceHeatersNoisy")
    constant_gains = LinearPolicy("DemandResponse", Kx=-0.2, Kz=-0.3)
    save_small(plot_breakdown(score(constant_gains, "DemandResponse")), "report_breakdown")


if __name__ == "__main__":
    main()
