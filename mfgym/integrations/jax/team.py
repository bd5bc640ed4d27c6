"""One team's motion and cost, by `mfgym.equations`. Arrays are (agents, components)."""

import jax.numpy as jnp

from mfgym.equations import (
    Step,
    Values,
    final_matrices,
    last_mean,
    matrices_at,
    next_state,
    reading,
    team_cost,
)
from mfgym.integrations.jax.namespace import Arrays
from mfgym.problem import Problem
from mfgym.simulator.core import ATTRIBUTIONS
from mfgym.simulator.rewards import local_costs, with_mean
from mfgym.simulator.roots import Draws
from mfgym.simulator.split_cost import SplitCost, terms_cancel


def as_batch(values: Values) -> Values:
    """(components, 1, agents), as the NumPy simulator holds a batch of one env."""
    return values.T[:, None]


class Team:
    """All in physical units. A `draw` is laid out as `Draws` says."""

    def __init__(self, problem: Problem, reward: str, xp: Arrays) -> None:
        self.problem, self.draws, self._xp = problem, Draws(problem), xp
        self._attribute = ATTRIBUTIONS.get(reward)
        self._split_cost = SplitCost(problem) if terms_cancel(problem) else None

    def by_type(self, values: Values) -> list[Values]:
        return [values[agents] for agents in self.problem.slices]

    def means(self, values: Values) -> Values:
        """The types' means stacked, (1, K components)."""
        return jnp.concatenate([last_mean(part.T) for part in self.by_type(values)])[None]

    def start(self, draw: Values) -> Values:
        return jnp.concatenate(self.draws.starts(draw, self._xp))

    def move(self, t: Values, x: Values, u: Values, draw: Values) -> Values:
        step, w = matrices_at(self.problem, t, self._xp), self.draws.disturbances(draw, self._xp)
        Z, V = self.means(x), self.means(u)
        types = zip(step.types, self.by_type(x), self.by_type(u), w, strict=True)
        return jnp.concatenate([next_state(m, x, u, Z, V, w) for m, x, u, w in types])

    def readings(self, t: Values, x: Values, draw: Values) -> Values:
        """None under full observation."""
        if not self.problem.noisy:
            return None
        step, Z = matrices_at(self.problem, t, self._xp), self.means(x)
        errors = self.draws.reading_errors(draw, self._xp)
        types = zip(step.types, self.by_type(x), errors, strict=True)
        return jnp.concatenate([reading(m, x, Z, error) for m, x, error in types])

    def costs(self, t: Values, x: Values, u: Values, after: Values) -> tuple[Values, Values]:
        """The team's cost, and that which is paid: the same, or one for each agent.

        The last step's includes the final cost of the state `after` it.
        """
        problem, split, xp = self.problem, self._split_cost, self._xp
        step = matrices_at(problem, t, xp)
        cost = split(t, as_batch(x), as_batch(u), xp)[0] if split else self._team(step, x, u)
        paid = self._paid(step, x, u, cost)
        if problem.has_final_cost:
            final, is_last = final_matrices(problem, xp), t == problem.steps - 1
            if split:
                last = problem.discount * split(0, as_batch(after), None, xp)[0]
            else:
                last = self._team(final, after, u)
            paid += jnp.where(is_last, self._paid(final, after, u, last), 0)
            cost += jnp.where(is_last, last, 0)
        return cost, with_mean(paid, cost) if split and self._attribute is local_costs else paid

    def _team(self, step: Step, x: Values, u: Values) -> Values:
        return team_cost(step, self.by_type(x), self.by_type(u), self.means(x), self.means(u))

    def _paid(self, step: Step, x: Values, u: Values, cost: Values) -> Values:
        if self._attribute is None:
            return cost
        Z, V = self.means(x), self.means(u)
        return self._attribute(step, self.by_type(x), self.by_type(u), Z, V, self._xp)
