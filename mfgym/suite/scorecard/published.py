"""The published learners' results, which ship with the package."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from importlib.resources import files

from mfgym.output.records import parse_record, versioned
from mfgym.suite.levels import LEVELS
from mfgym.suite.scorecard.outcomes import Entry, Outcome, entries_of, from_stored, to_stored

FILE = files("mfgym.suite.scorecard") / "published.json"


@dataclass(frozen=True)
class Published:
    entries: list[Entry]
    about: dict[str, str]  # a sentence on each learner
    handicaps: dict[str, float]  # each level's `handicap_regret`, which is slow to search for

    def on(self, levels: list[str]) -> list[Entry]:
        return [mine for entry in self.entries if (mine := entry.on(levels)).cells]


@cache
def published() -> Published:
    content = parse_record("published", FILE.read_bytes(), str(FILE))
    outcomes = [
        Outcome(
            **{**run, "help": tuple(run["help"]), "notes": tuple(run["notes"])}
            | {key: from_stored(run[key]) for key in ("regret", "learning_regret")}
            | {"curve": tuple(map(from_stored, run["curve"]))}
        )
        for run in content["runs"]
    ]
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
