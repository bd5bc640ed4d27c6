"""The regret of one step, in every env of a simulator."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mfgym.control import solve
from mfgym.control.estimates import corrected, predicted
from mfgym.control.kalman import filters
from mfgym.control.regret import mean_action_error, regret_terms, split_means
from mfgym.problem import Array, Problem, at
from mfgym.simulator import Clock, Mask, Simulator

Sight = tuple[Clock, list[Array], Array]  # the time, each type's y_i - m_y, and Z


class Measurement(NamedTuple):
    """One step in physical units. Components come first, as in the simulator."""

    deviations: list[Array]  # a type: d_i (dx, envs, n_k), before the step
    Z: Array  # (types*dx, envs), before the step
    efforts: list[Array]  # a type: u_i - v_k (du, envs, n_k)
    V: Array  # (types*du, envs)
    mean_error: Array  # (types*du, envs): V - Kz Z - k
    terms: Array  # (2, types, envs): individual and collective regret, undiscounted


class RegretMeter:
    """Holds each action against the central controller's, which knows x_i - z as d_i.

    Under noisy observation d_i is that controller's estimate, from the actions really taken:

        d_i <- d_i + L_t (y_i - m_y - Cx d_i);   act;   d_i <- A d_i + B (u_i - v)
    """

    def __init__(self, problem: Problem, num_envs: int) -> None:
        self.solution = solve(problem)
        self._gains = [f.gains for f in filters(problem, "central")] if problem.noisy else []
        self._priors = [
            np.zeros((problem.dx, num_envs, agent_type.n_agents))
            for agent_type in problem.types
            if self._gains
        ]

    def start(self, mask: Mask | None) -> None:
        """Forget the past in the selected envs."""
        for prior in self._priors:
            prior[:, slice(None) if mask is None else mask] = 0.0

    def look(self, simulator: Simulator) -> Sight:
        """What `measure` needs from before the step."""
        readings = split_means(simulator.y, self.solution.problem)[0]
        return simulator.clock, readings, simulator.Z.copy()

    def measure(self, before: Sight, u: Array) -> Measurement:
        """The step that took the actions `u` (du, envs, n) after this `look`."""
        clock, readings, Z = before
        solution, problem = self.solution, self.solution.problem
        efforts, V = split_means(u, problem)
        terms, mean_error = np.empty((2, problem.n_types, V.shape[1])), np.empty_like(V)
        deviations = [np.empty_like(prior) for prior in self._priors] or readings
        for t, envs in self._by_time(clock):
            if problem.noisy:
                self._filter(t, envs, readings, efforts, deviations)
            mean_error[:, envs] = error = mean_action_error(solution, t, Z[:, envs], V[:, envs])
            d, pushes = ([part[:, envs] for part in each] for each in (deviations, efforts))
            terms[..., envs] = regret_terms(solution, t, d, pushes, error)
        return Measurement(deviations, Z, efforts, V, mean_error, terms)

    def _by_time(self, clock: Clock) -> Iterator[tuple[int, slice | Mask]]:
        """The envs that share their matrices, and a step that has those."""
        latest = int(np.max(clock)) if self._gains else 0
        steady = max(
            [self.solution.problem.stages, *(len(L.upto(latest + 1)) for L in self._gains)]
        )
        if isinstance(clock, int):
            yield min(clock, steady - 1), slice(None)
            return
        times = np.minimum(clock, steady - 1)
        for t in np.unique(times).tolist():
            yield t, times == t

    def _filter(
        self, t: int, envs: slice | Mask, y: list[Array], u: list[Array], estimates: list[Array]
    ) -> None:
        """Fill in these envs' `estimates`, and predict the next."""
        for k, agent_type in enumerate(self.solution.problem.types):
            parts = [each[k][:, envs] for each in (self._priors, y, u)]
            prior, reading, action = (part.reshape(len(part), -1) for part in parts)
            d = corrected(prior, reading, self._gains[k].at(t), at(agent_type.Cx, t))
            prior = predicted(d, action, at(agent_type.A, t), at(agent_type.B, t))
            estimates[k][:, envs] = d.reshape(parts[0].shape)
            self._priors[k][:, envs] = prior.reshape(parts[0].shape)
