"""What all analytic policies share: Stable-Baselines3's `predict`, on top of a per-row law."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mfgym.envs import Layout
from mfgym.errors import MfgymError
from mfgym.policies.interface import Policy
from mfgym.problem import Array, Problem, ProblemLike, load

Rows = NDArray[np.floating]
Index = slice | NDArray[np.intp]
State = tuple[Array, ...]


class RowPolicy(Policy):
    """A policy in which each agent acts from its own row and its own memory.

    A subclass implements `act`, and sets `memory_size` if it has to remember anything. With
    `action_levels`, each action is rounded to that env option's grid.
    """

    batched = True  # said here, so that a subclass with memory of its own does not inherit it
    memory_size = 0

    def __init__(
        self, problem: ProblemLike, units: str = "normalized", *, action_levels: int | None = None
    ) -> None:
        self.problem = load(problem)
        self.layout = Layout(self.problem, units, action_levels)
        self.env_options: dict[str, Any] = {"units": units}
        if action_levels is not None:
            self.env_options["action_levels"] = action_levels

    @abstractmethod
    def act(self, rows: Rows, memory: Array, deterministic: bool) -> Array:
        """Map rows (m, row_size) to physical actions (m, du).

        `memory` (m, memory_size) is zero when an episode starts, and is updated in place.
        """

    def predict(
        self,
        observation: ArrayLike,
        state: State | None = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = False,
    ) -> tuple[NDArray[Any], State | None]:
        """Return (action, state) for a row, a flat team observation, or any batch of either.

        Pass `state` back in at the next step. `episode_start` has one flag for each entry of the
        batch, and clears that entry's memory.
        """
        observation = np.asarray(observation)
        size, n = self.layout.row_size, self.problem.n_agents
        if observation.ndim == 0 or observation.shape[-1] not in (size, n * size):
            raise MfgymError(
                f"observation: expected a last axis of {size} (one agent's row) or {n * size} "
                f"({n} rows), got shape {observation.shape}. Build the policy for the env's "
                "problem, and leave out any history or Kalman columns."
            )
        rows = observation.reshape(-1, size)
        memory = self._recall(state, episode_start, len(rows))
        actions = self.layout.actions_for(rows, self.act(rows, memory, deterministic))
        width = observation.shape[-1] // size * self.problem.du
        is_discrete = width == 1 and self.layout.action_levels  # that space has no axis
        shape = observation.shape[:-1] + (() if is_discrete else (width,))
        return actions.reshape(shape), (memory,) if self.memory_size else None

    def check_problem(self, problem: Problem) -> None:
        """Refuse a problem whose rows or actions this policy would misread."""
        theirs = Layout(problem, self.layout.units, self.layout.action_levels)
        if not (self.problem.is_resized(problem) or self.layout.matches(theirs)):
            raise MfgymError(
                f"{type(self).__name__} was built for a problem with other rows or units (it "
                f"differs in {', '.join(self.problem.differences(problem))}). Build it for this "
                'problem, or, to study a wrong model of the same shape, with units="physical".'
            )

    def groups(self, rows: Rows, clock: Array | None = None) -> Iterator[tuple[int, int, Index]]:
        """Yield (step, type, index of rows) for each set of rows that shares its gains.

        With an infinite horizon rows show no time, so the step is `clock` (m,), or 0 without one.
        """
        if not len(rows):
            return
        if self.problem.finite:
            steps = self.layout.step_of(rows)
        else:
            steps = np.zeros(len(rows), int) if clock is None else clock.astype(int)
        n_types = self.problem.n_types
        keys = steps * n_types + self.layout.type_of(rows)
        if keys.min() == keys.max():
            yield (*divmod(int(keys[0]), n_types), slice(None))
            return
        for key in np.unique(keys):
            yield (*divmod(int(key), n_types), np.flatnonzero(keys == key))

    def _recall(self, state: State | None, episode_start: ArrayLike | None, count: int) -> Array:
        shape = (count, self.memory_size)
        if state is None or not self.memory_size:
            return np.zeros(shape)
        memory = np.array(state[0], dtype=np.float64)
        if memory.shape != shape:
            raise MfgymError(
                f"state: expected an array of shape {shape} in a tuple, got {memory.shape}. "
                "Pass the state that the last call returned for the same agents, or None."
            )
        if episode_start is not None:
            flags = np.asarray(episode_start, dtype=bool).ravel()
            if not flags.size or count % flags.size:
                raise MfgymError(
                    f"episode_start: expected one flag for each observation, got {flags.size} "
                    f"flags for {count} rows."
                )
            memory[np.repeat(flags, count // flags.size)] = 0.0
        return memory


def block(index: int, width: int) -> slice:
    """Where one type's entries lie in a vector that stacks `width` entries for each type."""
    return slice(index * width, (index + 1) * width)
