"""The colours, the panel grid and the treatment of text and huge values that all figures share."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from mfgym.problem import Array

# Okabe and Ito's palette, which stays distinct under colour blindness.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#8C6D31")
INDIVIDUAL, COLLECTIVE = COLOURS[:2]
INK = "#1A1A1A"
REFERENCE = "#D55E00"

# Matplotlib's tick arithmetic overflows well before float64 does.
LARGEST_DRAWN = 1e100


def colour(index: int) -> str:
    """The colour of the `index`-th type or policy."""
    return COLOURS[index % len(COLOURS)]


def drawable(values: ArrayLike) -> Array:
    """The values, with NaN (a gap in the line) for those too large to draw."""
    array = np.asarray(values, dtype=np.float64)
    return np.where(np.abs(array) < LARGEST_DRAWN, array, np.nan)


def panel_grid(heights: Sequence[float], columns: int, width: float) -> tuple[Figure, Any]:
    """A figure and its (rows, columns) array of axes. Panel sizes are in inches."""
    size = (max(width * columns, 7.0), sum(heights) + 0.9)
    figure = Figure(figsize=size, dpi=110, layout="constrained")
    grid = figure.subplots(len(heights), columns, squeeze=False, height_ratios=heights)
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="#E8E8E8", linewidth=0.6)
        axes.set_axisbelow(True)
    return figure, grid


def legend_below(figure: Figure) -> None:
    """One legend for all panels, with each label once."""
    entries: dict[str, Artist] = {}
    for axes in figure.axes:
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
            entries.setdefault(label, handle)
    figure.legend(
        entries.values(),
        entries.keys(),
        loc="outside lower center",
        ncols=max(1, min(len(entries), int(figure.get_figwidth() / 1.85))),
        frameon=False,
    )


def note(axes: Axes, lines: Iterable[str]) -> None:
    """Say above a panel what it cannot show."""
    text = "\n".join(lines)
    if text:
        axes.text(1, 1.01, text, transform=axes.transAxes, ha="right", va="bottom", color=REFERENCE)
