"""A reference solver that stacks all agents and uses none of the mean-field decomposition.

The state is s = (x_1, ..., x_n, 1). An infinite horizon is approached by a long finite one.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from mfgym.problem import at

LONG = 300


class Step(NamedTuple):
    """s' = A s + B U + w and Y = C s + noise, at the cost s'Qs + 2 s'N U + U'RU."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    N: np.ndarray


class Dense:
    def __init__(self, problem):
        self.problem = p = problem
        self.type_of = [k for k, kind in enumerate(p.types) for _ in range(kind.n_agents)]
        self.agents = [p.types[k] for k in self.type_of]
        n = len(self.agents)
        member = np.eye(p.n_types)[:, self.type_of]
        average = member / member.sum(axis=1, keepdims=True)
        self.size = n * p.dx + 1
        self.one = np.eye(self.size)[-1]
        self.x = np.eye(self.size)[:-1].reshape(n, p.dx, -1)  # x[i] s = x_i
        self.u = np.eye(n * p.du).reshape(n, p.du, -1)
        self.Z = np.pad(np.kron(average, np.eye(p.dx)), ((0, 0), (0, 1)))
        self.V = np.kron(average, np.eye(p.du))
        self.peers = member.T @ average  # averages over an agent's own type
        self.mean = np.concatenate([*(a.init_mean for a in self.agents), [1.0]])
        self.Sigma_X, self.Sigma_W = (
            block_diag(
                block_diag(*(getattr(a, key) for a in self.agents))
                + self.common(getattr(p, key + "_common")),
                0.0,
            )
            for key in ("Sigma_X", "Sigma_W")
        )
        self.Sigma_V = block_diag(*(a.Sigma_V for a in self.agents))
        self.horizon = p.stages if p.finite else LONG
        self.Q_final = self._state_cost(p.stages - 1, final=True) * p.finite
        self._steps = [self._step(t) for t in range(p.stages)]

    def common(self, Sigma):
        """Each agent takes its type's part of the draw, or the whole of a narrow one."""
        p, by_type = self.problem, len(Sigma) > self.problem.dx
        take = np.vstack([np.eye(p.dx, len(Sigma), k * p.dx * by_type) for k in self.type_of])
        return take @ Sigma @ take.T

    def _action_cost(self, t):
        """The terms that hold an action, as one weight on (s, U)."""
        p, actions = self.problem, self.V.shape[1]

        def terms(state, state_ref, action, action_ref, cross, R):
            state = np.pad(state - np.outer(at(state_ref, t), self.one), ((0, 0), (0, actions)))
            action = np.hstack([-np.outer(at(action_ref, t), self.one), action])
            return action.T @ at(R, t) @ action + 2 * state.T @ at(cross, t) @ action

        total = terms(self.Z, p.z_ref, self.V, p.v_ref, p.cross_mean, p.R_mean)
        for a, x, u in zip(self.agents, self.x, self.u, strict=True):
            total += a.weight / a.n_agents * terms(x, a.x_ref, u, a.u_ref, a.cross, a.R)
        return (total + total.T) / 2

    def _state_cost(self, t, final=False):
        p = self.problem
        off = self.Z - np.outer(at(p.z_ref, t), self.one)
        total = off.T @ (p.P_final if final else at(p.P, t)) @ off
        for a, x in zip(self.agents, self.x, strict=True):
            off = x - np.outer(at(a.x_ref, t), self.one)
            if final:
                total += a.weight / a.n_agents * off.T @ a.Q_final @ off
            else:
                own = off.T @ at(a.Q, t) @ off + x.T @ at(a.S, t) @ self.Z
                total += a.weight / a.n_agents * own
        return (total + total.T) / 2

    def _step(self, t):
        A, B, C, W = [], [], [], self._action_cost(t)
        for a, x, u in zip(self.agents, self.x, self.u, strict=True):
            A.append(at(a.A, t) @ x + at(a.D, t) @ self.Z + np.outer(at(a.drift, t), self.one))
            B.append(at(a.B, t) @ u + at(a.E, t) @ self.V)
            C.append(at(a.Cx, t) @ x + at(a.Cz, t) @ self.Z if self.problem.noisy else x)
        (Q, N), (_, R) = (np.hsplit(rows, [self.size]) for rows in np.vsplit(W, [self.size]))
        A, B = np.vstack([*A, self.one]), np.vstack([*B, np.zeros(len(R))])
        return Step(A, B, np.vstack(C), self._state_cost(t) + Q, R, N)

    def step(self, t):
        return at(self._steps, t)

    def regulator(self):
        """The fully informed optimum U = K[t] s, by one Riccati recursion over all agents."""
        discount, M, gains = self.problem.discount, self.Q_final, []
        for t in reversed(range(self.horizon if self.problem.finite else 2 * LONG)):
            A, B, _, Q, R, N = self.step(t)
            K = -np.linalg.solve(R + discount * B.T @ M @ B, N.T + discount * B.T @ M @ A)
            M = Q + 2 * N @ K + K.T @ R @ K + discount * (A + B @ K).T @ M @ (A + B @ K)
            M = (M + M.T) / 2
            gains.append(K)
        return gains[::-1] if self.problem.finite else gains[-1:]

    def central_cost(self):
        """The cost of one Kalman filter on all readings and the type means, with the regulator."""
        gains, error = self.regulator(), self.Sigma_X
        known, costs = np.outer(self.mean, self.mean), []  # second moment of the estimate
        for t in range(self.horizon):
            (A, B, C, Q, R, N), K = self.step(t), at(gains, t)
            C = np.vstack([C, self.Z])
            noise = block_diag(self.Sigma_V, np.zeros((len(self.Z),) * 2))
            spread, axes = np.linalg.eigh(C @ error @ C.T + noise)
            real = spread > 1e-12 * max(spread[-1], 1.0)
            L = error @ C.T @ (axes[:, real] / spread[real]) @ axes[:, real].T
            keep = np.eye(self.size) - L @ C
            filtered = keep @ error @ keep.T + L @ noise @ L.T
            known, error = known + error - filtered, (filtered + filtered.T) / 2
            costs.append(np.vdot(Q, known + error) + np.vdot(2 * N @ K + K.T @ R @ K, known))
            known = (A + B @ K) @ known @ (A + B @ K).T
            error = A @ error @ A.T + self.Sigma_W
        return self._total(costs, np.vdot(self.Q_final, known + error))

    def baseline_cost(self, solution, filters=None):
        """The cost of the baseline with these gains, from the moments of (s, every estimate)."""
        p, law, size = self.problem, solution.mean_field, self.size
        estimates = size - 1
        joint = block_diag(
            self.Sigma_X + np.outer(self.mean, self.mean), np.zeros((estimates,) * 2)
        )
        expected, costs = self.mean, []

        def each(arrays, t):
            return block_diag(*(at(arrays[k], t) for k in self.type_of))

        for t in range(self.horizon):
            A, B, C, Q, R, N = self.step(t)
            Kx = each([own.K for own in solution.deviation], t)
            own_A, own_B = (each([getattr(a, key) for a in p.types], t) for key in "AB")
            # `believed` s is the state with each agent put where it takes its type's mean to be.
            believed = block_diag(np.kron(self.peers, np.eye(p.dx)), 1.0)
            if p.sharing == "none":
                believed = np.outer(expected, self.one)
            V = at(law.K, t) @ self.Z @ believed + np.outer(at(law.k, t), self.one)
            common = np.vstack([V.reshape(p.n_types, p.du, -1)[k] for k in self.type_of])
            if p.noisy:
                L, Cx = each(filters, t), each([a.Cx for a in p.types], t)
            else:
                L = Cx = np.eye(estimates)
            seen, heard = C - C @ believed, np.eye(len(C))
            if p.sharing == "mean_observation":
                heard = heard - np.kron(self.peers, np.eye(p.dy))
                seen = heard @ C
            update = np.block(
                [
                    [np.eye(size), np.zeros((size, estimates))],
                    [L @ seen, np.eye(estimates) - L @ Cx],
                ]
            )
            joint = update @ joint @ update.T
            joint[size:, size:] += L @ heard @ self.Sigma_V @ heard.T @ L.T
            U = np.hstack([common, Kx])
            costs.append(np.vdot(Q, joint[:size, :size]) + np.vdot(U.T @ R @ U, joint))
            costs[-1] += 2 * np.vdot(N @ U, joint[:size])
            motion = block_diag(A, own_A + own_B @ Kx)
            motion[:size] += B @ U
            joint = motion @ joint @ motion.T
            joint[:size, :size] += self.Sigma_W
            expected = (A + B @ common) @ expected
        return self._total(costs, np.vdot(self.Q_final, joint[:size, :size]))

    def _total(self, costs, final):
        if self.problem.average:
            return costs[-1]
        return np.polyval([final, *costs[::-1]], self.problem.discount)
