"""Building the agents' observations from the simulator's arrays."""

import numpy as np
from numpy.typing import NDArray

from mfgym.control import solve
from mfgym.control.kalman import Schedule, corrected, filters, predicted
from mfgym.control.moments import infinite_horizon_path
from mfgym.envs.clock import Clock, Mask, selected
from mfgym.envs.consensus import Averaging
from mfgym.envs.layout import OBSERVATION_BOUND, Layout, Observations, warped
from mfgym.envs.options import EnvOptions
from mfgym.envs.simulator import Simulator
from mfgym.errors import MfgymError
from mfgym.linalg import at_times
from mfgym.problem import Array
from mfgym.problem.values import MAX_SIMULATION_BYTES

# Observations of up to this many columns, of more agents than this, are faster to copy by column.
_FEW_COLUMNS = 12
_FEW_AGENTS = 256
_SMALL = 4096  # agents in all envs
_COPIES = 4  # of the observations that exist at once, the bounds of their space included
_BY_AGENT = {"own", "last_action", "estimate"}  # the fields in which a type's agents differ


class ObservationBuilder:
    """An agent's observation is the layout's columns, then the Kalman estimate, then the history.

    The history is the measured columns (own to last_action) of the previous `history` observations,
    newest first. Before there are that many, the episode's first observation stands in.
    """

    def __init__(
        self,
        simulator: Simulator,
        layout: Layout,
        averaging: Averaging | None,
        history: int,
        kalman_filter: "AgentKalmanFilter | None",
        dtype: str,
    ) -> None:
        problem = self._problem = layout.problem
        num_envs = simulator.num_envs
        self._simulator = simulator
        self._averaging = averaging
        self._history = history
        self._filter = kalman_filter
        self._measured = layout.measured.stop
        offset, scale = layout.row_units
        if kalman_filter is not None:
            offset = np.hstack([offset, layout.state_units.offset])
            scale = np.hstack([scale, layout.state_units.scale])
        width = offset.shape[1]
        self._fields = {**layout.fields, "estimate": slice(layout.row_size, width)}

        def components_first(by_type: Array, field: str) -> Array:
            by_type = by_type[:, self._fields[field]]
            if (by_type != by_type[0]).any():
                return np.atleast_2d(layout.by_agent(by_type)).T[:, None]
            agents = problem.n_agents if field in _BY_AGENT else 1
            return expand_if_small(by_type[0][:, None, None], num_envs, agents)

        self._units = {
            name: (columns, components_first(offset, name), components_first(1 / scale, name))
            for name, columns in self._fields.items()
        }
        self._past = slice(width, width + history * self._measured)
        self.row_size = self._past.stop
        # Components first, like the simulator; one transposition then makes the observations.
        self._columns = np.zeros((self.row_size, num_envs, problem.n_agents), dtype=dtype)
        self._scheduled = slice(self._measured, layout.row_size)
        self._schedule = [
            (agents, layout.schedule(k).T[:, :, None].astype(dtype))
            for k, agents in enumerate(problem.slices)
        ]
        self._finite, self._slices = problem.finite, problem.slices
        self._shape = num_envs, problem.n_agents, self.row_size
        all_agents = num_envs * problem.n_agents
        self._copies_by_column = self.row_size <= _FEW_COLUMNS and all_agents > _FEW_AGENTS

    def start(self, mask: Mask | None) -> None:
        """Follow the simulator's reset of the selected envs."""
        if self._filter is not None:
            self._filter.start(mask)
        self._write_present()
        if self._history:
            present = self._columns[: self._measured, selected(mask)]
            self._columns[self._past, selected(mask)] = np.tile(present, (self._history, 1, 1))

    def advance(self, elapsed: Clock) -> None:
        """Follow the simulator's step, the `elapsed`-th of the episode."""
        if self._filter is not None:
            self._filter.advance(elapsed)
        if self._history:
            past, width = self._columns[self._past], self._measured
            past[width:] = past[:-width]
            past[:width] = self._columns[:width]
        self._write_present()

    def observations(self, clip: bool) -> Observations:
        """A fresh (envs, n, row_size) array. `clip` keeps a diverged episode's in their space."""
        columns = self._columns
        if clip:  # so that a policy can still be called on them
            columns = np.nan_to_num(columns, nan=OBSERVATION_BOUND).clip(
                -OBSERVATION_BOUND, OBSERVATION_BOUND
            )
        if not self._copies_by_column:
            return columns.transpose(1, 2, 0).copy()
        observations = np.empty(self._shape, columns.dtype)
        for index, column in enumerate(columns):
            observations[:, :, index] = column
        return observations

    @property
    def private_columns(self) -> NDArray[np.bool_]:
        """Which columns hold what no other agent is told."""
        private = np.zeros(self.row_size, dtype=bool)
        for name, columns in self._fields.items():
            private[columns] = name in _BY_AGENT or (name == "mean" and self._averaging is not None)
        private[: self._measured] |= bool(self._problem.warp)
        private[self._past] = np.tile(private[: self._measured], self._history)
        return private

    def _write_present(self) -> None:
        """Bring every column but the history up to date."""
        simulator, fields, slices = self._simulator, self._fields, self._slices
        self._write("own", simulator.y)
        if self._averaging is not None:
            self._write("mean", self._averaging.estimates(simulator.x))
        elif "mean" in fields:
            self._write("mean", simulator.Z[:, :, None])
        if "mean_reading" in fields:
            means = [simulator.y[:, :, agents].mean(axis=2, keepdims=True) for agents in slices]
            self._write("mean_reading", np.concatenate(means))
        if "last_action" in fields:
            self._write("last_action", simulator.u)
        if layers := self._problem.warp:
            measured = self._columns[: self._measured]
            measured[...] = warped(measured.astype(float), layers)
        if self._filter is not None:
            self._write("estimate", self._filter.estimate)
        t = simulator.clock if self._finite else 0
        now = slice(t, t + 1) if isinstance(t, int) else t
        for agents, table in self._schedule:
            self._columns[self._scheduled, :, agents] = table[:, now]

    def _write(self, field: str, values: Array) -> None:
        columns, offset, gain = self._units[field]
        scaled = values - offset
        if scaled.shape[2] > 1:
            np.multiply(scaled, gain, self._columns[columns])
        else:  # one value for all agents: if they are many, it is cast before it is repeated
            scaled *= gain
            many = self._copies_by_column
            self._columns[columns] = scaled.astype(self._columns.dtype) if many else scaled


class AgentKalmanFilter:
    """The ordinary filter of x_i, from the agent's own measurements and actions, under any policy.

        estimate = prior + L (y_i - Cx prior - Cz Z)
        prior+   = A estimate + B u_i + D Z + E V + drift

    No agent sees V, so it is taken from the optimal law; with no sharing, Z is its expected path.
    """

    def __init__(self, simulator: Simulator) -> None:
        self._simulator = simulator
        self._problem = problem = simulator.problem
        if not problem.noisy:
            raise MfgymError(
                "kalman=True needs noisy observation, but this problem has no Sigma_V, so each "
                "observation holds the exact state already. Leave kalman out."
            )
        self._riccati = law = solve(problem).gains
        self._gains = [each.gains for each in filters(problem, "own")]
        self._mean_path = None
        if problem.sharing == "none":
            self._mean_path = infinite_horizon_path(problem, law.Kz, law.k)
        # Envs come first here, so that each can have the matrices of its own time step.
        self._estimate = np.zeros((simulator.num_envs, problem.dx, problem.n_agents))
        self._Z = np.zeros((simulator.num_envs, len(simulator.Z), 1))

    @property
    def estimate(self) -> Array:
        """(dx, envs, n)."""
        return self._estimate.transpose(1, 0, 2)

    def start(self, mask: Mask | None) -> None:
        """Forget the past in the selected envs, and use their first measurement."""
        prior = np.empty_like(self._estimate)
        for agent_type, agents in zip(self._problem.types, self._problem.slices, strict=True):
            prior[:, :, agents] = agent_type.init_mean[:, None]
        self._estimate[selected(mask)] = self._corrected(prior, 0)[selected(mask)]

    def advance(self, elapsed: Clock) -> None:
        """Follow the step just taken, the `elapsed`-th of the episode."""
        t = self._simulator.clock - 1
        u = self._simulator.u.transpose(1, 0, 2)
        V = self._riccati.mean_action(np.atleast_1d(t), self._Z)
        prior = np.empty_like(self._estimate)
        for m, agents in zip(self._problem.types, self._problem.slices, strict=True):
            own = predicted(self._estimate[..., agents], u[..., agents], _at(m.A, t), _at(m.B, t))
            shared = _at(m.D, t) @ self._Z + _at(m.E, t) @ V + _at(m.drift, t)[:, :, None]
            prior[..., agents] = own + shared
        self._estimate = self._corrected(prior, elapsed)

    def _corrected(self, prior: Array, elapsed: Clock) -> Array:
        problem, simulator = self._problem, self._simulator
        t = simulator.clock
        y = simulator.y.transpose(1, 0, 2)
        self._Z[:, :, 0] = simulator.Z.T if self._mean_path is None else _at(self._mean_path, t)
        for m, agents, L in zip(problem.types, problem.slices, self._gains, strict=True):
            own = y[..., agents] - _at(m.Cz, t) @ self._Z
            prior[..., agents] = corrected(prior[..., agents], own, _at(L, elapsed), _at(m.Cx, t))
        return prior


def check_history(options: EnvOptions, layout: Layout, num_envs: int) -> None:
    """Refuse a history whose observations would not fit in memory."""
    numbers = num_envs * layout.problem.n_agents * layout.measured.stop
    most = MAX_SIMULATION_BYTES // (_COPIES * np.dtype(options.dtype).itemsize * numbers)
    if options.history > most:
        raise MfgymError(
            f"history: expected at most {most:,}, got {options.history:,}. Longer observations for "
            f"{num_envs * layout.problem.n_agents:,} agents pass the limit of "
            f"{MAX_SIMULATION_BYTES // 2**30} GiB of memory. Use a shorter history, or fewer envs."
        )


def expand_if_small(constants: Array, num_envs: int, agents: int) -> Array:
    """Constants (components, 1, ...) at full size if that is small, to spare broadcasting."""
    if num_envs * agents > _SMALL:
        return constants
    return np.broadcast_to(constants, (len(constants), num_envs, agents)).copy()


def _at(values: Array | Schedule, t: Clock) -> Array:
    """Each env's step of `values`, or one for all."""
    known = values.upto(int(np.max(t)) + 1) if isinstance(values, Schedule) else values
    return at_times(known, np.atleast_1d(t))
