"""PPO with an LSTM, in plain PyTorch, with one network for all agents. Copy it, and change it.

    mfgym suite --trainer baselines.recurrent_ppo:train --out card

Each agent learns from its own observations and the reward that the task pays it. A rollout is one
whole episode of every agent, so each sequence begins with an empty memory. It needs the `train`
extra, for torch and for the env that has a slot for each agent.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium.spaces import Box, flatdim
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.distributions import Normal

import mfgym
from mfgym.suite import Task
from mfgym.training import AgentVecEnv

Memory = tuple[Tensor, Tensor] | None  # the LSTM's hidden and cell states; None at the start


@dataclass(frozen=True)
class Settings:
    rollout_size: int = 5120  # agent steps, rounded down to whole episodes of whole teams
    hidden_size: int = 64
    input_gain: float = 0.5  # the size of the LSTM's first weights on the observation
    recurrent_gain: float = 4.0  # and on its own output
    learning_rate: float = 1e-3  # it falls linearly to 0
    gamma: float = 0.95
    gae_lambda: float = 0.85
    epochs: int = 3  # passes over each rollout
    minibatches: int = 8  # in each epoch, of whole sequences
    clip: float = 0.2  # how far from 1 the probability ratio may go
    value_weight: float = 0.5  # of the critic's loss
    max_gradient_norm: float = 0.5
    initial_log_std: float = -1.9  # the action noise begins at 0.15 of the action box


class Rollout(NamedTuple):
    """Each is (steps, agents, ...)."""

    observations: Tensor
    actions: Tensor
    log_probabilities: Tensor
    advantages: Tensor
    returns: Tensor


class Agent(nn.Module):
    """The actor and the critic both read the observation and the LSTM's output."""

    def __init__(self, observation_size: int, action_size: int, settings: Settings) -> None:
        super().__init__()
        hidden = settings.hidden_size
        self.lstm = nn.LSTM(observation_size, hidden)
        self.actor = two_layers(observation_size + hidden, hidden, action_size, last_gain=0.01)
        self.critic = two_layers(observation_size + hidden, hidden, 1, last_gain=1.0)
        self.log_std = nn.Parameter(torch.full((action_size,), settings.initial_log_std))
        # With the usual small weights, an observation fades within two or three steps.
        input_weights, recurrent_weights, *biases = self.lstm.parameters()
        nn.init.normal_(input_weights, std=settings.input_gain * observation_size**-0.5)
        nn.init.orthogonal_(recurrent_weights, settings.recurrent_gain)
        for bias in biases:
            nn.init.zeros_(bias)

    def forward(self, observations: Tensor, memory: Memory) -> tuple[Normal, Tensor, Memory]:
        """From observations (steps, agents, size) to the actions' distribution and the values."""
        remembered, memory = self.lstm(observations, memory)
        features = torch.cat([observations, remembered], dim=-1)
        distribution = Normal(self.actor(features), self.log_std.exp(), validate_args=False)
        return distribution, self.critic(features).squeeze(-1), memory


def two_layers(inputs: int, hidden: int, outputs: int, last_gain: float) -> nn.Sequential:
    first, last = nn.Linear(inputs, hidden), nn.Linear(hidden, outputs)
    for layer, gain in ((first, 2**0.5), (last, last_gain)):
        nn.init.orthogonal_(layer.weight, gain)
        nn.init.zeros_(layer.bias)
    return nn.Sequential(first, nn.Tanh(), last)


class TrainedAgent(mfgym.Policy):
    """The agent without its noise. `score` hands each step's `state` back at the next step."""

    def __init__(self, agent: Agent, box: float = 1.0) -> None:
        self.agent = agent
        self.box = box

    @torch.no_grad()
    def predict(
        self,
        observation: NDArray[np.floating],
        state: Memory = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[NDArray[np.floating], Memory]:
        observations = torch.as_tensor(observation, dtype=torch.float32)[None]
        distribution, _, state = self.agent(observations, state)
        actions = distribution.mean if deterministic else distribution.sample()
        return actions[0].clamp(-self.box, self.box).numpy(), state


def box_of(env: AgentVecEnv) -> float:
    assert isinstance(env.action_space, Box)
    return float(env.action_space.high.max())


@torch.no_grad()
def collect_rollout(env: AgentVecEnv, agent: Agent, steps: int, settings: Settings) -> Rollout:
    """Play one episode with every agent."""
    observations, actions, log_probabilities, values, rewards = [], [], [], [], []
    observation: Any = env.reset()
    memory, box = None, box_of(env)
    for _ in range(steps):
        observations.append(torch.as_tensor(observation)[None])
        distribution, value, memory = agent(observations[-1], memory)
        action = distribution.sample()
        observation, reward, _, infos = env.step(action[0].clamp(-box, box).numpy())
        actions.append(action)
        log_probabilities.append(distribution.log_prob(action).sum(dim=-1))
        values.append(value)
        rewards.append(torch.as_tensor(reward)[None])
    if infos[0]["TimeLimit.truncated"]:  # the episode would have gone on, and all end together
        final = torch.as_tensor(np.array([info["terminal_observation"] for info in infos]))
        rewards[-1] = rewards[-1] + settings.gamma * agent(final[None], memory)[1]
    advantages = estimate_advantages(torch.cat(rewards), torch.cat(values), settings)
    return Rollout(
        observations=torch.cat(observations),
        actions=torch.cat(actions),
        log_probabilities=torch.cat(log_probabilities),
        advantages=advantages,
        returns=advantages + torch.cat(values),
    )


def estimate_advantages(rewards: Tensor, values: Tensor, settings: Settings) -> Tensor:
    """Generalised advantage estimation, over whole episodes."""
    advantages = torch.zeros_like(rewards)
    next_value = next_advantage = torch.zeros_like(rewards[0])
    for step in reversed(range(len(rewards))):
        td_error = rewards[step] + settings.gamma * next_value - values[step]
        advantages[step] = td_error + settings.gamma * settings.gae_lambda * next_advantage
        next_value, next_advantage = values[step], advantages[step]
    return advantages


def ppo_loss(agent: Agent, batch: Rollout, settings: Settings) -> Tensor:
    """The critic's squared error, less the actor's clipped surrogate objective."""
    distribution, values, _ = agent(batch.observations, None)
    ratio = (distribution.log_prob(batch.actions).sum(dim=-1) - batch.log_probabilities).exp()
    advantages = (batch.advantages - batch.advantages.mean()) / (batch.advantages.std() + 1e-8)
    clipped_ratio = ratio.clamp(1 - settings.clip, 1 + settings.clip)
    surrogate = torch.min(ratio * advantages, clipped_ratio * advantages).mean()
    return settings.value_weight * (values - batch.returns).square().mean() - surrogate


def train(
    task: Task,
    seed: int,
    gamma: float = Settings.gamma,
    gae_lambda: float = Settings.gae_lambda,
    **changes: Any,
) -> TrainedAgent:
    """`changes` replace the other defaults of `Settings`. `mfgym check` looks for these two."""
    settings = Settings(gamma=gamma, gae_lambda=gae_lambda, **changes)
    torch.manual_seed(seed)
    team_episode = task.n_agents * task.episode_steps
    teams = max(settings.rollout_size // team_episode, 1)
    env = task.agent_vec_env(teams)
    env.seed(seed)
    agent = Agent(flatdim(env.observation_space), flatdim(env.action_space), settings)
    optimiser = torch.optim.Adam(agent.parameters(), settings.learning_rate, eps=1e-5)

    policy = TrainedAgent(agent, box_of(env))
    rollouts = task.budget // (teams * team_episode)
    for done in range(rollouts):
        task.checkpoint(policy)
        optimiser.param_groups[0]["lr"] = settings.learning_rate * (1 - done / rollouts)
        rollout = collect_rollout(env, agent, task.episode_steps, settings)
        for _ in range(settings.epochs):
            for agents in torch.randperm(env.num_envs).chunk(settings.minibatches):
                loss = ppo_loss(agent, Rollout(*(each[:, agents] for each in rollout)), settings)
                optimiser.zero_grad()
                loss.backward()
                norm = nn.utils.clip_grad_norm_(agent.parameters(), settings.max_gradient_norm)
                if norm.isfinite():  # the loss overflows after an episode that has diverged
                    optimiser.step()
    return policy
