"""VDN and QMIX, in plain PyTorch, with one network for all agents. Copy it, and change it.

    mfgym suite --trainer baselines.value_decomposition:qmix --out card

Each agent has a value for every action on a grid, and takes the best. A mixer makes the team's
value of the agents', and that learns from the team's reward by double Q-learning. VDN's mixer is a
mean, and QMIX's a monotonic network that reads the state. It needs the `train` extra, for torch and
for the env that has a slot for each agent.
"""

import copy
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium.spaces import flatdim
from numpy.typing import NDArray
from torch import Tensor, nn

import mfgym
from mfgym.suite import CannotEnter, Task
from mfgym.training import AgentVecEnv

MOST_ACTIONS: int = 4096  # of one agent, over all combinations of its levels
STATE_SCALE: float = 4.0  # QMIX's mixer reads tanh(observations / this)


@dataclass(frozen=True)
class Settings:
    action_levels: int = 21
    rollout_size: int = 5120  # agent steps, rounded down to whole episodes of whole teams
    hidden_size: int = 64
    mixer_size: int = 16
    smoothing: float = 2.0  # actions about this many levels apart share what is learned; 0 for none
    gamma: float = 0.9
    learning_rate: float = 6e-3  # it falls linearly to 0
    updates: int = 60  # after each rollout
    batch_size: int = 512  # agent steps, rounded down to whole teams
    fewest_teams: int = 4  # in a batch
    replayed_share: float = 0.5  # batches come from the newest steps, which are this share of all
    target_rate: float = 0.03
    final_epsilon: float = 0.3  # the chance of a random action falls from 1 to this
    exploring_share: float = 0.2  # of training, over which it falls
    max_gradient_norm: float = 10.0


class Transitions(NamedTuple):
    observations: Tensor  # (team steps, agents, size)
    actions: Tensor  # (team steps, agents)
    rewards: Tensor  # (team steps,)
    next_observations: Tensor
    terminated: Tensor  # (team steps,); false at a time limit


class MeanMixer(nn.Module):
    """VDN. With a sum, each agent's values would have to shrink as the team grows."""

    def forward(self, values: Tensor, observations: Tensor) -> Tensor:
        return values.mean(dim=-1)


class MonotonicMixer(nn.Module):
    """QMIX. The state gives the weights of two layers, none of which is negative."""

    def __init__(self, agents: int, observation_size: int, size: int) -> None:
        super().__init__()
        self.state_layer = nn.Sequential(nn.Linear(agents * observation_size, size), nn.ReLU())
        self.first_weights = nn.Linear(size, agents * size)
        self.first_bias = nn.Linear(size, size)
        self.last_weights = nn.Linear(size, size)
        self.last_bias = nn.Linear(size, 1)

    def forward(self, values: Tensor, observations: Tensor) -> Tensor:
        # The weights grow with the state, so the values would diverge if that had no bound.
        state = self.state_layer(torch.tanh(observations / STATE_SCALE).flatten(start_dim=1))
        weights = self.first_weights(state).abs().view(*values.shape, -1)
        hidden = (values[..., None] * weights).mean(dim=1) + self.first_bias(state)
        mixed = (nn.functional.elu(hidden) * self.last_weights(state).abs()).sum(dim=-1)
        return mixed + self.last_bias(state).squeeze(-1)


def smoothing_matrix(grid: tuple[int, ...], width: float) -> Tensor:
    """Each column weighs all actions by how near they are to one action, and sums to 1."""
    levels = torch.tensor(list(np.ndindex(grid)), dtype=torch.float32)
    if width == 0:
        return torch.eye(len(levels))
    widths_apart = torch.cdist(levels, levels) / width
    nearness = torch.where(widths_apart <= 4, torch.exp(-0.5 * widths_apart**2), 0.0)
    return nearness / nearness.sum(dim=0)


class Agent(nn.Module):
    """A duelling network: every sample teaches the part that all actions' values share.

    The levels are ordered, so advantages are smoothed over neighbouring ones. Otherwise each would
    have an error of its own, and the greedy action would be the one with the luckiest error.
    """

    def __init__(self, observation_size: int, grid: tuple[int, ...], settings: Settings) -> None:
        super().__init__()
        hidden = settings.hidden_size
        self.smoothing = smoothing_matrix(grid, settings.smoothing)
        self.features = nn.Sequential(
            nn.Linear(observation_size, hidden), nn.SiLU(), nn.Linear(hidden, hidden), nn.SiLU()
        )
        self.value = nn.Linear(hidden, 1)
        self.advantage_weights = nn.Parameter(torch.zeros(hidden, len(self.smoothing)))

    def forward(self, observations: Tensor) -> Tensor:
        features = self.features(observations)
        return self.value(features) + features @ (self.advantage_weights @ self.smoothing)


class Team(nn.Module):
    def __init__(self, agent: Agent, mixer: nn.Module) -> None:
        super().__init__()
        self.agent = agent
        self.mixer = mixer

    def forward(self, observations: Tensor, actions: Tensor) -> Tensor:
        """The team's value of these actions."""
        values = self.agent(observations).gather(-1, actions[..., None]).squeeze(-1)
        return self.mixer(values, observations)


class GreedyAgent(mfgym.Policy):
    """An agent's best action. `grid` has the number of levels of each of its components."""

    def __init__(self, agent: Agent, grid: tuple[int, ...]) -> None:
        self.agent = agent
        self.grid = grid

    @torch.no_grad()
    def best_actions(self, observations: Any) -> Tensor:
        return self.agent(torch.as_tensor(observations, dtype=torch.float32)).argmax(dim=-1)

    def levels_of(self, actions: Tensor) -> NDArray[np.int64]:
        return np.stack(np.unravel_index(actions.numpy(), self.grid), axis=-1)

    def predict(
        self,
        observation: NDArray[np.floating],
        state: None = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[NDArray[np.int64], None]:
        return self.levels_of(self.best_actions(observation)), None


def collect_episodes(
    env: AgentVecEnv, policy: GreedyAgent, task: Task, epsilon: float
) -> Transitions:
    """Play one episode with every team."""
    teams = env.num_envs // task.n_agents
    observations: list[Any] = [env.reset()]
    actions, rewards = [], []
    for _ in range(task.episode_steps):
        at_random = torch.randint(int(np.prod(policy.grid)), (env.num_envs,))
        explores = torch.rand(env.num_envs) < epsilon
        actions.append(torch.where(explores, at_random, policy.best_actions(observations[-1])))
        observation, reward, _, infos = env.step(policy.levels_of(actions[-1]))
        observations.append(observation)
        rewards.append(reward)
    observations[-1] = [info["terminal_observation"] for info in infos]
    terminated = torch.zeros(task.episode_steps, teams, dtype=torch.bool)
    terminated[-1] = not infos[0]["TimeLimit.truncated"]

    def by_team(steps: list[Any]) -> Tensor:
        array = torch.as_tensor(np.array(steps))
        return array.view(-1, task.n_agents, *array.shape[2:])

    return Transitions(
        observations=by_team(observations[:-1]),
        actions=by_team(actions),
        rewards=by_team(rewards).mean(dim=-1),
        next_observations=by_team(observations[1:]),
        terminated=terminated.flatten(),
    )


def td_loss(team: Team, target: Team, batch: Transitions, gamma: float) -> Tensor:
    """The team chooses the next actions, and its slow copy values them."""
    with torch.no_grad():
        next_actions = team.agent(batch.next_observations).argmax(dim=-1)
        next_values = target(batch.next_observations, next_actions)
        targets = batch.rewards + gamma * torch.where(batch.terminated, 0.0, next_values)
    return nn.functional.huber_loss(team(batch.observations, batch.actions), targets)


def train(
    task: Task, seed: int, monotonic: bool, gamma: float = Settings.gamma, **changes: Any
) -> GreedyAgent:
    """`changes` replace the other defaults of `Settings`. `mfgym check` looks for `gamma`."""
    settings = Settings(gamma=gamma, **changes)
    torch.manual_seed(seed)
    team_episode = task.n_agents * task.episode_steps
    teams = max(settings.rollout_size // team_episode, 1)
    env = task.agent_vec_env(teams, action_levels=settings.action_levels)
    env.seed(seed)
    task.declare_averaging()

    components = flatdim(env.action_space) // settings.action_levels
    if settings.action_levels**components > MOST_ACTIONS:
        raise CannotEnter(f"an agent would have {settings.action_levels}^{components} actions")
    grid = (settings.action_levels,) * components
    size = flatdim(env.observation_space)
    mixer = MonotonicMixer(task.n_agents, size, settings.mixer_size) if monotonic else MeanMixer()
    team = Team(Agent(size, grid, settings), mixer)
    target = copy.deepcopy(team)
    fused = torch.__version__ >= "2.4"  # which is faster, and before that only for GPUs
    optimiser = torch.optim.Adam(team.parameters(), settings.learning_rate, fused=fused)
    policy = GreedyAgent(team.agent, grid)

    rollouts = task.budget // (teams * team_episode)
    batch_teams = max(settings.batch_size // task.n_agents, settings.fewest_teams)
    episodes = []
    for done in range(rollouts):
        task.checkpoint(policy)
        progress = done / rollouts
        optimiser.param_groups[0]["lr"] = settings.learning_rate * (1 - progress)
        epsilon = max(1 - progress / settings.exploring_share, settings.final_epsilon)
        episodes.append(collect_episodes(env, policy, task, epsilon))
        newest = episodes[int(len(episodes) * (1 - settings.replayed_share)) :]
        replay = Transitions(*(torch.cat(parts) for parts in zip(*newest, strict=True)))
        for _ in range(settings.updates):
            steps = torch.randint(len(replay.rewards), (batch_teams,))
            loss = td_loss(team, target, Transitions(*(each[steps] for each in replay)), gamma)
            optimiser.zero_grad()
            loss.backward()
            norm = nn.utils.clip_grad_norm_(team.parameters(), settings.max_gradient_norm)
            if norm.isfinite():  # the loss overflows after an episode that has diverged
                optimiser.step()
            for slow, fast in zip(target.parameters(), team.parameters(), strict=True):
                slow.data.lerp_(fast.data, settings.target_rate)
    return policy


vdn = partial(train, monotonic=False)
qmix = partial(train, monotonic=True)
