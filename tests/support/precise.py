"""LQG costs in 80-digit arithmetic, for plants on which float64 is no reference.

A plant has one action with R = 1, the cost |outputs x|^2, process noise `noise` @ (unit normals)
and a start at 0. `sensor` is a row that is measured with unit noise.
"""

from decimal import Decimal, localcontext

import numpy as np

exact = np.frompyfunc(lambda value: Decimal(float(value)), 1, 1)


def central_cost(A, B, outputs, noise, agents, horizon="inf", discount=1.0, sensor=None):
    """The lower bound of `agents` uncoupled copies of the plant."""
    with localcontext(prec=80):
        A, B, outputs, noise, discount = map(exact, (A, B, outputs, noise, discount))
        Q, W = outputs.T @ outputs, noise @ noise.T
        share = 0 if sensor is None else 1 - Decimal(1) / agents
        C = 0 * B.T if sensor is None else exact(sensor)
        root = discount.sqrt()
        if horizon == "inf":
            M = _fixed_point(root * A, root * B, Q)
            cost = np.sum(M * W)
            if discount < 1:
                assert sensor is None
                return float(cost * discount / (1 - discount))
            if share:
                error = _updated(_fixed_point(A.T, C.T, W), C.T)
                cost += share * np.sum(A.T @ (M - _updated(M, B)) @ A * error)
            return float(cost)
        assert discount == 1
        values, priors = [0 * Q], [0 * W]
        for _ in range(horizon):
            values.insert(0, Q + A.T @ _updated(values[0], B) @ A)
            if share:
                priors.append(W + A @ _updated(priors[-1], C.T) @ A.T)
        cost = sum(np.sum(M * W) for M in values[1:])
        for M, prior in zip(values[1:], priors, strict=False):
            cost += share * np.sum(A.T @ (M - _updated(M, B)) @ A * _updated(prior, C.T))
        return float(cost)


def riccati_residual(A, B, Q, M):
    with localcontext(prec=80):
        A, B, Q, M = map(exact, (A, B, Q, (M + M.T) / 2))
        return (Q + A.T @ _updated(M, B) @ A - M).astype(float)


def _updated(M, column):
    return M - M @ column @ (column.T @ M) / (1 + column.T @ M @ column)


def _fixed_point(A, B, Q):
    """The Riccati recursion's limit. Each pass doubles its horizon."""
    G, M = B @ B.T, Q
    for _ in range(60):
        inverse = _inverse(exact(np.eye(len(A))) + G @ M)
        more = A.T @ M @ inverse @ A
        A, G, M = A @ inverse @ A, G + A @ inverse @ G @ A.T, M + more
        if abs(more).max() <= Decimal("1e-50") * abs(M).max():
            return M
    raise AssertionError("no limit")


def _inverse(matrix):
    size = len(matrix)
    rows = np.hstack([matrix, exact(np.eye(size))])
    for i in range(size):
        pivot = i + np.argmax(abs(rows[i:, i]))
        rows[[i, pivot]] = rows[[pivot, i]]
        row = rows[i] / rows[i, i]
        rows = rows - np.outer(rows[:, i], row)
        rows[i] = row
    return rows[:, size:]
