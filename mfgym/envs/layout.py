"""What an agent's row holds, and in which units."""

from functools import cached_property

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike, NDArray

from mfgym.control import typical_scales
from mfgym.errors import MfgymError
from mfgym.problem import Array, ProblemLike, load

Rows = NDArray[np.float32]

# Checkers want finite bounds on observations. Only a diverged episode comes near this one.
ROW_BOUND = 1e15


def row_box(*shape: int) -> Box:
    """The space of observations of this shape."""
    return Box(-ROW_BOUND, ROW_BOUND, shape, np.float32)


def _spread(values: Array) -> tuple[Array, Array]:
    """Centre and half-width of each column's range; a constant column keeps its unit."""
    low, high = values.min(axis=0), values.max(axis=0)
    return (low + high) / 2, np.where(high > low, (high - low) / 2, 1.0)


class Layout:
    """The columns of an agent's row: row = (physical value - offset) / scale.

    `fields` maps the names that the problem has to their columns, in this order:

        own           the agent's state, or its reading under noisy observation
        mean          Z, the types' mean states (unless sharing is "none")
        mean_reading  the types' mean readings (sharing "mean_observation")
        last_action   the agent's previous action, 0 at first (noisy observation)
        x_ref, z_ref  the references now in force (where they vary with time)
        type          one-hot (several types)
        time_left     steps left; normalized, the fraction of the horizon (finite horizon)

    A physical action is `action * action_scale`. No constant depends on the number of agents.
    """

    def __init__(self, problem: ProblemLike, units: str = "normalized") -> None:
        if units not in ("normalized", "physical"):
            raise MfgymError(f'units must be "normalized" or "physical"; got {units!r}.')
        self.problem = problem = load(problem)
        self.units = units
        scales, n_types = typical_scales(problem), problem.n_types
        state = scales.state_mean, scales.state_std
        reading = scales.reading_mean, scales.reading_std

        columns = {"own": reading if problem.noisy else state}
        if problem.sharing != "none":
            columns["mean"] = np.tile(state[0], n_types), np.tile(state[1], n_types)
        if problem.sharing == "mean_observation":
            columns["mean_reading"] = np.tile(reading[0], n_types), np.tile(reading[1], n_types)
        if problem.noisy:
            columns["last_action"] = np.zeros(problem.du), scales.action_bound
        if any(np.ptp(kind.x_ref, axis=0).any() for kind in problem.types):
            columns["x_ref"] = _spread(np.concatenate([kind.x_ref for kind in problem.types]))
        if np.ptp(problem.z_ref, axis=0).any():
            columns["z_ref"] = _spread(problem.z_ref)
        if n_types > 1:
            columns["type"] = np.zeros(n_types), np.ones(n_types)
        if problem.finite:
            columns["time_left"] = np.zeros(1), np.full(1, float(problem.steps))

        self.fields: dict[str, slice] = {}
        self.row_size = 0
        for name, (offset, _) in columns.items():
            self.fields[name] = slice(self.row_size, self.row_size + len(offset))
            self.row_size += len(offset)
        self.offset, self.scale = (np.concatenate(p) for p in zip(*columns.values(), strict=True))
        self.action_scale, self.action_bound = scales.action_bound, np.ones(problem.du)
        if units == "physical":
            self.offset, self.scale = np.zeros(self.row_size), np.ones(self.row_size)
            self.action_scale, self.action_bound = self.action_bound, self.action_scale

    def read(self, rows: ArrayLike, field: str) -> Array:
        """One field of `rows` (..., row_size) in physical units, (..., width)."""
        if field not in self.fields:
            raise MfgymError(
                f"This problem's rows have no field {field!r}; they have {', '.join(self.fields)}."
            )
        columns = self.fields[field]
        return np.asarray(rows)[..., columns] * self.scale[columns] + self.offset[columns]

    def matches(self, other: "Layout") -> bool:
        """Whether rows and actions mean the same in both."""
        if (self.problem.horizon, self.problem.du) != (other.problem.horizon, other.problem.du):
            return False
        return (
            self.fields == other.fields
            and np.allclose(self.action_scale, other.action_scale, atol=0)
            and np.allclose(self.scale, other.scale, atol=0)
            and np.allclose((self.offset - other.offset) / self.scale, 0, atol=1e-5)
        )

    def step_of(self, rows: ArrayLike) -> NDArray[np.int64]:
        """The time step of each row, for a finite horizon."""
        return self.problem.steps - np.rint(self.read(rows, "time_left")[..., 0]).astype(np.int64)

    def type_of(self, rows: ArrayLike) -> NDArray[np.int64]:
        """The index of each row's type."""
        if "type" not in self.fields:
            return np.zeros(np.shape(rows)[:-1], dtype=np.int64)
        return np.asarray(rows)[..., self.fields["type"]].argmax(axis=-1)

    def action_box(self, agents: int) -> Box:
        """The space of this many agents' actions, flattened."""
        bound = np.tile(self.action_bound, agents).astype(np.float32)
        return Box(-bound, bound, dtype=np.float32)

    @cached_property
    def row_space(self) -> Box:
        return row_box(self.row_size)

    @cached_property
    def agent_action_space(self) -> Box:
        return self.action_box(1)

    @cached_property
    def team_observation_space(self) -> Box:
        return row_box(self.problem.n_agents * self.row_size)

    @cached_property
    def team_action_space(self) -> Box:
        return self.action_box(self.problem.n_agents)
