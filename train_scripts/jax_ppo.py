"""Ordinary PPO, with a critic and one network for all agents, compiled from end to end.

    python train_scripts/jax_ppo.py
    mfgym suite --trainer train_scripts.jax_ppo:enter_suite --out card

It needs the `jax` extra. It sees only observations and rewards.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from numpy.typing import NDArray

import mfgym
from mfgym.integrations.jax.env import JaxEnv, State
from mfgym.suite import Task

TEAMS: int = 8  # each plays one whole episode between two updates
HIDDEN: tuple[int, ...] = (16, 16)  # the widths of the hidden layers, in the actor and the critic
GAMMA: float = 0.9
GAE_LAMBDA: float = 0.8
EPOCHS: int = 1  # passes over each rollout
MINIBATCHES: int = 10  # in each epoch
CLIP: float = 0.2  # how far from 1 the probability ratio may go
LEARNING_RATE: float = 1e-2  # it falls linearly to 0
EXPLORATION: float = 0.1  # the action noise's standard deviation, as a share of the action box


class Layer(NamedTuple):
    weights: Array
    bias: Array


class Networks(NamedTuple):
    actor: list[Layer]
    critic: list[Layer]


class TrainState(NamedTuple):
    networks: Networks
    optimiser_state: optax.OptState


class RolloutState(NamedTuple):
    observations: Array
    env_state: State


class StepNoise(NamedTuple):
    env_keys: Array  # one for each team
    action_noise: Array


class Transitions(NamedTuple):
    """Of one step, (teams, agents, ...), or of a whole rollout, (steps, teams, agents, ...)."""

    observations: Array
    actions: Array  # as shares of the action box, with their noise
    action_noise: Array
    rewards: Array


class Batch(NamedTuple):
    """What the loss needs of each agent step."""

    observations: Array
    actions: Array
    action_noise: Array
    advantages: Array
    returns: Array


def new_network(rng: np.random.Generator, sizes: tuple[int, ...]) -> list[Layer]:
    """A multilayer perceptron whose output begins near 0."""
    weights = [
        rng.normal(size=(inputs, outputs)) / inputs**0.5 for inputs, outputs in pairwise(sizes)
    ]
    weights[-1] *= 0.01
    return [
        Layer(jnp.asarray(matrix, jnp.float32), jnp.zeros(outputs, jnp.float32))
        for matrix, outputs in zip(weights, sizes[1:], strict=True)
    ]


def forward(network: list[Layer], observations: Array) -> Array:
    *hidden_layers, output_layer = network
    features = observations
    for layer in hidden_layers:
        features = jnp.tanh(features @ layer.weights + layer.bias)
    return features @ output_layer.weights + output_layer.bias


class Actor(mfgym.Policy):
    """The trained actor without its noise, as `mfgym.score` plays it."""

    def __init__(self, network: list[Layer], env: JaxEnv) -> None:
        self.env_options = env.policy_options
        self.act = jax.jit(lambda observations: forward(network, observations) * env.action_bound)

    def predict(
        self,
        observation: Array | NDArray[np.floating],
        state: None = None,
        episode_start: NDArray[np.bool_] | None = None,
        deterministic: bool = True,
    ) -> tuple[Array, None]:
        return self.act(observation), None


def collect_rollout(env: JaxEnv, actor: list[Layer], key: Array) -> tuple[Transitions, Array]:
    """Play one episode in each team. Returns its transitions and the observations after them."""
    reset_key, action_key, step_key = jax.random.split(key, 3)
    step_teams = jax.vmap(partial(env.step, autoreset=False))

    def step(current: RolloutState, noise: StepNoise) -> tuple[RolloutState, Transitions]:
        actions = forward(actor, current.observations) + noise.action_noise
        next_observations, env_state, reward, _done, _info = step_teams(
            noise.env_keys, current.env_state, actions * env.action_bound
        )
        # The env pays either the team or each agent.
        rewards = jnp.broadcast_to(reward.reshape(TEAMS, -1), (TEAMS, env.n_agents))
        transitions = Transitions(current.observations, actions, noise.action_noise, rewards)
        return RolloutState(next_observations, env_state), transitions

    actions_shape = (env.episode_steps, TEAMS, env.n_agents, env.action_size)
    action_noise = EXPLORATION * jax.random.normal(action_key, actions_shape)
    observations, env_state = jax.vmap(env.reset)(jax.random.split(reset_key, TEAMS))
    env_keys = jax.random.split(step_key, (env.episode_steps, TEAMS))
    last, rollout = jax.lax.scan(
        step, RolloutState(observations, env_state), StepNoise(env_keys, action_noise)
    )
    return rollout, last.observations


def estimate_advantages(rewards: Array, values: Array, gamma: float, gae_lambda: float) -> Array:
    """Generalised advantage estimation. `values` has one step more than `rewards`."""

    def step_back(next_advantage: Array, td_error: Array) -> tuple[Array, Array]:
        advantage = td_error + gamma * gae_lambda * next_advantage
        return advantage, advantage

    td_errors = rewards + gamma * values[1:] - values[:-1]
    _, advantages = jax.lax.scan(step_back, jnp.zeros_like(td_errors[0]), td_errors, reverse=True)
    return advantages


def ppo_loss(networks: Networks, batch: Batch) -> Array:
    """The critic's squared error, less the actor's clipped surrogate objective."""
    # The policy is Gaussian with a fixed variance, so an action's log-probability depends only on
    # its distance from the mean: the noise under the old policy, and `offsets` under the new one.
    offsets = batch.actions - forward(networks.actor, batch.observations)
    log_ratio = (batch.action_noise**2 - offsets**2).sum(axis=-1) / (2 * EXPLORATION**2)
    ratio = jnp.exp(log_ratio)
    surrogate = jnp.minimum(
        ratio * batch.advantages, ratio.clip(1 - CLIP, 1 + CLIP) * batch.advantages
    )
    values = forward(networks.critic, batch.observations)[:, 0]
    value_loss = (values - batch.returns) ** 2 / 2
    return (value_loss - surrogate).mean()


def train(
    env: JaxEnv,
    seed: int,
    updates: int,
    gamma: float = GAMMA,
    gae_lambda: float = GAE_LAMBDA,
    checkpoint: Callable[[Actor, int], None] | None = None,
) -> Actor:
    """Return the policy after that many updates, each on a new rollout.

    Afterwards, `checkpoint` gets each earlier policy, and the agent steps that it had learned from.
    """
    rng = np.random.default_rng(seed)
    initial_networks = Networks(
        actor=new_network(rng, (env.row_size, *HIDDEN, env.action_size)),
        critic=new_network(rng, (env.row_size, *HIDDEN, 1)),
    )
    schedule = optax.linear_schedule(LEARNING_RATE, 0.0, updates * EPOCHS * MINIBATCHES)
    optimiser = optax.flatten(optax.adam(schedule))

    # Every update splits its rollout into minibatches in the same way.
    batch_size = env.episode_steps * TEAMS * env.n_agents
    minibatch_size = batch_size // MINIBATCHES
    shuffles = [rng.permutation(batch_size)[: minibatch_size * MINIBATCHES] for _ in range(EPOCHS)]
    minibatch_indices = np.hstack(shuffles).reshape(-1, minibatch_size)

    def gradient_step(state: TrainState, minibatch: Batch) -> tuple[TrainState, None]:
        gradients = jax.grad(ppo_loss)(state.networks, minibatch)
        changes, optimiser_state = optimiser.update(gradients, state.optimiser_state)
        return TrainState(optax.apply_updates(state.networks, changes), optimiser_state), None

    def update(
        env: JaxEnv, minibatch_indices: Array, state: TrainState, key: Array
    ) -> tuple[TrainState, list[Layer]]:
        actor = state.networks.actor
        rollout, last_observations = collect_rollout(env, actor, key)
        observations = jnp.concatenate([rollout.observations, last_observations[None]])
        values = forward(state.networks.critic, observations)[..., 0]
        if env.problem.finite:  # no reward follows the last step
            values = values.at[-1].set(0)
        advantages = estimate_advantages(rollout.rewards, values, gamma, gae_lambda)
        batch = Batch(
            observations=rollout.observations,
            actions=rollout.actions,
            action_noise=rollout.action_noise,
            advantages=(advantages - advantages.mean()) / (advantages.std() + 1e-8),
            returns=advantages + values[:-1],
        )
        agent_steps = jax.tree.map(lambda array: array.reshape(batch_size, *array.shape[3:]), batch)
        minibatches = jax.tree.map(lambda array: array[minibatch_indices], agent_steps)
        state, _ = jax.lax.scan(gradient_step, state, minibatches)
        return state, actor

    # All that depends on the seed is an argument, so that the seeds share one compilation.
    @jax.jit
    def learn(
        env: JaxEnv, networks: Networks, key: Array, minibatch_indices: Array
    ) -> tuple[list[Layer], list[Layer]]:
        first = TrainState(networks, optimiser.init(networks))
        keys = jax.random.split(key, updates)
        state, actors = jax.lax.scan(partial(update, env, minibatch_indices), first, keys)
        return state.networks.actor, actors

    last, earlier = learn(env, initial_networks, jax.random.key(seed), minibatch_indices)
    if checkpoint is not None:
        earlier = jax.device_get(earlier)
        for done in range(updates):
            checkpoint(Actor(jax.tree.map(itemgetter(done), earlier), env), done * batch_size)
    return Actor(last, env)


def enter_suite(
    task: Task, seed: int, gamma: float = GAMMA, gae_lambda: float = GAE_LAMBDA
) -> Actor:
    """The suite cannot count compiled steps, so they are declared in advance."""
    agent_steps_per_update = TEAMS * task.n_agents * task.episode_steps
    updates = max(task.budget // agent_steps_per_update, 1)
    env = task.jax_env(steps=updates * agent_steps_per_update)
    return train(env, seed, updates, gamma, gae_lambda, task.checkpoint)


def main(task: str = "Coupled", steps: int = 200_000, seed: int = 0) -> mfgym.Score:
    """`steps` counts those of a whole team."""
    env = mfgym.jax_env(task, reward_scale="auto")
    policy = train(env, seed, updates=steps // (TEAMS * env.episode_steps))
    return mfgym.score(policy, task)


if __name__ == "__main__":
    print(main())
