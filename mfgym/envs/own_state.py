"""Each agent's Kalman estimate of its own state. Unlike the rest of a row, it uses the model."""

import numpy as np

from mfgym.algebra.matrices import held
from mfgym.control import solve
from mfgym.control.estimates import corrected, predicted
from mfgym.control.kalman import filters
from mfgym.control.scales import endless_path
from mfgym.control.schedule import Schedule
from mfgym.errors import MfgymError
from mfgym.problem import Array
from mfgym.simulator import Clock, Mask, Simulator


def _at(values: Array | Schedule, t: Clock) -> Array:
    """Each env's step of `values`, or one for all."""
    known = values.upto(int(np.max(t)) + 1) if isinstance(values, Schedule) else values
    return held(known, np.atleast_1d(t))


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
        self._path = endless_path(problem, law.Kz, law.k) if problem.sharing == "none" else None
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
