"""`Scorecard`: a suite's results as records, as text for the terminal, and as files for a paper."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from mfgym.benchmark.jobs import Result
from mfgym.benchmark.tables import as_csv
from mfgym.errors import MfgymError, check_list
from mfgym.io import aligned, check_output, show_as_text, wrapped, write_output
from mfgym.plots import save_figure
from mfgym.suite.levels import ABILITIES, level_names
from mfgym.suite.scorecard import text
from mfgym.suite.scorecard.figures import plot_ability, plot_efficiency, plot_overview
from mfgym.suite.scorecard.findings import Finding, findings_of
from mfgym.suite.scorecard.latex import as_latex
from mfgym.suite.scorecard.outcomes import (
    Cell,
    Entry,
    Outcome,
    abilities_of,
    entries_of,
    entries_on,
    handicap_regret,
    levels_of,
    outcomes_of,
    pairs_of,
    published,
)

FIGURE_FORMATS = ("pdf", "svg", "png")
TABLES = ("table.csv", "table.tex")
MOST_LEVEL_COLUMNS = 3  # that fit in a terminal


@dataclass(frozen=True)
class Scorecard:
    """What `run_suite` returns. Print it for the table and the findings.

    results:  each run on a level as it is stored, with its score or its error.
    page:     the HTML file, which shows every learner in the folder.
    controls: the runs on the levels' controls.
    others:   the runs of the folder's other learners, which are printed only for comparison.
    earlier:  these learners' other runs in the folder. Their seeds count in the rows of `results`.
    """

    results: list[Result]
    page: Path
    controls: list[Result] = field(default_factory=list)
    others: list[Result] = field(default_factory=list)
    earlier: list[Result] = field(default_factory=list)

    @property
    def rows(self) -> list[dict[str, Any]]:
        """One for each learner and level, with medians over seeds."""
        return rows_of(self._entries)

    @property
    def findings(self) -> list[dict[str, Any]]:
        """One for each learner and ability. Its "finding" is "has", "lacks" or "unclear"."""
        findings = [finding for entry in self._entries for finding in findings_of(entry)]
        return [finding.to_dict() | _advice_record(finding) for finding in findings]

    @property
    def learners(self) -> list[dict[str, Any]]:
        """One for each learner, with its interquartile mean efficiency."""
        return [entry.to_dict() for entry in self._entries]

    @property
    def comparisons(self) -> list[dict[str, Any]]:
        """One for each pair of learners, with the probability that the first beats the second."""
        return [pair.to_dict() for pair in pairs_of(self._entries)]

    @property
    def policies(self) -> dict[tuple[str, str, int], Path]:
        """The files of the kept policies, by learner, level and seed."""
        kept = [result for result in self.results if "policy" in result]
        return {
            (run.learner, run.level, run.seed): self.page.parent / result["policy"]
            for run, result in zip(outcomes_of(kept), kept, strict=True)
        }

    def figure(self, name: str = "overview", baselines: Sequence[str] | None = None) -> Figure:
        """A matplotlib figure: "overview", "efficiency", or an ability's name.

        baselines: the names of the published learners to show; by default all.
        """
        names = _figure_names(self._entries)
        if name not in names:
            raise MfgymError(f"figure: expected one of {', '.join(names)}, got {name!r}.")
        shown = chosen_baselines(baselines)
        if name == "overview":
            return plot_overview(self._entries, shown)
        if name == "efficiency":
            return plot_efficiency(self._entries, shown)
        (ability,) = (each for each in ABILITIES if each.name == name)
        return plot_ability(ability, self._entries, shown)

    def export(
        self,
        folder: str | os.PathLike[str],
        baselines: Sequence[str] | None = None,
        figure_format: str = "pdf",
        overwrite: bool = False,
    ) -> list[Path]:
        """Write every figure, and the table as CSV and as LaTeX, into `folder`.

        baselines:     the names of the published learners to show; by default all.
        figure_format: "pdf", "svg" or "png".

        Returns the paths. An existing file is refused without `overwrite`.
        """
        names = _figure_names(self._entries)
        paths = export_paths(Path(folder), figure_format, overwrite, names)
        shown = entries_on(chosen_baselines(baselines), levels_of(self._entries))
        if not self._entries and not shown:
            raise MfgymError("baselines: expected at least one, since no learner has been run.")
        *figure_paths, csv_path, latex_path = paths
        for name, path in zip(names, figure_paths, strict=True):
            save_figure(self.figure(name, baselines), path, overwrite)
        rows = [row | {"published": False} for row in self.rows]
        rows += [row | {"published": True} for row in rows_of(shown)]
        write_output(csv_path, as_csv(rows), overwrite)
        write_output(latex_path, as_latex([*self._entries, *shown]), overwrite)
        return paths

    @cached_property
    def _outcomes(self) -> list[Outcome]:
        """Of the whole folder, so that its tables say the same. Those of `results` come first."""
        return outcomes_of([*self.results, *self.controls, *self.earlier, *self.others])

    @cached_property
    def _entries(self) -> list[Entry]:
        asked = self._outcomes[: len(self.results)]
        entries = [
            entry.on(run.level for run in asked if run.learner == entry.learner)
            for entry in entries_of(self._outcomes)
        ]
        return [entry for entry in entries if entry.cells]

    _repr_pretty_ = show_as_text

    def __str__(self) -> str:
        """The tables come last, where a terminal stops."""
        entries = self._entries
        findings = [finding for entry in entries for finding in findings_of(entry)]
        blocks = [_explained(finding) for finding in findings if finding.finding != "has"]
        if blocks:
            blocks.append(wrapped(text.ABOUT_ADVICE))
        blocks += map(_regret_table, entries)
        if pairs := pairs_of(entries):
            blocks.append("\n".join(wrapped(text.pair_text(pair)) for pair in pairs))
        blocks.append(_comparison_table(entries_of(self._outcomes), levels_of(entries)))
        if not entries:
            blocks.append(f"{self.page.parent} holds no runs yet: name a learner.")
        ending = [wrapped(text.MEANING), f"The scorecard is {self.page}"]
        if policies := self.policies:
            (_, level, _), path = next(iter(policies.items()))
            command = f"mfgym report {level} --policy {path} --out report.html"
            ending.append(f"To explain a kept policy: {command}")
        return "\n\n".join([*blocks, "\n".join(ending)])


def rows_of(entries: Sequence[Entry]) -> list[dict[str, Any]]:
    return [
        cell.to_dict() | {"handicap_regret": handicap_regret(level)}
        for entry in entries
        for level, cell in entry.cells.items()
    ]


def chosen_baselines(names: Sequence[str] | None) -> list[Entry]:
    if names is None:
        return published().entries
    return [published().entry(name) for name in dict.fromkeys(check_list("baselines", names))]


def export_paths(
    folder: Path, figure_format: str, overwrite: bool, figures: Sequence[str] = ("overview",)
) -> list[Path]:
    """The figures' and then the tables'. A mistake is found before any work is done."""
    if figure_format not in FIGURE_FORMATS:
        raise MfgymError(f"figure_format: expected pdf, svg or png, got {figure_format!r}.")
    if folder.is_file() or folder.suffix[1:].lower() in (*FIGURE_FORMATS, "csv", "tex"):
        raise MfgymError(
            f"export: expected a folder, for all the figures and tables, got the file {folder}."
        )
    paths = [folder / name for name in (*(f"{each}.{figure_format}" for each in figures), *TABLES)]
    return [check_output(path, (path.suffix,), overwrite) for path in paths]


def _figure_names(entries: Sequence[Entry]) -> list[str]:
    return ["overview", "efficiency", *(ability.name for ability in abilities_of(entries))]


def _advice_record(finding: Finding) -> dict[str, str]:
    advice = finding.ability.advice
    return {
        "evidence": text.evidence(finding),
        "setting": text.setting(finding),
        "next_step": text.next_step(finding),
        "advice": text.advice(finding),
        "switch": advice.switch if advice else "",
    }


def _regret_table(entry: Entry) -> str:
    lines = [["ability", "finding", "regret: level 1", "level 2", "level 3"]]
    for finding in findings_of(entry):
        names = level_names(finding.ability)
        cells = [_marked_if_solved(entry.cells.get(name)) for name in names]
        lines.append([finding.ability.name, text.finding_text(finding), *cells])
    table = [f"{entry.learner}: {text.headline(entry)}", *aligned(lines)]
    return "\n".join([*table, *map(wrapped, text.caveats(entry))])


def _explained(finding: Finding) -> str:
    lines = [wrapped(paragraph, indent="  ") for paragraph in text.explanation(finding)]
    title = f"{finding.learner} on {finding.ability.name}: {text.finding_text(finding)}"
    return "\n".join([title, *lines])


def _marked_if_solved(cell: Cell | None) -> str:
    return f"{text.cell_text(cell)} solved" if cell and cell.solved else text.cell_text(cell)


def _comparison_table(yours: Sequence[Entry], levels: list[str]) -> str:
    """A learner that has run only some of the levels is left out: its figures would not compare."""
    entries = [entry for entry in entries_on(yours, levels) if len(entry.cells) == len(levels)]
    entries += published().on(levels)
    detailed = levels if len(levels) <= MOST_LEVEL_COLUMNS else []
    lines = [["beside the published learners", *detailed, "efficiency", "solved"]]
    for entry in entries:
        regrets = [text.median_text(entry.cells.get(name)) for name in detailed]
        efficiency = text.estimate_text(entry.efficiency)
        solved = f"{entry.solved} of {len(entry.cells)}"
        lines.append([text.learner_text(entry), *regrets, efficiency, solved])
    return "\n".join([*aligned(lines), *text.footnotes(entries)])
