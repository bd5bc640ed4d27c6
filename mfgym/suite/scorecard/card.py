"""The scorecard as a record, and as a table for the terminal."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mfgym.benchmark.jobs import Result
from mfgym.suite.levels import ABILITIES, LEVELS
from mfgym.suite.scorecard.outcomes import Entry, entries_of, levels_of, outcomes_of
from mfgym.suite.scorecard.published import published
from mfgym.suite.scorecard.wording import MEANING, caveats, cell_text, headline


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
        blocks = [*map(_block, entries), _comparison(levels_of(entries) or list(LEVELS))]
        blocks += [f"{self.page.parent} holds no runs yet: name a learner."] * (not entries)
        return "\n\n".join([*blocks, f"{MEANING}\nThe scorecard is {self.page}"])


def rows_of(results: list[Result]) -> list[dict[str, Any]]:
    return [
        cell.to_dict() | {"handicap_regret": published().handicaps[level]}
        for entry in entries_of(outcomes_of(results))
        for level, cell in entry.cells.items()
    ]


def _block(entry: Entry) -> str:
    lines = [["regret", "level 1", "level 2", "level 3"]]
    for ability in ABILITIES:
        cells = [entry.cells.get(f"{ability.name}{number}") for number in (1, 2, 3)]
        if any(cells):
            texts = [cell_text(c) + " solved" * c.solved if c else "-" for c in cells]
            lines.append([ability.name, *texts])
    return "\n".join([f"{entry.learner}: {headline(entry)}", *_aligned(lines), *caveats(entry)])


def _comparison(levels: list[str]) -> str:
    lines = [["published, on these levels", "solved", "mean efficiency"]]
    for entry in published().on(levels):
        name = entry.learner + " (privileged)" * bool(entry.help)
        lines.append([name, f"{entry.solved} of {len(entry.cells)}", f"{entry.efficiency:.2f}"])
    return "\n".join(_aligned(lines))


def _aligned(lines: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) + 3 for column in zip(*lines, strict=True)]
    return ["".join(map(str.ljust, line, widths)).rstrip() for line in lines]
