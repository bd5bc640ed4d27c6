"""Advantages from copies of an episode, in place of a critic."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from stable_baselines3.common.buffers import RolloutBuffer

from mfgym.errors import MfgymError


class PairedRolloutBuffer(RolloutBuffer):
    """advantage = a slot's discounted return - the mean return of that slot in the other copies.

    Copies meet the same noise and explore independently. That mean therefore does not depend
    on the slot's own actions, and it removes the noise's direct effect on the return, most of
    which a critic that sees one agent's row cannot predict.

    copies, slots_per_team: those of the env.
    tail: this many last steps of a rollout get no advantage, as their returns are cut short.
    """

    def __init__(
        self, *args: Any, copies: int, slots_per_team: int, tail: int = 0, **kwargs: Any
    ) -> None:
        if copies < 2:
            raise MfgymError(f"copies: expected at least 2 to compare, got {copies}.")
        super().__init__(*args, **kwargs)
        self.copies, self.slots_per_team, self.tail = copies, slots_per_team, tail

    def compute_returns_and_advantage(self, last_values: torch.Tensor, dones: NDArray[Any]) -> None:
        returns = self.rewards.astype(np.float64)
        for t in reversed(range(self.buffer_size - 1)):
            returns[t] += self.gamma * (1 - self.episode_starts[t + 1]) * returns[t + 1]
        if not np.isfinite(returns).all():
            raise MfgymError(
                "Training diverged: an episode's cost overflowed. Use algo ppo-pieces, with "
                "shorter pieces or a longer warm_up if it is already in use."
            )
        grouped = returns.reshape(self.buffer_size, -1, self.copies, self.slots_per_team)
        others = (grouped.sum(axis=2, keepdims=True) - grouped) / (self.copies - 1)
        advantages = (grouped - others).reshape(returns.shape)
        advantages[self.buffer_size - self.tail :] = 0
        # Scaled here in float64, so that the problem's unit of cost cannot matter to PPO.
        self.advantages = (advantages / (advantages.std() or 1.0)).astype(np.float32)
        self.returns = self.values.copy()  # leaves the unused critic without a gradient
