"""`Scorecard`: a suite's results as records, as text for the terminal, and as files for a paper."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from mfgym.benchmark.jobs import Result, for_file_name, problem_file
from mfgym.benchmark.tables import as_csv, finite_or_none
from mfgym.errors import MfgymError, check_list
from mfgym.io import aligned, check_output, show_as_text, wrapped, write_output
from mfgym.plots import save_figure
from mfgym.suite.levels import CONTROLS, LEVELS, SUITE, level_names
from mfgym.suite.scorecard import text
from mfgym.suite.scorecard.entries import (
    Entry,
    entries_of,
    entries_on,
    grouped,
    lacks_checkpoints,
    levels_of,
    pairs_of,
)
from mfgym.suite.scorecard.figures import plot_efficiency, plot_overview
from mfgym.suite.scorecard.findings import Finding, findings_of
from mfgym.suite.scorecard.latex import as_latex
from mfgym.suite.scorecard.level_figures import plot_levels
from mfgym.suite.scorecard.marl_eval import curve_kind
from mfgym.suite.scorecard.outcomes import Outcome, outcomes_of
from mfgym.suite.scorecard.published import baselines_on, handicap_regret, published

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
    arrivals: the folder's learners in the order in which they came, which fixes their colours.
    """

    results: list[Result]
    page: Path
    controls: list[Result] = field(default_factory=list)
    others: list[Result] = field(default_factory=list)
    earlier: list[Result] = field(default_factory=list)
    arrivals: list[str] = field(default_factory=list)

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
        """A matplotlib figure: "overview", "efficiency", an ability's name or your own problem's.

        baselines: the names of the published learners to show, or ["all"]. By default the overview
                   has all, and the others have the reference and PPO.
        """
        names = _figure_names(self._entries)
        if name not in names:
            raise MfgymError(f"figure: expected one of {', '.join(names)}, got {name!r}.")
        shown = chosen_baselines(baselines)
        if name == "overview":
            return plot_overview(self._entries, shown)
        if name == "efficiency":
            return plot_efficiency(self._entries, shown)
        return plot_levels(grouped(levels_of(self._entries))[name], self._entries, shown)

    def export(
        self,
        folder: str | os.PathLike[str],
        baselines: Sequence[str] | None = None,
        figure_format: str = "pdf",
        overwrite: bool = False,
    ) -> list[Path]:
        """Write every figure, and the table as CSV and as LaTeX, into `folder`.

        baselines:     as for `figure`. By default the tables have all.
        figure_format: "pdf", "svg" or "png".

        Returns the paths. An existing file is refused without `overwrite`.
        """
        names = _figure_names(self._entries)
        paths = export_paths(Path(folder), figure_format, overwrite, names)
        shown = baselines_on(levels_of(self._entries), chosen_baselines(baselines))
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
            for entry in entries_of(self._outcomes, self.arrivals)
        ]
        return [entry for entry in entries if entry.levels]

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
        blocks += _comparison_tables(entries_of(self._outcomes), levels_of(entries))
        if not entries:
            blocks.append(f"{self.page.parent} holds no runs yet: name a learner.")
        ending = [wrapped(text.MEANING)]
        if lacks_checkpoints(entries):
            kind = curve_kind([run for run in self._outcomes if run.level not in CONTROLS])
            ending.append(wrapped(f"{text.NO_CHECKPOINTS} {text.MARL_EVAL_CURVES.get(kind, '')}"))
        ending.append(f"The scorecard is {self.page}")
        if kept := next((run for run in self.results if "policy" in run), None):
            ending.append(f"To explain a kept policy: {_report_command(kept, self.page.parent)}")
        return "\n\n".join([*blocks, "\n".join(ending)])


def rows_of(entries: Sequence[Entry]) -> list[dict[str, Any]]:
    return [
        row | {"handicap_regret": finite_or_none(handicap_regret(row["task"]))}
        for entry in entries
        for row in entry.rows
    ]


def chosen_baselines(names: Sequence[str] | None) -> list[Entry] | None:
    """None leaves the choice to each figure and table."""
    if names is None:
        return None
    names = check_list("baselines", names)
    named = [published().entry(name) for name in names if str(name).lower() != "all"]
    if len(named) < len(names):
        return published().entries
    return list({entry.learner: entry for entry in named}.values())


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
    pictures = [f"{for_file_name(each)}.{figure_format}" for each in figures]
    paths = [folder / name for name in (*pictures, *TABLES)]
    return [check_output(path, (path.suffix,), overwrite) for path in paths]


def _figure_names(entries: Sequence[Entry]) -> list[str]:
    levels = [name for name in levels_of(entries) if not entries or entries_on(entries, [name])]
    overall = ["efficiency"] if set(levels) & set(SUITE) else []
    return ["overview", *overall, *grouped(levels)]


def _report_command(result: Result, folder: Path) -> str:
    job = result["job"]
    problem = job["task"]
    if problem not in LEVELS:  # its own file may have changed since
        problem = folder / problem_file(problem, job["problem_sha256"])
    return f"mfgym report {problem} --policy {folder / result['policy']} --out report.html"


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
    steps = ["steps to solve"] if any(cell.has_checkpoints for cell in entry.cells.values()) else []

    def figures(levels: list[str]) -> list[str]:
        cells = [entry.cells.get(name) for name in levels]
        to_solve = [" / ".join(map(text.steps_text, cells))] if steps else []
        return [*(_marked_if_solved(entry, name) for name in levels), *to_solve]

    lines = [f"{entry.learner}: {text.headline(entry)}"]
    if findings := findings_of(entry):
        header = ["ability", "finding", "regret: level 1", "level 2", "level 3", *steps]
        rows = [
            [each.ability.name, text.finding_text(each), *figures(level_names(each.ability))]
            for each in findings
        ]
        lines += aligned([header, *rows])
    if rows := [[name, *figures([name])] for name in entry.levels if name not in LEVELS]:
        lines += aligned([["problem", "regret", *steps], *rows])
    return "\n".join([*lines, *map(wrapped, text.caveats(entry))])


def _explained(finding: Finding) -> str:
    lines = [wrapped(paragraph, indent="  ") for paragraph in text.explanation(finding)]
    title = f"{finding.learner} on {finding.ability.name}: {text.finding_text(finding)}"
    return "\n".join([title, *lines])


def _marked_if_solved(entry: Entry, level: str) -> str:
    if level in entry.not_run:
        return text.NOT_RUN
    cell = entry.cells.get(level)
    return f"{text.cell_text(cell)} solved" if cell and cell.solved else text.cell_text(cell)


def _comparison_tables(yours: Sequence[Entry], levels: list[str]) -> list[str]:
    """One for the levels that count in the overall figures, and one for each group of others."""
    overall = [name for name in levels if name in SUITE]
    others = grouped(name for name in levels if name not in SUITE).values()
    tables = [_comparison_table(yours, names) for names in (overall, *others) if names]
    return [table for table in tables if table]


def _comparison_table(yours: Sequence[Entry], levels: list[str]) -> str:
    """A learner that was given only some levels is left out: its figures would not compare."""
    entries = [entry for entry in entries_on(yours, levels) if len(entry.levels) == len(levels)]
    baselines = published().on(levels)
    if not baselines and len(entries) < 2:
        return ""
    entries += baselines
    detailed = levels if len(levels) <= MOST_LEVEL_COLUMNS else []
    overall = ["efficiency"] if levels[0] in SUITE else []
    title = "beside the published learners" if baselines else "your learners"
    lines = [[title, *detailed, *overall, "solved"]]
    for entry in entries:
        regrets = [text.level_text(entry, name) for name in detailed]
        efficiency = [text.estimate_text(entry.efficiency)] if overall else []
        lines.append([text.learner_text(entry), *regrets, *efficiency, text.solved_text(entry)])
    return "\n".join([*aligned(lines), *text.footnotes(entries)])
