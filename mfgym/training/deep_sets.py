"""TD3 networks that treat agents alike, and so run at any number of agents."""

from typing import Any

import torch
from stable_baselines3.common.policies import ContinuousCritic
from stable_baselines3.td3.policies import Actor, TD3Policy
from torch import nn


def _network(inputs: int, width: int, outputs: int) -> nn.Sequential:
    hidden = nn.Linear(inputs, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU()
    return nn.Sequential(*hidden, nn.Linear(width, outputs))


class SharedActor(nn.Module):
    """Each agent's action from its own row, by one network."""

    def __init__(self, row_size: int, du: int, width: int) -> None:
        super().__init__()
        self.row_size, self.network = row_size, _network(row_size, width, du)

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        # The small factor starts the policy near no action, far from tanh's flat ends.
        return torch.tanh(0.3 * self.network(observations.unflatten(1, (-1, self.row_size)))).flatten(1)


class SetCritic(nn.Module):
    """The team's value from the mean of the agents' embedded rows and actions."""

    def __init__(self, row_size: int, du: int, width: int) -> None:
        super().__init__()
        self.row_size, self.du = row_size, du
        self.embed, self.head = _network(row_size + du, width, width), _network(width, width, 1)
        self.direct = nn.Linear(width, 1)

    def forward(self, joined: torch.Tensor) -> torch.Tensor:
        n = joined.shape[1] // (self.row_size + self.du)
        rows, actions = joined[:, : n * self.row_size], joined[:, n * self.row_size :]
        # Useful actions fill only a part of [-1, 1].
        agents = torch.cat([rows.unflatten(1, (n, -1)), 4 * actions.unflatten(1, (n, -1))], dim=2)
        pooled = self.embed(agents).mean(dim=1)
        return self.direct(pooled) + self.head(pooled)


class DeepSetsPolicy(TD3Policy):
    """A permutation-equivariant actor and a permutation-invariant central critic."""

    def __init__(self, *args: Any, row_size: int, du: int, width: int, **kwargs: Any) -> None:
        self.sizes = row_size, du, width
        super().__init__(*args, **{**kwargs, "net_arch": []})

    def make_actor(self, features_extractor: Any = None) -> Actor:
        actor = super().make_actor(features_extractor)
        actor.mu = nn.Sequential(SharedActor(*self.sizes))
        return actor

    def make_critic(self, features_extractor: Any = None) -> ContinuousCritic:
        critic = super().make_critic(features_extractor)
        critic.q_networks = [SetCritic(*self.sizes) for _ in critic.q_networks]
        for i, network in enumerate(critic.q_networks):
            critic.add_module(f"qf{i}", network)
        return critic
