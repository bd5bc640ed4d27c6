"""The regret estimator, summed over episodes of a given length."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mfgym.control import Solution
from mfgym.control.regret import regret_terms
from mfgym.problem import Array
from mfgym.scoring.episodes import Player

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
            terms = regret_terms(solution, t, frame.deviations, frame.Z, frame.efforts, frame.V)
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
