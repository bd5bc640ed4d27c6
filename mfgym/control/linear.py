"""The exact cost and gradient of any linear law under full observation, with no sampling.

Such a law keeps each type's deviations and the mean-field apart, as the optimal one does. So its
cost is a sum over one small LQ problem for each of those, whatever the number of agents.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mfgym.control.closed_loop import Loop, close, cost_of, gradient_of, settles
from mfgym.control.solution import LinearGains, Solution, finite_array
from mfgym.control.subspaces import UNOBSERVABLE, whole_state
from mfgym.control.system import Frame, System, deviation_system, mean_field_system
from mfgym.errors import MfgymError
from mfgym.linalg import spectral_radius
from mfgym.problem import Array, Problem


def optimal_gains(solution: Solution) -> LinearGains:
    """Returns the Riccati gains of a `solution` as `LinearGains`.

    >>> optimal_gains(mfgym.solve("Coupled")).Kx.shape  # (time, types, du, dx)
    (50, 1, 1, 1)
    """
    return replace(solution.gains, Kx=solution.gains.Kx.copy())


def linear_cost(problem: Problem, gains: LinearGains, exploration: ArrayLike = 0) -> float:
    """The expected cost of u_i = Kx (x_i - z) + Kz z + k + exploration * (standard normal).

    problem:     a `Problem` with full observation.
    gains:       its `LinearGains`.
    exploration: the standard deviation of noise on each action: a number, or (du,).

    Returns inf if the horizon is infinite and the closed loop lets a mode with a cost run away.

    >>> problem = mfgym.load("SpaceHeaters")
    >>> round(linear_cost(problem, mfgym.SelfishPolicy(problem).gains), 1)
    894.5
    """
    require_full_observation(problem, "The exact cost of a linear policy")
    return float(costs_by_system(problem, gains, exploration).sum())


def linear_gradient(
    problem: Problem, gains: LinearGains, exploration: ArrayLike = 0
) -> LinearGains:
    """The gradient of `linear_cost`.

    problem:     a `Problem` with full observation.
    gains:       its `LinearGains`.
    exploration: the standard deviation of noise on each action: a number, or (du,).

    Returns `LinearGains` in the shapes of `gains`. A constant gain acts at every step, so its
    gradient is the sum over the steps. Where a mode drifts at no cost, the least gain on it could
    make the cost infinite, and the gradient is projected on the laws that leave such modes alone.

    >>> policy = mfgym.LinearPolicy("Coupled", Kx=-0.1)
    >>> linear_gradient(policy.problem, policy.gains).Kx.shape  # (time, types, du, dx)
    (1, 1, 1, 1)
    """
    require_full_observation(problem, "The exact gradient of a linear policy")
    *own, mean = (_gradient(problem, each) for each in _closed(problem, gains, exploration))
    by_step = LinearGains(np.stack([by_gain for by_gain, _ in own], axis=1), *mean)
    pairs = zip(gains.arrays, by_step.arrays, strict=True)
    return LinearGains(*(g if len(gain) > 1 else g.sum(axis=0, keepdims=True) for gain, g in pairs))


def zero_policy_cost(problem: Problem) -> float:
    """Returns the expected cost of u = 0 on a `problem`, noisy or not; inf as for `linear_cost`.

    >>> round(zero_policy_cost(mfgym.load("SpaceHeaters")), 1)
    1022.2
    """
    return float(costs_by_system(problem, LinearGains.zeros(problem)).sum())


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


class _Closed(NamedTuple):
    """One of the systems, with its weight in the team's cost and the law that closes it."""

    weight: float
    system: System
    K: Array
    k: Array
    exploration: Array

    def frame(self) -> Frame:
        """On what the cost depends on under this law."""
        system, (part, cancelling_gain) = self.system, self.system.frame
        astray, size = (
            (self.K - cancelling_gain) @ part.rest,
            (abs(self.K) + abs(cancelling_gain)) @ abs(part.rest),
        )
        if (abs(astray) <= max(UNOBSERVABLE, system.rounding) * size).all():
            return system.frame
        return system.frame_on(system.observable_subspace(*self.K))

    def loop(self, problem: Problem, frame: Frame | None = None) -> Loop:
        frame = frame or self.frame()
        K = self.K @ frame.part.lift
        return close(self.system.in_frame(frame), problem, K, self.k, self.exploration)


def _closed(problem: Problem, gains: LinearGains, exploration: ArrayLike) -> list[_Closed]:
    """Each type's deviations, then the mean-field. A lone agent has none to pay for."""
    gains.check(problem)
    variance, origin = exploration_std(problem, exploration) ** 2, np.zeros((1, problem.du))
    # Of each agent's own noise, a share 1/n moves its type's mean and the rest its deviation.
    deviations = [
        _Closed(
            agent_type.weight * (agent_type.n_agents > 1),
            deviation_system(problem, index),
            gains.Kx[:, index],
            origin,
            np.diag(variance * (1 - 1 / agent_type.n_agents)),
        )
        for index, agent_type in enumerate(problem.types)
    ]
    spread = np.diag(
        np.concatenate([variance / agent_type.n_agents for agent_type in problem.types])
    )
    return [*deviations, _Closed(1.0, mean_field_system(problem), gains.Kz, gains.k, spread)]


def costs_by_system(problem: Problem, gains: LinearGains, exploration: ArrayLike = 0) -> Array:
    """The cost of each type's deviations, with the type's weight, and then the mean-field's."""
    return np.array(
        [
            each.weight and each.weight * cost_of(each.loop(problem), problem)
            for each in _closed(problem, gains, exploration)
        ]
    )


def slowest_pole(problem: Problem, gains: LinearGains) -> float:
    """Of an infinite horizon's closed loop, among the modes that cost something."""
    loops = (e.loop(problem) for e in _closed(problem, gains, 0) if e.weight)
    return max(spectral_radius(loop.moving) for loop in loops)


def _gradient(problem: Problem, closed: _Closed) -> tuple[Array, Array]:
    """In each step's K and k."""
    steps, (_, actions, size) = problem.stages, closed.K.shape
    if not closed.weight:
        return np.zeros((steps, actions, size)), np.zeros((steps, actions))
    frame = closed.system.frame_on(whole_state(size))
    if not settles(loop := closed.loop(problem, frame), problem):
        loop = closed.loop(problem, frame := closed.frame())
    if settles(loop, problem):
        by_gain, by_constant = gradient_of(loop, problem)
        if np.isfinite(by_gain).all() and np.isfinite(by_constant).all():
            by_gain, (across, _) = by_gain @ frame.part.lift.T, np.linalg.qr(frame.part.rest)
            by_gain -= by_gain @ across @ across.T
            return closed.weight * by_gain, closed.weight * by_constant
    raise MfgymError(
        "These gains have no gradient: the closed loop is unstable in a mode that has a cost. "
        "Start from gains that stabilise it, or take a smaller step."
    )
