"""Q-learning on discrete actions with one network for all agents, and with at most one bug.

    mfgym check --trainer "baselines.bugs.q_learning:train(bug='target_never_updated')"

The bugs in collecting experience are in rollouts.py. An agent's action must be one number. Its Q is
a polynomial in the action's level, so that neighbouring levels learn from each other.
"""

import copy

import numpy as np
from numpy.typing import NDArray

from baselines.bugs.network import Array, Network
from baselines.bugs.rollouts import Collector, Rollout, Trained
from mfgym.suite import Task

DEGREE: int = 2
UPDATES: int = 8  # after each rollout
BATCH_SIZE: int = 256
EPSILON: float = 0.5  # the chance of a random action
TARGET_ROLLOUTS: int = 3  # between two updates of the target network


def train(
    task: Task,
    seed: int,
    gamma: float = 0.9,
    learning_rate: float = 1e-2,  # it falls linearly to 0
    action_levels: int = 21,
    bug: str | None = None,
) -> Trained:
    rng = np.random.default_rng(seed)
    collector = Collector(task, seed, bug, action_levels=action_levels)
    polynomials = np.polynomial.legendre.legvander(np.linspace(-1, 1, action_levels), DEGREE)
    network = Network(collector.input_size, DEGREE + 1, rng)
    target = copy.deepcopy(network)
    if bug == "wrong_discount":
        gamma = gamma**2

    def greedy(inputs: Array) -> NDArray[np.int64]:
        return (network(inputs) @ polynomials.T).argmax(axis=-1)

    def explore(inputs: Array) -> NDArray[np.int64]:
        at_random = rng.integers(action_levels, size=len(inputs))
        return np.where(rng.random(len(inputs)) < EPSILON, at_random, greedy(inputs))

    buffer = None
    for done in range(collector.rollouts):
        rollout = [each.reshape(-1, *each.shape[2:]) for each in collector.collect(explore)]
        if buffer is None:
            buffer = Rollout(*(np.concatenate([each] * collector.rollouts) for each in rollout))
        end = (done + 1) * len(rollout[0])
        for stored, new in zip(buffer, rollout, strict=True):
            stored[end - len(new) : end] = new
        for _ in range(UPDATES):
            indices = rng.integers(end, size=BATCH_SIZE)
            batch = Rollout._make(stored[indices] for stored in buffer)
            next_values = (target(batch.next_inputs) @ polynomials.T).max(axis=-1)
            targets = batch.rewards + gamma * ~batch.terminated * next_values
            taken = polynomials[batch.actions.astype(int)]
            errors = (network(batch.inputs) * taken).sum(axis=-1) - targets
            rate = learning_rate * (1 - done / collector.rollouts)
            network.descend(batch.inputs, errors[:, None] * taken, rate)
        if done % TARGET_ROLLOUTS == 0 and bug != "target_never_updated":
            target = copy.deepcopy(network)
    return Trained(greedy, collector, bug)
