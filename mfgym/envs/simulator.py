"""`Simulator`: the true states of many envs, in physical units.

Its step computes the cost, moves the states and takes the noisy measurements. It runs the equations
of equations.py in their faster form, fast_step.py.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mfgym.compat.pickles import refuse_old_env
from mfgym.envs.clock import Clock, Mask, selected, set_clock
from mfgym.envs.costs import SplitCost, cancel_in_float64, difference_costs, local_costs, with_mean
from mfgym.envs.equations import StepMatrices, final_matrices, team_cost
from mfgym.envs.fast_step import (
    Buffers,
    FastCost,
    FastDifferenceTerms,
    FastDynamics,
    FastLocalTerms,
)
from mfgym.envs.noise import Draws, NoiseStreams, Seed
from mfgym.errors import MfgymError, check_integer
from mfgym.problem import Array, ProblemLike, check_simulation_size, load

ATTRIBUTIONS = {"local": local_costs, "difference": difference_costs}
_FAST_TERMS: dict[str, type[FastLocalTerms | FastDifferenceTerms]] = {
    "local": FastLocalTerms,
    "difference": FastDifferenceTerms,
}


class Simulator:
    """`num_envs` independent populations, stepped together in float64.

    Components come first: `x` is (dx, envs, n), `y` (dy, envs, n), `u` (du, envs, n) the last
    action, and `Z` and `V` their types' means, stacked. They are overwritten in place, so copy what
    you keep.

    attribution: with "local" or "difference", each step also leaves every agent's cost of that
                 kind in `agent_costs`, (envs, n).
    """

    def __init__(
        self, problem: ProblemLike, num_envs: int = 1, attribution: str | None = None
    ) -> None:
        self.problem = problem = load(problem)
        self.num_envs = check_integer("num_envs", num_envs, 1)
        check_simulation_size(problem, self.num_envs)
        self._attribution = attribution
        self.agent_costs: Array | None = None
        self.clock: Clock = 0
        self._last_step = problem.steps - 1 if problem.finite else np.iinfo(np.int64).max
        self._build()
        largest_draw = max(self._draws.per_start, self._draws.per_step)
        self.noise = NoiseStreams(self.num_envs, largest_draw, problem.noise)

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
        if self._agent_terms is not None:
            self.agent_costs = self._team_cost.own_costs()
            self._agent_terms.add_to(self.agent_costs, t)

        draw = self.noise.take(self._draws.per_step, active)
        self._dynamics.move(t, draw)
        self._buffers.update_Z()
        self.clock = t + 1
        if self.y is not self.x:  # noisy observation
            self._dynamics.measure(self.clock, draw)

        if latest == self._last_step and self._final is not None:
            ended = slice(None) if isinstance(t, int) else t == latest
            self._add_final_cost(self._final, cost, ended)
        if self._attribution == "local":  # adds the terms that are the same for all agents
            self.agent_costs = with_mean(self.agent_costs, cost)
        return cost

    def _cost(self, t: Clock) -> Array:
        cost = self._team_cost(t)
        if self._split_cost is not None:
            imprecise = self._split_cost.loses_digits(self.Z, cost)
            if imprecise.any():
                cost[imprecise] = self._split_cost(t, self.x, self.u)[imprecise]
        return cost

    def _add_final_cost(self, final: StepMatrices, cost: Array, ended: Mask | slice) -> None:
        """It comes once an episode, so the plain equations are fast enough."""
        x, u = (
            [values[:, ended, agents].transpose(1, 2, 0) for agents in self.problem.slices]
            for values in (self.x, self.u)
        )
        Z, V = self.Z.T[ended, None], self.V.T[ended, None]
        if self._split_cost is not None:
            cost[ended] += self.problem.discount * self._split_cost(0, self.x[:, ended], None)
        else:
            cost[ended] += team_cost(final, x, u, Z, V)
        if self._attribution is not None and self.agent_costs is not None:
            self.agent_costs[ended] += ATTRIBUTIONS[self._attribution](final, x, u, Z, V)

    @property
    def t(self) -> NDArray[np.int64]:
        """Each env's time step, (envs,)."""
        return np.full(self.num_envs, self.clock)

    def reset(self, seeds: Sequence[Seed] | None = None, mask: Mask | None = None) -> None:
        """Start an episode in the envs that `mask` selects (None: all).

        An env whose seed is None continues its stream of noise.
        """
        if mask is not None:
            self._require_started("A reset of only some envs")
        self.noise.seed(seeds, mask)
        draw = self.noise.take(self._draws.per_start, mask)
        starts = np.concatenate(self._draws.starts(draw[selected(mask)]), axis=1)
        self._set_states(0, starts.transpose(2, 0, 1), draw, mask)

    def restart(self, t: ArrayLike, x: ArrayLike, mask: Mask | None = None) -> None:
        """Put the selected envs at the steps `t` (envs,) and the states `x` (dx, envs, n)."""
        self._require_started("restart()")
        t, x = np.asarray(t), np.asarray(x, dtype=float)
        chosen = selected(mask)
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
        draw = self.noise.take(self._draws.per_measurement, mask)
        self._set_states(t, x[:, chosen], draw, mask)

    def _set_states(self, t: Clock, x: Array, draw: Array, mask: Mask | None) -> None:
        """`x` holds the selected envs alone."""
        chosen = selected(mask)
        self.clock = set_clock(self.clock, t, mask)
        self.x[:, chosen] = x
        self.u[:, chosen] = 0.0
        self._buffers.update_Z()
        if self.problem.noisy:
            kept = self.y.copy()
            self._dynamics.measure(self.clock, draw)
            if mask is not None:
                self.y[:, ~mask] = kept[:, ~mask]

    def _require_started(self, what: str) -> None:
        if not self.noise.generators:
            raise MfgymError(f"{what} came before the first full reset: call reset() first.")

    def _build(self) -> None:
        problem = self.problem
        self._draws = Draws(problem)
        self._buffers = buffers = Buffers(problem, self.num_envs, self._draws.roots)
        self.x, self.u, self.Z, self.V = buffers.x, buffers.u, buffers.Z, buffers.V
        self.y = (
            np.zeros((problem.dy, self.num_envs, problem.n_agents)) if problem.noisy else self.x
        )
        self._dynamics = FastDynamics(problem, self._draws, buffers, self.y)
        self._team_cost = FastCost(problem, buffers)
        self._split_cost = SplitCost(problem) if cancel_in_float64(problem) else None
        self._agent_terms = None
        if self._attribution is not None:
            self._agent_terms = _FAST_TERMS[self._attribution](problem, buffers)
        self._final = final_matrices(problem) if problem.has_final_cost else None

    # Copying would cut the ties between views, so a copy builds its own and takes the values.
    def __getstate__(self) -> dict[str, Any]:
        settings = ("problem", "num_envs", "_attribution", "_last_step")
        state = ("clock", "noise", "agent_costs", "x", "y", "u", "Z")
        return {name: getattr(self, name) for name in settings + state}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_attribution" not in state:
            refuse_old_env()
        self.__dict__.update(state)
        self._build()
        for name in ("x", "y", "u", "Z"):
            getattr(self, name)[...] = state[name]
