"""Each agent's Kalman estimate of its own state. Unlike the rest of a row, it uses the model."""

import numpy as np

from mfgym.control import expected_path, filter_gains, solve
from mfgym.errors import MfgymError
from mfgym.problem import Array, Problem
from mfgym.simulator import Clock, Mask, Simulator


def _times(matrices: Array, t: Clock, values: Array) -> Array:
    """matrices[t] @ values, for values (envs, components, agents); the last matrix holds on."""
    return _at(matrices, t) @ values


def _at(stack: Array, t: Clock) -> Array:
    return stack[np.minimum(np.atleast_1d(t), len(stack) - 1)]


def _with_common_noise_as_own(problem: Problem) -> Problem:
    """To a filter of one agent's state, common noise is just more noise."""
    keys = problem.to_dict()
    for table, kind in zip(keys.get("types", [keys]), problem.types, strict=True):
        table["Sigma_X"] = kind.Sigma_X + problem.Sigma_X_common
        table["Sigma_W"] = kind.Sigma_W + problem.Sigma_W_common
    return Problem(**{**keys, "Sigma_X_common": 0, "Sigma_W_common": 0})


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
        solution = solve(problem)
        self._law = solution.mean_field
        self._gains = filter_gains(_with_common_noise_as_own(problem), "local")
        self._path = expected_path(solution) if problem.sharing == "none" else None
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
        for kind, agents in zip(self._problem.types, self._problem.slices, strict=True):
            prior[:, :, agents] = kind.init_mean[:, None]
        chosen = slice(None) if mask is None else mask
        self._estimate[chosen] = self._corrected(prior, simulator, 0)[chosen]

    def advance(self, simulator: Simulator, age: Clock) -> None:
        """Follow the step just taken, the `age`-th of the episode."""
        t, u = simulator.clock - 1, simulator.u.transpose(1, 0, 2)
        V = _times(self._law.K, t, self._Z) + _at(self._law.k, t)[:, :, None]
        prior = np.empty_like(self._estimate)
        for kind, agents in zip(self._problem.types, self._problem.slices, strict=True):
            shared = _times(kind.D, t, self._Z) + _times(kind.E, t, V)
            prior[:, :, agents] = (
                _times(kind.A, t, self._estimate[:, :, agents])
                + _times(kind.B, t, u[:, :, agents])
                + (shared + _at(kind.drift, t)[:, :, None])
            )
        self._estimate = self._corrected(prior, simulator, age)

    def _corrected(self, prior: Array, simulator: Simulator, age: Clock) -> Array:
        t, y = simulator.clock, simulator.y.transpose(1, 0, 2)
        self._Z[:, :, 0] = simulator.Z.T if self._path is None else _at(self._path, t)
        for kind, agents, gains in zip(
            self._problem.types, self._problem.slices, self._gains, strict=True
        ):
            expected = _times(kind.Cx, t, prior[:, :, agents]) + _times(kind.Cz, t, self._Z)
            prior[:, :, agents] += _times(gains, age, y[:, :, agents] - expected)
        return prior
