"""Remake the learners' results: `python baselines/learned.py`.

Finished runs in baselines/learned/ are kept, so delete that folder to start afresh.
"""

import math
from pathlib import Path

from matplotlib.figure import Figure

import mfgym
from mfgym.benchmark import run_benchmark
from mfgym.benchmark.jobs import Result
from mfgym.plots import save_figure

OUT = Path(__file__).parent / "learned"
COMPARED_ON = ["SpaceHeaters", "Coupled", "Unstable"]
OTHER_LEARNERS = ["ppo", "td3", "ppo-flat", "ppo-local"]


def draw_curves(results: list[Result]) -> Figure:
    figure = Figure(figsize=(13, 6.5), layout="constrained")
    panels = dict(zip(mfgym.TASKS, figure.subplots(2, 4).flat, strict=True))
    colours = {name: f"C{i}" for i, name in enumerate(["default", *OTHER_LEARNERS])}
    lines = {}
    for result in results:
        curve = result.get("curve")
        if not curve:
            continue
        learner = result["job"]["learner"]
        panel = panels[result["job"]["task"]]
        steps = [point["agent_steps"] / 1e6 for point in curve]
        # A regret that was not finite is stored as None.
        key = "relative_team_regret" if "team_regret" in curve[0] else "relative_regret"
        regrets = [100 * (point[key] or math.nan) for point in curve]
        (line,) = panel.semilogy(steps, regrets, color=colours[learner], lw=1)
        lines[learner] = line
    for task, panel in panels.items():
        panel.set_title(task)
        _, top = panel.get_ylim()
        panel.set_ylim(top=min(top, 1e4))
        panel.grid(alpha=0.3)
    figure.supxlabel("agent steps (millions); one line a seed")
    figure.supylabel("regret (% of the team's lower bound)")
    figure.legend(lines.values(), lines, loc="outside upper center", ncols=len(lines))
    return figure


def main() -> None:
    results = run_benchmark(OUT, seeds=range(5))
    results += run_benchmark(OUT, tasks=COMPARED_ON, algos=OTHER_LEARNERS, seeds=range(3))
    save_figure(draw_curves(results), OUT / "curves.png", overwrite=True)


if __name__ == "__main__":
    main()
