"""What an ability is made of: three levels, a control for each, a handicap, and advice."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mfgym.control import solve
from mfgym.control.linear import LinearGains, linear_cost, linear_gradient, zero_policy_cost
from mfgym.policies import LinearPolicy, RowPolicy
from mfgym.problem import Array, Problem
from mfgym.suite.protocol import UNITS

# Every level is this problem, changed to add one difficulty.
BASE = {"n_agents": 4, "horizon": 40, "A": 0.9, "B": 1, "Q": 1, "R": 1, "Sigma_X": 1, "Sigma_W": 1}
SEARCH_ITERATIONS = 100


@dataclass(frozen=True)
class Handicap:
    """A policy that is built to lack an ability, and its expected cost."""

    policy: RowPolicy
    cost: float
    exact: bool = True  # False if the cost is sampled
    proved_best: bool = False


def no_changes(setting: Any) -> dict[str, Any]:
    return {}


@dataclass(frozen=True)
class Control:
    """How a level is changed to take its one difficulty out."""

    where: str  # in words, to follow "its control, where"
    changes: Callable[[Any], dict[str, Any]] = no_changes  # in place of the ability's
    reward: str = "team"


@dataclass(frozen=True)
class Advice:
    """An ingredient that the knock-out table shows to help."""

    ingredient: str  # in words, to follow "Try"
    switch: str  # that of the reference learner which removes it
    how: str  # sentences on putting it into another learner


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
    control: Control | None = None
    advice: Advice | None = None
    also_measures: str = ""  # what else decides a learner's regret on its levels
    # Its levels hide what their controls show, and a policy may pool its agents' observations.
    allows_messages: bool = False
    on_request: bool = False  # it is run only if named, and counts in no overall figure


@dataclass(frozen=True)
class Level:
    """A level of an ability, or its control."""

    ability: Ability
    number: int  # 1, 2 or 3
    is_control: bool = False

    @property
    def name(self) -> str:
        return f"{self.ability.name}{self.number}{'Control' if self.is_control else ''}"

    @property
    def setting(self) -> Any:
        return self.ability.settings[self.number - 1]

    @cached_property
    def problem(self) -> Problem:
        return Problem(**{"name": self.name, **BASE, **self._rules.changes(self.setting)})

    @property
    def reward(self) -> str:
        """What an env with an entry for each agent pays."""
        return self._rules.reward

    @property
    def has_conflict(self) -> bool:
        """Whether it tests what agents do when their own rewards are at odds with the team's."""
        return self.reward != "team" and not self.is_control

    @property
    def allows_messages(self) -> bool:
        return self.ability.allows_messages and not self.is_control

    @cached_property
    def control(self) -> "Level":
        """The same level with its one difficulty taken out."""
        return replace(self, is_control=True)

    @property
    def _rules(self) -> Ability | Control:
        if not self.is_control:
            return self.ability
        assert self.ability.control is not None
        return self.ability.control

    @cached_property
    def zero_regret(self) -> float:
        """That of doing nothing, as a share of the optimal cost."""
        return zero_policy_cost(self.problem) / solve(self.problem).lower_bound - 1

    @property
    def silent_regret(self) -> float:
        """The proved least of a team whose agents act on their own observations."""
        solution = solve(self.problem)
        return solution.team_lower_bound / solution.lower_bound - 1

    @cached_property
    def handicap(self) -> Handicap:
        """Searching for it can take a few seconds."""
        return self.ability.handicap(self.problem)

    @property
    def handicap_regret(self) -> float:
        """As a share of the optimal cost."""
        return self.handicap.cost / solve(self.problem).lower_bound - 1


@dataclass(frozen=True)
class OwnLevel:
    """Any other problem, under the suite's protocol. It has no ability, and so no control."""

    name: str
    problem: Problem
    reward = "team"
    has_conflict = False
    allows_messages = False


AnyLevel = Level | OwnLevel


def best_own_law(problem: Problem, allowed: Array, steps: int, start: ArrayLike = 0) -> Array:
    """Gains G (steps, du, dx) for u_i = G_t x_i, the same for every agent, zero unless `allowed`.

    `steps` is the horizon, or 1 for constant gains. The search is local, from the gains `start`.
    """
    from scipy.optimize import minimize  # slow to import, and only a handicap needs it

    n_types, du, dx = problem.n_types, problem.du, problem.dx
    where = np.broadcast_to(allowed, (steps, du, dx)).astype(bool)
    zero_cost = linear_cost(problem, LinearGains.zeros(problem))

    def filled(free: Array) -> Array:
        G = np.zeros(where.shape)
        G[where] = free
        return G

    def log_cost(free: Array) -> tuple[float, Array]:
        gains = own_gains(problem, filled(free))
        cost, gradient = linear_cost(problem, gains), linear_gradient(problem, gains)
        by_mean = np.einsum("tkikj->tij", gradient.Kz.reshape(steps, n_types, du, n_types, dx))
        return float(np.log(cost / zero_cost)), (gradient.Kx.sum(axis=1) + by_mean)[where] / cost

    first = np.broadcast_to(start, where.shape)[where].astype(float)
    options = {"maxiter": SEARCH_ITERATIONS}
    return filled(minimize(log_cost, first, jac=True, method="L-BFGS-B", options=options).x)


def own_gains(problem: Problem, G: Array) -> LinearGains:
    """u_i = G_t x_i in the terms of Kx, Kz and k."""
    n_types = problem.n_types
    Kx = np.repeat(G[:, None], n_types, axis=1)
    Kz = np.array([np.kron(np.eye(n_types), each) for each in G])
    return LinearGains(Kx, Kz, np.zeros((1, n_types * problem.du)))


def own_law_handicap(problem: Problem, allowed: Array) -> Handicap:
    """The best law found in which each agent reads the `allowed` entries of its own state."""
    G = best_own_law(problem, allowed, problem.steps)
    Kx = G if problem.n_types == 1 else [G] * problem.n_types
    return linear_handicap(problem, Kx, own_gains(problem, G).Kz)


def linear_handicap(
    problem: Problem, Kx: ArrayLike, Kz: ArrayLike, k: ArrayLike = 0, proved_best: bool = False
) -> Handicap:
    policy = LinearPolicy(problem, Kx, Kz, k, units=UNITS)
    return Handicap(policy, policy.cost(), proved_best=proved_best)


def rotation(degrees: float) -> Array:
    """A rotation of the plane, rounded so that it is the same on every machine."""
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return np.array([[cos, -sin], [sin, cos]]).round(12) + 0.0
