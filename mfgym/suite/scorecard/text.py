"""The scorecard as a record, and in words for the terminal and the page."""

import math
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mfgym.benchmark.jobs import Result
from mfgym.io import percent
from mfgym.suite.levels import ABILITIES
from mfgym.suite.protocol import BUDGET, SOLVED
from mfgym.suite.scorecard.outcomes import (
    Cell,
    Entry,
    entries_of,
    levels_of,
    outcomes_of,
    published,
)

DIVERGED_REGRET = 1e3  # from this many times the optimal cost, the digits say nothing more
MEANING = (
    "Regret is the cost above the proved optimum, as a share of it. A level is solved if the "
    f"median over seeds is at most {SOLVED:.0%}."
)


@dataclass(frozen=True)
class Scorecard:
    """What `run_suite` returns. Print it for the table.

    results: each run as it is stored, with its score or its error.
    page:    the HTML file, which shows every learner in the folder.
    """

    results: list[Result]
    page: Path

    @property
    def rows(self) -> list[dict[str, Any]]:
        """One for each learner and level, with medians over seeds."""
        return rows_of(self.results)

    def __str__(self) -> str:
        entries = entries_of(outcomes_of(self.results))
        blocks = [*map(_block, entries), _comparison(levels_of(entries))]
        if not entries:
            blocks.append(f"{self.page.parent} holds no runs yet: name a learner.")
        return "\n\n".join([*blocks, f"{MEANING}\nThe scorecard is {self.page}"])


def rows_of(results: list[Result]) -> list[dict[str, Any]]:
    return [
        cell.to_dict() | {"handicap_regret": published().handicaps[level]}
        for entry in entries_of(outcomes_of(results))
        for level, cell in entry.cells.items()
    ]


def regret_text(regret: float) -> str:
    if math.isnan(regret):
        return "-"
    if regret >= DIVERGED_REGRET:
        return "diverged"
    if SOLVED < regret < SOLVED + 5e-4:  # which would be rounded to a regret that solves
        return f"{math.ceil(regret * 1e4) / 100}%"
    return "<0.01%" if regret < 1e-4 else percent(regret)


def cell_text(cell: Cell | None) -> str:
    """The median, and the interval over seeds if there are several."""
    if cell is None:
        return "-"
    if not cell.has_result:
        return "failed"
    low, high = map(regret_text, cell.interval)
    median = regret_text(cell.regret)
    return median if low == high else f"{median} ({low} to {high})"


def learner_text(entry: Entry) -> str:
    return f"{entry.learner} (privileged)" if entry.help else entry.learner


def headline(entry: Entry) -> str:
    seeds = sorted({len(cell.runs) for cell in entry.cells.values()})
    counted = f"{seeds[0]}" if len(seeds) == 1 else f"{seeds[0]} to {seeds[-1]}"
    noun = "seeds" if seeds[-1] > 1 else "seed"
    return (
        f"{entry.solved} of {len(entry.cells)} levels solved, mean efficiency "
        f"{entry.efficiency:.2f}, {counted} {noun}"
    )


def caveats(entry: Entry) -> list[str]:
    """All that its line must not be read without."""
    levels: dict[str, dict[str, None]] = defaultdict(dict)
    for run in entry.runs:
        said = [f"Privileged by {each}" for each in run.help] + [f"Note: {n}" for n in run.notes]
        if run.budget < BUDGET:
            said.append(f"Note: its budget was {run.budget:,} agent steps, not {BUDGET:,}")
        if run.error is not None:
            said.append(f"Failed, which counts as diverged: {run.error}")
        for sentence in said:
            levels[sentence.rstrip(".")][run.level] = None

    def where(names: dict[str, None]) -> str:
        if len(names) == len(entry.cells):
            return ""
        return f" (on {', '.join(names)})" if len(names) <= 4 else f" (on {len(names)} levels)"

    return [f"{sentence}{where(names)}." for sentence, names in levels.items()]


def _block(entry: Entry) -> str:
    lines = [["regret", "level 1", "level 2", "level 3"]]
    for ability in ABILITIES:
        cells = [entry.cells.get(f"{ability.name}{number}") for number in (1, 2, 3)]
        if any(cells):
            lines.append([ability.name, *map(_marked_if_solved, cells)])
    return "\n".join([f"{entry.learner}: {headline(entry)}", *_aligned(lines), *caveats(entry)])


def _marked_if_solved(cell: Cell | None) -> str:
    return f"{cell_text(cell)} solved" if cell and cell.solved else cell_text(cell)


def _comparison(levels: list[str]) -> str:
    lines = [["published, on these levels", "solved", "mean efficiency"]]
    for entry in published().on(levels):
        solved = f"{entry.solved} of {len(entry.cells)}"
        lines.append([learner_text(entry), solved, f"{entry.efficiency:.2f}"])
    return "\n".join(_aligned(lines))


def _aligned(lines: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) + 3 for column in zip(*lines, strict=True)]
    return ["".join(map(str.ljust, line, widths)).rstrip() for line in lines]
