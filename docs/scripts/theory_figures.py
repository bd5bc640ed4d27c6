"""Draw the figures of docs/theory.md, and print the numbers of its tables."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

import mfgym
from mfgym.envs.drawing import colour, panel_grid

FIGURES = Path(__file__).resolve().parents[1] / "figures"
SIZES = (2, 3, 5, 10, 30, 100, 300, 1000, 3000, 10000)
ROUNDS = (0, 1, 2, 4, 8, 16, 32, 64, 128, 256)


class Panel(NamedTuple):
    title: str
    tasks: tuple[str, ...]
    overrides: dict[str, str]  # of the tasks' keys


PANELS = (
    Panel("Noisy observation", ("CoupledNoisy", "SpaceHeatersNoisy"), {}),
    Panel("No sharing", ("Coupled", "SpaceHeaters", "CommonNoise"), {"sharing": "none"}),
)


def gap_against_n() -> None:
    """How far each policy's cost lies above its lower bound, by the number of agents."""
    figure, grid = panel_grid(heights=[3.6], columns=2, width=4.6)
    for axes, (title, tasks, overrides) in zip(grid[0], PANELS, strict=True):
        for index, task in enumerate(tasks):
            solutions = [mfgym.solve(mfgym.load(task, n_agents=n, **overrides)) for n in SIZES]
            central = [100 * (each.baseline_cost / each.lower_bound - 1) for each in solutions]
            team = [100 * (each.team_cost / each.team_lower_bound - 1) for each in solutions]
            axes.loglog(SIZES, central, "--", color=colour(index))
            axes.loglog(SIZES, team, "o-", markersize=3.5, color=colour(index), label=task)
            for n, *gaps in zip(SIZES, central, team, strict=True):
                print(f"{title}, {task}, n = {n}:", *(f"{gap:.3g}%" for gap in gaps))
        axes.set(title=title, xlabel="agents, n", ylabel="gap (% of the bound)")
        axes.legend(frameon=False)
    figure.suptitle(
        "Solid: team_cost over team_lower_bound. Dashed: baseline_cost over lower_bound.",
        fontsize="medium",
    )
    figure.savefig(FIGURES / "theory_gap.png")


def regret_against_rounds() -> None:
    """The Riccati policy's regret where agents estimate the mean by consensus on a ring."""
    figure, grid = panel_grid(heights=[3.0], columns=1, width=7.0)
    axes = grid[0, 0]
    for index, task in enumerate(("Coupled", "SpaceHeaters")):
        scores = [
            mfgym.score("riccati", task, episodes=200, consensus=mfgym.Consensus("ring", rounds))
            for rounds in ROUNDS
        ]
        regret = np.array([100 * each.relative_regret for each in scores])
        intervals = np.array([each.regret_ci for each in scores])
        low, high = 100 * intervals.T / scores[0].lower_bound
        axes.plot(ROUNDS, regret, "o-", markersize=3.5, color=colour(index), label=task)
        axes.fill_between(ROUNDS, low, high, color=colour(index), alpha=0.25, linewidth=0)
        print(task, *(f"{k}: {each:.3g}%" for k, each in zip(ROUNDS, regret, strict=True)))
    axes.set_xscale("symlog", base=2, linthresh=1, linscale=0.5)
    axes.set_xticks(ROUNDS, map(str, ROUNDS))
    axes.set(yscale="log", xlim=(-0.2, 300), title="The Riccati policy on a ring of 30 agents")
    axes.set(xlabel="rounds of averaging a step", ylabel="regret (% of the optimal cost)")
    axes.legend(frameon=False)
    figure.savefig(FIGURES / "theory_consensus.png")


def printed_filter() -> None:
    """The regret of the controller as the paper prints it, beside the Riccati policy's."""
    for n in (1, 2, 5, 30):
        problem = mfgym.Problem(
            n_agents=n,
            horizon=20,
            A=0.9,
            B=1,
            D=0.3,
            Q=1,
            R=1,
            P=2,
            Sigma_X=1,
            Sigma_W=1,
            Sigma_V=1,
        )
        score = mfgym.score("printed", problem, episodes=40_000)
        low, high = 100 * np.array(score.regret_ci) / score.lower_bound
        gap = 100 * (score.baseline_cost / score.lower_bound - 1)
        print(f"n = {n}: printed {low:.1f}% to {high:.1f}%, baseline {gap:.3g}%")


if __name__ == "__main__":
    gap_against_n()
    regret_against_rounds()
    printed_filter()
