"""The scorecard as one HTML page, which has no scripts and loads no other file."""

from collections.abc import Iterator, Sequence

from mfgym.plots.pages import Element, element, image, link, page, table
from mfgym.suite.ability import Ability
from mfgym.suite.levels import LEVELS, SUITE
from mfgym.suite.protocol import BUDGET
from mfgym.suite.scorecard import text
from mfgym.suite.scorecard.entries import (
    Entry,
    entries_on,
    grouped,
    levels_of,
    pairs_of,
    zero_regret,
)
from mfgym.suite.scorecard.figures import BANDS, Band, Baselines, band_of, plot_efficiency
from mfgym.suite.scorecard.findings import Finding, findings_of
from mfgym.suite.scorecard.level_figures import plot_levels
from mfgym.suite.scorecard.published import handicap_regret, published
from mfgym.suite.scorecard.statistics import median_interval

TITLE = "mfgym scorecard"
GRADES = {"has": "good", "unclear": "fair", "lacks": "poor"}  # the report's colours
MOST_OPEN_PAIRS = 3  # more are folded away


def scorecard_page(yours: Sequence[Entry], baselines: Baselines = None) -> str:
    """A learner that ran all levels comes before the variants that were tried on a few.

    `baselines` are the published learners in its plots. Its tables have them all.
    """
    yours = sorted(yours, key=lambda entry: (-len(entry.cells), entry.place))
    levels = levels_of(yours) if yours else list(LEVELS)
    parts = [element("h1", TITLE), element("p", text.MEANING, css_class="aside")]
    parts += map(_summary, yours)
    if not yours or entries_on(yours, list(SUITE)):
        figure = plot_efficiency(yours, baselines)
        parts += [element("h2", "Efficiency"), image(figure, "Each learner's overall efficiency")]
    parts += [*_pairs(yours), element("h2", "Every level"), _colour_key(), *_grid(yours, levels)]
    entered = [name for name in levels if not yours or entries_on(yours, [name])]
    for name, names in grouped(entered).items():
        parts += _section(name, names, yours, baselines)
    return page(TITLE, *parts, *_method(yours, levels))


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


def _grid(yours: Sequence[Entry], levels: list[str]) -> Iterator[Element]:
    """Your learners come first, so that a narrow screen shows them without scrolling."""
    runs = [run for entry in yours for run in entry.runs]
    baselines = published().on(levels)
    header = ["level", *map(text.learner_text, yours), "doing nothing"]
    header += [*map(text.learner_text, baselines), text.HANDICAP]
    rows: list[list[str | Element]] = [
        [
            name,
            *(_shaded(entry, name) for entry in yours),
            text.regret_text(zero_regret(name, runs)),
            *(_shaded(entry, name) for entry in baselines),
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


def _shaded(entry: Entry, level: str) -> Element:
    cell, shown = entry.cells.get(level), element("td", text.level_text(entry, level))
    return shown if cell is None else _coloured(shown, band_of(cell))


def _coloured(shown: Element, band: Band) -> Element:
    shown.set("style", f"background: {band.background}; color: {band.ink}")
    return shown


def _section(
    name: str, levels: list[str], yours: Sequence[Entry], baselines: Baselines
) -> Iterator[Element]:
    """On an ability's levels, or on one problem of the user's own."""
    heading = element("h2", name)
    heading.set("id", name)
    yield heading
    yours = entries_on(yours, levels)
    if levels[0] in LEVELS:
        words = _on_ability(LEVELS[levels[0]].ability, yours)
    else:
        words = _on_own_problem(name, yours)
    figure = plot_levels(levels, yours, baselines, narrow=True)
    picture = image(figure, f"Regret on {name}, of the last policy and while learning")
    yield element("div", element("div", *words), picture, css_class="columns")

    rows = [_row(entry, levels) for entry in (*yours, *published().on(levels))]
    header = ["learner", "finding", *levels, "control", "steps to solve", "with exploration"]
    yield element("details", element("summary", "The numbers"), table(header, rows))


def _on_ability(ability: Ability, yours: Sequence[Entry]) -> Iterator[Element]:
    yield element("p", ability.question)
    findings = [finding for entry in yours for finding in findings_of(entry)]
    yield from map(_finding, findings)
    if ability.advice and any(finding.finding != "has" for finding in findings):
        yield element("h3", "Advice")
        yield element("p", text.advice_on(ability))
    about = (
        f"The policy that was built to lack this ability {ability.lacking}. What else do these "
        f"levels measure? {ability.also_measures}"
    )
    yield element("p", about, css_class="aside")


def _on_own_problem(name: str, yours: Sequence[Entry]) -> Iterator[Element]:
    for entry in yours:
        cell = entry.cells[name]
        title = element("h3", f"{entry.learner}: {'solved' if cell.solved else 'not solved'}")
        sentence = element("div", text.on_level(name, cell))
        yield element(
            "div", title, sentence, css_class=f"verdict {'good' if cell.solved else 'poor'}"
        )
    yield element("p", text.OWN_PROBLEM, css_class="aside")


def _finding(finding: Finding) -> Element:
    title = element("h3", f"{finding.learner}: {text.finding_text(finding)}")
    step = text.next_step(finding)
    paragraphs = filter(None, (step, text.setting(finding), text.for_scale(finding)))
    label = element("summary", "What to do next" if step else "More")
    more = element("details", label, element("ul", *(element("li", each) for each in paragraphs)))
    sentence = element("div", text.summary(finding))
    return element("div", title, sentence, more, css_class=f"verdict {GRADES[finding.finding]}")


def _row(entry: Entry, levels: list[str]) -> list[str]:
    cells = [entry.cells.get(name) for name in levels]
    learning = " / ".join(text.regret_text(cell.learning_regret) if cell else "-" for cell in cells)
    steps = " / ".join(map(text.steps_text, cells))
    word = control = "-"
    for finding in findings_of(entry):
        word = finding.finding
        if finding.control is not None:
            control = f"{text.cell_text(finding.control)} for {finding.level.name}"
    return [text.learner_text(entry), word, *map(text.cell_text, cells), control, steps, learning]


def _method(yours: Sequence[Entry], levels: list[str]) -> Iterator[Element]:
    shown = {entry.learner for entry in published().on(levels)}
    baselines = [entry for entry in published().entries if entry.learner in shown]
    entries = [*yours, *baselines]
    counts = sorted({len(cell.runs) for entry in entries for cell in entry.cells.values()} - {1})
    coverage = ", ".join(f"{median_interval(n)[1]:.0%} with {n} seeds" for n in counts)
    yield element("h2", "How to read it")
    points = [
        f"A learner gets {BUDGET:,} agent steps on each level, with the same settings for all, "
        "and sees only observations and rewards. Its last policy is scored. A privileged learner "
        "had more help than that.",
        text.FINDINGS_RULE,
        text.ABOUT_ADVICE,
        "The advice quotes the reference learner on fewer seeds than the tables do, so its "
        "figures differ a little.",
        "Efficiency is 1 at the optimum, and 0 if a run diverges or crashes. Its interval is a "
        "bootstrap over each level's seeds, and is too narrow with very few of them. So one "
        "learner is called better than another only if a permutation test says so, at 5%.",
        "A learning curve is the median over seeds, and its band covers them all. The steps to "
        "solve a level are those after which the greedy policy's curve stays solved.",
        text.NO_CHECKPOINTS,
        "To plot other published learners, run the command again with --baseline NAME.",
    ]
    if counts:
        points.append(f"A median's bar or brackets hold the true one with probability {coverage}.")
    yield element("ul", *(element("li", point) for point in points))
    if baselines:
        yield element("h2", "The published learners")
    for entry in baselines:
        yield element("h3", entry.learner)
        about, source = published().about[entry.learner], published().sources[entry.learner]
        yield element("p", f"{about} Its code is ", element("code", source), " in mfgym's source.")
        result = f"{text.headline(entry).capitalize()}. Made by mfgym {text.versions_text(entry)}."
        yield element("p", " ".join([result, *text.caveats(entry)]), css_class="aside")
