"""The best linear law of a restricted form, by descent on the exact gradient."""

import numpy as np
from numpy.typing import ArrayLike

from mfgym.control.linear import LinearGains, linear_cost, linear_gradient
from mfgym.policies import LinearPolicy
from mfgym.problem import Array, Problem
from mfgym.suite.ability import Handicap
from mfgym.suite.protocol import UNITS

ROUNDS = 100


def best_own_law(problem: Problem, allowed: Array, steps: int, start: ArrayLike = 0) -> Array:
    """Gains G (steps, du, dx) for u_i = G_t x_i, the same for every agent, zero unless `allowed`.

    `steps` is the horizon, or 1 for constant gains. The search is local, from the gains `start`.
    """
    from scipy.optimize import minimize  # slow to import, and only a handicap needs it

    n_types, du, dx = problem.n_types, problem.du, problem.dx
    where = np.broadcast_to(allowed, (steps, du, dx)).astype(bool)
    size = linear_cost(problem, LinearGains.zeros(problem))

    def filled(free: Array) -> Array:
        G = np.zeros(where.shape)
        G[where] = free
        return G

    def log_cost(free: Array) -> tuple[float, Array]:
        gains = own_gains(problem, filled(free))
        cost, slope = linear_cost(problem, gains), linear_gradient(problem, gains)
        by_mean = np.einsum("tkikj->tij", slope.Kz.reshape(steps, n_types, du, n_types, dx))
        return float(np.log(cost / size)), (slope.Kx.sum(axis=1) + by_mean)[where] / cost

    first = np.broadcast_to(start, where.shape)[where].astype(float)
    return filled(
        minimize(log_cost, first, jac=True, method="L-BFGS-B", options={"maxiter": ROUNDS}).x
    )


def own_gains(problem: Problem, G: Array) -> LinearGains:
    """u_i = G_t x_i in the terms of Kx, Kz and k."""
    n_types = problem.n_types
    Kz = np.array([np.kron(np.eye(n_types), each) for each in G])
    return LinearGains(
        np.repeat(G[:, None], n_types, axis=1), Kz, np.zeros((1, n_types * problem.du))
    )


def own_law_handicap(problem: Problem, allowed: Array) -> Handicap:
    """The best law found in which each agent reads the `allowed` entries of its own state."""
    G = best_own_law(problem, allowed, problem.steps)
    return linear_handicap(
        problem, G if problem.n_types == 1 else [G] * problem.n_types, own_gains(problem, G).Kz
    )


def linear_handicap(
    problem: Problem, Kx: ArrayLike, Kz: ArrayLike, k: ArrayLike = 0, proved_best: bool = False
) -> Handicap:
    policy = LinearPolicy(problem, Kx, Kz, k, units=UNITS)
    return Handicap(policy, policy.cost(), proved_best=proved_best)
