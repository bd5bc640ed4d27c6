"""The knock-out table, from which the advice comes: the reference learner less one ingredient.

baselines/knockouts.py makes the runs, and writes `FILE`.
"""

import json
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import NamedTuple

from mfgym.io import parse_record, versioned
from mfgym.suite.ability import Ability
from mfgym.suite.levels import LEVELS
from mfgym.suite.scorecard.outcomes import from_stored, to_stored

FILE = files("mfgym.suite.scorecard") / "knockouts.json"
SOURCE = "baselines/reference.py"
Regrets = dict[str, float]  # the median over seeds, by level


class Knockout(NamedTuple):
    """What one ingredient does for the reference learner's regret on one level."""

    switch: str
    level: str
    with_it: float
    without_it: float


@dataclass(frozen=True)
class KnockoutTable:
    """It has at most one level of an ability."""

    whole: Regrets  # with every ingredient
    without: dict[str, Regrets]  # by the switch that is off

    def behind_advice(self, ability: Ability) -> Knockout | None:
        """None if its ingredient has not been knocked out on one of its levels."""
        if ability.advice is None:
            return None
        switch = ability.advice.switch
        for level, without_it in self.without.get(switch, {}).items():
            if LEVELS[level].ability is ability:
                return Knockout(switch, level, self.whole[level], without_it)
        return None

    def as_text(self) -> str:
        """What `FILE` is to hold."""

        def stored(regrets: Regrets) -> dict[str, float | None]:
            return {level: to_stored(regret) for level, regret in regrets.items()}

        without = {switch: stored(regrets) for switch, regrets in self.without.items()}
        content = versioned("published", {"whole": stored(self.whole), "without": without})
        return json.dumps(content, indent=1, allow_nan=False) + "\n"


@cache
def knockouts() -> KnockoutTable:
    def restored(regrets: dict[str, float]) -> Regrets:
        return {level: from_stored(regret) for level, regret in regrets.items()}

    content = parse_record("published", FILE.read_bytes(), str(FILE))
    without = {switch: restored(regrets) for switch, regrets in content["without"].items()}
    return KnockoutTable(restored(content["whole"]), without)
