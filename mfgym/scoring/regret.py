"""The regret estimator, summed over episodes of a given length.

regret_t = sum_k weight_k mean_i |u_i - v_k - Kx d_i|^2_Hx  +  |V - Kz Z - k|^2_Hz
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mfgym.control import Solution
from mfgym.problem import Array, at
from mfgym.scoring.episodes import Frame, Player, transform

EIGHTHS = 8


@dataclass(frozen=True, eq=False)
class Tally:
    """What a run of episodes adds up to. An overflow counts as infinite, never as missing."""

    regrets: Array  # (episodes,)
    costs: Array  # (episodes,)
    eighths: Array  # (episodes, 8): discounted regret a step in each eighth, burn-in included
    by_step: Array  # (steps, 2): the individual and collective shares of the mean regret
    by_type: Array  # (K,)
    diverged: NDArray[np.bool_]  # (episodes,)
    saturated: float
    burn_in: int


def tally(player: Player, solution: Solution, episodes: int, steps: int, burn_in: int) -> Tally:
    """Play the episodes, and weight each step by its discount or its share of the average."""
    problem = player.problem
    discounts = problem.discount ** np.arange(steps, dtype=np.float64)
    weights = discounts / (steps - burn_in) if problem.average else discounts
    eighth_of = np.arange(steps) * EIGHTHS // steps
    eighth_weights = discounts / np.bincount(eighth_of)[eighth_of]
    regrets, costs, eighths = np.zeros(episodes), np.zeros(episodes), np.zeros((episodes, EIGHTHS))
    by_step, by_type = np.zeros((steps, 2)), np.zeros(problem.n_types)
    diverged, saturated = np.zeros(episodes, dtype=bool), 0
    for frame in player.play(episodes, steps):
        t, chosen = frame.t, frame.episodes
        with np.errstate(over="ignore", invalid="ignore"):
            terms = _terms(frame, solution)
            overflowed = ~(np.isfinite(terms).all(axis=(0, 1)) & np.isfinite(frame.cost))
            terms[..., overflowed] = np.inf
            regret = terms.sum(axis=(0, 1))
            eighths[chosen, eighth_of[t]] += eighth_weights[t] * regret
            if t >= burn_in:
                regrets[chosen] += weights[t] * regret
                costs[chosen] += weights[t] * np.where(overflowed, np.inf, frame.cost)
                shares = weights[t] / episodes * terms.sum(axis=2)
                by_step[t] += shares.sum(axis=1)
                by_type += shares.sum(axis=0)
        diverged[chosen] |= frame.diverged | overflowed
        saturated += frame.saturated
    for sums in (regrets, costs, eighths, by_step, by_type):
        sums[np.isnan(sums)] = np.inf  # a discount that has underflowed, times infinity
    fraction = saturated / (episodes * steps * problem.n_agents * problem.du)
    return Tally(regrets, costs, eighths, by_step, by_type, diverged, fraction, burn_in)


def _terms(frame: Frame, solution: Solution) -> Array:
    """A step's undiscounted regret, (2, K, envs): individual and collective, for each type.

    The collective term e' Hz e couples the types; type k is given e_k' (Hz e)_k.
    """
    problem, t, law = solution.problem, frame.t, solution.mean_field
    terms = np.empty((2, problem.n_types, len(frame.cost)))
    for k, (kind, regulator) in enumerate(zip(problem.types, solution.deviation, strict=True)):
        error = frame.efforts[k] - transform(at(regulator.K, t), frame.deviations[k])
        squares = np.einsum("aei,aei->e", error, transform(at(regulator.H, t), error))
        terms[0, k] = kind.weight / kind.n_agents * squares
    error = frame.V - at(law.K, t) @ frame.Z - at(law.k, t)[:, None]
    terms[1] = (error * (at(law.H, t) @ error)).reshape(problem.n_types, problem.du, -1).sum(axis=1)
    return terms
