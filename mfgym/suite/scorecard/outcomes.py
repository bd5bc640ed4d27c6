"""The scorecard's data, for the user's learners and for the published ones.

An `Outcome` is one run, a `Cell` a learner's runs on one level, and an `Entry` all of its cells.
"""

import json
import math
import sys
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from importlib.resources import files
from statistics import median
from typing import Any

from mfgym.benchmark.jobs import Result
from mfgym.benchmark.tables import learner_labels
from mfgym.benchmark.trainers import MIXED, are_mixed
from mfgym.io import parse_record, versioned
from mfgym.suite.levels import LEVELS, SUITE
from mfgym.suite.protocol import BUDGET, CURVE_POINTS, SOLVED

FILE = files("mfgym.suite.scorecard") / "published.json"
CONFIDENCE = 0.95
# Training includes exploration, so the last policy is seldom worse than the curve's last points.
FAR_WORSE = 3.0
LATEST_POINTS = 3
WORSE_THAN_TRAINED = (
    "the policy that it returned is far worse than the one that it last trained with. If that had "
    "wrappers or transforms on its env, make them part of the policy, or use task.evaluation"
)


@dataclass(frozen=True)
class Outcome:
    """One run. Regrets are shares of the optimal cost: infinite if diverged, NaN for no step."""

    level: str
    learner: str
    seed: int
    regret: float  # infinite too if the run failed, so that failing never pays
    error: str | None = None
    budget: int = BUDGET
    agent_steps: int = 0
    learning_regret: float = math.nan
    curve: tuple[float, ...] = (math.nan,) * CURVE_POINTS
    help: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Cell:
    """One learner on one level, over its seeds."""

    runs: tuple[Outcome, ...]

    @property
    def regret(self) -> float:
        return median(run.regret for run in self.runs)

    @property
    def efficiency(self) -> float:
        return median(efficiency(run.regret) for run in self.runs)

    @property
    def solved(self) -> bool:
        return self.regret <= SOLVED

    @property
    def failed(self) -> int:
        return sum(run.error is not None for run in self.runs)

    @property
    def has_result(self) -> bool:
        return self.failed < len(self.runs)

    @property
    def interval(self) -> tuple[float, float]:
        regrets = sorted(run.regret for run in self.runs)
        left_out, _ = median_interval(len(regrets))
        return regrets[left_out], regrets[-1 - left_out]

    @property
    def learning_regret(self) -> float:
        known = [run.learning_regret for run in self.runs if not math.isnan(run.learning_regret)]
        return median(known) if known else math.nan

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON: what is not finite is None, as is all of a cell whose every run failed."""
        first = self.runs[0]
        low, high = self.interval
        figures = {
            "relative_regret": self.regret,
            "regret_low": low,
            "regret_high": high,
            "efficiency": self.efficiency if self.has_result else math.nan,
            "learning_regret": self.learning_regret,
        }
        taken = sorted({each for run in self.runs for each in run.help})
        return {
            "task": first.level,
            "ability": LEVELS[first.level].ability.name,
            "learner": first.learner,
            **{key: value if math.isfinite(value) else None for key, value in figures.items()},
            "solved": self.solved,
            "seeds": len(self.runs),
            "failed": self.failed,
            "agent_steps": max(run.agent_steps for run in self.runs),
            "budget": first.budget,
            "privileged": bool(taken),
            "help": "; ".join(taken),
            "notes": "; ".join(sorted({note for run in self.runs for note in run.notes})),
        }


@dataclass(frozen=True)
class Entry:
    """One learner's line of the scorecard."""

    learner: str
    cells: dict[str, Cell]  # by level, in the suite's order

    @property
    def runs(self) -> list[Outcome]:
        return [run for cell in self.cells.values() for run in cell.runs]

    @property
    def solved(self) -> int:
        return sum(cell.solved for cell in self.cells.values())

    @property
    def efficiency(self) -> float:
        """The mean over its levels."""
        return sum(cell.efficiency for cell in self.cells.values()) / len(self.cells)

    @property
    def help(self) -> list[str]:
        return sorted({each for run in self.runs for each in run.help})

    def on(self, levels: Iterable[str]) -> "Entry":
        wanted = set(levels)
        return Entry(self.learner, {name: c for name, c in self.cells.items() if name in wanted})


@dataclass(frozen=True)
class Published:
    entries: list[Entry]
    about: dict[str, str]  # a sentence on each learner
    handicaps: dict[str, float]  # each level's `handicap_regret`, which is slow to search for

    def on(self, levels: list[str]) -> list[Entry]:
        entries = [entry.on(levels) for entry in self.entries]
        return [entry for entry in entries if entry.cells]


def outcomes_of(results: Sequence[Result]) -> list[Outcome]:
    labels = learner_labels(results)
    by_learner = defaultdict(list)
    for result, label in zip(results, labels, strict=True):
        by_learner[label].append(result)
    mixed = {label for label, runs in by_learner.items() if are_mixed(runs)}
    return [
        replace(outcome, notes=(*outcome.notes, MIXED)) if outcome.learner in mixed else outcome
        for outcome in map(_outcome, results, labels)
    ]


def entries_of(outcomes: Iterable[Outcome]) -> list[Entry]:
    """The learners in the order in which they first appear."""
    runs: dict[str, dict[str, list[Outcome]]] = defaultdict(lambda: defaultdict(list))
    for outcome in outcomes:
        runs[outcome.learner][outcome.level].append(outcome)
    return [
        Entry(learner, {name: Cell(tuple(mine[name])) for name in SUITE if name in mine})
        for learner, mine in runs.items()
    ]


def levels_of(entries: Iterable[Entry]) -> list[str]:
    """The levels that any of them has run, in the suite's order; all, if they have run none."""
    known = {name for entry in entries for name in entry.cells}
    return [name for name in SUITE if name in known or not known]


@cache
def published() -> Published:
    content = parse_record("published", FILE.read_bytes(), str(FILE))
    outcomes = []
    for run in content["runs"]:
        run |= {key: tuple(run[key]) for key in ("help", "notes")}
        run |= {key: from_stored(run[key]) for key in ("regret", "learning_regret")}
        run["curve"] = tuple(map(from_stored, run["curve"]))
        outcomes.append(Outcome(**run))
    return Published(entries_of(outcomes), content["about"], content["handicaps"])


def published_text(outcomes: Iterable[Outcome], about: Mapping[str, str]) -> str:
    """What `FILE` is to hold, with a line for each run."""

    def short(regret: float) -> float | None:
        return to_stored(float(f"{regret:.3g}"))

    runs = [
        vars(run)
        | {"regret": to_stored(run.regret), "learning_regret": to_stored(run.learning_regret)}
        | {"curve": list(map(short, run.curve))}
        for run in outcomes
    ]
    handicaps = {name: float(f"{level.handicap_regret:.6g}") for name, level in LEVELS.items()}
    head = json.dumps(versioned("published", {"about": about, "handicaps": handicaps}))
    lines = ",\n".join(json.dumps(run, separators=(",", ":"), allow_nan=False) for run in runs)
    return f'{head[:-1]}, "runs": [\n{lines}\n]}}\n'


def median_interval(seeds: int) -> tuple[int, float]:
    """How many seeds to leave out at each end, and how often the rest then cover the true median.

    This holds for any distribution, which matters where one seed in three diverges. Up to 5 seeds
    cannot give `CONFIDENCE`, and their whole range is used.
    """

    def coverage(left_out: int) -> float:
        return 1 - 2 * sum(math.comb(seeds, i) for i in range(left_out + 1)) / 2**seeds

    left_out = 0
    while coverage(left_out + 1) >= CONFIDENCE:
        left_out += 1
    return left_out, coverage(left_out)


def to_stored(regret: float) -> float | None:
    """JSON has neither NaN nor infinity: null and the largest float stand for them."""
    return None if math.isnan(regret) else min(regret, sys.float_info.max)


def from_stored(regret: float | None) -> float:
    if regret is None:
        return math.nan
    return math.inf if regret == sys.float_info.max else regret


def efficiency(regret: float) -> float:
    """The optimal cost over the policy's cost."""
    return 1 / (1 + regret)


def _outcome(result: Result, label: str) -> Outcome:
    job = result["job"]
    run = job["task"], label, job["seed"]
    if result["error"] is not None:
        lost = (math.inf,) * CURVE_POINTS  # or the seeds that survive would stand for all
        return Outcome(*run, math.inf, result["error"], job["budget"], 0, math.inf, lost)
    score = result["score"]
    taken = list(result["help"])
    if job["budget"] > BUDGET:
        taken.append(f"a budget of {job['budget']:,}")
    regret = math.inf if score["relative_regret"] is None else score["relative_regret"]
    curve = tuple(map(from_stored, result["learning_curve"]))
    latest = [each for each in curve if not math.isnan(each)][-LATEST_POINTS:]
    remarks = {
        "its agents read each other's observations": score["centralised"],
        f"its actions lie on {score['action_levels']} levels": score["action_levels"],
        "it evaluated itself": result["self_evaluated"],
        WORSE_THAN_TRAINED: regret > FAR_WORSE * max(latest, default=math.inf) + SOLVED,
    }
    return Outcome(
        *run,
        regret=regret,
        budget=job["budget"],
        agent_steps=result["agent_steps"],
        learning_regret=from_stored(result["learning_regret"]),
        curve=curve,
        help=tuple(taken),
        notes=(*score["notes"], *(remark for remark, holds in remarks.items() if holds)),
    )
