"""The cost of one step: the team's, and each agent's part in it."""

import numpy as np

from mfgym.problem import Array, Problem
from mfgym.simulator.arrays import Clock, Product, join, root
from mfgym.simulator.buffers import Buffers


def _factors(weights: Array) -> Array:
    """C[t] with C'C = weights[t], in as few rows as the largest rank."""
    roots = [root(matrix).T for matrix in weights]
    rank = max(len(rows) for rows in roots)
    return np.array([np.pad(rows, ((0, rank - len(rows)), (0, 0))) for rows in roots])


def _centred(matrices: Array, reference: Array) -> Array:
    """The map (s, 1) -> matrices (s - reference)."""
    return join([matrices, -matrices @ reference[:, :, None]])


def _diagonal(first: Array, second: Array) -> Array:
    """Two (time, rows, columns) stacks as one block-diagonal stack."""
    upper = np.pad(first, ((0, 0), (0, 0), (0, second.shape[2])))
    return join([upper, np.pad(second, ((0, 0), (0, 0), (first.shape[2], 0)))], axis=1)


class Cost:
    """cost = sum_k weight_k mean_i |own_k (x_i, 1, u_i)|^2 + (left m) . (right m), m = (Z, 1, V).

    The first part holds the Q and R terms, and the second the mean-field cost: P, R_mean and S.
    References are subtracted before squaring, so large ones lose no accuracy.
    With `final`, it is the final cost times the discount.
    """

    def __init__(self, problem: Problem, buffers: Buffers, final: bool = False) -> None:
        self._problem, self._buffers, self._final = problem, buffers, final
        dx, du, width = problem.dx, problem.du, len(buffers.Z)
        self._own = []
        for kind, agents in zip(problem.types, problem.slices, strict=True):
            Q, R, x_ref = kind.Q, kind.R, kind.x_ref
            if final:
                Q, R, x_ref = problem.discount * kind.Q_final[None], 0 * R[:1], x_ref[-1:]
            own = _diagonal(_centred(_factors(Q), x_ref), _factors(R))
            own = own * np.sqrt(kind.weight / kind.n_agents)
            self._own.append(Product(own, buffers.agents[: dx + 1 + du, :, agents]))

        P, R_mean, z_ref = problem.P, problem.R_mean, problem.z_ref
        S = join([kind.weight * kind.S for kind in problem.types], axis=1)
        if final:
            P, z_ref = problem.discount * problem.P_final[None], z_ref[-1:]
            R_mean, S = 0 * R_mean[:1], 0 * S[:1]
        eye, origin = np.eye(width)[None], np.zeros((1, width))
        left = join([_centred(eye, z_ref), _centred(eye, origin)], axis=1)
        right = join([_centred(P, z_ref), _centred(S, origin)], axis=1)
        left, right = _diagonal(left, np.eye(len(buffers.V))[None]), _diagonal(right, R_mean)
        used = right.any(axis=(0, 2))
        self._means = buffers.means[: left.shape[2]]
        self._sides = Product(join([left[:, used], right[:, used]], axis=1), self._means)
        self._left, self._right = np.split(self._sides.out, 2)

    def _mean_field(self, t: Clock) -> Array:
        self._sides(t)
        return np.einsum("ce,ce->e", self._left, self._right)

    def team(self, t: Clock) -> Array:
        """The team's cost, (envs,)."""
        if self._means.shape[1] == 1:  # the same sums; for one env, einsum's set-up would dominate
            self._sides(t)
            total = np.vdot(self._left, self._right)
            for own in self._own:
                total += np.vdot(own(t), own.out)
            return np.array([total])
        cost = self._mean_field(t)
        for own in self._own:
            terms = own(t)
            cost += np.einsum("cen,cen->e", terms, terms)
        return cost

    def _own_costs(self, t: Clock) -> Array:
        """n times each agent's Q and R terms in the team's cost, (envs, n)."""
        terms = [own(t) for own in self._own]
        squares = [np.einsum("cen,cen->en", each, each) for each in terms]
        return self._problem.n_agents * np.concatenate(squares, axis=1)

    def _slopes(self, t: Clock) -> tuple[Array, Array]:
        """The mean-field cost as m'Hm: its gradient 2Hm (m, envs) and H (envs or 1, m, m)."""
        matrices = self._sides.matrices
        left, right = np.split(matrices[np.minimum(np.atleast_1d(t), len(matrices) - 1)], 2, 1)
        H = left.transpose(0, 2, 1) @ right
        H = (H + H.transpose(0, 2, 1)) / 2
        return 2 * (H @ self._means.T[:, :, None])[:, :, 0].T, H

    def local(self, t: Clock) -> Array:
        """Each agent's own cost, (envs, n). Their mean is the team's."""
        problem, buffers = self._problem, self._buffers
        costs = self._own_costs(t) + self._mean_field(t)[:, None]
        means = np.split(buffers.Z, problem.n_types)
        for kind, agents, z, share in zip(
            problem.types, problem.slices, means, problem.shares, strict=True
        ):
            if not self._final and kind.S.any():
                # The mean-field cost holds z_k' S Z, and the agent's own holds x_i' S Z.
                S = kind.S[np.minimum(np.atleast_1d(t), len(kind.S) - 1)]
                price = kind.weight * (S @ buffers.Z.T[:, :, None])[:, :, 0].T
                costs[:, agents] += np.einsum("cen,ce->en", buffers.x[:, :, agents], price / share)
                costs -= np.einsum("ce,ce->e", z, price)[:, None]
        return costs

    def difference(self, t: Clock) -> Array:
        """Own Q and R terms plus n times the agent's effect on the mean-field cost, (envs, n).

        The effect is measured against the means of the type's other agents. An agent alone in
        its type is measured against `init_mean` and no action.
        """
        problem, buffers = self._problem, self._buffers
        dx, du = problem.dx, problem.du
        costs = self._own_costs(t)
        gradient, H = self._slopes(t)
        for k, (kind, agents) in enumerate(zip(problem.types, problem.slices, strict=True)):
            block = np.r_[k * dx + np.arange(dx), len(buffers.Z) + 1 + k * du + np.arange(du)]
            shift = np.concatenate([buffers.x[:, :, agents], buffers.u[:, :, agents]])
            if kind.n_agents > 1:
                shift = (shift - self._means[block, :, None]) / (kind.n_agents - 1)
            else:
                shift[:dx] -= kind.init_mean[:, None, None]
            curved = (H[:, block[:, None], block] @ shift.transpose(1, 0, 2)).transpose(1, 0, 2)
            slope = gradient[block, :, None] - curved
            costs[:, agents] += problem.n_agents * np.einsum("cen,cen->en", shift, slope)
        return costs
