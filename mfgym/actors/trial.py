"""Playing a policy on made-up rows, and undoing whatever that leaves in it."""

from collections.abc import Callable, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from mfgym.actors.actor import Actor
from mfgym.actors.forms import OneRow
from mfgym.actors.policy_memory import Memory
from mfgym.actors.randomness import keeping_generators, seed_generators
from mfgym.envs.layout import Rows
from mfgym.problem import Array


class Outcome(NamedTuple):
    actions: Array  # (steps, 1, agents, du)
    remembered: bool  # whether the policy was changed by it


class Trial:
    """Each call to the policy draws noise that depends on the step and the agent alone."""

    def __init__(self, policy: Any, du: int) -> None:
        self.memory, self._du = Memory(policy), du

    def play(
        self,
        actor: Actor,
        episode: Rows,
        first_agent: int = 0,
        after_call: Callable[[], object] = lambda: None,
    ) -> Outcome:
        """An episode of rows (steps, 1, agents, row_size)."""
        parts: Sequence[Actor] = actor.agents if isinstance(actor, OneRow) else [actor]
        width = episode.shape[2] // len(parts)
        actions = np.empty((*episode.shape[:-1], self._du))
        try:
            with keeping_generators(), np.errstate(all="ignore"):
                for i, part in enumerate(parts):
                    self._seed(0, first_agent + i)
                    part.reset()
                for (t, rows), (i, part) in product(enumerate(episode), enumerate(parts)):
                    self._seed(t + 1, first_agent + i)
                    agents = slice(i * width, (i + 1) * width)
                    actions[t, :, agents] = part.act(rows[:, agents])
                    after_call()
            return Outcome(actions, self.memory.changed())
        finally:
            self.memory.restore()

    def attempt(self, actor: Actor, episode: Rows, first_agent: int = 0) -> Array | None:
        """The actions, or None if the policy fails: on a shape it can't take, it may in any way."""
        try:
            return self.play(actor, episode, first_agent).actions
        except Exception:
            return None

    def _seed(self, t: int, agent: int) -> None:
        seed_generators((2**20 * t + agent) % 2**32)
        self.memory.rewind_generators(skip=agent % 7)
