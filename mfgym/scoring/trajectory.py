"""One recorded episode."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mfgym.errors import MfgymError, whole
from mfgym.problem import Array, ProblemLike
from mfgym.scoring.episodes import Player

INFINITE_STEPS = 100


@dataclass(frozen=True, eq=False)
class Trajectory:
    """An episode in physical units. Actions are NaN where a diverged policy gave no number."""

    states: Array  # (steps + 1, n, dx)
    actions: Array  # (steps, n, du)
    readings: Array | None  # (steps + 1, n, dy), under noisy observation


def rollout(
    policy: Any, problem: ProblemLike, seed: int = 0, steps: int | None = None, **options: Any
) -> Trajectory:
    """Record the first episode that `score` plays with this seed, whatever the policy.

    policy, problem, seed, options: as for `score`.
    steps: by default the horizon, or 100 if that is infinite.

    Returns a `Trajectory` in physical units.

    >>> path = mfgym.rollout("riccati", "SpaceHeaters")
    >>> path.states.shape, path.actions.shape  # (steps + 1, n, dx), (steps, n, du)
    ((91, 30, 2), (90, 30, 1))
    """
    player = Player(policy, problem, 1, seed, **options)
    problem = player.problem
    if steps is None:
        steps = problem.steps if problem.finite else INFINITE_STEPS
    steps = whole("steps", steps, 1)
    if problem.finite and steps > problem.steps:
        raise MfgymError(f"steps: expected at most the horizon, {problem.steps}, got {steps}.")
    return player.run(lambda: _record(player, steps))


def _record(player: Player, steps: int) -> Trajectory:
    batch, rows = next(player.batches(1, steps, track=False))
    simulator = batch.simulator
    states, readings, actions = [simulator.x[:, 0].T.copy()], [simulator.y[:, 0].T.copy()], []
    for _, lost in player.steps(batch, rows):
        states.append(simulator.x[:, 0].T.copy())
        readings.append(simulator.y[:, 0].T.copy())
        actions.append(np.where(lost, np.nan, simulator.u[:, 0].T))
    return Trajectory(
        np.array(states), np.array(actions), np.array(readings) if player.problem.noisy else None
    )
