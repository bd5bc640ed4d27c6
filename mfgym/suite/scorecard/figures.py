"""The scorecard's figures: all levels at a glance, and one ability in detail."""

import math
from collections.abc import Iterator, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle
from matplotlib.ticker import FixedLocator, NullLocator

from mfgym.envs.drawing import COLOURS, INK, REFERENCE, legend_below, panel_grid
from mfgym.io import for_figure
from mfgym.suite.ability import Ability
from mfgym.suite.levels import ABILITIES, LEVELS
from mfgym.suite.protocol import BUDGET, CURVE_POINTS, SOLVED
from mfgym.suite.scorecard.outcomes import Cell, Entry, levels_of, published
from mfgym.suite.scorecard.text import DIVERGED_REGRET

LIGHT_BLUE = "#B9DCEE"
# The highest regret of a band, its label, and the colours of its background and its text.
BANDS = (
    (SOLVED, f"solved: up to {SOLVED:.0%}", "#1B6F9E", "white"),
    (0.25, "up to 25%", LIGHT_BLUE, INK),
    (1.0, "up to 100%", "#FCE9C4", INK),
    (math.inf, "more (×: diverged)", "#F2B38B", INK),
)
ABSENT = "#EEEEEE"
GAP = 0.4  # between abilities, and between yours and the published, in cells
LONGEST_NAME = 26
LEAST_DRAWN, MOST_DRAWN = 1e-3, 1e2  # regrets beyond these are drawn at the edge
PUBLISHED_COLOURS = (*COLOURS, REFERENCE, "#8A8A8A")


def plot_overview(yours: Sequence[Entry] = ()) -> Figure:
    """Each learner's median regret on each level, in per cent, with the levels that it solves."""
    levels = levels_of(yours)
    entries = [*yours, *published().on(levels)]
    abilities = [a for a in ABILITIES if any(LEVELS[name].ability is a for name in levels)]
    left = {ability.name: index * (3 + GAP) for index, ability in enumerate(abilities)}
    x = {name: left[LEVELS[name].ability.name] + LEVELS[name].number - 1 for name in levels}
    y = [index + GAP if 0 < len(yours) <= index else index for index in range(len(entries))]
    right = len(abilities) * (3 + GAP)
    bottom = y[-1] + 1 + GAP
    width = max(right + 1.6, 13.0)  # which leaves room for the legend
    size = 5.0 + 0.22 * width, 1.0 + 0.33 * (bottom + 1)
    figure = Figure(figsize=size, dpi=130, layout="constrained")
    axes = figure.subplots()
    axes.set(xlim=(0, width), ylim=(bottom + 1, -1.5))
    axes.axis("off")
    font: dict[str, Any] = {"va": "center", "fontsize": 9}

    for ability in abilities:
        middle = np.mean([x[name] for name in levels if LEVELS[name].ability is ability]) + 0.5
        axes.text(float(middle), -1.1, ability.name, ha="center", **font)
    for name in levels:
        axes.text(x[name] + 0.5, -0.35, name[-1], ha="center", color="#666666", **font)
        _draw_cell(axes, x[name], bottom, _per_cent(published().handicaps[name]), ABSENT, INK)
    axes.text(-0.3, bottom + 0.5, "handicap", ha="right", style="italic", **font)
    axes.text(right + 0.7, -0.35, "solved", ha="center", **font)
    for index, (entry, top) in enumerate(zip(entries, y, strict=True)):
        weight = "bold" if index < len(yours) else "normal"
        axes.text(-0.3, top + 0.5, _label(entry), ha="right", weight=weight, **font)
        count = f"{entry.solved}/{len(entry.cells)}"
        axes.text(right + 0.7, top + 0.5, count, ha="center", weight=weight, **font)
        for name, cell in entry.cells.items():
            _draw_cell(axes, x[name], top, *_text_and_colours(cell))
    handles = [Patch(visible=False, label="regret in %")]
    handles += [Patch(facecolor=background, label=label) for _, label, background, _ in BANDS]
    if any(entry.help for entry in entries):
        handles.append(Patch(visible=False, label="* privileged"))
    figure.legend(
        handles=handles,
        loc="outside lower center",
        ncols=6,
        frameon=False,
        fontsize=9,
        handlelength=1.0,
        columnspacing=1.0,
    )
    return figure


def plot_ability(ability: Ability, yours: Sequence[Entry] = ()) -> Figure:
    """The last policies' regret by level, and beside it each level's regret while learning."""
    levels = [name for name, level in LEVELS.items() if level.ability is ability]
    figure, ((last, *learning),) = panel_grid([2.7], 4, 2.65)
    styled = list(_styles(yours))
    for index, (entry, style) in enumerate(styled):
        shift = 0.3 * (index / len(styled) - 0.5)
        _draw_last(last, entry, levels, shift, style)
        for axes, name in zip(learning, levels, strict=True):
            if name in entry.cells:
                _draw_curve(axes, entry.cells[name], style, band=entry in yours)
    handicaps = _clipped([published().handicaps[name] for name in levels])
    dashed = dict(color="#555555", linestyle=(0, (4, 2)), linewidth=1.2)
    last.plot([1, 2, 3], handicaps, label="handicap", **dashed)
    last.set(title="last policy", xlim=(0.7, 3.3), ylabel="regret", xlabel=ability.varies)
    last.set_xticks([1, 2, 3], map(str, ability.settings))
    last.xaxis.label.set_size(9)
    most = max([BUDGET, *(run.budget for entry in yours for run in entry.runs)])
    for axes, name, handicap in zip(learning, levels, handicaps, strict=True):
        axes.axhline(handicap, **dashed)
        axes.set(title=f"{name}, while learning", xlim=(0, most / 1e3))
        axes.set_xlabel("thousands of agent steps", size=9)
    for axes in figure.axes:
        _regret_axis(axes, labelled=axes is last)
    # Not beside the curves, which include exploration.
    last.axhspan(LEAST_DRAWN / 1.4, SOLVED, color=LIGHT_BLUE, alpha=0.35, lw=0, label="solved")
    legend_below(figure)
    return figure


def _text_and_colours(cell: Cell) -> tuple[str, str, str]:
    if not cell.has_result:
        return "fail", ABSENT, REFERENCE
    colours = [(background, ink) for most, _, background, ink in BANDS if cell.regret <= most]
    return _per_cent(cell.regret), *colours[0]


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


def _draw_cell(axes: Axes, x: float, y: float, text: str, background: str, ink: str) -> None:
    axes.add_patch(Rectangle((x, y), 1, 1, facecolor=background, edgecolor="white"))
    axes.text(x + 0.5, y + 0.53, text, ha="center", va="center", fontsize=7.5, color=ink)


def _label(entry: Entry) -> str:
    name = entry.learner
    if len(name) > LONGEST_NAME:
        name = "…" + name[1 - LONGEST_NAME :]
    if name.startswith("_"):  # Matplotlib would leave it out of a legend
        name = " " + name
    return for_figure(name) + ("*" if entry.help else "")


def _styles(yours: Sequence[Entry]) -> Iterator[tuple[Entry, dict[str, Any]]]:
    for entry, dashes in zip(yours, cycle(("-", ":", "-.", "--"))):
        yield entry, dict(color=INK, linestyle=dashes, linewidth=2.4, zorder=5)
    for entry, colour in zip(published().entries, cycle(PUBLISHED_COLOURS)):
        yield entry, dict(color=colour, linewidth=1.1)


def _clipped(regrets: Any) -> Any:
    return np.clip(regrets, LEAST_DRAWN, MOST_DRAWN)


def _draw_last(
    axes: Axes, entry: Entry, levels: list[str], shift: float, style: dict[str, Any]
) -> None:
    cells = {i: entry.cells[name] for i, name in enumerate(levels, 1) if name in entry.cells}
    if any(cell.has_result for cell in cells.values()):
        x = [number + shift if cell.has_result else np.nan for number, cell in cells.items()]
        medians = _clipped([cell.regret for cell in cells.values()])
        low, high = _clipped([cell.interval for cell in cells.values()]).T
        axes.plot(x, medians, marker="o", ms=2.5 * style["linewidth"], label=_label(entry), **style)
        axes.vlines(x, low, high, **{**style, "linestyle": "-"})


def _draw_curve(axes: Axes, cell: Cell, style: dict[str, Any], band: bool) -> None:
    curves = _clipped([run.curve for run in cell.runs])
    known = ~np.isnan(curves).all(axis=0)
    if known.any():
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
    axes.title.set_fontsize(10)
    axes.tick_params(labelsize=9)
