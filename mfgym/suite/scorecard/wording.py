"""How the scorecard puts its numbers and caveats, in the terminal and on the page alike."""

import math
from collections import defaultdict

from mfgym.output.numbers import percent
from mfgym.suite.protocol import BUDGET, SOLVED
from mfgym.suite.scorecard.outcomes import Cell, Entry

RUNAWAY = 1e3  # from this many times the optimal cost, the digits say nothing more
MEANING = (
    "Regret is the cost above the proved optimum, as a share of it. A level is solved if the "
    f"median over seeds is at most {SOLVED:.0%}."
)


def regret_text(regret: float) -> str:
    if math.isnan(regret):
        return "-"
    if regret >= RUNAWAY:
        return "runs away"
    if SOLVED < regret < SOLVED + 5e-4:  # which would be rounded to a regret that solves
        return f"{math.ceil(regret * 1e4) / 100}%"
    return "<0.01%" if regret < 1e-4 else percent(regret)


def cell_text(cell: Cell) -> str:
    """The median, and the interval over seeds if there are several."""
    if not cell.has_result:
        return "failed"
    low, high = map(regret_text, cell.interval)
    return regret_text(cell.regret) + f" ({low} to {high})" * (low != high)


def headline(entry: Entry) -> str:
    seeds = sorted({len(cell.runs) for cell in entry.cells.values()})
    counted = f"{seeds[0]}" if len(seeds) == 1 else f"{seeds[0]} to {seeds[-1]}"
    return (
        f"{entry.solved} of {len(entry.cells)} levels solved, mean efficiency "
        f"{entry.efficiency:.2f}, {counted} seed{'s' * (seeds[-1] > 1)}"
    )


def caveats(entry: Entry) -> list[str]:
    """All that its line must not be read without."""
    levels: dict[str, dict[str, None]] = defaultdict(dict)
    for run in entry.runs:
        said = [f"Privileged by {each}" for each in run.help] + [f"Note: {n}" for n in run.notes]
        if run.budget < BUDGET:
            said.append(f"Note: its budget was {run.budget:,} agent steps, not {BUDGET:,}")
        if run.error is not None:
            said.append(f"Failed, which counts as a runaway: {run.error}")
        for sentence in said:
            levels[sentence.rstrip(".")][run.level] = None

    def where(names: dict[str, None]) -> str:
        if len(names) == len(entry.cells):
            return ""
        return f" (on {', '.join(names) if len(names) <= 4 else f'{len(names)} levels'})"

    return [f"{sentence}{where(names)}." for sentence, names in levels.items()]
