"""One ability, or one problem, in detail: the last policies, and the learning curves."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, NullLocator

from mfgym.envs.drawing import legend_below, panel_grid
from mfgym.problem import Array
from mfgym.suite.levels import LEVELS
from mfgym.suite.protocol import CURVE_POINTS, SOLVED
from mfgym.suite.scorecard.curves import over_seeds
from mfgym.suite.scorecard.entries import Cell, Entry, entries_on
from mfgym.suite.scorecard.figures import Baselines
from mfgym.suite.scorecard.published import handicap_regret, plotted_on
from mfgym.suite.scorecard.styles import LIGHT_BLUE, Style, label_of, shortened, styles
from mfgym.suite.scorecard.text import HANDICAP, footnotes

LEAST_DRAWN, MOST_DRAWN = 1e-3, 1e2  # regrets beyond these are drawn at the edge
LONGEST_TITLE = 20
MARKER_SPACING = 7  # points of a curve
HANDICAP_STYLE: Style = dict(color="#555555", linestyle=(0, (1, 1.5)), linewidth=1.4)
ROOM_FOR_LEGEND = 0.75  # inches; a taller one makes the figure grow, and not the panels shrink

Styled = list[tuple[Entry, Style]]


class Panel(NamedTuple):
    """Learning curves of one kind, on one level."""

    level: str
    is_greedy: bool  # or else they include exploration
    learners: Styled


def plot_levels(
    levels: list[str],
    yours: Sequence[Entry] = (),
    baselines: Baselines = None,
    narrow: bool = False,
) -> Figure:
    """The last policies' regret, and then the curves. If `narrow`, panels stand in two columns."""
    yours = entries_on(yours, levels)
    styled = styles(yours, plotted_on(levels, baselines))
    panels = _panels(levels, styled[: len(yours)], styled[len(yours) :])
    columns = 2 if narrow else 1 + len(levels)
    rows = math.ceil((1 + len(panels)) / columns)
    heights = [(1.8 if narrow else 2.3) + 0.15 * len(styled)] * rows  # more lines need more room
    figure, grid = panel_grid(heights, columns, 2.4 if narrow else 2.65, least_width=0)
    last, *others = grid.flat
    _draw_last_policies(last, levels, styled)
    for axes, panel in zip(others, panels, strict=False):
        _draw_panel(axes, panel)
    for axes in grid.flat:
        _regret_axis(axes, labelled=axes in grid[:, 0])
    for axes in others[len(panels) :]:
        axes.remove()
    for note in footnotes(entry for entry, _ in styled):
        last.plot([], [], linestyle="", label=note.removesuffix(" on Altruism"))
    legend_inches = legend_below(figure).get_window_extent().height / figure.dpi
    figure.set_figheight(figure.get_figheight() + max(legend_inches - ROOM_FOR_LEGEND, 0))
    return figure


def _panels(levels: list[str], yours: Styled, baselines: Styled) -> list[Panel]:
    """The greedy ones come first. A curve with exploration is never drawn among them."""
    greedy, exploring = [], []
    for level in levels:
        mine, theirs = (
            [(entry, style) for entry, style in group if level in entry.cells]
            for group in (yours, baselines)
        )
        if _with_checkpoints(mine or theirs, level):
            greedy.append(Panel(level, True, _with_checkpoints([*mine, *theirs], level)))
        if _only_exploring([*mine, *theirs], level):
            exploring.append(Panel(level, False, [*_only_exploring(mine, level), *theirs]))
    return [*greedy, *exploring]


def _with_checkpoints(styled: Styled, level: str) -> Styled:
    return [(entry, style) for entry, style in styled if entry.cells[level].has_checkpoints]


def _only_exploring(styled: Styled, level: str) -> Styled:
    def is_so(cell: Cell) -> bool:
        return not (cell.has_checkpoints or cell.crashed or math.isnan(cell.learning_regret))

    return [(entry, style) for entry, style in styled if is_so(entry.cells[level])]


def _draw_last_policies(axes: Axes, levels: list[str], styled: Styled) -> None:
    places = range(len(levels))
    for index, (entry, style) in enumerate(styled):
        shift = 0.5 * ((index + 0.5) / len(styled) - 0.5)
        cells = {i: entry.cells[name] for i, name in enumerate(levels) if name in entry.cells}
        if not all(cell.crashed for cell in cells.values()):
            x = [np.nan if cell.crashed else place + shift for place, cell in cells.items()]
            medians = _clipped([cell.regret for cell in cells.values()])
            low, high = _clipped([cell.interval for cell in cells.values()]).T
            axes.plot(x, medians, label=label_of(entry), **style)
            axes.vlines(x, low, high, color=style["color"], linewidth=1.0)
    axes.set(title="last policy", xlim=(-0.4, len(levels) - 0.6), xticks=[])
    if levels[0] in LEVELS:
        handicaps = _clipped([handicap_regret(name) for name in levels])
        starts, ends = np.add.outer([-0.35, 0.35], places)
        axes.hlines(handicaps, starts, ends, label=HANDICAP, **HANDICAP_STYLE)
        axes.set_xticks(places, [str(LEVELS[name].setting) for name in levels])
        axes.set_xlabel(textwrap.fill(LEVELS[levels[0]].ability.varies, 24), size=9)
    _shade_solved(axes)


def _draw_panel(axes: Axes, panel: Panel) -> None:
    cells = [(entry.cells[panel.level], style) for entry, style in panel.learners]
    alpha = 0.3 / max(len(cells) ** 0.7, 2)  # so that many bands do not hide the lines
    for index, (cell, style) in enumerate(cells):
        if not cell.crashed:
            steps, regrets = _greedy(cell) if panel.is_greedy else _exploring(cell)
            if len(steps):
                low, middle, high = np.nanquantile(regrets, [0, 0.5, 1], axis=0)
                marked = (index % min(len(steps), MARKER_SPACING), MARKER_SPACING)
                axes.plot(steps / 1e3, middle, markevery=marked, **style)
                axes.fill_between(steps / 1e3, low, high, color=style["color"], alpha=alpha, lw=0)
    if panel.level in LEVELS:
        axes.axhline(_clipped(handicap_regret(panel.level)), **HANDICAP_STYLE)
    if panel.is_greedy:
        _shade_solved(axes)
    kind = "greedy policy" if panel.is_greedy else "including exploration"
    most = max(max(run.budget, run.agent_steps) for cell, _ in cells for run in cell.runs)
    axes.set(title=f"{shortened(panel.level, LONGEST_TITLE)},\n{kind}", xlim=(0, most / 1e3))
    axes.set_xlabel("thousands of agent steps", size=9)


def _greedy(cell: Cell) -> tuple[Array, Array]:
    """Steps, and each run's regret there. They begin where every run has a checkpoint."""
    curves = [run.greedy_curve for run in cell.runs]
    steps, regrets = over_seeds(curves)
    known = np.array(steps) >= max(curve[0].steps for curve in curves)
    return np.array(steps)[known], _clipped(regrets[:, known])


def _exploring(cell: Cell) -> tuple[Array, Array]:
    regrets = _clipped([run.curve for run in cell.runs if run.error is None])
    known = ~np.isnan(regrets).all(axis=0)
    steps = (np.arange(CURVE_POINTS) + 0.5) * cell.runs[0].budget / CURVE_POINTS
    return steps[known], regrets[:, known]


def _clipped(regrets: Any) -> Any:
    return np.clip(regrets, LEAST_DRAWN, MOST_DRAWN)


def _shade_solved(axes: Axes) -> None:
    axes.axhspan(LEAST_DRAWN / 1.4, SOLVED, color=LIGHT_BLUE, alpha=0.35, lw=0, label="solved")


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
