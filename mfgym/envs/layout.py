"""What an agent's observation holds and what its action means, and in which units."""

from functools import cached_property
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete, MultiDiscrete, Space
from numpy.typing import ArrayLike, NDArray

from mfgym.envs.scripted import ScriptedProblem
from mfgym.envs.units import UNITS, Affine, Scaling, scaling_of
from mfgym.errors import MfgymError, check_integer
from mfgym.problem import Array, Problem, ProblemLike, at, load

Observations = NDArray[np.float32]

# Checkers want finite bounds on observations. Only a diverged episode comes near this one.
OBSERVATION_BOUND = 1e15
MEASURED = ("own", "mean", "mean_reading", "last_action")
_WARP_AMPLITUDE = 2.0
_WARP_FREQUENCY = 2.0


class Layout:
    """The columns of an agent's observation, each of which is (physical value - offset) / scale.

    `fields` maps the names that the problem has to their columns, in this order:

        own           the agent's state, or its measurement under noisy observation
        mean          Z, the types' mean states (unless sharing is "none")
        mean_reading  the types' mean measurements (sharing "mean_observation")
        last_action   the agent's previous action, 0 at first (noisy observation)
        x_ref, z_ref, u_ref, v_ref
                      the targets now in force (those that vary with time)
        type          one-hot (several types)
        time_left     steps left; unless physical, the fraction of the horizon (finite horizon)

    A problem's `warp` then mixes the first four fields, and `read` undoes that.

    A physical action is `action * action_scale`, and the action box is plus or minus
    `action_bound`. With `action_levels`, an action is the index of a point on an even grid over
    that box. In neutral units with several types, `offset`, `scale` and `action_scale` have a row
    for each agent.

    `scaled_for` is the problem that the constants come from, if that is not `problem` itself.
    """

    def __init__(
        self,
        problem: ProblemLike,
        units: str = "normalized",
        action_levels: int | None = None,
        scaled_for: ProblemLike | None = None,
    ) -> None:
        if units not in UNITS:
            raise MfgymError(f'units must be "normalized", "neutral" or "physical"; got {units!r}.')
        if action_levels is not None and check_integer("action_levels", action_levels, 3) % 2 == 0:
            raise MfgymError(
                f"action_levels: expected an odd number, so that the grid holds 0, got "
                f"{action_levels}. Use {action_levels + 1}."
            )
        self.problem = problem = load(problem)
        self.units = units
        self.action_levels = None if action_levels is None else int(action_levels)
        script = problem.script if isinstance(problem, ScriptedProblem) else None
        self.scaled_for = problem if scaled_for is None or script else load(scaled_for)
        if _sizes(self.scaled_for) != _sizes(problem):
            raise MfgymError(
                f"scaled_for: expected a problem with this one's sizes, {_sizes(problem)}, got "
                f"{_sizes(self.scaled_for)}. Leave it out, or change only n_agents and the "
                "matrices."
            )
        scaling = scaling_of(self.scaled_for, units)
        n_types = problem.n_types
        columns = {"own": scaling.state} if script else _units_by_field(problem, scaling)

        self.fields: dict[str, slice] = {}
        self.row_size = 0
        for name, (offset, _) in columns.items():
            self.fields[name] = slice(self.row_size, self.row_size + offset.shape[1])
            self.row_size += offset.shape[1]
        self.measured = slice(max(self.fields[name].stop for name in MEASURED if name in columns))
        if problem.warp and self.measured.stop < 2:
            raise MfgymError(
                "warp: it mixes the measured columns of an observation, and here there is only "
                'one. Leave it out, or use sharing="mean_field".'
            )
        # The next three have a row for each type.
        self.row_units = Affine(*map(np.hstack, zip(*columns.values(), strict=True)))
        self.state_units, self.action_units = scaling.state, scaling.action
        self.action_bound = np.ones(problem.du)
        if units == "physical" or script:
            self.row_units = _unshifted(np.ones((n_types, self.row_size)))
            self.state_units = _unshifted(np.ones((n_types, problem.dx)))
            self.action_units = np.ones((n_types, problem.du))
            self.action_bound = scaling.action[0]
        if script:
            self.action_bound = np.array([script.grid if action_levels else script.box])
            self.action_units = np.array([[1.0 if action_levels else 1 / script.unit]])
        self.offset, self.scale = map(self.by_agent, self.row_units)
        self.action_scale = self.by_agent(self.action_units)

    def read(self, rows: ArrayLike, field: str) -> Array:
        """One field of the observations `rows` (..., row_size) in physical units, (..., width)."""
        if field not in self.fields:
            known = ", ".join(self.fields)
            raise MfgymError(f"These observations have no field {field!r}; they have {known}.")
        columns, types = self.fields[field], self._types(rows)
        offset, scale = (part[types, columns] for part in self.row_units)
        rows = np.asarray(rows)
        if self.problem.warp and field in MEASURED:
            measured = np.moveaxis(rows[..., self.measured].astype(float), -1, 0)
            rows = np.moveaxis(_unwarped(measured, self.problem.warp), 0, -1)
        return rows[..., columns] * scale + offset

    def step_of(self, rows: ArrayLike) -> NDArray[np.int64]:
        """The time step of each observation, for a finite horizon."""
        return self.problem.stages - np.rint(self.read(rows, "time_left")[..., 0]).astype(np.int64)

    def type_of(self, rows: ArrayLike) -> NDArray[np.int64]:
        """The index of each observation's type."""
        if "type" not in self.fields:
            return np.zeros(np.shape(rows)[:-1], dtype=np.int64)
        return np.asarray(rows)[..., self.fields["type"]].argmax(axis=-1)

    def actions_for(self, rows: ArrayLike, physical: Array) -> NDArray[Any]:
        """Physical actions in the env's units, for the agents that observe `rows`.

        With `action_levels` they are the indices of the nearest points of the grid.
        """
        actions = physical / self.action_units[self._types(rows)]
        if self.action_levels is None:
            return actions
        half = self.action_levels // 2
        steps = np.nan_to_num(actions / self.action_bound * half).clip(-half, half)
        return np.rint(steps).astype(np.int64) + half

    def off_grid(self, levels: NDArray[Any]) -> Array:
        """The points of the action box that the indices `levels` (..., du) stand for."""
        assert self.action_levels is not None
        wrong = self.is_no_level(levels)
        if wrong.any():
            raise MfgymError(
                f"With action_levels={self.action_levels}, actions must be whole numbers from 0 to "
                f"{self.action_levels - 1}; got {levels[wrong][0]}. No action is "
                f"{self.action_levels // 2}."
            )
        return self.grid_points(levels)

    def is_no_level(self, levels: Any, xp: Any = np) -> Any:
        has_fractions = levels.dtype.kind not in "iu"
        is_outside = (levels < 0) | (levels >= self.action_levels)
        return is_outside | (levels != xp.rint(levels)) if has_fractions else is_outside

    def grid_points(self, levels: Any, xp: Any = np) -> Any:
        """`off_grid` without its check."""
        assert self.action_levels is not None
        return (levels / (self.action_levels // 2) - 1) * xp.asarray(self.action_bound)

    def matches(self, other: "Layout") -> bool:
        """Whether observations and actions mean the same in both."""
        if _sizes(self.problem) != _sizes(other.problem) or self.fields != other.fields:
            return False
        ours, theirs = self.row_units, other.row_units
        return (
            self.action_levels == other.action_levels
            and np.allclose(self.action_units, other.action_units, atol=0)
            and np.allclose(ours.scale, theirs.scale, atol=0)
            and np.allclose((ours.offset - theirs.offset) / ours.scale, 0, atol=1e-5)
        )

    def by_agent(self, by_type: Array) -> Array:
        """Constants (types, width) as (n, width), or as (width,) where all types share them."""
        if self.units != "neutral" or self.problem.n_types == 1:
            return by_type[0]
        counts = [agent_type.n_agents for agent_type in self.problem.types]
        return np.repeat(by_type, counts, axis=0)

    def schedule(self, k: int) -> Array:
        """The columns after the measured ones for an agent of type k, (T + 1 or 1, columns)."""
        problem = self.problem
        times = np.arange(problem.steps + 1 if problem.finite else 1)
        values = {
            **{name: at(values, times) for name, values in _references(problem, k).items()},
            "type": np.eye(problem.n_types)[k],
            "time_left": problem.stages - times[:, None],
        }
        table = np.zeros((len(times), self.row_size))
        for name in values.keys() & self.fields.keys():
            table[:, self.fields[name]] = values[name]
        offset, scale = self.row_units
        return ((table - offset[k]) / scale[k])[:, self.measured.stop :]

    def action_space(self, agents: int) -> Space[Any]:
        """The space of this many agents' actions, flattened."""
        bound = np.tile(self.action_bound, agents).astype(np.float32)
        if self.action_levels is None:
            return Box(-bound, bound, dtype=np.float32)
        if len(bound) == 1:
            return Discrete(self.action_levels)
        return MultiDiscrete(np.full(len(bound), self.action_levels))

    @cached_property
    def row_space(self) -> Box:
        return observation_box(self.row_size)

    @cached_property
    def agent_action_space(self) -> Space[Any]:
        return self.action_space(1)

    @cached_property
    def team_observation_space(self) -> Box:
        return observation_box(self.problem.n_agents * self.row_size)

    @cached_property
    def team_action_space(self) -> Space[Any]:
        return self.action_space(self.problem.n_agents)

    def _types(self, rows: ArrayLike) -> NDArray[np.int64] | int:
        """Which type's constants each observation has."""
        return 0 if self.scale.ndim == 1 else self.type_of(rows)


def observation_in_words(problem: Problem) -> str:
    """What an agent observes at each step: the fields of `Layout`, as a list in a sentence."""
    whose = "the team's" if problem.n_types == 1 else "each type's"
    parts = ["its own state"]
    if problem.noisy:
        is_exact = not any(agent_type.Sigma_V.any() for agent_type in problem.types)
        measurement = "a noiseless measurement" if is_exact else "a noisy measurement"
        parts = [f"{measurement} of {'part of ' if problem.dy < problem.dx else ''}its own state"]
    if problem.sharing != "none":
        parts.append(f"{whose} exact mean state")
    if problem.sharing == "mean_observation":
        parts.append(f"{whose} mean measurement")
    if problem.noisy:
        parts.append("its last action")
    if _varying_references(problem):
        parts.append("the present targets")
    if problem.n_types > 1:
        parts.append("its type")
    if problem.finite:
        parts.append("the time left")
    listed = parts[0] if len(parts) == 1 else f"{', '.join(parts[:-1])} and {parts[-1]}"
    return f"{listed}, with the states scrambled by a nonlinear warp" if problem.warp else listed


def observation_box(*shape: int, dtype: str = "float32", bound: float = OBSERVATION_BOUND) -> Box:
    """The space of observations of this shape."""
    return Box(-bound, bound, shape, np.dtype(dtype).type)


def warped(columns: Array, layers: int, xp: Any = np) -> Array:
    """Each layer moves the last column to the front, and adds a cosine of it to all the others.

    Columns lie along the first axis. The cosine is even, so no linear map takes any of it out.
    """
    for _ in range(layers):
        wave = _WARP_AMPLITUDE * xp.cos(_WARP_FREQUENCY * columns[-1])
        columns = xp.concatenate([columns[-1:], columns[:-1] + wave])
    return columns


def _unwarped(columns: Array, layers: int) -> Array:
    """The inverse of `warped`."""
    for _ in range(layers):
        wave = _WARP_AMPLITUDE * np.cos(_WARP_FREQUENCY * columns[0])
        columns = np.concatenate([columns[1:] - wave, columns[:1]])
    return columns


def _units_by_field(problem: Problem, scaling: Scaling) -> dict[str, Affine]:
    """The fields of this problem's observations, in order, with their offsets and scales."""
    n_types = problem.n_types

    def of_all_types(each: Affine) -> Affine:
        return Affine(*(np.tile(part.ravel(), (n_types, 1)) for part in each))

    columns = {"own": scaling.measurement if problem.noisy else scaling.state}
    if problem.sharing != "none":
        columns["mean"] = of_all_types(scaling.state)
    if problem.sharing == "mean_observation":
        columns["mean_reading"] = of_all_types(scaling.measurement)
    if problem.noisy:
        columns["last_action"] = _unshifted(scaling.action)
    for name in _varying_references(problem):
        columns[name] = getattr(scaling, name)
    if n_types > 1:
        columns["type"] = _unshifted(np.ones((n_types, n_types)))
    if problem.finite:
        columns["time_left"] = _unshifted(np.full((n_types, 1), float(problem.steps)))
    return columns


def _unshifted(scale: Array) -> Affine:
    return Affine(np.zeros_like(scale), scale)


def _references(problem: Problem, k: int) -> dict[str, Array]:
    """The schedules of the targets for an agent of type k."""
    m = problem.types[k]
    return {"x_ref": m.x_ref, "z_ref": problem.z_ref, "u_ref": m.u_ref, "v_ref": problem.v_ref}


def _varying_references(problem: Problem) -> list[str]:
    by_type = [_references(problem, k) for k in range(problem.n_types)]
    return [
        name for name in by_type[0] if any(np.ptp(each[name], axis=0).any() for each in by_type)
    ]


def _sizes(problem: Problem) -> dict[str, Any]:
    return {key: getattr(problem, key) for key in ("horizon", "n_types", "dx", "du", "dy", "warp")}
