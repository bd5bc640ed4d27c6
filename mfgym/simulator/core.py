"""The batched simulator."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mfgym.errors import MfgymError, whole
from mfgym.problem import Array, ProblemLike, check_simulation_size, load
from mfgym.simulator.arrays import Clock, Mask, Product, join, root, set_clock
from mfgym.simulator.buffers import Buffers
from mfgym.simulator.cost import Cost
from mfgym.simulator.noise import NoiseStreams, Seed
from mfgym.simulator.split_cost import cost_for

_Terms = tuple[Product, Product | None, Array]  # their sum goes into the array


class Simulator:
    """`num_envs` independent populations, stepped together in float64.

        x_i' = A x_i + B u_i + D Z + E V + drift + w_i + w_common
        y_i  = Cx x_i + Cz Z + noise_i

    Components come first: `x` is (dx, envs, n), `y` (dy, envs, n), `u` (du, envs, n) the last
    action, and `Z` (K dx, envs). They are overwritten in place, so copy what you keep.

    With `attribution` "local" or "difference", each step also leaves every agent's cost of that
    kind in `agent_costs`, (envs, n).
    """

    def __init__(
        self, problem: ProblemLike, num_envs: int = 1, attribution: str | None = None
    ) -> None:
        self.problem = problem = load(problem)
        self.num_envs = whole("num_envs", num_envs, 1)
        check_simulation_size(problem, self.num_envs)
        self._attribute = (
            attribution and {"local": Cost.local, "difference": Cost.difference}[attribution]
        )
        self.agent_costs: Array | None = None
        self.clock: Clock = 0
        self._last_step = problem.steps - 1 if problem.finite else np.iinfo(np.int64).max
        self._build()
        self.noise = NoiseStreams(self.num_envs, max(self._start_draw, self._step_draw))

    def _build(self) -> None:
        """Allocate the buffers, and tie each matrix to the views that it reads and writes."""
        problem, n = self.problem, self.problem.n_agents
        types = problem.types
        own_roots = [root(kind.Sigma_W) for kind in types]
        common_root = root(problem.Sigma_W_common)
        own_rank = max(factor.shape[1] for factor in own_roots)
        self._buffers = buffers = Buffers(problem, self.num_envs, own_rank, common_root.shape[1])
        self.x, self.u, self.Z = buffers.x, buffers.u, buffers.Z
        self._cost = cost_for(problem, buffers)
        has_final = problem.P_final.any() or any(kind.Q_final.any() for kind in types)
        self._final_cost = cost_for(problem, buffers, final=True) if has_final else None

        self._moves = []
        for kind, agents, factor in zip(types, problem.slices, own_roots, strict=True):
            factor = np.pad(factor, ((0, 0), (0, own_rank - factor.shape[1])))
            own = join([kind.A, kind.drift[:, :, None], kind.B, factor[None]])
            shared = join([kind.D, np.zeros((1, problem.dx, 1)), kind.E, common_root[None]])
            self._moves.append(
                self._terms(own, buffers.agents, shared, buffers.means, self.x, agents)
            )

        self.y = self.x
        reading_rank = 0
        if problem.noisy:
            reading_roots = [root(kind.Sigma_V) for kind in types]
            reading_rank = max(factor.shape[1] for factor in reading_roots)
            self.y = np.zeros((problem.dy, self.num_envs, n))
            self._sensed = np.zeros((problem.dx + reading_rank, self.num_envs, n))
            self._sensors = []
            for kind, agents, factor in zip(types, problem.slices, reading_roots, strict=True):
                factor = np.pad(factor, ((0, 0), (0, reading_rank - factor.shape[1])))
                own = join([kind.Cx, factor[None]])
                self._sensors.append(
                    self._terms(own, self._sensed, kind.Cz, self.Z, self.y, agents)
                )

        self._start_roots = [root(kind.Sigma_X) for kind in types]
        self._common_start_root = root(problem.Sigma_X_common)
        self._start_rank = max(factor.shape[1] for factor in self._start_roots)
        # Numbers used up by one env. A draw is laid out as (own, common, readings).
        self._reading_draw = reading_rank * n
        self._own_draw = own_rank * n
        self._step_draw = self._own_draw + common_root.shape[1] + self._reading_draw
        self._start_draw = (
            self._start_rank * n + self._common_start_root.shape[1] + self._reading_draw
        )

    @staticmethod
    def _terms(
        own: Array, values: Array, shared: Array, means: Array, out: Array, agents: slice
    ) -> _Terms:
        """One type's product with its agents' own values, and with the means if they matter."""
        coupling = Product(shared, means) if shared.any() else None
        return Product(own, values[:, :, agents]), coupling, out[:, :, agents]

    @staticmethod
    def _apply(terms: list[_Terms], t: Clock) -> None:
        for own, shared, out in terms:
            if shared is None:
                out[...] = own(t)
            else:
                np.add(own(t), shared(t)[:, :, None], out)

    # Copying would cut the ties between views, so a copy builds its own and takes the values.
    def __getstate__(self) -> dict[str, Any]:
        names = "problem num_envs _attribute agent_costs clock _last_step noise x y u Z"
        return {name: getattr(self, name) for name in names.split()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._build()
        for name in ("x", "y", "u", "Z"):
            getattr(self, name)[...] = state[name]

    @property
    def t(self) -> NDArray[np.int64]:
        """Each env's time step, (envs,)."""
        return np.full(self.num_envs, self.clock)

    def reset(self, seeds: Sequence[Seed] | None = None, mask: Mask | None = None) -> None:
        """Start an episode in the envs that `mask` selects (None: all).

        An env whose seed is None carries on with its stream of noise.
        """
        if mask is not None:
            self._require_started("A reset of only some envs")
        self.noise.seed(seeds, mask)
        draw = self.noise.take(self._start_draw, mask)
        problem, edge = self.problem, self._start_rank * self.problem.n_agents
        own = draw[:, :edge].reshape(self.num_envs, self._start_rank, problem.n_agents)
        common = self._common_start_root @ draw[:, edge : self._start_draw - self._reading_draw].T
        x = np.empty_like(self.x)
        for kind, agents, factor in zip(
            problem.types, problem.slices, self._start_roots, strict=True
        ):
            x[:, :, agents] = np.einsum("dr,ern->den", factor, own[:, : factor.shape[1], agents])
            x[:, :, agents] += (kind.init_mean[:, None] + common)[:, :, None]
        self._place(0, x, draw, mask)

    def restart(self, t: ArrayLike, x: ArrayLike, mask: Mask | None = None) -> None:
        """Put the selected envs at the steps `t` (envs,) and the states `x` (dx, envs, n)."""
        self._require_started("restart()")
        t, x = np.asarray(t), np.asarray(x, dtype=float)
        chosen = slice(None) if mask is None else mask
        if x.shape != self.x.shape or not np.isfinite(x[:, chosen]).all():
            raise MfgymError(
                f"x must be finite, with shape (dx, envs, n) = {self.x.shape}; got shape {x.shape}."
            )
        if (
            t.shape != (self.num_envs,)
            or t.dtype.kind not in "iu"
            or ((t < 0) | (t > self._last_step))[chosen].any()
        ):
            raise MfgymError(
                f"t must hold {self.num_envs} whole numbers from 0 to below the horizon; got {t}."
            )
        self._place(t, x, self.noise.take(self._reading_draw, mask), mask)

    def _require_started(self, what: str) -> None:
        if not self.noise.generators:
            raise MfgymError(f"{what} came before the first full reset: call reset() first.")

    def _place(self, t: Clock, x: Array, draw: Array, mask: Mask | None) -> None:
        chosen = slice(None) if mask is None else mask
        self.clock = set_clock(self.clock, t, mask)
        self.x[:, chosen] = x[:, chosen]
        self.u[:, chosen] = 0.0
        self._buffers.update_Z()
        if self.problem.noisy:
            kept = self.y.copy()
            self._observe(draw)
            if mask is not None:
                self.y[:, ~mask] = kept[:, ~mask]

    def _observe(self, draw: Array) -> None:
        dx = len(self.x)
        self._sensed[:dx] = self.x
        noise = self._sensed[dx:].transpose(1, 0, 2)
        noise[...] = draw[:, draw.shape[1] - self._reading_draw :].reshape(noise.shape)
        # The reading after the last step uses the last step's matrices.
        self._apply(self._sensors, self.clock - (self.clock > self._last_step))

    def step(self, u: Array, active: Mask | None = None) -> Array:
        """Apply the physical actions `u` (du, envs, n) and return the team's cost, (envs,).

        The cost is not discounted; the last step's includes the discount times the final cost.
        Envs outside `active` use up no noise, and have to be reset before they are read again.
        """
        self._require_started("step()")
        t, buffers = self.clock, self._buffers
        if active is not None:
            t = np.where(active, t, 0)
        latest = t if isinstance(t, int) else t.max()
        if latest > self._last_step:
            raise MfgymError("step() came after the end of the episode: call reset() first.")
        if u is not self.u:
            self.u[...] = u
        buffers.update_V()
        cost = self._cost.team(t)
        if self._attribute:
            self.agent_costs = self._attribute(self._cost, t)

        draw = self.noise.take(self._step_draw, active)
        own = buffers.own_noise
        own[...] = draw[:, : self._own_draw].reshape(own.shape)
        if len(buffers.common_noise):
            buffers.common_noise[...] = draw[:, self._own_draw :].T[: len(buffers.common_noise)]
        self._apply(self._moves, t)
        buffers.update_Z()
        self.clock = t + 1
        if self.y is not self.x:
            self._observe(draw)

        if latest == self._last_step and self._final_cost is not None:
            ended = np.broadcast_to(t == latest, cost.shape)
            cost[ended] += self._final_cost.team(0)[ended]
            if self._attribute and self.agent_costs is not None:
                self.agent_costs[ended] += self._attribute(self._final_cost, 0)[ended]
        return cost
