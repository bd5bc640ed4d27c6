"""A TD3 policy that treats the agents as a set, and so runs with any number of them."""

from typing import Any

import torch
from stable_baselines3.common.policies import ContinuousCritic
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor, create_mlp
from stable_baselines3.td3.policies import Actor, TD3Policy
from torch import nn


class SharedActor(nn.Module):
    """One network applied to each row: permuting the agents permutes the actions."""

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
    """Q = head(mean_i embed(row_i, action_i)), which no permutation of the agents changes."""

    def __init__(self, row_size: int, du: int, hidden: list[int], activation: type[nn.Module]):
        super().__init__()
        self.row_size, self.du = row_size, du
        self.embed = nn.Sequential(*create_mlp(row_size + du, -1, hidden, activation))
        self.head = nn.Sequential(*create_mlp(hidden[-1], 1, hidden[-1:], activation))

    def forward(self, joined: torch.Tensor) -> torch.Tensor:
        n = joined.shape[1] // (self.row_size + self.du)
        rows, actions = joined[:, : n * self.row_size], joined[:, n * self.row_size :]
        # Actions span 5 standard deviations each way, and rows are in units of one.
        pairs = torch.cat([rows.unflatten(1, (n, -1)), 5 * actions.unflatten(1, (n, -1))], dim=2)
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
