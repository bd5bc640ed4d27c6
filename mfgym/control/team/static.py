"""One step's team problem: each agent acts once, on a Gaussian signal of its own.

Radner (1962) shows that linear gains are best. Agents of type k play u_i = G_k f_i, which costs

    sum_k |G_k F_k - wanted_k|^2_Hk  +  |diag(G) J - wanted|^2_Hz

F_k is the signals' deviation from their type's mean, and J is those means stacked. Like the
actions that are `wanted`, they are matrices on independent unit normals.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from mfgym.linalg import block_diagonal, solve_definite
from mfgym.problem import Array


class Term(NamedTuple):
    """The cost |G signal - wanted|^2_H."""

    signal: Array
    wanted: Array
    H: Array

    def cost(self, G: Array) -> float:
        error = G @ self.signal - self.wanted
        return float(np.vdot(error, self.H @ error))


def best_gains(
    deviations: Sequence[Term],
    means: Term,
    defaults: Sequence[Array],
    resolutions: Sequence[Array],
) -> list[Array]:
    """G_k for each type. On a signal that varies by less than its resolution it is the default.

    So a singular covariance needs no decision about rank, and rounding is never taken for news.
    """
    sizes = np.cumsum([len(term.signal) for term in deviations])
    mean_signals = np.split(means.signal, sizes[:-1])
    mean_miss = means.H @ (means.wanted - block_diagonal(defaults) @ means.signal)
    mean_misses = np.split(mean_miss, len(deviations))

    # The change from the default is found on whitened signals, where it is well conditioned.
    whitenings, own_signals, shared_signals, slopes = [], [], [], []
    for k, term in enumerate(deviations):
        floor = np.diag(np.where(resolutions[k] > 0, resolutions[k], 1.0))
        white, whitening = np.linalg.qr(np.hstack([term.signal, floor, mean_signals[k]]).T)
        draws = term.signal.shape[1]
        own, shared = white[: draws + len(floor)], white[draws + len(floor) :]
        own_miss = term.H @ (term.wanted - defaults[k] @ term.signal)
        slopes.append(own_miss @ own[:draws] + mean_misses[k] @ shared)
        whitenings.append(whitening)
        own_signals.append(own)
        shared_signals.append(shared)

    prices = [term.H for term in deviations]
    if len(deviations) == 1:
        changes = [_for_one_type(prices[0], means.H, own_signals[0], shared_signals[0], slopes[0])]
    else:
        changes = _for_several_types(prices, means.H, own_signals, shared_signals, slopes)
    return [
        default + solve_triangular(whitening, change.T, check_finite=False).T
        for default, whitening, change in zip(defaults, whitenings, changes, strict=True)
    ]


def _for_one_type(Hx: Array, Hz: Array, own: Array, shared: Array, slope: Array) -> Array:
    """Solve Hx G F + Hz G J = slope. F + J = I, so both are diagonal on the same axes."""
    _, axes = np.linalg.eigh(own.T @ own)
    F, J = (np.sum((signal @ axes) ** 2, axis=0) for signal in (own, shared))
    columns = [
        solve_definite(f * Hx + j * Hz, column)
        for f, j, column in zip(F, J, (slope @ axes).T, strict=True)
    ]
    return np.transpose(columns) @ axes.T


def _for_several_types(
    Hx: list[Array], Hz: Array, own: list[Array], shared: list[Array], slopes: list[Array]
) -> list[Array]:
    """The same, where Hz and J couple the types: one linear system for the entries of all gains."""
    shapes = [slope.shape for slope in slopes]
    du = len(Hx[0])
    # For each unknown, its action among all types' actions, and its signal among all signals.
    owners = np.repeat(range(len(shapes)), [size for _, size in shapes])
    is_unknown = np.arange(len(Hz))[:, None] // du == owners
    actions, signals = np.nonzero(is_unknown)
    by_action, by_signal = np.ix_(actions, actions), np.ix_(signals, signals)

    F = block_diagonal([signal.T @ signal for signal in own])
    J = np.hstack(shared).T @ np.hstack(shared)
    matrix = block_diagonal(Hx)[by_action] * F[by_signal] + Hz[by_action] * J[by_signal]
    entries = solve_definite(matrix, np.concatenate([slope.ravel() for slope in slopes]))
    parts = np.split(entries, np.cumsum([slope.size for slope in slopes])[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]
