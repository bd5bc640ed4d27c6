"""Backpropagation through the simulator: gradient descent on the cost of sampled episodes.

    python train_scripts/jax_backprop.py

It needs the `jax` extra. **It uses the model**: a step's derivatives are the problem's matrices, so
this is no fair rival for a learner that sees only observations and rewards.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from numpy.typing import NDArray

import mfgym
from mfgym.integrations.jax.env import JaxEnv, State

TEAMS: int = 16  # each plays one episode for each gradient
HIDDEN: int = 16  # the width of the hidden layer
LEARNING_RATE: float = 3e-2  # it falls linearly to 0
ADAM_B2: float = 0.9  # the decay of Adam's mean squared gradient


class Network(NamedTuple):
    """An affine law, and one hidden layer beside it."""

    hidden_weights: Array
    hidden_bias: Array
    linear_weights: Array
    output_weights: Array
    output_bias: Array


class TrainState(NamedTuple):
    network: Network
    optimiser_state: optax.OptState


class RolloutState(NamedTuple):
    observations: Array
    env_state: State


def new_network(key: Array, observation_size: int, action_size: int) -> Network:
    """A network whose actions begin at 0."""
    return Network(
        hidden_weights=jax.random.normal(key, (observation_size, HIDDEN)) / observation_size**0.5,
        hidden_bias=jnp.zeros(HIDDEN),
        linear_weights=jnp.zeros((observation_size, action_size)),
        output_weights=jnp.zeros((HIDDEN, action_size)),
        output_bias=jnp.zeros(action_size),
    )


def forward(network: Network, observations: Array) -> Array:
    hidden = jnp.tanh(observations @ network.hidden_weights + network.hidden_bias)
    linear_part = observations @ network.linear_weights
    return linear_part + hidden @ network.output_weights + network.output_bias


class Actor(mfgym.Policy):
    """The trained network, as `mfgym.score` plays it."""

    def __init__(self, network: Network, env: JaxEnv) -> None:
        self.env_options = env.policy_options
        self.act = jax.jit(lambda observations: forward(network, observations))

    def predict(
        self,
        observation: Array | NDArray[np.floating],
        state: None = None,
        episode_start: NDArray[np.bool_] | None = None,
        deterministic: bool = True,
    ) -> tuple[Array, None]:
        return self.act(observation), None


def episode_cost(network: Network, env: JaxEnv, key: Array) -> Array:
    """One team's discounted cost over one episode."""

    def step(current: RolloutState, step_key: Array) -> tuple[RolloutState, Array]:
        actions = forward(network, current.observations)
        observations, env_state, _reward, _done, info = env.step(
            step_key, current.env_state, actions, autoreset=False
        )
        return RolloutState(observations, env_state), info["cost"]

    keys = jax.random.split(key, env.episode_steps + 1)
    reset_key, step_keys = keys[0], keys[1:]
    observations, env_state = env.reset(reset_key)
    _, costs = jax.lax.scan(step, RolloutState(observations, env_state), step_keys)
    discounts = env.problem.discount ** jnp.arange(env.episode_steps)
    return costs @ discounts


def train(env: JaxEnv, seed: int, updates: int) -> Actor:
    """Return the policy after that many gradient steps, each on new episodes."""
    optimiser = optax.adam(optax.linear_schedule(LEARNING_RATE, 0.0, updates), b2=ADAM_B2)

    def mean_cost(network: Network, key: Array) -> Array:
        team_keys = jax.random.split(key, TEAMS)
        costs = jax.vmap(partial(episode_cost, network, env))(team_keys)
        return costs.mean()

    def update(state: TrainState, key: Array) -> tuple[TrainState, None]:
        gradients = jax.grad(mean_cost)(state.network, key)
        changes, optimiser_state = optimiser.update(gradients, state.optimiser_state)
        return TrainState(optax.apply_updates(state.network, changes), optimiser_state), None

    @jax.jit
    def learn(key: Array) -> Network:
        keys = jax.random.split(key, updates + 1)
        network_key, update_keys = keys[0], keys[1:]
        network = new_network(network_key, env.row_size, env.action_size)
        state, _ = jax.lax.scan(update, TrainState(network, optimiser.init(network)), update_keys)
        return state.network

    return Actor(learn(jax.random.key(seed)), env)


def main(task: str = "Coupled", updates: int = 600, seed: int = 0) -> mfgym.Score:
    policy = train(mfgym.jax_env(task), seed, updates)
    return mfgym.score(policy, task)


if __name__ == "__main__":
    print(main())
