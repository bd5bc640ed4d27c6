"""References for a team's own optimum, on the stacked system of dense.py."""

import numpy as np
from dense import LONG, Dense
from scipy.linalg import block_diag

from mfgym.problem import at


def root(covariance):
    variances, axes = np.linalg.eigh(covariance)
    real = variances > 1e-12 * max(variances[-1], 1.0)
    return axes[:, real] * np.sqrt(variances[real])


def given(error, C, noise):
    """The covariance of s once C s + noise is known."""
    inverse = np.linalg.pinv(root(C @ error @ C.T + noise))
    explained = error @ C.T @ inverse.T
    return error - explained @ explained.T


def team_lower_bound(problem):
    """With one-step-delayed sharing, where each agent has a gain of its own."""
    dense, discount = Dense(problem), problem.discount
    gains = dense.regulator()
    values = [dense.Q_final]
    for t in reversed(range(dense.horizon if problem.finite else 2 * LONG)):
        (A, B, _, Q, R, N), K = dense.step(t), at(gains, t)
        step = Q + N @ K + K.T @ N.T + K.T @ R @ K
        values.insert(0, step + discount * (A + B @ K).T @ values[0] @ (A + B @ K))

    is_own = block_diag(*[np.ones((problem.du, problem.dy))] * problem.n_agents).ravel() > 0
    error, costs = dense.Sigma_X, []
    for t in range(dense.horizon):
        (A, B, C, _, R, _), K = dense.step(t), at(gains, t)
        M = values[t + 1 if problem.finite else 0]
        if problem.sharing != "none":
            error = given(error, dense.Z, 0)
        price = np.linalg.cholesky(R + discount * B.T @ M @ B).T
        seen = np.hstack([C @ root(error), root(dense.Sigma_V)])
        wanted = K @ root(error)
        wanted = (price @ np.pad(wanted, ((0, 0), (0, seen.shape[1] - wanted.shape[1])))).ravel()
        effects = np.kron(price, seen.T)[:, is_own]
        missed = wanted - effects @ np.linalg.lstsq(effects, wanted, rcond=1e-9)[0]
        costs.append(missed @ missed + discount * np.vdot(M, dense.Sigma_W))
        error = A @ given(error, C, dense.Sigma_V) @ A.T + dense.Sigma_W
        if not problem.finite and t > 10 and np.ptp(costs[-3:]) <= 1e-13 * costs[-1]:
            costs += costs[-1:] * (LONG - len(costs))
            break
    if problem.average:  # the value of the constant 1 grows by a step's cost without noise
        return costs[-1] + (values[0] - values[1])[-1, -1]
    start = np.vdot(values[0], dense.Sigma_X + np.outer(dense.mean, dense.mean))
    return start + np.polyval(costs[::-1], discount)


def exact_cost(policy, steps):
    """Of an affine policy in physical units, from an episode for each random number that is drawn.

    For the long-run average it is the cost of the last step.
    """
    problem, layout = policy.problem, policy.layout
    dense, n = Dense(problem), problem.n_agents
    start, w, v = root(dense.Sigma_X), root(dense.Sigma_W), root(dense.Sigma_V)
    episodes = 1 + start.shape[1] + steps * (w.shape[1] + v.shape[1])
    used = 1

    def draw(matrix):
        """Episode 0 has no noise, and each other has one random number of 1."""
        nonlocal used
        values = np.zeros((episodes, len(matrix)))
        values[used : used + matrix.shape[1]] = matrix.T
        used += matrix.shape[1]
        return values

    def expected(left, weight, right):
        left, right = (np.vstack([each[0], each[1:] - each[0]]) for each in (left, right))
        return np.vdot(left @ weight, right)

    s, state, costs = dense.mean + draw(start), None, []
    for t in range(steps):
        A, B, C, Q, R, N = dense.step(t)
        rows = np.zeros((episodes, n, layout.row_size))
        rows[..., layout.fields["own"]] = (s @ C.T + draw(v)).reshape(episodes, n, -1)
        if "mean" in layout.fields:
            rows[..., layout.fields["mean"]] = (s @ dense.Z.T)[:, None]
        for i, k in enumerate(dense.type_of):
            rows[:, i, layout.measured.stop :] = at(layout.schedule(k), t)
        U, state = policy.predict(rows.reshape(episodes, -1), state)
        costs.append(expected(s, Q, s) + 2 * expected(s, N, U) + expected(U, R, U))
        s = s @ A.T + U @ B.T + draw(w)
    if problem.average:
        return costs[-1]
    return np.polyval([expected(s, dense.Q_final, s), *costs[::-1]], problem.discount)
