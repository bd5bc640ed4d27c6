"""The published learners' results, of which the package keeps a copy.

baselines/suite.py makes the runs, and writes `FILE`.
"""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Any

from mfgym.errors import MfgymError
from mfgym.io import parse_record, versioned
from mfgym.suite.grid import Rounding
from mfgym.suite.levels import LEVELS
from mfgym.suite.scorecard.curves import Checkpoint
from mfgym.suite.scorecard.entries import Entry, entries_of, entries_on
from mfgym.suite.scorecard.outcomes import Outcome, from_stored, to_stored

FILE = files("mfgym.suite.scorecard") / "published.json"
USUAL_BASELINES = ("reference", "PPO")  # which a plot shows unless others are asked for


@dataclass(frozen=True)
class Published:
    entries: list[Entry]
    about: dict[str, str]  # a sentence on each learner
    sources: dict[str, str]  # the file that holds each learner
    handicaps: dict[str, float]  # each level's `handicap_regret`, which is slow to search for

    def on(self, levels: list[str]) -> list[Entry]:
        return entries_on(self.entries, levels)

    def entry(self, learner: str) -> Entry:
        for entry in self.entries:
            if entry.learner.lower() == str(learner).lower():
                return entry
        known = ", ".join(repr(entry.learner) for entry in self.entries)
        raise MfgymError(f"baseline: expected one of {known}, got {learner!r}.")


@cache
def published() -> Published:
    content = parse_record("published", FILE.read_bytes(), str(FILE))
    outcomes = []
    for run in content["runs"]:
        run |= {key: tuple(run[key]) for key in ("help", "notes")}
        run |= {key: from_stored(run[key]) for key in ("regret", "learning_regret")}
        run["individual"] = from_stored(run.get("individual"))
        run["curve"] = tuple(map(from_stored, run["curve"]))
        points = run.get("checkpoints", ())
        run["checkpoints"] = tuple(Checkpoint(steps, from_stored(each)) for steps, each in points)
        if rounding := run.get("rounding"):
            run["rounding"] = Rounding(*rounding)
        outcomes.append(Outcome(**run))
    return Published(
        entries_of(outcomes), content["about"], content["sources"], content["handicaps"]
    )


def baselines_on(levels: list[str], chosen: Sequence[Entry] | None) -> list[Entry]:
    """The chosen published learners on these levels; by default all."""
    return entries_on(published().entries if chosen is None else chosen, levels)


def plotted_on(levels: list[str], chosen: Sequence[Entry] | None) -> list[Entry]:
    """The same, but by default so few that each line of a plot can be followed."""
    usual = [published().entry(name) for name in USUAL_BASELINES]
    return baselines_on(levels, usual if chosen is None else chosen)


def handicap_regret(level: str) -> float:
    """The published figure spares a search, and a level without one is searched."""
    if level not in LEVELS:  # the user's own problem
        return math.nan
    known = published().handicaps
    return known[level] if level in known else LEVELS[level].handicap_regret


def published_text(
    outcomes: Iterable[Outcome], about: Mapping[str, str], sources: Mapping[str, str]
) -> str:
    """What `FILE` is to hold, with a line for each run."""

    def short(regret: float, digits: int = 3) -> float | None:
        return to_stored(float(f"{regret:.{digits}g}"))

    runs = [
        _plain_fields(run)
        | {"regret": to_stored(run.regret), "learning_regret": to_stored(run.learning_regret)}
        | {"curve": list(map(short, run.curve)), "individual": to_stored(run.individual)}
        | {"checkpoints": [(steps, short(each, 5)) for steps, each in run.checkpoints]}
        for run in outcomes
    ]
    handicaps = {name: float(f"{level.handicap_regret:.6g}") for name, level in LEVELS.items()}
    facts = {"about": about, "sources": sources, "handicaps": handicaps}
    head = json.dumps(versioned("published", facts))
    lines = ",\n".join(json.dumps(run, separators=(",", ":"), allow_nan=False) for run in runs)
    return f'{head[:-1]}, "runs": [\n{lines}\n]}}\n'


def _plain_fields(run: Outcome) -> dict[str, Any]:
    """Without what is None, and without the regret of doing nothing, which the level knows."""
    fields = vars(run).items()
    return {key: value for key, value in fields if value is not None and key != "zero_regret"}
