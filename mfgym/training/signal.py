"""Turn physical rewards into a signal that a critic of order one can fit."""

from collections.abc import Callable
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from mfgym.problem import Array


class ScaledRewards(VecEnvWrapper):
    """Centre and scale rewards by averages over about `memory` steps.

    No action changes an episode's length, so neither changes which policy is best. With `frozen`
    they stop moving after `memory` steps, which keeps a replay buffer's rewards comparable.
    If `bootstrap` is set, it values all truncated slots at once, where PPO would take each alone.
    """

    def __init__(self, venv: VecEnv, gamma: float, memory: int, frozen: bool = False) -> None:
        super().__init__(venv)
        self.bootstrap: Callable[[Array], Array] | None = None
        self._gamma, self._memory, self._frozen = gamma, memory, frozen
        self._steps, self._mean, self._spread = 0, 0.0, 0.0

    def reset(self) -> Any:
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        self._steps += 1
        if not self._frozen or self._steps <= self._memory:
            rate = 1 / min(self._steps, self._memory)
            self._mean += rate * (rewards.mean() - self._mean)
            self._spread += rate * (abs(rewards - self._mean).mean() - self._spread)
        rewards = 0.2 * (rewards - self._mean) / (self._spread or 1.0)
        cut = [slot for slot in np.flatnonzero(dones) if infos[slot]["TimeLimit.truncated"]]
        if self.bootstrap is not None and cut:
            last = np.array([infos[slot].pop("terminal_observation") for slot in cut])
            rewards[cut] += self._gamma * self.bootstrap(last)
        return observations, rewards, dones, infos
