"""The exact cost and gradient of any linear law under full observation, with no sampling.

Such a law keeps each type's deviations and the mean-field apart, as the optimal one does. So its
cost is a sum over one small LQ problem for each of those, whatever the number of agents.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mfgym.control.closed_loop import Loop, close_loop, cost_of, gradient_of
from mfgym.control.gains import LinearGains, finite_array
from mfgym.control.solution import Solution
from mfgym.control.subspaces import UNOBSERVABLE, whole_state
from mfgym.control.system import Frame, System, deviation_system, mean_field_system
from mfgym.errors import MfgymError
from mfgym.linalg import spectral_radius
from mfgym.problem import Array, Problem


def linear_cost(problem: Problem, gains: LinearGains, exploration: ArrayLike = 0) -> float:
    """The expected cost of u_i = Kx (x_i - z) + Kz z + k + exploration * (standard normal).

    problem:     a `Problem` with full observation.
    gains:       its `LinearGains`.
    exploration: the standard deviation of noise on each action: a number, or (du,).

    Returns inf if the horizon is infinite and the closed loop lets a mode with a cost diverge.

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
    systems = _controlled_systems(problem, gains, exploration)
    *own, mean = (_gradient(problem, each) for each in systems)
    by_step = LinearGains(np.stack([by_gain for by_gain, _ in own], axis=1), *mean)
    pairs = zip(gains.arrays, by_step.arrays, strict=True)
    return LinearGains(*(g if len(gain) > 1 else g.sum(axis=0, keepdims=True) for gain, g in pairs))


def optimal_gains(solution: Solution) -> LinearGains:
    """Returns the Riccati gains of a `solution` as `LinearGains`.

    >>> optimal_gains(mfgym.solve("Coupled")).Kx.shape  # (time, types, du, dx)
    (50, 1, 1, 1)
    """
    return replace(solution.gains, Kx=solution.gains.Kx.copy())


def zero_policy_cost(problem: Problem) -> float:
    """Returns the expected cost of u = 0 on a `problem`, noisy or not; inf as for `linear_cost`.

    >>> round(zero_policy_cost(mfgym.load("SpaceHeaters")), 1)
    1022.2
    """
    return float(costs_by_system(problem, LinearGains.zeros(problem)).sum())


def costs_by_system(problem: Problem, gains: LinearGains, exploration: ArrayLike = 0) -> Array:
    """The cost of each type's deviations, with the type's weight, and then the mean-field's."""
    costs = np.zeros(problem.n_types + 1)
    for index, each in enumerate(_controlled_systems(problem, gains, exploration)):
        if each.weight:
            costs[index] = each.weight * cost_of(each.loop(problem, each.frame()), problem)
    return costs


def slowest_pole(problem: Problem, gains: LinearGains) -> float:
    """The spectral radius of an infinite horizon's closed loop, on the modes that have a cost."""
    systems = [each for each in _controlled_systems(problem, gains, 0) if each.weight]
    return max(spectral_radius(each.loop(problem, each.frame()).closed_A) for each in systems)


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


class _Controlled(NamedTuple):
    """One of the systems, with its weight in the team's cost and the law that closes it."""

    weight: float
    system: System
    K: Array
    k: Array
    exploration: Array

    def frame(self) -> Frame:
        """Coordinates for all that the cost depends on under this law."""
        system = self.system
        subspace, cancelling_gain = system.frame
        on_free_modes = (self.K - cancelling_gain) @ subspace.kernel
        terms = (abs(self.K) + abs(cancelling_gain)) @ abs(subspace.kernel)
        if (abs(on_free_modes) <= max(UNOBSERVABLE, system.rounding) * terms).all():
            return system.frame.without_cancellation(system.A)
        return system.frame_on(system.observable_subspace(*self.K)).without_cancellation(system.A)

    def loop(self, problem: Problem, frame: Frame) -> Loop:
        K = self.K @ frame.subspace.basis
        return close_loop(self.system.in_frame(frame), problem, K, self.k, self.exploration)


def _controlled_systems(
    problem: Problem, gains: LinearGains, exploration: ArrayLike
) -> list[_Controlled]:
    """Each type's deviations, then the mean-field. A lone agent has no deviation to pay for."""
    gains.check(problem)
    variance = exploration_std(problem, exploration) ** 2
    zero = np.zeros((1, problem.du))
    systems = []
    # Of each agent's own noise, a share 1/n moves its type's mean and the rest its deviation.
    for k, each in enumerate(problem.types):
        weight = each.weight if each.n_agents > 1 else 0.0
        U = np.diag(variance * (1 - 1 / each.n_agents))
        systems.append(_Controlled(weight, deviation_system(problem, k), gains.Kx[:, k], zero, U))
    U = np.diag(np.concatenate([variance / each.n_agents for each in problem.types]))
    return [*systems, _Controlled(1.0, mean_field_system(problem), gains.Kz, gains.k, U)]


def _gradient(problem: Problem, controlled: _Controlled) -> tuple[Array, Array]:
    """The gradient of one system's weighted cost, in each step's K and k."""
    _, actions, size = controlled.K.shape
    if not controlled.weight:
        return np.zeros((problem.stages, actions, size)), np.zeros((problem.stages, actions))
    system = controlled.system
    frame = system.frame_on(whole_state(size)).without_cancellation(system.A)
    loop = controlled.loop(problem, frame)
    if not loop.is_stable(problem):
        frame = controlled.frame()
        loop = controlled.loop(problem, frame)
    if loop.is_stable(problem):
        by_gain, by_constant = gradient_of(loop, problem)
        if np.isfinite(by_gain).all() and np.isfinite(by_constant).all():
            by_gain = by_gain @ frame.subspace.basis.T
            free_modes, _ = np.linalg.qr(frame.subspace.kernel)
            by_gain -= by_gain @ free_modes @ free_modes.T
            return controlled.weight * by_gain, controlled.weight * by_constant
    raise MfgymError(
        "These gains have no gradient: the closed loop is unstable in a mode that has a cost. "
        "Start from gains that stabilise it, or take a smaller step."
    )
