"""Drawing that `render` and the figures share. Importing this imports Matplotlib."""

from collections.abc import Iterable, Sequence
from io import BytesIO
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from numpy.typing import ArrayLike, NDArray

from mfgym.io import for_figure
from mfgym.linalg import at_times
from mfgym.problem import Array, Problem

# Okabe and Ito's palette, which stays distinct under colour blindness.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#8C6D31")
INDIVIDUAL, COLLECTIVE = COLOURS[:2]
INK = "#1A1A1A"
REFERENCE = "#D55E00"
MEAN_STYLE: dict[str, Any] = {"color": INK, "linewidth": 2.4, "zorder": 4}
REFERENCE_STYLE: dict[str, Any] = {"linestyle": "--", "linewidth": 1.6, "zorder": 5}

# Matplotlib's tick arithmetic overflows well before float64 does.
LARGEST_DRAWN = 1e100

Times = NDArray[np.int64]


class NotebookFigure(Figure):
    """A notebook shows a plain `Figure` as a picture only once pyplot has been used."""

    def _repr_png_(self) -> bytes:
        buffer = BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def draw_population(
    axes: Axes, problem: Problem, times: Times, paths: Sequence[Array], means: Array
) -> None:
    """`paths` is (time, some agents) for each type, and `means` (time, types) is over them all."""
    is_sample = problem.n_agents > sum(each.shape[1] for each in paths)
    label = "some of the agents" if is_sample else "agents"
    for k, (agent_type, shown) in enumerate(zip(problem.types, paths, strict=True)):
        points = np.stack(np.broadcast_arrays(times[:, None], drawable(shown)), axis=-1)
        draw_paths(axes, points, colour(k), label)
        mean = drawable(means[:, k])
        if problem.n_types == 1:
            axes.plot(times, mean, label="mean-field", **MEAN_STYLE)
        else:
            name = for_figure(f"mean of {agent_type.n_agents:,}: {agent_type.name}")
            axes.plot(times, mean, color=colour(k), lw=1.8, zorder=3, label=name)


def draw_paths(axes: Axes, points: Array, shade: str, label: str) -> None:
    """Draw (time, agents, 2) points as one artist, which is far cheaper than many."""
    lines = list(points.swapaxes(0, 1))
    axes.add_collection(LineCollection(lines, colors=shade, lw=0.6, alpha=0.35, label=label))


def draw_targets(
    axes: Axes, problem: Problem, times: Times, means: Array, index: int, of_action: bool = False
) -> None:
    """Draw the targets of one component of the state or action. `means` may end before `times`."""
    if of_action:
        schedule = problem.v_ref
        weights = problem.R_mean.sum(axis=0)
        if not schedule.any():  # a mean action's target of zero is not drawn
            weights = np.zeros_like(weights)
    else:
        schedule = problem.z_ref
        weights = problem.P.sum(axis=0) + problem.P_final
    picked = slice(index, None, problem.du if of_action else problem.dx)
    targets, weights = at_times(schedule, times)[:, picked], weights[picked, picked]
    mix = _tracked_mix(weights)
    if mix is not None:
        axes.plot(times, targets @ mix, color=REFERENCE, label="reference", **REFERENCE_STYLE)
        if problem.n_types > 1:
            tracked = drawable(means @ mix)
            axes.plot(times[: len(means)], tracked, label="tracked mean", **MEAN_STYLE)
    for k, agent_type in enumerate(problem.types):
        if mix is None and weights[k, k] > 0:
            label = for_figure(f"reference: {agent_type.name}")
            axes.plot(times, targets[:, k], color=colour(k), label=label, **REFERENCE_STYLE)
        own = (agent_type.u_ref if of_action else agent_type.x_ref)[:, index]
        if own.any():
            label = for_figure(f"own target: {agent_type.name}")
            axes.plot(times, at_times(own, times), ":", color=colour(k), label=label)


def panel_grid(
    heights: Sequence[float], columns: int, width: float, least_width: float = 7.0
) -> tuple[Figure, Any]:
    """A figure and its (rows, columns) array of axes. Panel sizes are in inches."""
    size = (max(width * columns, least_width), sum(heights) + 0.9)
    figure = NotebookFigure(figsize=size, dpi=110, layout="constrained")
    grid = figure.subplots(len(heights), columns, squeeze=False, height_ratios=heights)
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="#E8E8E8", linewidth=0.6)
        axes.set_axisbelow(True)
    return figure, grid


def legend_below(figure: Figure) -> Legend:
    """One legend for all panels, with each label once, in as many columns as fit."""
    entries: dict[str, Artist] = {}
    for axes in figure.axes:
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
            entries.setdefault(label, handle)

    def add_legend(columns: int) -> Legend:
        return figure.legend(
            entries.values(),
            entries.keys(),
            loc="outside lower center",
            ncols=columns,
            frameon=False,
        )

    columns = max(1, min(len(entries), int(figure.get_figwidth() / 1.85)))
    legend = add_legend(columns)
    while columns > 1 and legend.get_window_extent().width > figure.bbox.width:
        legend.remove()
        columns -= 1
        legend = add_legend(columns)
    return legend


def note(axes: Axes, lines: Iterable[str]) -> None:
    """Say above a panel what it cannot show."""
    text = "\n".join(lines)
    if text:
        axes.text(1, 1.01, text, transform=axes.transAxes, ha="right", va="bottom", color=REFERENCE)


def colour(index: int) -> str:
    """The colour of the `index`-th type or policy."""
    return COLOURS[index % len(COLOURS)]


def drawable(values: ArrayLike) -> Array:
    """The values, with NaN (a gap in the line) for those too large to draw."""
    array = np.asarray(values, dtype=np.float64)
    return np.where(np.abs(array) < LARGEST_DRAWN, array, np.nan)


def _tracked_mix(P: Array) -> Array | None:
    """The weights, summing to one, of the one mix of type means that P tracks; else None."""
    if np.linalg.matrix_rank(P, tol=1e-9 * np.abs(P).max()) != 1:
        return None
    weights = P[np.argmax(np.diag(P))]
    return weights / weights.sum() if (weights >= 0).all() else None
