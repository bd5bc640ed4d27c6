"""What an ability is made of: three problems, and a policy that lacks it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mfgym.control import solve
from mfgym.policies import RowPolicy
from mfgym.problem import Array, Problem

# Every level is this problem, changed in one respect.
BASE = {"n_agents": 4, "horizon": 40, "A": 0.9, "B": 1, "Q": 1, "R": 1, "Sigma_X": 1, "Sigma_W": 1}


def rotation(degrees: float) -> Array:
    """Of the plane, rounded so that it is the same on every machine."""
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return np.array([[cos, -sin], [sin, cos]]).round(12) + 0.0


@dataclass(frozen=True)
class Handicap:
    """The best policy that was found among those that lack an ability, and its expected cost."""

    policy: RowPolicy
    cost: float
    exact: bool = True  # False if the cost is sampled
    proved_best: bool = False


@dataclass(frozen=True)
class Ability:
    """`changes(setting)` gives the keys in which a level differs from `BASE`."""

    name: str
    question: str
    varies: str  # what the settings are
    settings: tuple[Any, Any, Any]
    changes: Callable[[Any], dict[str, Any]]
    lacking: str  # what the handicapped policy does
    handicap: Callable[[Problem], Handicap]
    reward: str = "team"  # the env option that a learner is to be given


@dataclass(frozen=True)
class Level:
    ability: Ability
    number: int  # 1, 2 or 3

    @property
    def name(self) -> str:
        return f"{self.ability.name}{self.number}"

    @property
    def setting(self) -> Any:
        return self.ability.settings[self.number - 1]

    @cached_property
    def problem(self) -> Problem:
        return Problem(**{"name": self.name, **BASE, **self.ability.changes(self.setting)})

    @cached_property
    def handicap(self) -> Handicap:
        """Searching for it can take a few seconds."""
        return self.ability.handicap(self.problem)

    @property
    def handicap_regret(self) -> float:
        """As a share of the optimal cost."""
        return self.handicap.cost / solve(self.problem).lower_bound - 1
