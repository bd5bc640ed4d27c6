"""An adapter for each form in which a policy takes its observations."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfgym.actors.actor import Actor
from mfgym.actors.calls import Call, checked_actions
from mfgym.envs.actions import stacked
from mfgym.envs.layout import Rows


class _OneCall(Actor):
    """One call a step, with the policy's `state` fed back."""

    sees_team = True

    def __init__(self, call: Call, du: int) -> None:
        self.call, self.du = call, du
        self.state: Any = None
        self._starting, self.carries_over = True, not call.can_reset

    def reset(self) -> None:
        self.call.reset()
        self.state, self._starting = None, True

    def _ask(self, observation: Any, entries: int, size: int) -> Any:
        result = self.call(observation, self.state, np.full(entries, self._starting))
        action, self.state = self.call.split(result, size, self.du)
        self._starting = False
        return action

    def _answer(self, rows: Rows, lead: tuple[int, ...], agents: int) -> NDArray[Any]:
        """The actions, when the rows are passed with the shape (*lead, agents * row_size)."""
        shape = (*rows.shape[:2], self.du)
        observation = rows.reshape(*lead, -1).copy()  # which the policy may change in place
        action = self._ask(observation, lead[0] if lead else 1, shape[0] * shape[1] * self.du)
        return np.array(checked_actions(action, lead, agents, self.du).reshape(shape))


class Team(_OneCall):
    """(n row_size,) to (n du,), as in the Gymnasium env. With one agent, that is its row."""

    acts_for = "team"

    def act(self, rows: Rows) -> NDArray[Any]:
        return self._answer(rows, (), rows.shape[1])


class Teams(_OneCall):
    """(episodes, n row_size) to (episodes, n du), as in a vector env."""

    acts_for = "team"

    def act(self, rows: Rows) -> NDArray[Any]:
        return self._answer(rows, (len(rows),), rows.shape[1])


class ManyRows(_OneCall):
    """(rows, row_size) to (rows, du)."""

    def act(self, rows: Rows) -> NDArray[Any]:
        return self._answer(rows, (rows.shape[0] * rows.shape[1],), 1)


class AgentDict(_OneCall):
    """{agent: row} to {agent: action}, as in PettingZoo."""

    acts_for = "team"

    def __init__(self, call: Call, du: int, names: list[str]) -> None:
        super().__init__(call, du)
        self._names = names

    def act(self, rows: Rows) -> NDArray[Any]:
        observations = dict(zip(self._names, rows[0].copy(), strict=True))
        return stacked(self._ask(observations, 1, -1), self._names, self.du)[None]


class OneRow(Actor):
    """(row_size,) to (du,): a call for each agent, to its own entry of `calls`."""

    def __init__(self, calls: Sequence[Call], du: int) -> None:
        self.agents = [Team(call, du) for call in calls]
        self.carries_over = len(calls) == 1 and self.agents[0].carries_over

    def reset(self) -> None:
        for agent in self.agents:
            agent.reset()

    def act(self, rows: Rows) -> NDArray[Any]:
        return np.hstack([agent.act(rows[:, i : i + 1]) for i, agent in enumerate(self.agents)])


class CheckedRows(Actor):
    """`OneRow` of a function with no memory, sped up by passing all the rows in one call.

    At each step two rows are also passed alone. If that ever differs, every row is from then on.
    """

    def __init__(self, call: Call, du: int, agents: int) -> None:
        self._together: ManyRows | None = ManyRows(call, du)
        self._apart, self._turn = OneRow([call] * agents, du), 0

    def reset(self) -> None:
        for actor in filter(None, (self._together, self._apart)):
            actor.reset()

    def act(self, rows: Rows) -> NDArray[Any]:
        if self._together is not None:
            actions = self._together.act(rows)
            self._turn = (self._turn + 1) % rows.shape[1]
            # The largest action is the likeliest to meet a limit that is applied to a whole call.
            tried = [self._turn, int(abs(actions[0]).max(axis=1).argmax())]
            alone = [self._apart.agents[i].act(rows[:, i : i + 1]) for i in tried]
            if alike(np.hstack(alone), actions[:, tried]):
                return actions
            self._together = None
        return self._apart.act(rows)


class Converted(Actor):
    """Another actor, which gets its rows through `convert`."""

    def __init__(self, actor: Actor, convert: Callable[[Rows], Rows]) -> None:
        self._actor, self._convert = actor, convert
        for name in ("acts_for", "side_by_side", "sees_team", "carries_over", "notes"):
            setattr(self, name, getattr(actor, name))

    def reset(self) -> None:
        self._actor.reset()

    def act(self, rows: Rows) -> NDArray[Any]:
        return self._actor.act(self._convert(rows))


class Groups(Actor):
    """An actor for each group of agents."""

    def __init__(self, groups: Sequence[tuple[NDArray[np.intp], Actor]]) -> None:
        self._groups = groups
        self._order = np.argsort(np.concatenate([agents for agents, _ in groups]))
        self.side_by_side = all(actor.side_by_side for _, actor in groups)
        # Policies that we do not know may pass rows to one another.
        self.sees_team = not self.side_by_side or any(actor.sees_team for _, actor in groups)
        self.carries_over = any(actor.carries_over for _, actor in groups)
        self.notes = tuple(dict.fromkeys(note for _, actor in groups for note in actor.notes))

    def reset(self) -> None:
        for _, actor in self._groups:
            actor.reset()

    def act(self, rows: Rows) -> NDArray[Any]:
        actions = [actor.act(rows[:, agents]) for agents, actor in self._groups]
        return np.hstack(actions)[:, self._order]


def alike(first: NDArray[Any], second: NDArray[Any], size: float = 0.0) -> bool:
    """Equal but for the rounding of float32, which differs between a batch and a single row.

    `size` is that of the numbers from which they were computed, if it is larger than their own.
    """
    first, second = np.nan_to_num(first), np.nan_to_num(second)
    return bool(
        (abs(first - second) <= 1e-4 * abs(first) + 1e-5 * max(abs(first).max(), size)).all()
    )
