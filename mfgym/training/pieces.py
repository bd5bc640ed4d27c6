"""Where short pieces of episodes begin."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from mfgym.envs import Batch
from mfgym.problem import Array
from mfgym.problem.split import common_covariance_of


def piece_starts(
    batch: Batch, generators: Sequence[np.random.Generator]
) -> tuple[NDArray[np.int64], Array]:
    """A random step (envs,) and spread-out states (dx, envs, n) for a batch that was just reset.

    All agents of an env are moved by one draw as large as a single agent's noise. An ordinary
    start has nearly the same mean-field every time, which teaches nothing about bringing it back.
    """
    problem = batch.problem
    covariance = np.mean(
        [agent_type.Sigma_X + agent_type.Sigma_W for agent_type in problem.types], axis=0
    )
    for key in ("Sigma_X_common", "Sigma_W_common"):
        by_type = [common_covariance_of(problem, key, k) for k in range(problem.n_types)]
        covariance += np.mean(by_type, axis=0)
    shifts = [rng.multivariate_normal(np.zeros(problem.dx), covariance) for rng in generators]
    latest = max(problem.stages - batch.episode_steps, 0)
    times = [rng.integers(latest + 1) for rng in generators]
    return np.array(times), batch.simulator.x + np.transpose(shifts)[:, :, None]
