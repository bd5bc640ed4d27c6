"""Ordinary PPO, with a critic and one network for all agents, compiled from end to end.

    python train_scripts/jax_ppo.py
    mfgym suite --trainer train_scripts.jax_ppo:enter_suite --out card

It needs the `jax` extra. It sees only rows and rewards.
"""

from functools import partial
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import optax

import mfgym

TEAMS = 8  # that play one whole episode each between two updates
HIDDEN = (16, 16)
GAMMA, LAMBDA = 0.9, 0.8
EPOCHS, MINIBATCHES = 1, 10
CLIP = 0.2
LEARNING_RATE = 1e-2  # which falls to 0
EXPLORATION = 0.1  # the action noise's standard deviation, as a share of the action box


def new_network(rng, sizes):
    """Its output begins near 0."""
    weights = [rng.normal(size=shape) / shape[0] ** 0.5 for shape in pairwise(sizes)]
    weights[-1] *= 0.01
    return [(w.astype(np.float32), np.zeros(w.shape[1], np.float32)) for w in weights]


def apply(network, rows):
    for weights, bias in network[:-1]:
        rows = jnp.tanh(rows @ weights + bias)
    return rows @ network[-1][0] + network[-1][1]


class Actor(mfgym.Policy):
    """The trained network, as `mfgym.score` plays it."""

    def __init__(self, network, env):
        self.env_options = env.policy_options
        self.act = jax.jit(lambda rows: apply(network, rows) * env.action_bound)

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        return self.act(observation), None


def play(env, networks, key):
    """One episode of each team. Arrays are (steps, teams, agents, ...)."""
    start, exploring, stepping = jax.random.split(key, 3)
    shape = env.episode_steps, TEAMS, env.n_agents, env.action_size
    noises = EXPLORATION * jax.random.normal(exploring, shape)

    def step(carry, inputs):
        (rows, state), (keys, noise) = carry, inputs
        actions = apply(networks["actor"], rows) + noise
        act = partial(env.step, autoreset=False)
        after, state, reward, _, _ = jax.vmap(act)(keys, state, actions * env.action_bound)
        rewards = jnp.broadcast_to(reward.reshape(TEAMS, -1), shape[1:3])
        return (after, state), (rows, actions, rewards)

    first = jax.vmap(env.reset)(jax.random.split(start, TEAMS))
    keys = jax.random.split(stepping, shape[:2])
    (last, _), (rows, actions, rewards) = jax.lax.scan(step, first, (keys, noises))
    return jnp.concatenate([rows, last[None]]), actions, noises, rewards


def advantages_of(rewards, values):
    """Generalised advantage estimation."""

    def back(later, error):
        advantage = error + GAMMA * LAMBDA * later
        return advantage, advantage

    errors = rewards + GAMMA * values[1:] - values[:-1]
    return jax.lax.scan(back, jnp.zeros_like(errors[0]), errors, reverse=True)[1]


def loss(networks, rows, actions, noises, advantages, returns):
    offsets = actions - apply(networks["actor"], rows)
    ratio = jnp.exp((noises**2 - offsets**2).sum(axis=-1) / (2 * EXPLORATION**2))
    gain = jnp.minimum(ratio * advantages, ratio.clip(1 - CLIP, 1 + CLIP) * advantages)
    return ((apply(networks["critic"], rows)[:, 0] - returns) ** 2 / 2 - gain).mean()


def train(env, seed, updates):
    """Return the last policy, a jitted function of any number of rows."""
    rng = np.random.default_rng(seed)
    networks = {
        "actor": new_network(rng, (env.row_size, *HIDDEN, env.action_size)),
        "critic": new_network(rng, (env.row_size, *HIDDEN, 1)),
    }
    rate = optax.linear_schedule(LEARNING_RATE, 0.0, updates * EPOCHS * MINIBATCHES)
    optimiser = optax.flatten(optax.adam(rate))

    def descend(carry, minibatch):
        networks, moments = carry
        change, moments = optimiser.update(jax.grad(loss)(networks, *minibatch), moments)
        return (optax.apply_updates(networks, change), moments), None

    def update(carry, key):
        rows, actions, noises, rewards = play(env, carry[0], key)
        values = apply(carry[0]["critic"], rows)[..., 0]
        if env.problem.finite:  # nothing follows its last step
            values = values.at[-1].set(0)
        advantages = advantages_of(rewards, values)
        normal = (advantages - advantages.mean()) / (advantages.std() + 1e-8)
        samples = rows[:-1], actions, noises, normal, advantages + values[:-1]
        minibatches = [each.reshape(-1, *each.shape[3:])[order] for each in samples]
        return jax.lax.scan(descend, carry, minibatches)[0], None

    count = env.episode_steps * TEAMS * env.n_agents
    size = count // MINIBATCHES
    order = np.hstack([rng.permutation(count)[: size * MINIBATCHES] for _ in range(EPOCHS)])
    order = order.reshape(-1, size)

    @jax.jit
    def learn(networks):
        keys = jax.random.split(jax.random.key(seed), updates)
        return jax.lax.scan(update, (networks, optimiser.init(networks)), keys)[0][0]

    return Actor(learn(networks)["actor"], env)


def enter_suite(task, seed):
    each = TEAMS * task.n_agents * task.episode_steps
    updates = max(task.budget // each, 1)
    return train(task.jax_env(steps=updates * each), seed, updates)


def main(task: str = "Coupled", steps: int = 200_000, seed: int = 0) -> mfgym.Score:
    """`steps` counts those of a whole team."""
    env = mfgym.jax_env(task, reward_scale="auto")
    policy = train(env, seed, steps // (TEAMS * env.episode_steps))
    return mfgym.score(policy, task)


if __name__ == "__main__":
    print(main())
