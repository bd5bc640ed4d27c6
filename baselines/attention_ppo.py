"""PPO in which the agents of a team attend to each other's observations, in plain PyTorch.

    mfgym suite --trainer baselines.attention_ppo:train --ability Communication --out card

All agents share one network. Each makes a query, a key and a message from its observation, and
acts on that observation and on the messages that its query selects. So the policy acts for the
whole team, which is fair only where a level allows messages. It needs the `train` extra.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium.spaces import flatdim
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.distributions import Normal

import mfgym
from baselines import recurrent_ppo
from baselines.recurrent_ppo import estimate_advantages, two_layers
from mfgym.suite import Task
from mfgym.training import AgentVecEnv


@dataclass(frozen=True)
class Settings(recurrent_ppo.Settings):
    message_size: int = 8
    learning_rate: float = 3e-3
    gamma: float = 0.9
    gae_lambda: float = 0.5
    epochs: int = 4
    minibatches: int = 4  # in each epoch, of whole teams' steps


class Rollout(NamedTuple):
    """Each is (team steps, agents, ...)."""

    observations: Tensor
    actions: Tensor
    log_probabilities: Tensor
    advantages: Tensor
    returns: Tensor


class Attending(nn.Module):
    """From observations (teams, agents, size) to each agent's outputs."""

    def __init__(self, inputs: int, outputs: int, last_gain: float, settings: Settings) -> None:
        super().__init__()
        self.speaker = nn.Linear(inputs, 3 * settings.message_size)
        heard = inputs + settings.message_size
        self.listener = two_layers(heard, settings.hidden_size, outputs, last_gain)

    def forward(self, observations: Tensor) -> Tensor:
        queries, keys, messages = self.speaker(observations).chunk(3, dim=-1)
        heard = nn.functional.scaled_dot_product_attention(queries, keys, messages)
        return self.listener(torch.cat([observations, heard], dim=-1))


class Team(nn.Module):
    def __init__(self, observation_size: int, action_size: int, settings: Settings) -> None:
        super().__init__()
        self.actor = Attending(observation_size, action_size, 0.01, settings)
        self.critic = Attending(observation_size, 1, 1.0, settings)
        self.log_std = nn.Parameter(torch.full((action_size,), settings.initial_log_std))

    def forward(self, observations: Tensor) -> tuple[Normal, Tensor]:
        """The actions' distribution, and the team's value (teams, 1) as the mean of its agents'."""
        distribution = Normal(self.actor(observations), self.log_std.exp(), validate_args=False)
        return distribution, self.critic(observations).mean(dim=-2)


class TrainedTeam(mfgym.Policy):
    """The team without its noise. An observation is all its agents', one after the other."""

    acts_for = "team"

    def __init__(self, team: Team, n_agents: int) -> None:
        self.actor = team.actor
        self.n_agents = n_agents

    @torch.no_grad()
    def predict(
        self,
        observation: NDArray[np.floating],
        state: None = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[NDArray[np.floating], None]:
        observations = torch.as_tensor(observation).unflatten(-1, (self.n_agents, -1))
        return self.actor(observations).clamp(-1, 1).flatten(1).numpy(), None


@torch.no_grad()
def collect_rollout(env: AgentVecEnv, team: Team, task: Task, settings: Settings) -> Rollout:
    """Play one episode with every team. The levels' episodes end by termination."""
    steps = []
    observation: Any = env.reset()
    for _ in range(task.episode_steps):
        observations = torch.as_tensor(observation).unflatten(0, (-1, task.n_agents))
        distribution, value = team(observations)
        action = distribution.sample()
        observation, paid, _, _ = env.step(action.clamp(-1, 1).flatten(0, 1).numpy())
        reward = torch.as_tensor(paid).view(-1, task.n_agents).mean(dim=-1, keepdim=True)
        steps.append((observations, action, distribution.log_prob(action).sum(-1), value, reward))
    observations, actions, log_probabilities, values, rewards = map(
        torch.stack, zip(*steps, strict=True)
    )
    advantages = estimate_advantages(rewards, values, settings)
    parts = observations, actions, log_probabilities, advantages, advantages + values
    return Rollout(*(each.flatten(0, 1) for each in parts))


def ppo_loss(team: Team, batch: Rollout, settings: Settings) -> Tensor:
    """Each agent's probability ratio is clipped by itself, as in MAPPO."""
    distribution, values = team(batch.observations)
    ratio = (distribution.log_prob(batch.actions).sum(dim=-1) - batch.log_probabilities).exp()
    advantages = (batch.advantages - batch.advantages.mean()) / (batch.advantages.std() + 1e-8)
    clipped_ratio = ratio.clamp(1 - settings.clip, 1 + settings.clip)
    surrogate = torch.min(ratio * advantages, clipped_ratio * advantages).mean()
    return settings.value_weight * (values - batch.returns).square().mean() - surrogate


def train(task: Task, seed: int, **changes: Any) -> TrainedTeam:
    """`changes` replace the defaults of `Settings`."""
    settings = Settings(**changes)
    torch.manual_seed(seed)
    task.declare_averaging()
    team_episode = task.n_agents * task.episode_steps
    teams = max(settings.rollout_size // team_episode, 1)
    env = task.agent_vec_env(teams)
    env.seed(seed)
    team = Team(flatdim(env.observation_space), flatdim(env.action_space), settings)
    optimiser = torch.optim.Adam(team.parameters(), settings.learning_rate, eps=1e-5)

    policy = TrainedTeam(team, task.n_agents)
    rollouts = task.budget // (teams * team_episode)
    for done in range(rollouts):
        task.checkpoint(policy)
        optimiser.param_groups[0]["lr"] = settings.learning_rate * (1 - done / rollouts)
        rollout = collect_rollout(env, team, task, settings)
        for _ in range(settings.epochs):
            for steps in torch.randperm(len(rollout.returns)).chunk(settings.minibatches):
                loss = ppo_loss(team, Rollout(*(each[steps] for each in rollout)), settings)
                optimiser.zero_grad()
                loss.backward()
                nn.utils.clip_grad_norm_(team.parameters(), settings.max_gradient_norm)
                optimiser.step()
    return policy
