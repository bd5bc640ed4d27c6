"""The scorecard's data, for the user's learners and for the published ones.

A `Cell` is a learner's runs on one level, and an `Entry` all of its cells.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations
from statistics import fmean, median
from typing import Any, NamedTuple

import numpy as np

from mfgym.benchmark.tables import finite_or_none
from mfgym.problem import Array
from mfgym.suite.grid import Rounding
from mfgym.suite.levels import CONTROLS, LEVELS, SUITE
from mfgym.suite.protocol import AVERAGED, SOLVED, TEAM_REWARD
from mfgym.suite.scorecard.curves import Checkpoint, steps_to_solve
from mfgym.suite.scorecard.outcomes import DIVERGED_REGRET, LEAST_REGRET, Outcome, efficiency
from mfgym.suite.scorecard.statistics import (
    Estimate,
    Improvement,
    interquartile_mean,
    median_interval,
    probability_of_improvement,
)


@dataclass(frozen=True)
class Cell:
    """One learner on one level, over its seeds."""

    runs: tuple[Outcome, ...]

    @property
    def regret(self) -> float:
        return median(run.regret for run in self.runs)

    @property
    def efficiency(self) -> float:
        return float(median(efficiency(run.regret) for run in self.runs))

    @property
    def beyond_rounding(self) -> float:
        return median(run.regret - run.allowance for run in self.runs)

    @property
    def rounding(self) -> Rounding | None:
        """The costliest, should its seeds differ in their grids."""
        roundings = [run.rounding for run in self.runs if run.rounding]
        return max(roundings, key=lambda each: each.regret, default=None)

    @property
    def rounding_regret(self) -> float | None:
        return finite_or_none(self.rounding.regret) if self.rounding else None

    @property
    def is_too_coarse(self) -> bool:
        return any(run.is_too_coarse for run in self.runs)

    @property
    def solved(self) -> bool:
        return median(run.judged(run.regret) for run in self.runs) <= SOLVED

    @property
    def solving_seeds(self) -> int:
        return sum(run.judged(run.regret) <= SOLVED for run in self.runs)

    @property
    def is_split(self) -> bool:
        """Whether some seeds solve the level and some do not."""
        return 0 < self.solving_seeds < len(self.runs)

    @property
    def failed(self) -> int:
        """How many runs crashed."""
        return sum(run.error is not None for run in self.runs)

    @property
    def diverged(self) -> int:
        return sum(run.regret >= DIVERGED_REGRET for run in self.runs) - self.failed

    @property
    def crashed(self) -> bool:
        """Whether so many runs crashed that the median is a crash."""
        return 2 * self.failed >= len(self.runs)

    @property
    def help(self) -> list[str]:
        return sorted({each for run in self.runs for each in run.help})

    @property
    def has_result(self) -> bool:
        return self.failed < len(self.runs)

    @property
    def interval_runs(self) -> tuple[Outcome, Outcome]:
        """Those at the ends of the median's interval."""
        left_out, _ = median_interval(len(self.runs))
        return self._ranked[left_out], self._ranked[-1 - left_out]

    @property
    def interval(self) -> tuple[float, float]:
        low, high = self.interval_runs
        return low.regret, high.regret

    @property
    def parts(self) -> tuple[float, float]:
        """The individual and the collective regret of the median run, or the middle two."""
        count = len(self.runs)
        middle = self._ranked[(count - 1) // 2 : count // 2 + 1]
        individual = fmean(run.individual for run in middle)
        return individual, max(self.regret - individual, 0.0)

    @property
    def _ranked(self) -> list[Outcome]:
        return sorted(self.runs, key=lambda run: (run.regret, run.error is not None))

    @property
    def learning_regret(self) -> float:
        known = [run.learning_regret for run in self.runs if not math.isnan(run.learning_regret)]
        return median(known) if known else math.nan

    @property
    def has_checkpoints(self) -> bool:
        runs = self.runs
        return any(run.checkpoints for run in runs) and all(run.greedy_curve for run in runs)

    @property
    def steps_to_solve(self) -> int | None:
        if not self.has_checkpoints:
            return None
        return steps_to_solve(
            [
                [Checkpoint(steps, run.judged(regret)) for steps, regret in run.greedy_curve]
                for run in self.runs
            ]
        )

    @property
    def versions(self) -> list[str]:
        return sorted({run.version for run in self.runs} - {""})

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON: what is not finite is None, as is all of a cell whose every run crashed."""
        first = self.runs[0]
        low, high = self.interval
        individual, collective = self.parts
        figures = {
            "relative_regret": self.regret,
            "regret_low": low,
            "regret_high": high,
            "efficiency": self.efficiency if self.has_result else math.nan,
            "learning_regret": self.learning_regret,
        }
        return {
            "task": first.level,
            "ability": LEVELS[first.level].ability.name if first.level in LEVELS else None,
            "learner": first.learner,
            **{key: finite_or_none(value) for key, value in figures.items()},
            "solved": self.solved,
            "seeds": len(self.runs),
            "failed": self.failed,
            "agent_steps": max(run.agent_steps for run in self.runs),
            "budget": first.budget,
            "privileged": bool(self.help),
            "help": "; ".join(self.help),
            "notes": "; ".join(sorted({note for run in self.runs for note in run.notes})),
            "solved_share": self.solving_seeds / len(self.runs),
            "diverged": self.diverged,
            "individual": finite_or_none(individual),
            "collective": finite_or_none(collective),
            "zero_regret": finite_or_none(zero_regret(first.level, self.runs)),
            "steps_to_solve": self.steps_to_solve,
            "mfgym_version": "; ".join(self.versions),
            "rounding_regret": self.rounding_regret,
            "not_run": first.not_run,
        }


@dataclass(frozen=True)
class Entry:
    """One learner's line of the scorecard."""

    learner: str
    cells: dict[str, Cell]  # by level, in the suite's order
    controls: dict[str, Cell] = field(default_factory=dict)  # by the control's name
    place: int = 0  # in the order in which the learners came, which gives it its colour
    not_run: dict[str, Outcome] = field(default_factory=dict)  # by level that it could not enter

    @property
    def levels(self) -> list[str]:
        """Those that it was given, whether it could enter them or not."""
        return _in_order({*self.cells, *self.not_run})

    @property
    def rows(self) -> list[dict[str, Any]]:
        """One for each of `levels`."""
        rows = {name: cell.to_dict() for name, cell in self.cells.items()}
        for name, run in self.not_run.items():
            rows[name] = Cell((run,)).to_dict() | {"seeds": 0, "efficiency": None, "diverged": 0}
        return [rows[name] for name in self.levels]

    @property
    def runs(self) -> list[Outcome]:
        return [run for cell in self.cells.values() for run in cell.runs]

    @property
    def solved(self) -> int:
        return sum(cell.solved for cell in self.cells.values())

    @property
    def overall(self) -> "Entry":
        """On those of its levels that count in overall figures: the 27."""
        return self.on(SUITE)

    @cached_property
    def efficiency(self) -> Estimate | None:
        """The interquartile mean over the levels that count, if it has run any."""
        cells = self.overall.cells.values()
        if not cells:
            return None
        return interquartile_mean([efficiency(_regrets_of(cell)) for cell in cells])

    @property
    def seeds(self) -> tuple[int, int]:
        """The fewest and the most on a level."""
        counts = [len(cell.runs) for cell in self.cells.values()]
        return min(counts, default=0), max(counts, default=0)

    @property
    def help(self) -> list[str]:
        return sorted({each for cell in self.cells.values() for each in cell.help})

    @property
    def averages_rewards(self) -> bool:
        """Whether it did so on Altruism, as far as is known."""
        return any({TEAM_REWARD, AVERAGED} & set(run.notes) for run in self.runs)

    def on(self, levels: Iterable[str]) -> "Entry":
        wanted = set(levels)
        return replace(
            self,
            cells={name: cell for name, cell in self.cells.items() if name in wanted},
            not_run={name: run for name, run in self.not_run.items() if name in wanted},
        )

    def to_dict(self) -> dict[str, Any]:
        value, interval = self.efficiency or (None, None)
        low, high = interval or (None, None)
        return {
            "learner": self.learner,
            "iqm_efficiency": value,
            "iqm_low": low,
            "iqm_high": high,
            "levels": len(self.overall.cells),
            "solved": self.overall.solved,
            "privileged": bool(self.help),
            "averages_rewards": self.averages_rewards,
        }


class Pair(NamedTuple):
    """Two learners, compared on the levels that both have run."""

    first: str
    second: str
    levels: int
    improvement: Improvement

    @property
    def better(self) -> str | None:
        if not self.improvement.is_significant:
            return None
        return self.first if self.improvement.probability.value > 0.5 else self.second

    def to_dict(self) -> dict[str, Any]:
        probability = self.improvement.probability
        low, high = probability.interval or (None, None)
        return {
            "first": self.first,
            "second": self.second,
            "levels": self.levels,
            "probability": probability.value,
            "probability_low": low,
            "probability_high": high,
            "better": self.better,
        }


def entries_of(outcomes: Iterable[Outcome], arrivals: Sequence[str] = ()) -> list[Entry]:
    """The learners in the order in which they first appear. `arrivals` gives them their places."""
    runs: dict[str, dict[str, list[Outcome]]] = defaultdict(lambda: defaultdict(list))
    for outcome in outcomes:
        runs[outcome.learner][outcome.level].append(outcome)

    places = list(dict.fromkeys([*arrivals, *runs]))
    entries = [_entry(name, mine, places.index(name)) for name, mine in runs.items()]
    return [entry for entry in entries if entry.levels]


def _entry(learner: str, by_level: dict[str, list[Outcome]], place: int) -> Entry:
    entered = {
        name: tuple(run for run in runs if run.not_run is None) for name, runs in by_level.items()
    }
    levels = _in_order(by_level)
    return Entry(
        learner,
        cells={name: Cell(entered[name]) for name in levels if entered[name]},
        controls={name: Cell(entered[name]) for name in CONTROLS if entered.get(name)},
        place=place,
        not_run={name: by_level[name][0] for name in levels if not entered[name]},
    )


def entries_on(entries: Iterable[Entry], levels: list[str]) -> list[Entry]:
    """Those that have run any of these levels, without their other levels."""
    restricted = [entry.on(levels) for entry in entries]
    return [entry for entry in restricted if entry.cells]


def pairs_of(entries: Sequence[Entry]) -> list[Pair]:
    pairs = []
    for first, second in combinations(entries, 2):
        levels = [name for name in first.cells if name in second.cells]
        if levels:
            efficiencies = (
                [
                    efficiency(_regrets_of(entry.cells[name]).clip(LEAST_REGRET, DIVERGED_REGRET))
                    for name in levels
                ]
                for entry in (first, second)
            )
            improvement = probability_of_improvement(*efficiencies)
            pairs.append(Pair(first.learner, second.learner, len(levels), improvement))
    return pairs


def levels_of(entries: Iterable[Entry]) -> list[str]:
    """The levels that any of them was given; the 27, if there are none."""
    return _in_order({name for entry in entries for name in entry.levels}) or list(SUITE)


def grouped(levels: Iterable[str]) -> dict[str, list[str]]:
    """By their ability's name. Each of the user's own problems stands alone, under its name."""
    groups = defaultdict(list)
    for name in levels:
        groups[LEVELS[name].ability.name if name in LEVELS else name].append(name)
    return dict(groups)


def lacks_checkpoints(entries: Iterable[Entry]) -> bool:
    return not all(run.greedy_curve for entry in entries for run in entry.runs)


def zero_regret(level: str, runs: Iterable[Outcome]) -> float:
    """That of doing nothing. Only its runs know it of the user's own problem."""
    if level in LEVELS:
        return LEVELS[level].zero_regret
    known = (run.zero_regret for run in runs if run.level == level and run.error is None)
    return next(known, math.nan)


def _in_order(names: Collection[str]) -> list[str]:
    """The suite's levels, and then the user's own problems."""
    own = sorted(name for name in names if name not in LEVELS and name not in CONTROLS)
    return [*(name for name in LEVELS if name in names), *own]


def _regrets_of(cell: Cell) -> Array:
    """In order, so that resampling does not depend on the order of the runs."""
    return np.sort([run.regret for run in cell.runs])
