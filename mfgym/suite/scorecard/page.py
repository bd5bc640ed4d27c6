"""The scorecard as one HTML page, which has no scripts and loads no other file."""

from collections.abc import Iterator, Sequence

from mfgym.plots.pages import Element, element, image, link, page, table
from mfgym.suite.ability import Ability
from mfgym.suite.levels import LEVELS, level_names
from mfgym.suite.protocol import BUDGET
from mfgym.suite.scorecard import text
from mfgym.suite.scorecard.figures import BANDS, Band, band_of, plot_ability, plot_efficiency
from mfgym.suite.scorecard.findings import Finding, findings_of
from mfgym.suite.scorecard.outcomes import (
    Cell,
    Entry,
    abilities_of,
    handicap_regret,
    levels_of,
    pairs_of,
    published,
)
from mfgym.suite.scorecard.statistics import median_interval

TITLE = "mfgym scorecard"
GRADES = {"has": "good", "unclear": "fair", "lacks": "poor"}  # the report's colours
MOST_OPEN_PAIRS = 3  # more are folded away


def scorecard_page(yours: Sequence[Entry]) -> str:
    """A learner that ran all levels comes before the variants that were tried on a few."""
    yours = sorted(yours, key=lambda entry: (-len(entry.cells), entry.learner))
    return page(
        TITLE,
        element("h1", TITLE),
        element("p", text.MEANING, css_class="aside"),
        *map(_summary, yours),
        element("h2", "Efficiency"),
        image(plot_efficiency(yours), "Each learner's interquartile mean efficiency"),
        *_pairs(yours),
        element("h2", "Every level"),
        _colour_key(),
        *_grid(yours),
        element("p", text.ABOUT_ADVICE),
        *(part for ability in abilities_of(yours) for part in _section(ability, yours)),
        *_method(yours),
    )


def _summary(entry: Entry) -> Element:
    findings = findings_of(entry)
    items = []
    for word in GRADES:
        links: list[str | Element] = []
        for finding in findings:
            if finding.finding == word:
                name, reach = finding.ability.name, "up to" if word == "has" else "at"
                links += [", ", link(name, name), f" ({reach} level {finding.level.number})"]
        if links:
            items.append(element("li", element("b", f"{word.capitalize()}:"), *links[1:], "."))
    items += [element("li", caveat) for caveat in text.caveats(entry)]
    headline = text.headline(entry).capitalize()
    parts = element("h3", entry.learner), element("p", headline), element("ul", *items)
    return element("div", *parts, css_class="verdict")


def _pairs(yours: Sequence[Entry]) -> list[Element]:
    lines = [element("p", text.pair_text(pair)) for pair in pairs_of(yours)]
    if len(lines) <= MOST_OPEN_PAIRS:
        return lines
    return [element("details", element("summary", "Each pair of your learners"), *lines)]


def _grid(yours: Sequence[Entry]) -> Iterator[Element]:
    """Your learners come first, so that a narrow screen shows them without scrolling."""
    levels = levels_of(yours)
    baselines = published().on(levels)
    header = ["level", *map(text.learner_text, yours), "doing nothing"]
    header += [*map(text.learner_text, baselines), text.HANDICAP]
    rows: list[list[str | Element]] = [
        [
            name,
            *(_shaded(entry.cells.get(name)) for entry in yours),
            text.regret_text(LEVELS[name].zero_regret),
            *(_shaded(entry.cells.get(name)) for entry in baselines),
            text.regret_text(handicap_regret(name)),
        ]
        for name in levels
    ]
    yield table(header, rows, css_class="grid")
    yield element("p", "; ".join(text.footnotes([*yours, *baselines])), css_class="aside")


def _colour_key() -> Element:
    labels = [*(band.label for band in BANDS[:-1]), "more"]  # the page spells "diverged" out
    swatches = [
        _coloured(element("span", label, css_class="swatch"), band)
        for label, band in zip(labels, BANDS, strict=True)
    ]
    return element("p", "The median regret: ", *swatches, css_class="aside")


def _shaded(cell: Cell | None) -> Element:
    shown = element("td", text.median_text(cell))
    return shown if cell is None else _coloured(shown, band_of(cell))


def _coloured(shown: Element, band: Band) -> Element:
    shown.set("style", f"background: {band.background}; color: {band.ink}")
    return shown


def _section(ability: Ability, yours: Sequence[Entry]) -> Iterator[Element]:
    heading = element("h2", ability.name)
    heading.set("id", ability.name)
    yield heading
    findings = [each for entry in yours for each in findings_of(entry) if each.ability is ability]
    lacking = f"The policy that was built to lack this ability {ability.lacking}."
    words = [*map(_finding, findings)] or [element("p", ability.question)]
    words.append(element("p", lacking, css_class="aside"))
    question = "What else do these levels measure?"
    words.append(element("p", f"{question} {ability.also_measures}", css_class="aside"))
    figure = plot_ability(ability, yours, narrow=True)
    picture = image(figure, f"Regret on {ability.name}, by level and by step")
    yield element("div", element("div", *words), picture, css_class="columns")

    levels = level_names(ability)
    rows = [_row(entry, ability, levels) for entry in (*yours, *published().on(levels))]
    header = ["learner", "finding", *levels, "control", "while learning"]
    yield element("details", element("summary", "The numbers"), table(header, rows))


def _finding(finding: Finding) -> Element:
    items = [element("li", paragraph) for paragraph in text.explanation(finding)]
    title = element("h3", f"{finding.learner}: {text.finding_text(finding)}")
    grade = GRADES[finding.finding]
    return element("div", title, element("ul", *items), css_class=f"verdict {grade}")


def _row(entry: Entry, ability: Ability, levels: list[str]) -> list[str]:
    cells = [entry.cells.get(name) for name in levels]
    learning = " / ".join(text.regret_text(cell.learning_regret) if cell else "-" for cell in cells)
    word = control = "-"
    for finding in findings_of(entry):
        if finding.ability is ability:
            word = finding.finding
            if finding.control is not None:
                control = f"{text.cell_text(finding.control)} for {finding.level.name}"
    return [
        text.learner_text(entry.on(levels)),
        word,
        *map(text.cell_text, cells),
        control,
        learning,
    ]


def _method(yours: Sequence[Entry]) -> Iterator[Element]:
    entries = [*yours, *published().entries]
    counts = sorted({len(cell.runs) for entry in entries for cell in entry.cells.values()} - {1})
    coverage = ", ".join(f"{median_interval(n)[1]:.0%} with {n} seeds" for n in counts)
    yield element("h2", "How to read it")
    points = [
        f"A learner gets {BUDGET:,} agent steps on each level, with the same settings for all, "
        "and sees only observations and rewards. Its last policy is scored. A privileged learner "
        "had more help than that.",
        text.FINDINGS_RULE,
        "The advice quotes the reference learner on fewer seeds than the tables do, so its "
        "figures differ a little.",
        "Efficiency is 1 at the optimum, and 0 if a run diverges or crashes. Its interval is a "
        "bootstrap over each level's seeds, and is too narrow with very few of them. So one "
        "learner is called better than another only if a permutation test says so, at 5%.",
        "Regret while learning is that of the training steps themselves, exploration included. "
        "Its bands cover the seeds.",
    ]
    if counts:
        points.append(f"A median's bar or brackets hold the true one with probability {coverage}.")
    yield element("ul", *(element("li", point) for point in points))
    yield element("h2", "The published learners")
    for entry in published().entries:
        yield element("h3", entry.learner)
        about, source = published().about[entry.learner], published().sources[entry.learner]
        yield element("p", f"{about} Its code is ", element("code", source), " in mfgym's source.")
        result = f"{text.headline(entry).capitalize()}."
        yield element("p", " ".join([result, *text.caveats(entry)]), css_class="aside")
