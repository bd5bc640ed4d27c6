"""The networks of the recipes: fixed features of an observation, and a Deep Sets policy."""

from typing import Any

import torch
from gymnasium.spaces import Box
from stable_baselines3.common.policies import ContinuousCritic
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor, create_mlp
from stable_baselines3.td3.policies import Actor, TD3Policy
from torch import nn

# The arguments of `RowFeatures` that new models get, and store.
SHAPE = {
    "waves": 8,
    "wave_height": 0.5,
    "end_steps": (1.0, 2.0, 4.0, 8.0),
    "end_height": 2.0,
    "offset_gain": 2.0,  # offsets from the mean are smaller than the states, whose spread is 1
}


class RowFeatures(BaseFeaturesExtractor):
    """An agent's observation, its offset from each mean, and a basis for the time left.

    The basis has slow waves, for references that move, and sharp decays, for the last few steps.
    `fields` is the layout's, for scaled observations, and `horizon` the problem's number of steps.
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
        self._own = fields["own"]
        self._time = fields.get("time_left")
        self._mean = None if noisy else fields.get("mean")  # a measurement has other units
        self._waves = torch.pi * torch.arange(1, waves + 1)
        self._decays = -horizon / torch.tensor(end_steps)
        self._horizon = horizon
        self._offset_gain = offset_gain
        self._wave_height = wave_height
        self._end_height = end_height
        super().__init__(space, self.forward(torch.zeros(1, *space.shape)).shape[1])

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        parts = [observations]
        if self._mean is not None:
            own, means = observations[:, self._own], observations[:, self._mean]
            offsets = own.repeat(1, means.shape[1] // own.shape[1]) - means
            parts.append(self._offset_gain * offsets)
        if self._time is not None:
            left = observations[:, self._time]
            after = (left - 1 / self._horizon).clamp(min=0)  # 0 at the last action
            parts.append(self._wave_height * torch.cos(left * self._waves.to(left.device)))
            parts.append(self._end_height * torch.exp(after * self._decays.to(left.device)))
        return torch.cat(parts, dim=1)


class SharedActor(nn.Module):
    """One network applied to each agent's observation, and so permutation-equivariant."""

    def __init__(self, row_size: int, du: int, hidden: list[int], activation: type[nn.Module]):
        super().__init__()
        self.row_size = row_size
        layers = create_mlp(row_size, du, hidden, activation)
        for parameter in layers[-1].parameters():
            parameter.data.mul_(0.01)  # begin near no action, as PPO does
        self.each = nn.Sequential(*layers, nn.Tanh())

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        actions: torch.Tensor = self.each(observations.unflatten(1, (-1, self.row_size)))
        return actions.flatten(1)


class SetCritic(nn.Module):
    """Q = head(mean_i embed(observation_i, action_i)), which is permutation-invariant."""

    def __init__(self, row_size: int, du: int, hidden: list[int], activation: type[nn.Module]):
        super().__init__()
        self.row_size = row_size
        self.du = du
        self.embed = nn.Sequential(*create_mlp(row_size + du, -1, hidden, activation))
        self.head = nn.Sequential(*create_mlp(hidden[-1], 1, hidden[-1:], activation))

    def forward(self, joined: torch.Tensor) -> torch.Tensor:
        n = joined.shape[1] // (self.row_size + self.du)
        observations = joined[:, : n * self.row_size].unflatten(1, (n, -1))
        actions = joined[:, n * self.row_size :].unflatten(1, (n, -1))
        # Actions span 5 standard deviations each way, and observations are in units of one.
        pairs = torch.cat([observations, 5 * actions], dim=2)
        value: torch.Tensor = self.head(self.embed(pairs).mean(dim=1))
        return value


class DeepSetsPolicy(TD3Policy):
    """For the team's view. Pass `policy_kwargs={"row_size": env.batch.row_size}`."""

    def __init__(self, *args: Any, row_size: int, **kwargs: Any) -> None:
        self.row_size = row_size
        super().__init__(*args, **kwargs)

    def _sizes(self, kwargs: dict[str, Any]) -> tuple[int, int, list[int], type[nn.Module]]:
        n = kwargs["observation_space"].shape[0] // self.row_size
        du = kwargs["action_space"].shape[0] // n
        return self.row_size, du, kwargs["net_arch"], self.activation_fn

    def make_actor(self, features_extractor: BaseFeaturesExtractor | None = None) -> Actor:
        actor = super().make_actor(features_extractor)
        actor.mu = nn.Sequential(SharedActor(*self._sizes(self.actor_kwargs)))
        return actor.to(self.device)

    def make_critic(
        self, features_extractor: BaseFeaturesExtractor | None = None
    ) -> ContinuousCritic:
        critic = super().make_critic(features_extractor)
        for i in range(critic.n_critics):
            critic.q_networks[i] = SetCritic(*self._sizes(self.critic_kwargs))
            critic.add_module(f"qf{i}", critic.q_networks[i])
        return critic.to(self.device)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return {**super()._get_constructor_parameters(), "row_size": self.row_size}
