"""The simulator's working memory."""

from collections.abc import Callable

import numpy as np

from mfgym.problem import Array, Problem


class _Average:
    """Writes each type's mean of `values` (width, envs, n) into `means` (types*width, envs)."""

    def __init__(self, problem: Problem, values: Array, means: Array) -> None:
        self._products: list[tuple[Callable[..., Array], Array, Array, Array]] = []
        for agents, out in zip(problem.slices, np.split(means, problem.n_types), strict=True):
            part = values[:, :, agents]
            size = part.shape[2]
            # A product with equal weights is several times faster than a mean over a short axis.
            weights = np.full(size, 1 / size)
            if part.flags.c_contiguous:
                self._products.append((np.dot, part.reshape(-1, size), weights, out.ravel()))
            else:
                self._products.append((np.matmul, part, weights, out))

    def __call__(self) -> None:
        for product, values, weights, out in self._products:
            product(values, weights, out)


class Buffers:
    """Everything a step reads, stacked so that one matrix product applies all its terms.

    agents: (x, 1, u, own noise), by env and agent.
    means:  (Z, 1, V, common noise), by env.
    """

    def __init__(self, problem: Problem, num_envs: int, own_rank: int, common_rank: int) -> None:
        dx, du, n_types = problem.dx, problem.du, problem.n_types
        self.agents = np.zeros((dx + 1 + du + own_rank, num_envs, problem.n_agents))
        self.x, one, self.u, noise = np.split(self.agents, np.cumsum([dx, 1, du]))
        one[:] = 1.0
        self.own_noise = noise.transpose(1, 0, 2)  # envs first, as it is drawn
        self.means = np.zeros((n_types * (dx + du) + 1 + common_rank, num_envs))
        edges = np.cumsum([n_types * dx, 1, n_types * du])
        self.Z, one, self.V, self.common_noise = np.split(self.means, edges)
        one[:] = 1.0
        self.update_Z = _Average(problem, self.x, self.Z)
        self.update_V = _Average(problem, self.u, self.V)
