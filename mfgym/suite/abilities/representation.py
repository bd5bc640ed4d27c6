"""Representation: the base problem, seen through ever more layers of an invertible warp."""

import numpy as np

from mfgym.policies.analytic import Observations, RowPolicy
from mfgym.problem import Array, Problem
from mfgym.scoring import score
from mfgym.suite.ability import Ability, Advice, Control, Handicap
from mfgym.suite.protocol import UNITS

SEARCH_EPISODES = 200
EPISODES = 2000


def changes(layers: int) -> dict[str, int]:
    return {"warp": layers}


class _LinearInObservation(RowPolicy):
    def __init__(self, problem: Problem, weights: Array) -> None:
        super().__init__(problem, UNITS)
        self._weights = weights

    def act(self, observations: Observations, memory: Array, deterministic: bool) -> Array:
        return observations @ self._weights[1:, None] + self._weights[0]


def handicap(problem: Problem) -> Handicap:
    """Searched on simulated episodes, and then scored on others."""
    from scipy.optimize import minimize  # slow to import, and only a handicap needs it

    def log_cost(weights: Array) -> float:
        policy = _LinearInObservation(problem, weights)
        return float(np.log(score(policy, problem, SEARCH_EPISODES, seed=1).cost))

    options = {"xtol": 1e-2, "ftol": 1e-3}
    best = minimize(log_cost, np.zeros(4), method="Powell", bounds=[(-1, 1)] * 4, options=options)
    policy = _LinearInObservation(problem, best.x)
    return Handicap(policy, score(policy, problem, EPISODES).cost, exact=False)


ABILITY = Ability(
    name="Representation",
    question="Can it find the state in a nonlinear picture of it?",
    varies="layers of the warp",
    settings=(1, 2, 4),
    changes=changes,
    lacking="is linear in the observation",
    handicap=handicap,
    control=Control("the observation is not warped"),
    advice=Advice(
        "a deeper network",
        switch="depth",
        how=(
            "In PPO, use three hidden layers, and give them sine activations. Start the first "
            "layer with biases between -3 and 3, and weights with a standard deviation of "
            "2/sqrt(n) for n inputs. Expect a gain, but less than the reference learner's."
        ),
    ),
    also_measures="Whether a learner's features suit this warp, which is made of cosines.",
)
