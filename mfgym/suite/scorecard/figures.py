"""The scorecard's figures: all levels at a glance, and efficiency.

`baselines` are the published learners to show, and None stands for the usual ones.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle

from mfgym.envs.drawing import INK, REFERENCE, NotebookFigure, panel_grid
from mfgym.suite.levels import LEVELS, SUITE
from mfgym.suite.protocol import SOLVED
from mfgym.suite.scorecard.entries import Cell, Entry, entries_on, grouped, levels_of, zero_regret
from mfgym.suite.scorecard.outcomes import DIVERGED_REGRET
from mfgym.suite.scorecard.published import baselines_on, handicap_regret, plotted_on
from mfgym.suite.scorecard.styles import LIGHT_BLUE, label_of, shortened, styles
from mfgym.suite.scorecard.text import HANDICAP, footnotes, solved_text


class Band(NamedTuple):
    most: float  # its highest regret
    label: str
    background: str
    ink: str


ABSENT = "#EEEEEE"
BANDS = (
    Band(SOLVED, f"solved: up to {SOLVED:.0%}", "#1B6F9E", "white"),
    Band(0.25, "up to 25%", LIGHT_BLUE, INK),
    Band(1.0, "up to 100%", "#FCE9C4", INK),
    Band(math.inf, "more (×: diverged)", "#F2B38B", INK),
)
CRASHED = Band(math.inf, "!: crashed", ABSENT, REFERENCE)
GAP = 0.4  # between abilities, and between yours and the published, in cells
CELL_FONT = 7.5
CELL_MEANING = "median regret: the cost above the optimum, in %"
LONGEST_GROUP = 14  # characters above three cells
Baselines = Sequence[Entry] | None


def plot_overview(yours: Sequence[Entry] = (), baselines: Baselines = None) -> Figure:
    """Each learner's median regret on each level, in per cent, with the levels that it solves."""
    levels = levels_of(yours)
    groups = grouped(levels)
    entries = [*yours, *baselines_on(levels, baselines)]
    x = {
        name: index * (3 + GAP) + (LEVELS[name].number - 1 if name in LEVELS else 1)
        for index, names in enumerate(groups.values())
        for name in names
    }
    y = [index + GAP if 0 < len(yours) <= index else index for index in range(len(entries))]
    right = len(groups) * (3 + GAP)
    bottom = max(y, default=-1) + 1 + GAP
    width = max(right + 1.6, 13.0)  # which leaves room for the legend
    size = 5.0 + 0.22 * width, 1.4 + 0.33 * (bottom + 2)
    figure = NotebookFigure(figsize=size, dpi=130, layout="constrained")
    axes = figure.subplots()
    axes.set(xlim=(0, width), ylim=(bottom + 2, -1.5))
    axes.axis("off")
    font: dict[str, Any] = {"va": "center", "fontsize": 9}

    for group, names in groups.items():
        middle = float(np.mean([x[name] for name in names])) + 0.5
        axes.text(middle, -1.1, shortened(group, LONGEST_GROUP), ha="center", **font)
    for name in (name for name in levels if name in LEVELS):
        axes.text(x[name] + 0.5, -0.35, name[-1], ha="center", color="#666666", **font)
    runs = [run for entry in yours for run in entry.runs]
    for_scale = {
        HANDICAP: {name: handicap_regret(name) for name in levels},
        "doing nothing": {name: zero_regret(name, runs) for name in levels},
    }
    for index, (label, regrets) in enumerate(for_scale.items()):
        known = {name: regret for name, regret in regrets.items() if not math.isnan(regret)}
        if known:
            axes.text(-0.3, bottom + index + 0.5, label, ha="right", style="italic", **font)
        for name, regret in known.items():
            _draw_box(axes, x[name], bottom + index, _per_cent(regret), ABSENT, INK)
    axes.text(right + 0.7, -0.35, "solved", ha="center", **font)
    for index, (entry, top) in enumerate(zip(entries, y, strict=True)):
        weight = "bold" if index < len(yours) else "normal"
        axes.text(-0.3, top + 0.5, label_of(entry), ha="right", weight=weight, **font)
        count = solved_text(entry, "/")
        axes.text(right + 0.7, top + 0.5, count, ha="center", weight=weight, **font)
        for name, cell in entry.cells.items():
            draw_cell(axes, x[name], top, cell)
        for name in entry.not_run:
            _draw_box(axes, x[name], top, "¶", "white", INK)
    _overview_legend(figure, entries)
    return figure


def plot_efficiency(yours: Sequence[Entry] = (), baselines: Baselines = None) -> Figure:
    """Each learner's interquartile mean efficiency with its interval. They are not ranked."""
    levels = [name for name in levels_of(yours) if name in SUITE]
    shown = plotted_on(levels, baselines) if yours else baselines_on(levels, baselines)
    yours = entries_on(yours, levels)
    styled = styles(yours, shown)
    figure, ((axes,),) = panel_grid([0.24 * len(styled)], 1, 6.0, least_width=0)
    labels = []
    for row, (entry, style) in enumerate(styled):
        assert entry.efficiency is not None
        value, interval = entry.efficiency
        axes.plot([value], [row], "o", color=style["color"], markersize=5, clip_on=False)
        if interval is not None:
            axes.hlines(row, *interval, color=style["color"], linewidth=7, alpha=0.4)
        is_partial = len(entry.cells) < len(levels)
        labels.append(label_of(entry) + (f" ({_counted(list(entry.cells))})" if is_partial else ""))
    axes.set_yticks(range(len(labels)), labels)
    for label in axes.get_yticklabels()[: len(yours)]:
        label.set_fontweight("bold")
    axes.set(xlim=(0, 1), ylim=(len(labels) - 0.4, -0.6))
    axes.tick_params(labelsize=9)
    lines = [f"interquartile mean efficiency on {_counted(levels)},", "with its 95% interval"]
    if any(len(entry.cells) < len(levels) for entry, _ in styled):
        lines.append("(rows on fewer do not compare)")
    axes.set_xlabel("\n".join([*lines, *footnotes(entry for entry, _ in styled)]), size=9)
    return figure


def _counted(levels: list[str]) -> str:
    return f"{len(levels)} levels" if len(levels) > 1 else levels[0]


def band_of(cell: Cell) -> Band:
    if cell.crashed:
        return CRASHED
    solved, *others = BANDS
    return solved if cell.solved else next(band for band in others if cell.regret <= band.most)


def draw_cell(axes: Axes, x: float, y: float, cell: Cell, fontsize: float = CELL_FONT) -> None:
    """The median on its band's colour. If only some seeds solve the level, a bar shows how many."""
    band = band_of(cell)
    text = "!" if cell.crashed else _per_cent(cell.regret)
    _draw_box(axes, x, y, text, band.background, band.ink, fontsize)
    if cell.is_split:
        end = x + 0.08 + 0.84 * cell.solving_seeds / len(cell.runs)
        line: dict[str, Any] = dict(color=band.ink, linewidth=1.5, solid_capstyle="butt")
        axes.plot([x + 0.08, end], [y + 0.88] * 2, **line)


def cell_legend(cells: Sequence[Cell]) -> list[Any]:
    """The legend's handles for these cells."""
    bands = [*BANDS, CRASHED] if any(cell.crashed for cell in cells) else BANDS
    handles: list[Any] = [Patch(facecolor=band.background, label=band.label) for band in bands]
    if any(cell.is_split for cell in cells):
        handles.append(Line2D([], [], color=INK, label="share of seeds that solve it"))
    return handles


def _overview_legend(figure: Figure, entries: Sequence[Entry]) -> None:
    handles = cell_legend([cell for entry in entries for cell in entry.cells.values()])
    handles += [Patch(visible=False, label=note) for note in footnotes(entries)]
    figure.legend(
        handles=handles,
        loc="outside lower center",
        title=CELL_MEANING,
        title_fontsize=9,
        ncols=min(math.ceil(len(handles) / 2), 4),
        frameon=False,
        fontsize=9,
        handlelength=1.0,
        columnspacing=1.0,
    )


def _per_cent(regret: float) -> str:
    """In at most four characters."""
    value = 100 * regret
    if regret >= DIVERGED_REGRET:
        return "×"
    if SOLVED < regret < SOLVED + 1e-3:  # which would be rounded to a regret that solves
        return f"{100 * SOLVED + 0.1:.1f}"
    if value >= 999.5:
        return f"{value / 1000:.0f}k"
    return f"{value:.1f}" if value < 9.95 else f"{value:.0f}"


def _draw_box(
    axes: Axes, x: float, y: float, text: str, background: str, ink: str, size: float = CELL_FONT
) -> None:
    axes.add_patch(Rectangle((x, y), 1, 1, facecolor=background, edgecolor="white"))
    axes.text(x + 0.5, y + 0.53, text, ha="center", va="center", fontsize=size, color=ink)
