"""Writing the agents' observations from the simulator's arrays."""

import numpy as np
from numpy.typing import NDArray

from mfgym.control import solve
from mfgym.control.kalman import Schedule, corrected, filters, predicted
from mfgym.control.moments import infinite_horizon_path
from mfgym.envs.clock import Clock, Mask
from mfgym.envs.consensus import Averaging
from mfgym.envs.layout import ROW_BOUND, Layout, Observations, warped
from mfgym.envs.simulator import Simulator
from mfgym.errors import MfgymError
from mfgym.linalg import at_times
from mfgym.problem import Array

# Rows up to this width, of more agents than this, are faster to fill column by column.
_NARROW, _FEW = 12, 256
_BY_AGENT = {"own", "last_action", "estimate"}
_SMALL = 4096  # agents in all envs


def spread_out(constants: Array, num_envs: int, agents: int) -> Array:
    """Constants (components, 1, ...) at full size if that is small, to spare broadcasting."""
    if num_envs * agents > _SMALL:
        return constants
    return np.broadcast_to(constants, (len(constants), num_envs, agents)).copy()


class RowWriter:
    """Builds rows: the layout's columns, then the Kalman estimate, then the history.

    The history is the measured columns (own to last_action) of the previous `history` rows,
    newest first. Before there are that many, the episode's first row stands in.
    """

    def __init__(
        self,
        layout: Layout,
        num_envs: int,
        averaging: Averaging | None,
        history: int,
        kalman: bool,
        dtype: str,
    ) -> None:
        problem = self._problem = layout.problem
        self._fields, self._averaging = layout.fields, averaging
        self._measured = layout.measured.stop
        offset, scale = layout.row_units
        if kalman:
            offset, scale = map(np.hstack, zip(layout.row_units, layout.state_units, strict=True))
        width = offset.shape[1]
        fields = {**layout.fields, "estimate": slice(layout.row_size, width)}

        def components_first(by_type: Array, field: str) -> Array:
            if (by_type != by_type[0]).any():
                return np.atleast_2d(layout.by_agent(by_type)).T[:, None]
            agents = problem.n_agents if field in _BY_AGENT else 1
            return spread_out(by_type[0][:, None, None], num_envs, agents)

        self._units = {
            name: (
                at,
                components_first(offset[:, at], name),
                components_first(1 / scale[:, at], name),
            )
            for name, at in fields.items()
        }
        self._past = slice(width, width + history * self._measured)
        self.row_size = self._past.stop
        self._history = history
        # Components first, like the simulator; one transposition then makes the rows.
        self._columns = np.zeros((self.row_size, num_envs, problem.n_agents), dtype=dtype)
        self._scheduled = slice(self._measured, layout.row_size)
        self._schedule = [
            (agents, layout.schedule(k).T[:, :, None].astype(dtype))
            for k, agents in enumerate(problem.slices)
        ]
        self._finite, self._slices = problem.finite, problem.slices
        self._shape = num_envs, problem.n_agents, self.row_size
        self._copies_by_column = self.row_size <= _NARROW and num_envs * problem.n_agents > _FEW

    @property
    def private_columns(self) -> NDArray[np.bool_]:
        """Which columns hold what no other agent is told."""
        private = np.zeros(self.row_size, dtype=bool)
        names = _BY_AGENT | ({"mean"} if self._averaging else set())
        for name in names & self._units.keys():
            private[self._units[name][0]] = True
        private[: self._measured] |= bool(self._problem.warp)
        private[self._past] = np.tile(private[: self._measured], self._history)
        return private

    def _put(self, field: str, values: Array) -> None:
        columns, offset, gain = self._units[field]
        scaled = values - offset
        if scaled.shape[2] > 1:
            np.multiply(scaled, gain, self._columns[columns])
        else:  # one value for all agents: if they are many, it is narrowed before it is repeated
            scaled *= gain
            many = self._copies_by_column
            self._columns[columns] = scaled.astype(self._columns.dtype) if many else scaled

    def remember(self) -> None:
        """Move the present row into the history, before a step."""
        if self._history:
            past, width = self._columns[self._past], self._measured
            past[width:] = past[:-width]
            past[:width] = self._columns[:width]

    def write(self, simulator: Simulator, estimate: Array | None) -> None:
        """Bring every column but the history up to date."""
        fields, slices = self._fields, self._slices
        self._put("own", simulator.y)
        if self._averaging is not None:
            self._put("mean", self._averaging.estimates(simulator.x))
        elif "mean" in fields:
            self._put("mean", simulator.Z[:, :, None])
        if "mean_reading" in fields:
            means = [simulator.y[:, :, agents].mean(axis=2, keepdims=True) for agents in slices]
            self._put("mean_reading", np.concatenate(means))
        if "last_action" in fields:
            self._put("last_action", simulator.u)
        if layers := self._problem.warp:
            measured = self._columns[: self._measured]
            measured[...] = warped(measured.astype(float), layers)
        if estimate is not None:
            self._put("estimate", estimate)
        t = simulator.clock if self._finite else 0
        now = slice(t, t + 1) if isinstance(t, int) else t
        for agents, table in self._schedule:
            self._columns[self._scheduled, :, agents] = table[:, now]

    def forget(self, mask: Mask | None) -> None:
        """Fill the selected envs' history with their present row."""
        if self._history:
            chosen = slice(None) if mask is None else mask
            present = self._columns[: self._measured, chosen]
            self._columns[self._past, chosen] = np.tile(present, (self._history, 1, 1))

    def rows(self, may_be_huge: bool) -> Observations:
        """A fresh (envs, n, row_size) array."""
        columns = self._columns
        if may_be_huge:
            # Keep rows in their space, so that a policy can still be called on them.
            columns = np.nan_to_num(columns, nan=ROW_BOUND).clip(-ROW_BOUND, ROW_BOUND)
        if not self._copies_by_column:
            return columns.transpose(1, 2, 0).copy()
        rows = np.empty(self._shape, columns.dtype)
        for index, column in enumerate(columns):
            rows[:, :, index] = column
        return rows


def _at(values: Array | Schedule, t: Clock) -> Array:
    """Each env's step of `values`, or one for all."""
    known = values.upto(int(np.max(t)) + 1) if isinstance(values, Schedule) else values
    return at_times(known, np.atleast_1d(t))


class OwnStateFilter:
    """The ordinary filter of x_i, from the agent's own readings and actions, under any policy.

        estimate = prior + L (y_i - Cx prior - Cz Z)
        prior'   = A estimate + B u_i + D Z + E V + drift

    No agent sees V, so it is taken from the optimal law; with no sharing, Z is its expected path.
    """

    def __init__(self, simulator: Simulator) -> None:
        self._problem = problem = simulator.problem
        if not problem.noisy:
            raise MfgymError(
                "kalman=True needs noisy observation, but this problem has no Sigma_V, so each "
                "row holds the exact state already. Leave kalman out."
            )
        self._law = law = solve(problem).gains
        self._gains = [each.gains for each in filters(problem, "own")]
        self._path = (
            infinite_horizon_path(problem, law.Kz, law.k) if problem.sharing == "none" else None
        )
        # Envs come first here, so that each can have the matrices of its own time step.
        self._estimate = np.zeros((simulator.num_envs, problem.dx, problem.n_agents))
        self._Z = np.zeros((simulator.num_envs, len(simulator.Z), 1))

    @property
    def estimate(self) -> Array:
        """(dx, envs, n)."""
        return self._estimate.transpose(1, 0, 2)

    def start(self, simulator: Simulator, mask: Mask | None) -> None:
        """Forget the past in the selected envs, and use their first reading."""
        prior = np.empty_like(self._estimate)
        for agent_type, agents in zip(self._problem.types, self._problem.slices, strict=True):
            prior[:, :, agents] = agent_type.init_mean[:, None]
        chosen = slice(None) if mask is None else mask
        self._estimate[chosen] = self._corrected(prior, simulator, 0)[chosen]

    def advance(self, simulator: Simulator, age: Clock) -> None:
        """Follow the step just taken, the `age`-th of the episode."""
        t, u = simulator.clock - 1, simulator.u.transpose(1, 0, 2)
        V = self._law.mean_action(np.atleast_1d(t), self._Z)
        prior = np.empty_like(self._estimate)
        for agent_type, agents in zip(self._problem.types, self._problem.slices, strict=True):
            A, B, D, E = (
                _at(matrices, t)
                for matrices in (agent_type.A, agent_type.B, agent_type.D, agent_type.E)
            )
            shared = D @ self._Z + E @ V + _at(agent_type.drift, t)[:, :, None]
            prior[..., agents] = (
                predicted(self._estimate[..., agents], u[..., agents], A, B) + shared
            )
        self._estimate = self._corrected(prior, simulator, age)

    def _corrected(self, prior: Array, simulator: Simulator, age: Clock) -> Array:
        t, y = simulator.clock, simulator.y.transpose(1, 0, 2)
        self._Z[:, :, 0] = simulator.Z.T if self._path is None else _at(self._path, t)
        for agent_type, agents, gains in zip(
            self._problem.types, self._problem.slices, self._gains, strict=True
        ):
            reading = y[..., agents] - _at(agent_type.Cz, t) @ self._Z
            L, Cx = _at(gains, age), _at(agent_type.Cx, t)
            prior[..., agents] = corrected(prior[..., agents], reading, L, Cx)
        return prior
