"""The step of equations.py, arranged for speed: stacked matrices times buffers written in place."""

from collections.abc import Callable

import numpy as np

from mfgym.envs.noise import Draws, NoiseRoots
from mfgym.linalg import applied, root, stacked
from mfgym.problem import Array, Problem
from mfgym.problem.split import mean_field_problem, own_term

_Terms = tuple["_Product", "_Product | None", Array]  # the sum of the products goes into the array


class FastDynamics:
    """`next_state` and `measurement` of equations.py. They overwrite the buffers' x, and `y`."""

    def __init__(self, problem: Problem, draws: Draws, buffers: "Buffers", y: Array) -> None:
        self._draws, self._buffers = draws, buffers
        roots = draws.roots
        self._own_rank = roots.own.shape[2]
        if problem.noisy:  # (x, measurement noise), by env and agent
            self._sensed = np.zeros((problem.dx + roots.measurement.shape[2], *y.shape[1:]))
        self._state_terms: list[_Terms] = []
        self._measurement_terms: list[_Terms] = []
        for k, (m, agents) in enumerate(zip(problem.types, problem.slices, strict=True)):
            drift = m.drift[:, :, None]
            own = stacked([m.A, drift, m.B, roots.own[k, None]], axis=2)
            shared = stacked([m.D, 0 * drift[:1], m.E, roots.common[k, None]], axis=2)
            terms = _terms(own, buffers.agents, shared, buffers.means, buffers.x, agents)
            self._state_terms.append(terms)
            if problem.noisy:
                own = stacked([m.Cx, roots.measurement[k, None]], axis=2)
                self._measurement_terms.append(
                    _terms(own, self._sensed, m.Cz, buffers.Z, y, agents)
                )

    def move(self, t: int, draw: Array) -> None:
        """x <- [A drift B noise] (x, 1, u, own noise) + [D 0 E noise] (Z, 1, V, common noise)."""
        own, common = self._draws.own_and_common(draw, self._own_rank)
        self._buffers.own_noise[...] = own
        if common.size:
            self._buffers.common_noise[...] = common.T
        _apply(self._state_terms, t)

    def measure(self, t: int, draw: Array) -> None:
        """y <- [Cx noise] (x, measurement noise) + Cz Z."""
        x = self._buffers.x
        self._sensed[: len(x)] = x
        self._sensed[len(x) :] = self._draws.for_measurements(draw).transpose(1, 0, 2)
        _apply(self._measurement_terms, t)


class FastCost:
    """`team_cost` of equations.py, as a sum of squares over agents and one product of the means:

        cost = sum_i |own_k (x_i, 1, u_i)|^2 + (left m) . (right m),   m = (Z, 1, V)

    Each agent's own cost must be convex. References are subtracted before squaring.
    """

    def __init__(self, problem: Problem, buffers: "Buffers") -> None:
        self._own = []
        for agent_type, agents in zip(problem.types, problem.slices, strict=True):
            weight, reference = own_term(agent_type)
            own = _about_reference(_factors(weight), reference, problem.dx)
            own *= np.sqrt(agent_type.weight / agent_type.n_agents)
            self._own.append(_Product(own, buffers.agents[: own.shape[2], :, agents]))
        _, *shared = mean_field_problem(problem).running
        size = len(buffers.Z)
        eye = np.eye(size + len(buffers.V))[None]
        left = stacked([_about_reference(eye, reference, size) for _, reference in shared])
        right = stacked([_about_reference(weight, reference, size) for weight, reference in shared])
        used = right.any(axis=(0, 2))
        sides = stacked([left[:, used], right[:, used]])
        self._sides = _Product(sides, buffers.means[: left.shape[2]])
        self._left, self._right = np.split(self._sides.out, 2)
        self._is_single = buffers.means.shape[1] == 1
        self._flat_left, self._flat_right = self._left.ravel(), self._right.ravel()
        self._flat_own = [(own, own.out.ravel()) for own in self._own]

    def __call__(self, t: int) -> Array:
        self._sides(t)
        if self._is_single:  # the same sums; for one env, einsum's set-up would dominate
            total = self._flat_left.dot(self._flat_right)
            for own, terms in self._flat_own:
                own(t)
                total += terms.dot(terms)
            return np.array([total])
        cost = np.einsum("ce,ce->e", self._left, self._right)
        for own in self._own:
            terms = own(t)
            cost += np.einsum("cen,cen->e", terms, terms)
        return cost


class Buffers:
    """Everything a step reads, stacked so that one matrix product applies all its terms.

    agents: (x, 1, u, own noise), by env and agent.
    means:  (Z, 1, V, common noise), by env.
    """

    def __init__(self, problem: Problem, num_envs: int, roots: NoiseRoots) -> None:
        dx, du, n_types = problem.dx, problem.du, problem.n_types
        own_rank, common_rank = roots.own.shape[2], roots.common.shape[2]
        self.agents = np.zeros((dx + 1 + du + own_rank, num_envs, problem.n_agents))
        self.x, one, self.u, noise = np.split(self.agents, np.cumsum([dx, 1, du]))
        one[:] = 1.0
        self.own_noise = noise.transpose(1, 0, 2)  # envs first, as it is drawn
        self.means = np.zeros((n_types * (dx + du) + 1 + common_rank, num_envs))
        edges = np.cumsum([n_types * dx, 1, n_types * du])
        self.Z, one, self.V, self.common_noise = np.split(self.means, edges)
        one[:] = 1.0
        self.update_Z = _TypeMeans(problem, self.x, self.Z)
        self.update_V = _TypeMeans(problem, self.u, self.V)


class _Product:
    """out = matrices[t] @ source, where both are (components, envs, ...)."""

    def __init__(self, matrices: Array, source: Array) -> None:
        self._matrices = np.ascontiguousarray(matrices)
        self._last = len(matrices) - 1
        self.out = np.zeros((matrices.shape[1], *source.shape[1:]))
        # One product covers all envs, unless a type's agents are a slice with gaps between envs.
        if source.flags.c_contiguous:
            self._multiply = np.ndarray.dot
            self._views = [a.reshape(len(a), source[0].size) for a in (source, self.out)]
        else:
            self._multiply = np.matmul  # type: ignore[assignment]
            self._views = [a.transpose(1, 0, 2) for a in (source, self.out)]

    def __call__(self, t: int) -> Array:
        self._multiply(self._matrices[t if t < self._last else self._last], *self._views)
        return self.out


class _TypeMeans:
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


def _terms(
    own: Array, values: Array, shared: Array, means: Array, out: Array, agents: slice
) -> _Terms:
    """One type's product with its agents' own values, and with the means if they matter."""
    coupling = _Product(shared, means) if shared.any() else None
    return _Product(own, values[:, :, agents]), coupling, out[:, :, agents]


def _apply(terms: list[_Terms], t: int) -> None:
    for own, shared, out in terms:
        if shared is None:
            out[...] = own(t)
        else:
            np.add(own(t), shared(t)[:, :, None], out)


def _factors(weights: Array) -> Array:
    """C[t] with C'C = weights[t], in as few rows as the largest rank."""
    roots = [root(matrix).T for matrix in weights]
    rank = max(len(rows) for rows in roots)
    return np.array([np.pad(rows, ((0, rank - len(rows)), (0, 0))) for rows in roots])


def _about_reference(matrices: Array, reference: Array, states: int) -> Array:
    """The map (s, 1, u) -> matrices ((s, u) - reference)."""
    constant = -applied(matrices, reference)[..., None]
    return stacked([matrices[..., :states], constant, matrices[..., states:]], axis=2)
