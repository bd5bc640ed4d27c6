"""The step of equations.py, arranged for speed: stacked matrices times buffers written in place.

Every env steps by this, whatever its options. `t` is one step for all envs, or one for each.
"""

from collections.abc import Callable

import numpy as np

from mfgym.control.system import deviation_system
from mfgym.envs.clock import Clock
from mfgym.envs.noise import Draws, NoiseRoots
from mfgym.linalg import applied, root, stacked, transposed
from mfgym.problem import Array, Problem, at
from mfgym.problem.split import mean_field_problem, own_term


class FastDynamics:
    """`next_state` and `measurement` of equations.py. They overwrite the buffers' x, and `y`."""

    def __init__(self, problem: Problem, draws: Draws, buffers: "Buffers", y: Array) -> None:
        self._draws, self._buffers = draws, buffers
        roots = draws.roots
        self._own_rank = roots.own.shape[2]
        if problem.noisy:  # (x, measurement noise), by env and agent
            self._sensed = np.zeros((problem.dx + roots.measurement.shape[2], *y.shape[1:]))
        self._moves: list[_Sum] = []
        self._measurements: list[_Sum] = []
        for k, (m, agents) in enumerate(zip(problem.types, problem.slices, strict=True)):
            drift = m.drift[:, :, None]
            own = stacked([m.A, drift, m.B, roots.own[k, None]], axis=2)
            shared = stacked([m.D, 0 * drift[:1], m.E, roots.common[k, None]], axis=2)
            values, out = buffers.agents[:, :, agents], buffers.x[:, :, agents]
            self._moves.append(_Sum(own, values, shared, buffers.means, out))
            if problem.noisy:
                own = stacked([m.Cx, roots.measurement[k, None]], axis=2)
                values, out = self._sensed[:, :, agents], y[:, :, agents]
                self._measurements.append(_Sum(own, values, m.Cz, buffers.Z, out))

    def move(self, t: Clock, draw: Array) -> None:
        """x <- [A drift B noise] (x, 1, u, own noise) + [D 0 E noise] (Z, 1, V, common noise)."""
        own, common = self._draws.own_and_common(draw, self._own_rank)
        self._buffers.own_noise[...] = own
        if common.size:
            self._buffers.common_noise[...] = common.T
        for move in self._moves:
            move(t)

    def measure(self, t: Clock, draw: Array) -> None:
        """y <- [Cx noise] (x, measurement noise) + Cz Z."""
        x = self._buffers.x
        self._sensed[: len(x)] = x
        self._sensed[len(x) :] = self._draws.for_measurements(draw).transpose(1, 0, 2)
        for measurement in self._measurements:
            measurement(t)


class FastCost:
    """`team_cost` of equations.py, as a quadratic form for each type's agents and one of the means:

        cost = sum_i own_k(x_i, 1, u_i) + shared(Z, 1, V)

    References are subtracted before squaring.
    """

    def __init__(self, problem: Problem, buffers: "Buffers") -> None:
        self._problem = problem
        self._own: list[_Form] = []
        for k, (agent_type, agents) in enumerate(zip(problem.types, problem.slices, strict=True)):
            weight, reference = own_term(agent_type)
            share = agent_type.weight / agent_type.n_agents
            values = buffers.agents[: problem.dx + 1 + problem.du, :, agents]
            if deviation_system(problem, k).cost.is_convex:  # a sum of squares, which is faster
                left = right = _about_reference(_factors(weight), reference, problem.dx)
                left *= np.sqrt(share)
            else:
                left = _about_reference(np.eye(weight.shape[1])[None], reference, problem.dx)
                right = share * _about_reference(weight, reference, problem.dx)
            self._own.append(_Form(left, right, values))
        left, right = _sides_of_shared_cost(problem)
        self._shared = _Form(left, right, buffers.means[: left.shape[2]])
        self._is_single = buffers.means.shape[1] == 1

    def __call__(self, t: Clock) -> Array:
        if self._is_single:  # the same sums; for one env, einsum's set-up would dominate
            total = self._shared.total(t)
            for own in self._own:
                total += own.total(t)
            return np.array([total])
        cost = np.einsum("ce,ce->e", *self._shared(t))
        for own in self._own:
            cost += np.einsum("cen,cen->e", *own(t))
        return cost

    def own_costs(self) -> Array:
        """n times each agent's own term in the latest cost, (envs, n)."""
        products = np.concatenate([own.latest() for own in self._own], axis=1)
        return self._problem.n_agents * products


class FastLocalTerms:
    """What `local_costs` of costs.py adds to an agent's own term and is not the same for all.

    That is its part of the coupling x_i' S Z.
    """

    def __init__(self, problem: Problem, buffers: "Buffers") -> None:
        self._couplings = []
        for m, agents in zip(problem.types, problem.slices, strict=True):
            if m.S.any():
                S = m.weight * problem.n_agents / m.n_agents * m.S
                self._couplings.append((agents, buffers.x[:, :, agents], Product(S, buffers.Z)))

    def add_to(self, costs: Array, t: Clock) -> None:
        for agents, x, SZ in self._couplings:
            costs[:, agents] += np.einsum("cen,ce->en", x, SZ(t))


class FastDifferenceTerms:
    """What `difference_costs` of costs.py adds to an agent's own term: its effect on the means.

    The shared cost is m' W m, of m = (Z, 1, V). Without the agent, m would be less by its `shift`,
    so its effect is shift' (2 W m - W shift).
    """

    def __init__(self, problem: Problem, buffers: "Buffers") -> None:
        dx, du = problem.dx, problem.du
        left, right = _sides_of_shared_cost(problem)
        W = problem.n_agents * (transposed(left) @ right + transposed(right) @ left) / 2
        means = buffers.means[: W.shape[1]]
        self._effects = []
        for k, (m, agents) in enumerate(zip(problem.types, problem.slices, strict=True)):
            first_action = len(buffers.Z) + 1 + k * du
            rows = np.r_[k * dx : (k + 1) * dx, first_action : first_action + du]  # z_k and v_k
            if not W[:, rows].any():
                continue
            own = np.delete(np.eye(dx + 1 + du), dx, axis=0)  # from (x, 1, u) to (x, u)
            shared = -np.eye(len(means))[rows]
            if m.n_agents > 1:
                own, shared = own / (m.n_agents - 1), shared / (m.n_agents - 1)
            else:
                own[:dx, dx], shared = -m.init_mean, 0 * shared
            values = buffers.agents[: dx + 1 + du, :, agents]
            shifts, slopes = np.zeros((2, dx + du, *values.shape[1:]))
            shift = _Sum(own[None], values, shared[None], means, shifts)
            slope = _Sum(-W[:, rows][:, :, rows], shifts, 2 * W[:, rows], means, slopes)
            self._effects.append((agents, shift, slope))

    def add_to(self, costs: Array, t: Clock) -> None:
        for agents, shift, slope in self._effects:
            costs[:, agents] += np.einsum("cen,cen->en", shift(t), slope(t))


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


class Product:
    """out = matrices[t] @ source, where both are (components, envs) or (components, envs, n)."""

    def __init__(self, matrices: Array, source: Array, out: Array | None = None) -> None:
        self._matrices = np.ascontiguousarray(matrices)
        self._last = len(matrices) - 1
        self._constant = None if self._last else self._matrices[0]
        self.out = np.zeros((matrices.shape[1], *source.shape[1:])) if out is None else out
        self._by_env = [np.atleast_3d(a).transpose(1, 0, 2) for a in (source, self.out)]
        # One product covers all envs, unless a type's agents are a slice with gaps between envs.
        if source.flags.c_contiguous:
            self._multiply = np.ndarray.dot
            views = [a.reshape(len(a), source[0].size) for a in (source, self.out)]
        else:
            self._multiply = np.matmul  # type: ignore[assignment]
            views = self._by_env
        self._source, self._target = views

    def __call__(self, t: Clock) -> Array:
        if self._constant is not None:
            self._multiply(self._constant, self._source, self._target)
        elif isinstance(t, int):
            matrix = self._matrices[t if t < self._last else self._last]
            self._multiply(matrix, self._source, self._target)
        else:
            np.matmul(at(self._matrices, t), *self._by_env)
        return self.out


class _Sum:
    """out = own[t] @ values + shared[t] @ means, for the agents of one type."""

    def __init__(self, own: Array, values: Array, shared: Array, means: Array, out: Array) -> None:
        self._own = Product(own, values)
        self._shared = Product(shared, means) if shared.any() else None
        self._out = out

    def __call__(self, t: Clock) -> Array:
        if self._shared is None:
            self._out[...] = self._own(t)
        else:
            np.add(self._own(t), self._shared(t)[:, :, None], self._out)
        return self._out


class _Form:
    """The quadratic form (left[t] @ source) . (right[t] @ source)."""

    def __init__(self, left: Array, right: Array, source: Array) -> None:
        is_square = right is left
        self._product = Product(left if is_square else stacked([left, right]), source)
        out = self._product.out
        self._sides = [out, out] if is_square else np.split(out, 2)
        self._flat_left, self._flat_right = (side.ravel() for side in self._sides)

    def __call__(self, t: Clock) -> list[Array]:
        """Its two sides."""
        self._product(t)
        return self._sides

    def total(self, t: Clock) -> float:
        """Its sum over all envs and agents."""
        self._product(t)
        return self._flat_left.dot(self._flat_right)

    def latest(self) -> Array:
        """Its value at the latest call, by env and agent."""
        return np.einsum("cen,cen->en", *self._sides)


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


def _sides_of_shared_cost(problem: Problem) -> tuple[Array, Array]:
    """The terms that hold only the means m = (Z, 1, V) are (left m) . (right m)."""
    _, *shared = mean_field_problem(problem).running
    size = problem.n_types * problem.dx
    eye = np.eye(size + problem.n_types * problem.du)[None]
    left = stacked([_about_reference(eye, reference, size) for _, reference in shared])
    right = stacked([_about_reference(weight, reference, size) for weight, reference in shared])
    used = right.any(axis=(0, 2))
    return left[:, used], right[:, used]


def _factors(weights: Array) -> Array:
    """C[t] with C'C = weights[t], in as few rows as the largest rank."""
    roots = [root(matrix).T for matrix in weights]
    rank = max(len(rows) for rows in roots)
    return np.array([np.pad(rows, ((0, rank - len(rows)), (0, 0))) for rows in roots])


def _about_reference(matrices: Array, reference: Array, states: int) -> Array:
    """The map (s, 1, u) -> matrices ((s, u) - reference)."""
    constant = -applied(matrices, reference)[..., None]
    return stacked([matrices[..., :states], constant, matrices[..., states:]], axis=2)
