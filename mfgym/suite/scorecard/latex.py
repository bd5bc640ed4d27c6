"""The scorecard's table as LaTeX."""

from collections.abc import Sequence

from mfgym.io import FORMAT_VERSIONS
from mfgym.suite.levels import SUITE
from mfgym.suite.scorecard.entries import Entry, levels_of, zero_regret
from mfgym.suite.scorecard.text import (
    MEANING,
    caveats,
    footnotes,
    learner_text,
    level_text,
    regret_text,
    seeds_text,
    solved_text,
    steps_text,
)

_ESCAPES = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "†": r"$^\dagger$",
    "‡": r"$^\ddagger$",
    "§": r"$^\S$",
    "¶": r"$^\P$",
    "|": r"\textbar{}",
}


def as_latex(entries: Sequence[Entry]) -> str:
    """A `tabular` with a row for each level. What a caption must say stands above it."""
    comments = [
        f"mfgym scorecard, format_version {FORMAT_VERSIONS['sweep']}. It needs booktabs.",
        MEANING,
        "Solved levels are bold. In brackets are the agent steps after which one stays solved.",
        f"The last three rows count only the suite's {len(SUITE)} levels.",
        *footnotes(entries),
    ]
    for entry in entries:
        comments.append(" ".join([f"{entry.learner}: {seeds_text(entry)}.", *caveats(entry)]))
    names = [_escaped(learner_text(entry)) for entry in entries]
    lines = [f"% {' '.join(comment.split())}" for comment in comments]
    lines += [f"\\begin{{tabular}}{{l{'r' * (len(entries) + 1)}}}", r"\toprule"]
    lines += [_row("median regret", *names, "doing nothing"), r"\midrule"]
    runs = [run for entry in entries for run in entry.runs]
    for name in levels_of(entries):
        cells = [_cell(entry, name) for entry in entries]
        lines.append(_row(name, *cells, _escaped(regret_text(zero_regret(name, runs)))))
    lines += [
        r"\midrule",
        _row("levels solved", *(solved_text(entry.overall, "/") for entry in entries), ""),
        _row("IQM efficiency", *map(_efficiency, entries), ""),
        _row(r"95\% interval", *map(_interval, entries), ""),
        r"\bottomrule",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def _cell(entry: Entry, level: str) -> str:
    cell, text = entry.cells.get(level), _escaped(level_text(entry, level))
    if cell is None or not cell.solved:
        return text
    steps = f" ({steps_text(cell)})" if cell.has_checkpoints else ""
    return f"\\textbf{{{text}}}{steps}"


def _efficiency(entry: Entry) -> str:
    return f"{entry.efficiency.value:.2f}" if entry.efficiency else "-"


def _interval(entry: Entry) -> str:
    interval = entry.efficiency.interval if entry.efficiency else None
    return "-" if interval is None else "{:.2f}--{:.2f}".format(*interval)


def _row(*cells: str) -> str:
    return " & ".join(cells) + r" \\"


def _escaped(text: str) -> str:
    return "".join(_ESCAPES.get(character, character) for character in " ".join(text.split()))
