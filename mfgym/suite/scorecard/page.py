"""The scorecard as one HTML page, which has no scripts and loads no other file."""

from collections.abc import Iterator, Sequence

from mfgym.plots.pages import Element, element, image, page, table
from mfgym.suite.ability import Ability
from mfgym.suite.levels import ABILITIES, LEVELS
from mfgym.suite.protocol import BUDGET
from mfgym.suite.scorecard.figures import plot_ability, plot_overview
from mfgym.suite.scorecard.outcomes import Entry, levels_of, median_interval, published
from mfgym.suite.scorecard.text import (
    MEANING,
    caveats,
    cell_text,
    headline,
    learner_text,
    regret_text,
)

TITLE = "mfgym scorecard"


def scorecard_page(yours: Sequence[Entry]) -> str:
    levels = levels_of(yours)
    abilities = [a for a in ABILITIES if any(LEVELS[name].ability is a for name in levels)]
    return page(
        TITLE,
        element("h1", TITLE),
        element("p", MEANING, css_class="aside"),
        *map(_verdict, yours),
        image(plot_overview(yours), "The median regret of each learner on each level"),
        *(part for ability in abilities for part in _section(ability, yours)),
        *_method(yours),
    )


def _verdict(entry: Entry) -> Element:
    solved = [name for name, cell in entry.cells.items() if cell.solved]
    lacking = []
    for ability in ABILITIES:
        level = f"{ability.name}1"
        cell = entry.cells.get(level)
        if cell and cell.has_result and cell.regret >= published().handicaps[level]:
            lacking.append(ability.name)
    lines = [f"Solved: {', '.join(solved)}."] if solved else []
    if lacking:
        lines.append(f"No better than the handicap, even on level 1: {', '.join(lacking)}.")
    items = [element("li", line) for line in (*lines, *caveats(entry))]
    parts = element("h3", entry.learner), element("p", headline(entry)), element("ul", *items)
    return element("div", *parts, css_class="verdict")


def _section(ability: Ability, yours: Sequence[Entry]) -> Iterator[Element]:
    levels = [name for name, level in LEVELS.items() if level.ability is ability]
    yield element("h2", ability.name)
    yield element("p", f"{ability.question} The handicap {ability.lacking}.")
    yield image(plot_ability(ability, yours), f"Regret on {ability.name}, by level and by step")
    rows = [_row(entry, levels) for entry in (*yours, *published().entries)]
    rows.append(["handicap", *(regret_text(published().handicaps[n]) for n in levels), "-"])
    header = ["learner", *levels, "while learning"]
    yield element("details", element("summary", "The numbers"), table(header, rows))


def _row(entry: Entry, levels: list[str]) -> list[str]:
    cells = [entry.cells.get(name) for name in levels]
    learning = " / ".join(regret_text(cell.learning_regret) if cell else "-" for cell in cells)
    return [learner_text(entry), *map(cell_text, cells), learning]


def _method(yours: Sequence[Entry]) -> Iterator[Element]:
    entries = [*yours, *published().entries]
    counts = sorted({len(cell.runs) for entry in entries for cell in entry.cells.values()} - {1})
    coverage = ", ".join(f"{median_interval(n)[1]:.0%} with {n} seeds" for n in counts)
    yield element("h2", "How to read it")
    points = [
        f"A learner gets {BUDGET:,} agent steps on each level, with the same settings for all, "
        "and sees only observations and rewards. Its last policy is scored.",
        "Efficiency is the optimal cost over the policy's: 1 at the optimum, and 0 if it diverges.",
        "An ability's handicap is the best policy that was found among those that lack it.",
        "Regret while learning is that of the training steps themselves, exploration included. "
        "Its bands cover the seeds.",
    ]
    if counts:
        points.append(f"Bars and brackets hold the true median with probability {coverage}.")
    yield element("ul", *(element("li", point) for point in points))
    yield element("h2", "The published learners")
    about = published().about
    rows = [
        [entry.learner, " ".join([about[entry.learner], *caveats(entry)]), headline(entry)]
        for entry in published().entries
    ]
    yield table(["learner", "what it is", "result"], rows)
