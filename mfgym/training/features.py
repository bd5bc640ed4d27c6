"""Fixed functions of an agent's row that a small network would be slow to find."""

import torch
from gymnasium.spaces import Box
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor

WAVES = 8
END_STEPS = (1.0, 2.0, 4.0, 8.0)
OFFSET_GAIN = 2.0  # offsets from the mean are smaller than the states, whose spread is 1


class RowFeatures(BaseFeaturesExtractor):
    """The row, the agent's offset from each mean, and a basis for the time left.

    The basis has slow waves, for references that move, and sharp decays, for the last few steps.
    `fields` is the layout's, for normalized rows, and `horizon` the problem's number of steps.
    """

    def __init__(self, space: Box, fields: dict[str, slice], horizon: int, noisy: bool) -> None:
        self._own, self._time = fields["own"], fields.get("time_left")
        self._mean = None if noisy else fields.get("mean")  # a reading is not in a state's units
        self._waves = torch.pi * torch.arange(1, WAVES + 1)
        self._decays = -horizon / torch.tensor(END_STEPS)
        self._horizon = horizon
        super().__init__(space, self.forward(torch.zeros(1, *space.shape)).shape[1])

    def forward(self, rows: torch.Tensor) -> torch.Tensor:
        parts = [rows]
        if self._mean is not None:
            own, means = rows[:, self._own], rows[:, self._mean]
            parts.append(OFFSET_GAIN * (own.repeat(1, means.shape[1] // own.shape[1]) - means))
        if self._time is not None:
            left = rows[:, self._time]
            after = (left - 1 / self._horizon).clamp(min=0)  # 0 at the last action
            parts.append(0.5 * torch.cos(left * self._waves.to(rows.device)))
            parts.append(2 * torch.exp(after * self._decays.to(rows.device)))
        return torch.cat(parts, dim=1)
