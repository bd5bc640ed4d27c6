"""The exact cost and gradient of any linear law under full observation, with no sampling.

Such a law keeps each type's deviations and the mean-field apart, as the optimal one does, so
its cost is a sum over K + 1 small LQ problems, whatever the number of agents.
"""

import numpy as np
from numpy.typing import ArrayLike

from mfgym.control.linear_gains import LinearGains, finite_array
from mfgym.control.linear_loop import Loop, evaluate
from mfgym.control.solution import Solution
from mfgym.control.system import deviation_system, mean_field_system
from mfgym.errors import MfgymError
from mfgym.problem import Array, Problem


def optimal_gains(solution: Solution) -> LinearGains:
    """The Riccati gains."""
    Kx = np.stack([law.K for law in solution.deviation], axis=1)
    return LinearGains(Kx, solution.mean_field.K, solution.mean_field.k)


def linear_cost(problem: Problem, gains: LinearGains, exploration: ArrayLike = 0) -> float:
    """The expected cost of u_i = Kx (x_i - z) + Kz z + k + exploration * (standard normal).

    It is inf if the horizon is infinite and the (discounted) closed loop is unstable.
    """
    require_full_observation(problem, "The exact cost of a linear policy")
    return _evaluate(problem, gains, exploration)[0]


def linear_gradient(
    problem: Problem, gains: LinearGains, exploration: ArrayLike = 0
) -> LinearGains:
    """The gradient of `linear_cost`, in the shapes of `gains`.

    A constant gain acts at every step, so its gradient is the sum over the steps.
    """
    require_full_observation(problem, "The exact gradient of a linear policy")
    cost, by_step = _evaluate(problem, gains, exploration)
    if cost == np.inf or not all(np.isfinite(part).all() for part in by_step.arrays):
        raise MfgymError(
            "These gains have no gradient: the closed loop is unstable and its cost unbounded. "
            "Start from gains that stabilise it, or take a smaller step."
        )
    pairs = zip(gains.arrays, by_step.arrays, strict=True)
    return LinearGains(*(g if len(gain) > 1 else g.sum(axis=0, keepdims=True) for gain, g in pairs))


def zero_policy_cost(problem: Problem) -> float:
    """The expected cost of u = 0, whatever agents observe; inf as for `linear_cost`."""
    return _evaluate(problem, LinearGains.zeros(problem), 0)[0]


def require_full_observation(problem: Problem, what: str) -> None:
    """Raise unless every agent sees its own state and the mean-field exactly."""
    if problem.noisy:
        raise MfgymError(
            f"{what} needs full observation, but this problem has Sigma_V. Leave Sigma_V out."
        )
    if problem.sharing == "none":
        raise MfgymError(
            f'{what} needs agents to see the mean-field, but sharing is "none". '
            'Set sharing="mean_field".'
        )


def exploration_std(problem: Problem, exploration: ArrayLike) -> Array:
    """The checked standard deviation (du,) of the noise on each action component."""
    std = finite_array("exploration", exploration)
    if std.shape not in ((), (problem.du,)) or (std < 0).any():
        raise MfgymError(
            f"exploration must be a standard deviation of 0 or more, or a list of {problem.du} "
            f"of them, one for each action component; got {exploration!r}."
        )
    return std * np.ones(problem.du)


def _evaluate(
    problem: Problem, gains: LinearGains, exploration: ArrayLike
) -> tuple[float, LinearGains]:
    """The cost, and its gradient in each step's gains."""
    gains.check(problem)
    variance = exploration_std(problem, exploration) ** 2
    steps = max(len(gains.Kz), len(gains.k))
    Kz, k = (np.broadcast_to(g, (steps, *g.shape[1:])) for g in (gains.Kz, gains.k[..., None]))
    # Of each agent's own noise, a share 1/n moves its type's mean and the rest its deviation.
    mean_variance = np.concatenate([variance / kind.n_agents for kind in problem.types])
    law = np.concatenate([Kz, k], axis=-1)
    cost, mean = evaluate(problem, Loop(mean_field_system(problem), law, np.diag(mean_variance)))
    own = np.zeros((problem.steps, *gains.Kx.shape[1:]))
    for index, kind in enumerate(problem.types):
        if kind.n_agents == 1 or kind.weight == 0:
            continue  # no deviation to pay for, even if its loop is unstable
        spread = np.diag(variance * (1 - 1 / kind.n_agents))
        loop = Loop(deviation_system(problem, index), gains.Kx[:, index], spread)
        part, slope = evaluate(problem, loop)
        cost, own[:, index] = cost + kind.weight * part, kind.weight * slope
    return cost, LinearGains(own, mean[..., :-1], mean[..., -1])
