"""Fixed functions of an agent's row that a small network would be slow to find."""

import torch
from gymnasium.spaces import Box
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor

# What new models get, and store.
SHAPE = {
    "waves": 8,
    "wave_height": 0.5,
    "end_steps": (1.0, 2.0, 4.0, 8.0),
    "end_height": 2.0,
    "offset_gain": 2.0,  # offsets from the mean are smaller than the states, whose spread is 1
}


class RowFeatures(BaseFeaturesExtractor):
    """The row, the agent's offset from each mean, and a basis for the time left.

    The basis has slow waves, for references that move, and sharp decays, for the last few steps.
    `fields` is the layout's, for normalized rows, and `horizon` the problem's number of steps.
    The first release stored none of the later arguments, so their defaults must never change.
    """

    def __init__(
        self,
        space: Box,
        fields: dict[str, slice],
        horizon: int,
        noisy: bool,
        waves: int = 8,
        wave_height: float = 0.5,
        end_steps: tuple[float, ...] = (1.0, 2.0, 4.0, 8.0),
        end_height: float = 2.0,
        offset_gain: float = 2.0,
    ) -> None:
        self._own, self._time = fields["own"], fields.get("time_left")
        self._mean = None if noisy else fields.get("mean")  # a reading is not in a state's units
        self._waves = torch.pi * torch.arange(1, waves + 1)
        self._decays = -horizon / torch.tensor(end_steps)
        self._horizon, self._offset_gain = horizon, offset_gain
        self._wave_height, self._end_height = wave_height, end_height
        super().__init__(space, self.forward(torch.zeros(1, *space.shape)).shape[1])

    def forward(self, rows: torch.Tensor) -> torch.Tensor:
        parts = [rows]
        if self._mean is not None:
            own, means = rows[:, self._own], rows[:, self._mean]
            offsets = own.repeat(1, means.shape[1] // own.shape[1]) - means
            parts.append(self._offset_gain * offsets)
        if self._time is not None:
            left = rows[:, self._time]
            after = (left - 1 / self._horizon).clamp(min=0)  # 0 at the last action
            parts.append(self._wave_height * torch.cos(left * self._waves.to(rows.device)))
            parts.append(self._end_height * torch.exp(after * self._decays.to(rows.device)))
        return torch.cat(parts, dim=1)
