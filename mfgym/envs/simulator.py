"""The batched simulator."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mfgym.control.system import deviation_system
from mfgym.envs.clock import Clock, Mask, set_clock
from mfgym.envs.costs import SplitCost, cancel_in_float64, difference_costs, local_costs, with_mean
from mfgym.envs.equations import (
    StepMatrices,
    final_matrices,
    matrices_at,
    next_state,
    reading,
    team_cost,
)
from mfgym.envs.fast_step import Buffers, TunedCost, TunedMotion
from mfgym.envs.noise import Draws, NoiseStreams, Seed
from mfgym.errors import MfgymError, check_integer
from mfgym.problem import Array, ProblemLike, check_simulation_size, load

ATTRIBUTIONS = {"local": local_costs, "difference": difference_costs}


class Simulator:
    """`num_envs` independent populations, stepped together in float64 by `mfgym.envs.equations`.

    Components come first: `x` is (dx, envs, n), `y` (dy, envs, n), `u` (du, envs, n) the last
    action, and `Z` (types*dx, envs). They are overwritten in place, so copy what you keep.

    attribution: with "local" or "difference", each step also leaves every agent's cost of that
                 kind in `agent_costs`, (envs, n).
    tuned:       False keeps to the equations even where a faster form of them applies.
    """

    def __init__(
        self,
        problem: ProblemLike,
        num_envs: int = 1,
        attribution: str | None = None,
        tuned: bool = True,
    ) -> None:
        self.problem = problem = load(problem)
        self.num_envs = check_integer("num_envs", num_envs, 1)
        check_simulation_size(problem, self.num_envs)
        self._attribute, self._tuned = attribution and ATTRIBUTIONS[attribution], tuned
        self.agent_costs: Array | None = None
        self.clock: Clock = 0
        self._last_step = problem.steps - 1 if problem.finite else np.iinfo(np.int64).max
        self._build()
        largest_draw = max(self._draws.per_start, self._draws.per_step)
        self.noise = NoiseStreams(self.num_envs, largest_draw, problem.noise)

    def _build(self) -> None:
        problem, n = self.problem, self.problem.n_agents
        self._draws = Draws(problem)
        roots = self._draws.roots
        self._own_rank, common_rank = roots.own.shape[2], roots.common.shape[2]
        self._buffers = buffers = Buffers(problem, self.num_envs, self._own_rank, common_rank)
        self.x, self.u, self.Z = buffers.x, buffers.u, buffers.Z
        self.y = np.zeros((problem.dy, self.num_envs, n)) if problem.noisy else self.x
        self._motion = TunedMotion(problem, roots, buffers, self.y)
        self._split_cost = SplitCost(problem) if cancel_in_float64(problem) else None
        is_convex = all(deviation_system(problem, k).cost.is_convex for k in range(problem.n_types))
        self._tuned_cost = TunedCost(problem, buffers) if is_convex and self._tuned else None
        self._final = final_matrices(problem) if problem.has_final_cost else None

    # Copying would cut the ties between views, so a copy builds its own and takes the values.
    def __getstate__(self) -> dict[str, Any]:
        names = "problem num_envs _attribute _tuned agent_costs clock _last_step noise x y u Z"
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
        draw = self.noise.take(self._draws.per_start, mask)
        self._place(0, _components_first(self._draws.starts(draw)), draw, mask)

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
        self._place(t, x, self.noise.take(self._draws.per_reading, mask), mask)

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

    def _arguments(self) -> tuple[list[Array], list[Array], Array, Array]:
        """x, u, Z and V as the equations take them."""
        x, u = (
            [a[:, :, agents].transpose(1, 2, 0) for agents in self.problem.slices]
            for a in (self.x, self.u)
        )
        return x, u, self.Z.T[:, None], self._buffers.V.T[:, None]

    def _observe(self, draw: Array) -> None:
        if self._tuned and isinstance(self.clock, int):
            self._motion.read(self.clock, self._draws.readings(draw))
            return
        (x, _, Z, _), step = self._arguments(), matrices_at(self.problem, self.clock)
        errors = self._draws.reading_errors(draw)
        self.y[...] = _components_first(
            [reading(m, x[k], Z, errors[k]) for k, m in enumerate(step.types)]
        )

    def _move(self, t: Clock, draw: Array) -> None:
        if self._tuned and isinstance(t, int):
            self._motion.move(t, *self._draws.own_and_common(draw, self._own_rank))
            return
        (x, u, Z, V), step = self._arguments(), matrices_at(self.problem, t)
        w = self._draws.disturbances(draw)
        self.x[...] = _components_first(
            [next_state(m, x[k], u[k], Z, V, w[k]) for k, m in enumerate(step.types)]
        )

    def _cost(self, t: Clock) -> Array:
        if self._tuned_cost is not None and isinstance(t, int):
            cost = self._tuned_cost(t)
        else:
            cost = team_cost(matrices_at(self.problem, t), *self._arguments())
        if (
            self._split_cost is not None
            and (lost := self._split_cost.loses_digits(self.Z, cost)).any()
        ):
            cost[lost] = self._split_cost(t, self.x, self.u)[lost]
        return cost

    def _add_final_cost(self, final: StepMatrices, cost: Array, ended: Mask) -> None:
        if self._split_cost is not None:
            cost[ended] += self.problem.discount * self._split_cost(0, self.x, None)[ended]
        else:
            cost[ended] += team_cost(final, *self._arguments())[ended]
        if self._attribute and self.agent_costs is not None:
            self.agent_costs[ended] += self._attribute(final, *self._arguments())[ended]

    def step(self, u: Array, active: Mask | None = None) -> Array:
        """Apply the physical actions `u` (du, envs, n) and return the team's cost, (envs,).

        The cost is not discounted; the last step's includes the discount times the final cost.
        Envs outside `active` use up no noise, and have to be reset before they are read again.
        """
        self._require_started("step()")
        t = self.clock if active is None else np.where(active, self.clock, 0)
        latest = t if isinstance(t, int) else t.max()
        if latest > self._last_step:
            raise MfgymError("step() came after the end of the episode: call reset() first.")
        if u is not self.u:
            self.u[...] = u
        self._buffers.update_V()
        cost = self._cost(t)
        if self._attribute:
            self.agent_costs = self._attribute(matrices_at(self.problem, t), *self._arguments())

        draw = self.noise.take(self._draws.per_step, active)
        self._move(t, draw)
        self._buffers.update_Z()
        self.clock = t + 1
        if self.y is not self.x:
            self._observe(draw)
        if latest == self._last_step and self._final is not None:
            self._add_final_cost(self._final, cost, np.broadcast_to(t == latest, cost.shape))
        if self._split_cost is not None and self._attribute is local_costs:
            self.agent_costs = with_mean(self.agent_costs, cost)
        return cost


def _components_first(by_type: list[Array]) -> Array:
    return np.concatenate(by_type, axis=1).transpose(2, 0, 1)
