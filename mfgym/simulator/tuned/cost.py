"""The team's cost as one product for each type, and one for the means."""

import numpy as np

from mfgym.algebra.matrices import applied, root, stacked
from mfgym.problem import Array, Problem
from mfgym.problem.split import mean_field_problem, own_term
from mfgym.simulator.tuned.buffers import Buffers
from mfgym.simulator.tuned.product import Product


def _factors(weights: Array) -> Array:
    """C[t] with C'C = weights[t], in as few rows as the largest rank."""
    roots = [root(matrix).T for matrix in weights]
    rank = max(len(rows) for rows in roots)
    return np.array([np.pad(rows, ((0, rank - len(rows)), (0, 0))) for rows in roots])


def _centred(matrices: Array, reference: Array, states: int) -> Array:
    """The map (s, 1, u) -> matrices ((s, u) - reference)."""
    constant = -applied(matrices, reference)[..., None]
    return stacked([matrices[..., :states], constant, matrices[..., states:]], axis=2)


class TunedCost:
    """cost = sum_k |own_k (x_i, 1, u_i)|^2 over agents + (left m) . (right m), m = (Z, 1, V).

    Each agent's own cost must be convex. References are subtracted before squaring.
    """

    def __init__(self, problem: Problem, buffers: Buffers) -> None:
        self._own = []
        for agent_type, agents in zip(problem.types, problem.slices, strict=True):
            weight, reference = own_term(agent_type)
            own = _centred(_factors(weight), reference, problem.dx)
            own *= np.sqrt(agent_type.weight / agent_type.n_agents)
            self._own.append(Product(own, buffers.agents[: own.shape[2], :, agents]))
        _, *shared = mean_field_problem(problem).running
        size, eye = len(buffers.Z), np.eye(len(buffers.Z) + len(buffers.V))[None]
        left = stacked([_centred(eye, reference, size) for _, reference in shared])
        right = stacked([_centred(weight, reference, size) for weight, reference in shared])
        used = right.any(axis=(0, 2))
        self._sides = Product(
            stacked([left[:, used], right[:, used]]), buffers.means[: left.shape[2]]
        )
        self._left, self._right = np.split(self._sides.out, 2)
        self._is_single = buffers.means.shape[1] == 1
        self._flat_sides = self._left.ravel(), self._right.ravel()
        self._flat_own = [(own, own.out.ravel()) for own in self._own]

    def __call__(self, t: int) -> Array:
        self._sides(t)
        if self._is_single:  # the same sums; for one env, einsum's set-up would dominate
            total = self._flat_sides[0].dot(self._flat_sides[1])
            for own, terms in self._flat_own:
                own(t)
                total += terms.dot(terms)
            return np.array([total])
        cost = np.einsum("ce,ce->e", self._left, self._right)
        for own in self._own:
            terms = own(t)
            cost += np.einsum("cen,cen->e", terms, terms)
        return cost
