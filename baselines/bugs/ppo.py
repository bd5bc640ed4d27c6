"""PPO with one network for all agents, and with at most one bug, which `bug` names.

    mfgym check --trainer "baselines.bugs.ppo:train(bug='time_limit_as_termination')"

The bugs in collecting experience are in rollouts.py.
"""

import numpy as np
from gymnasium.spaces import Box

from baselines.bugs.network import Array, Network
from baselines.bugs.rollouts import Collector, Rollout, Trained
from mfgym.suite import Task

EPOCHS: int = 2
MINIBATCHES: int = 2
CLIP: float = 0.2  # how far from 1 the probability ratio may go


def train(
    task: Task,
    seed: int,
    gamma: float = 0.95,
    gae_lambda: float = 0.8,
    learning_rate: float = 1e-2,  # it falls linearly to 0
    exploration: float = 0.12,  # the noise's standard deviation, as a share of the action box
    bug: str | None = None,
) -> Trained:
    rng = np.random.default_rng(seed)
    collector = Collector(task, seed, bug)
    assert isinstance(collector.env.action_space, Box)
    box = collector.env.action_space.high
    actor = Network(collector.input_size, len(box), rng)
    critic = Network(collector.input_size, 1, rng)
    if bug == "wrong_discount":
        gamma = gamma**2
    limit = np.minimum(box, 1) if bug == "assumes_unit_box" else box
    chosen: list[tuple[Array, Array]] = []  # each step's mean and noise, as shares of the box

    def explore(inputs: Array) -> Array:
        mean = actor(inputs) / box
        chosen.append((mean, rng.normal(0, exploration, mean.shape)))
        return (sum(chosen[-1]) * box).clip(-limit, limit)

    for done in range(collector.rollouts):
        chosen.clear()
        rollout = collector.collect(explore)
        means, noises = (np.concatenate(each) for each in zip(*chosen[:-1], strict=True))
        values = critic(rollout.inputs)[..., 0]
        advantages = estimate_advantages(rollout, values, critic, gamma, gae_lambda)
        returns = (advantages + values).reshape(-1, 1)
        advantages = ((advantages - advantages.mean()) / (advantages.std() + 1e-8)).reshape(-1, 1)
        inputs = rollout.inputs.reshape(len(returns), -1)
        rate = learning_rate * (1 - done / collector.rollouts)
        for _ in range(EPOCHS):
            for batch in np.array_split(rng.permutation(len(inputs)), MINIBATCHES):
                offsets = means[batch] + noises[batch] - actor(inputs[batch]) / box
                squares = (noises[batch] ** 2 - offsets**2).sum(axis=1, keepdims=True)
                ratios = np.exp(squares / (2 * exploration**2))
                is_clipped = np.sign(advantages[batch]) * (ratios - 1) > CLIP
                gradients = -(advantages[batch] * ratios * offsets * ~is_clipped)
                actor.descend(inputs[batch], gradients, rate)
                critic.descend(inputs[batch], critic(inputs[batch]) - returns[batch], rate)

    def greedy(inputs: Array) -> Array:
        shares = (actor(inputs).clip(-limit, limit)) / box
        return shares if bug == "actions_not_scaled" else shares * box

    return Trained(greedy, collector, bug)


def estimate_advantages(
    rollout: Rollout, values: Array, critic: Network, gamma: float, gae_lambda: float
) -> Array:
    next_values = critic(rollout.next_inputs)[..., 0] * ~rollout.terminated
    advantages = rollout.rewards + gamma * next_values - values
    for t in reversed(range(len(advantages) - 1)):
        advantages[t] += gamma * gae_lambda * ~rollout.ended[t] * advantages[t + 1]
    return advantages
