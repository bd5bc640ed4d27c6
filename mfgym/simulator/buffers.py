"""The simulator's working memory."""

import numpy as np

from mfgym.problem import Problem


class Buffers:
    """Everything a step reads, stacked so that one matrix product applies all its terms.

    agents: (x, 1, u, own noise), by env and agent.
    means:  (Z, 1, V, common noise), by env.
    """

    def __init__(self, problem: Problem, num_envs: int, own_rank: int, common_rank: int) -> None:
        dx, du, n_types = problem.dx, problem.du, problem.n_types
        self.agents = np.zeros((dx + 1 + du + own_rank, num_envs, problem.n_agents))
        self.x, one, self.u, self.own_noise = np.split(self.agents, np.cumsum([dx, 1, du]))
        one[:] = 1.0
        self.means = np.zeros((n_types * (dx + du) + 1 + common_rank, num_envs))
        edges = np.cumsum([n_types * dx, 1, n_types * du])
        self.Z, one, self.V, self.common_noise = np.split(self.means, edges)
        one[:] = 1.0
        # A product with these weights is several times faster than a mean over a short axis.
        weights = [np.full(kind.n_agents, 1 / kind.n_agents) for kind in problem.types]
        self._averages = {
            name: [
                (values[:, :, agents], weight, out)
                for agents, weight, out in zip(
                    problem.slices, weights, np.split(means, n_types), strict=True
                )
            ]
            for name, values, means in (("x", self.x, self.Z), ("u", self.u, self.V))
        }

    def average(self, name: str) -> None:
        """Bring Z up to date with "x", or V with "u"."""
        for values, weights, out in self._averages[name]:
            np.matmul(values, weights, out)
