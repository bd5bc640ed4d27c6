"""What a learner's runs show of each ability: that it has it, lacks it, or that this is unclear."""

from dataclasses import dataclass, replace
from enum import Enum
from statistics import median
from typing import Any

from mfgym.benchmark.tables import finite_or_none
from mfgym.suite.ability import Ability, Level
from mfgym.suite.levels import ABILITIES, LEVELS, level_names
from mfgym.suite.protocol import SOLVED
from mfgym.suite.scorecard.entries import Cell, Entry

CLEARLY_BETTER = 3.0  # the least ratio of a level's regret to its control's
LEARNED = 0.25  # the most regret on a control: an untrained policy may do better there by chance


class Reason(Enum):
    """Why a finding is what it is. The values are those of the JSON."""

    SOLVED = "it solves every level that was run"
    BETTER_ON_CONTROL = "it fails the level, and does clearly better on its control"
    FAILS_CONTROL = "it fails the control too"
    LIKE_CONTROL = "it does little better on the control"
    NO_CONTROL = "the control has not been run"
    CRASHED = "its runs crashed"
    COARSE_GRID = "its grid of actions is too coarse"


@dataclass(frozen=True)
class Finding:
    """What one level and its control show of an ability."""

    learner: str
    level: Level
    cell: Cell
    control: Cell | None

    @property
    def ability(self) -> Ability:
        return self.level.ability

    @property
    def regret_at_best(self) -> float:
        """The median beyond rounding, had each crashed run been perfect: a crash proves no lack."""
        runs = self.cell.runs
        return median(0.0 if run.error is not None else run.regret - run.allowance for run in runs)

    @property
    def reason(self) -> Reason:
        cell, control = self.cell, self.control
        if cell.solved:
            return Reason.SOLVED
        if cell.is_too_coarse or (control is not None and control.is_too_coarse):
            return Reason.COARSE_GRID
        if cell.crashed or self.regret_at_best <= SOLVED:
            return Reason.CRASHED
        if control is None:
            return Reason.NO_CONTROL
        if control.beyond_rounding <= min(LEARNED, self.regret_at_best / CLEARLY_BETTER):
            return Reason.BETTER_ON_CONTROL
        if control.solved:
            return Reason.LIKE_CONTROL
        return Reason.CRASHED if control.crashed else Reason.FAILS_CONTROL

    @property
    def finding(self) -> str:
        return {Reason.SOLVED: "has", Reason.BETTER_ON_CONTROL: "lacks"}.get(self.reason, "unclear")

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON. Regrets are medians, as shares of the optimal cost."""
        control = self.control
        individual, collective = self.cell.parts
        return {
            "learner": self.learner,
            "ability": self.ability.name,
            "finding": self.finding,
            "reason": self.reason.value,
            "level": self.level.name,
            "relative_regret": finite_or_none(self.cell.regret),
            "control": None if control is None else self.level.control.name,
            "control_regret": None if control is None else finite_or_none(control.regret),
            "rounding_regret": self.cell.rounding_regret,
            "control_rounding_regret": None if control is None else control.rounding_regret,
            "zero_regret": finite_or_none(self.level.zero_regret),
            "individual": finite_or_none(individual),
            "collective": finite_or_none(collective),
            "seeds": len(self.cell.runs),
            "privileged": bool(self.cell.help or (control and control.help)),
        }


def findings_of(entry: Entry) -> list[Finding]:
    """One for each ability of which the learner has run a level."""
    findings = []
    for ability in ABILITIES:
        levels = [LEVELS[name] for name in level_names(ability) if name in entry.cells]
        if levels:
            findings.append(_finding_from(levels, entry))
    return findings


def _finding_from(levels: list[Level], entry: Entry) -> Finding:
    """It rests on the first failed level, unless that is unclear and a harder one is not."""
    failures = [
        Finding(entry.learner, level, cell, entry.controls.get(level.control.name))
        for level in levels
        if not (cell := entry.cells[level.name]).solved
    ]
    if not failures:
        return Finding(entry.learner, levels[-1], entry.cells[levels[-1].name], None)
    if failures[0].finding == "unclear":
        for harder in failures[1:]:
            # Its control may be left over from a run with fewer seeds.
            is_complete = harder.control and len(harder.control.runs) == len(harder.cell.runs)
            if is_complete and harder.finding == "lacks":
                return harder
    return failures[0]


def levels_to_control(entry: Entry) -> list[Level]:
    """The first level that it fails in each ability, unless crashes or its grid are the cause."""
    findings = findings_of(replace(entry, controls={}))
    return [finding.level for finding in findings if finding.reason is Reason.NO_CONTROL]
