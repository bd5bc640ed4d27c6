"""The scorecard's figures: all levels at a glance, efficiency, and one ability in detail.

`baselines` are the published learners to show; None means all of them.
"""

import colorsys
import math
import textwrap
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle
from matplotlib.ticker import FixedLocator, NullLocator

from mfgym.envs.drawing import COLOURS, INK, REFERENCE, NotebookFigure, legend_below, panel_grid
from mfgym.io import for_figure
from mfgym.suite.ability import Ability
from mfgym.suite.levels import LEVELS, level_names
from mfgym.suite.protocol import BUDGET, CURVE_POINTS, SOLVED
from mfgym.suite.scorecard.outcomes import (
    DIVERGED_REGRET,
    Cell,
    Entry,
    abilities_of,
    entries_on,
    handicap_regret,
    levels_of,
    published,
)
from mfgym.suite.scorecard.text import HANDICAP, footnotes, marks_of


class Band(NamedTuple):
    most: float  # its highest regret
    label: str
    background: str
    ink: str


LIGHT_BLUE = "#B9DCEE"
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
LONGEST_NAME = 26
LEAST_DRAWN, MOST_DRAWN = 1e-3, 1e2  # regrets beyond these are drawn at the edge
# Your learners take these in order, and then the baselines. The later ones are Paul Tol's.
PALETTE = (INK, REFERENCE, *COLOURS, "#332288", "#999933", "#882255", "#44AA99", "#8A8A8A")
Baselines = Sequence[Entry] | None
Style = dict[str, Any]


def plot_overview(yours: Sequence[Entry] = (), baselines: Baselines = None) -> Figure:
    """Each learner's median regret on each level, in per cent, with the levels that it solves."""
    levels, abilities = levels_of(yours), abilities_of(yours)
    entries = [*yours, *_on(levels, baselines)]
    left = {ability.name: index * (3 + GAP) for index, ability in enumerate(abilities)}
    x = {name: left[LEVELS[name].ability.name] + LEVELS[name].number - 1 for name in levels}
    y = [index + GAP if 0 < len(yours) <= index else index for index in range(len(entries))]
    right = len(abilities) * (3 + GAP)
    bottom = max(y, default=-1) + 1 + GAP
    width = max(right + 1.6, 13.0)  # which leaves room for the legend
    size = 5.0 + 0.22 * width, 1.4 + 0.33 * (bottom + 2)
    figure = NotebookFigure(figsize=size, dpi=130, layout="constrained")
    axes = figure.subplots()
    axes.set(xlim=(0, width), ylim=(bottom + 2, -1.5))
    axes.axis("off")
    font: dict[str, Any] = {"va": "center", "fontsize": 9}

    for ability in abilities:
        middle = np.mean([x[name] for name in levels if LEVELS[name].ability is ability]) + 0.5
        axes.text(float(middle), -1.1, ability.name, ha="center", **font)
    for name in levels:
        axes.text(x[name] + 0.5, -0.35, name[-1], ha="center", color="#666666", **font)
    for_scale = {
        HANDICAP: {name: handicap_regret(name) for name in levels},
        "doing nothing": {name: LEVELS[name].zero_regret for name in levels},
    }
    for index, (label, regrets) in enumerate(for_scale.items()):
        axes.text(-0.3, bottom + index + 0.5, label, ha="right", style="italic", **font)
        for name in levels:
            _draw_box(axes, x[name], bottom + index, _per_cent(regrets[name]), ABSENT, INK)
    axes.text(right + 0.7, -0.35, "solved", ha="center", **font)
    for index, (entry, top) in enumerate(zip(entries, y, strict=True)):
        weight = "bold" if index < len(yours) else "normal"
        axes.text(-0.3, top + 0.5, _label(entry), ha="right", weight=weight, **font)
        count = f"{entry.solved}/{len(entry.cells)}"
        axes.text(right + 0.7, top + 0.5, count, ha="center", weight=weight, **font)
        for name, cell in entry.cells.items():
            draw_cell(axes, x[name], top, cell)
    _overview_legend(figure, entries)
    return figure


def plot_efficiency(yours: Sequence[Entry] = (), baselines: Baselines = None) -> Figure:
    """Each learner's interquartile mean efficiency with its interval. They are not ranked."""
    levels = levels_of(yours)
    styled = list(_styles(yours, _on(levels, baselines)))
    figure, ((axes,),) = panel_grid([0.24 * len(styled)], 1, 5.0, least_width=0)
    labels = []
    for row, (entry, style) in enumerate(styled):
        value, interval = entry.efficiency
        axes.plot([value], [row], "o", color=style["color"], markersize=5, clip_on=False)
        if interval is not None:
            axes.hlines(row, *interval, color=style["color"], linewidth=7, alpha=0.4)
        is_partial = len(entry.cells) < len(levels)
        labels.append(_label(entry) + (f" ({_counted(list(entry.cells))})" if is_partial else ""))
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


def plot_ability(
    ability: Ability, yours: Sequence[Entry] = (), baselines: Baselines = None, narrow: bool = False
) -> Figure:
    """The last policies' regret by level, and then each level's regret while learning.

    The four panels stand in a row, or if `narrow` in a square.
    """
    levels = level_names(ability)
    styled = list(_styles([entry.on(levels) for entry in yours], _on(levels, baselines)))
    if narrow:
        legend_height = 0.11 * len(styled)
        figure, grid = panel_grid([2.0 + legend_height / 2] * 2, 2, 2.4, least_width=0)
    else:
        figure, grid = panel_grid([2.7], 4, 2.65)
    last, *learning = grid.flat
    for index, (entry, style) in enumerate(styled):
        shift = 0.3 * (index / len(styled) - 0.5)
        _draw_last(last, entry, levels, shift, style)
        for axes, name in zip(learning, levels, strict=True):
            if name in entry.cells:
                _draw_curve(axes, entry.cells[name], style, band=index < len(yours))
    handicaps = _clipped([handicap_regret(name) for name in levels])
    dashed = dict(color="#555555", linestyle=(0, (4, 2)), linewidth=1.2)
    last.plot([1, 2, 3], handicaps, label=HANDICAP, **dashed)
    last.set(title="last policy", xlim=(0.7, 3.3))
    last.set_xticks([1, 2, 3], map(str, ability.settings))
    last.set_xlabel(textwrap.fill(ability.varies, 24 if narrow else 40), size=9)
    most = max([BUDGET, *(run.budget for entry in yours for run in entry.runs)])
    for axes, name, handicap in zip(learning, levels, handicaps, strict=True):
        axes.axhline(handicap, **dashed)
        axes.set(title=f"{name},\nwhile learning", xlim=(0, most / 1e3))
        axes.set_xlabel("thousands of agent steps", size=9)
    for axes in grid.flat:
        _regret_axis(axes, labelled=axes in grid[:, 0])
    # Not beside the curves, which include exploration.
    last.axhspan(LEAST_DRAWN / 1.4, SOLVED, color=LIGHT_BLUE, alpha=0.35, lw=0, label="solved")
    for note in footnotes(entry for entry, _ in styled):
        last.plot([], [], linestyle="", label=note.removesuffix(" on Altruism"))
    legend_below(figure)
    return figure


def band_of(cell: Cell) -> Band:
    return CRASHED if cell.crashed else next(band for band in BANDS if cell.regret <= band.most)


def draw_cell(axes: Axes, x: float, y: float, cell: Cell, fontsize: float = CELL_FONT) -> None:
    """The median on its band's colour. If only some seeds solve the level, a bar shows how many."""
    band = band_of(cell)
    text = "!" if cell.crashed else _per_cent(cell.regret)
    _draw_box(axes, x, y, text, band.background, band.ink, fontsize)
    if cell.is_split:
        end = x + 0.08 + 0.84 * cell.solving_seeds / len(cell.runs)
        line: Style = dict(color=band.ink, linewidth=1.5, solid_capstyle="butt")
        axes.plot([x + 0.08, end], [y + 0.88] * 2, **line)


def cell_legend(cells: Sequence[Cell]) -> list[Any]:
    """The legend's handles for these cells."""
    bands = [*BANDS, CRASHED] if any(cell.crashed for cell in cells) else BANDS
    handles: list[Any] = [Patch(facecolor=band.background, label=band.label) for band in bands]
    if any(cell.is_split for cell in cells):
        handles.append(Line2D([], [], color=INK, label="share of seeds that solve it"))
    return handles


def _on(levels: list[str], baselines: Baselines) -> list[Entry]:
    return entries_on(published().entries if baselines is None else baselines, levels)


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


def _label(entry: Entry) -> str:
    name = entry.learner
    if len(name) > LONGEST_NAME:
        name = "…" + name[1 - LONGEST_NAME :]
    if name.startswith("_"):  # Matplotlib would leave it out of a legend
        name = " " + name
    return for_figure(name) + marks_of(entry)


def _styles(yours: Sequence[Entry], baselines: Sequence[Entry]) -> Iterator[tuple[Entry, Style]]:
    """A colour of its own for each learner. Yours are thick, and in front."""
    for index, entry in enumerate([*yours, *baselines]):
        if index < len(PALETTE):
            colour = PALETTE[index]
        else:  # steps of the golden angle never meet
            colour = to_hex(colorsys.hsv_to_rgb(index * 0.382 % 1, 0.8, 0.85))
        line = dict(linewidth=2.4, zorder=5) if index < len(yours) else dict(linewidth=1.1)
        yield entry, dict(color=colour, **line)


def _clipped(regrets: Any) -> Any:
    return np.clip(regrets, LEAST_DRAWN, MOST_DRAWN)


def _draw_last(axes: Axes, entry: Entry, levels: list[str], shift: float, style: Style) -> None:
    cells = {i: entry.cells[name] for i, name in enumerate(levels, 1) if name in entry.cells}
    if not all(cell.crashed for cell in cells.values()):
        x = [np.nan if cell.crashed else number + shift for number, cell in cells.items()]
        medians = _clipped([cell.regret for cell in cells.values()])
        low, high = _clipped([cell.interval for cell in cells.values()]).T
        axes.plot(x, medians, marker="o", ms=2.5 * style["linewidth"], label=_label(entry), **style)
        axes.vlines(x, low, high, **style)


def _draw_curve(axes: Axes, cell: Cell, style: Style, band: bool) -> None:
    curves = _clipped([run.curve for run in cell.runs if run.error is None])
    known = ~np.isnan(curves).all(axis=0)
    if not cell.crashed and known.any():
        steps = ((np.arange(CURVE_POINTS) + 0.5) * cell.runs[0].budget / CURVE_POINTS / 1e3)[known]
        low, middle, high = np.nanquantile(curves[:, known], [0, 0.5, 1], axis=0)
        axes.plot(steps, middle, marker="o" if len(steps) == 1 else "", **style)
        if band:
            axes.fill_between(steps, low, high, color=style["color"], alpha=0.15, linewidth=0)


def _regret_axis(axes: Axes, labelled: bool) -> None:
    ticks = 10.0 ** np.arange(-3, 3)
    labels = ["≤0.1%", "1%", "10%", "100%", "1,000%", "≥10,000%"]
    axes.set(yscale="log", ylim=(LEAST_DRAWN / 1.4, MOST_DRAWN * 1.4))
    axes.yaxis.set_major_locator(FixedLocator(list(ticks)))
    axes.yaxis.set_minor_locator(NullLocator())
    axes.set_yticklabels(labels if labelled else [])
    if labelled:
        axes.set_ylabel("regret", size=9)
    axes.title.set_fontsize(10)
    axes.tick_params(labelsize=9)
