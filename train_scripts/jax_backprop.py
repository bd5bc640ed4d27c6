"""Backpropagation through the simulator: descent on the cost of sampled episodes.

    python train_scripts/jax_backprop.py

It needs the `jax` extra. **It uses the model**: a step's derivatives are the problem's matrices, so
this is no fair rival for a learner that sees only rows and rewards.
"""

import jax
import jax.numpy as jnp
import optax

import mfgym

TEAMS = 16  # whose episodes make one gradient
HIDDEN = 16
LEARNING_RATE = 3e-2  # which falls to 0


def new_network(key, env):
    """A linear law and one hidden layer beside it. It begins with no action."""
    return {
        "linear": jnp.zeros((env.row_size, env.action_size)),
        "constant": jnp.zeros(env.action_size),
        "inner": jax.random.normal(key, (env.row_size, HIDDEN)) / env.row_size**0.5,
        "bias": jnp.zeros(HIDDEN),
        "outer": jnp.zeros((HIDDEN, env.action_size)),
    }


def act(network, rows):
    hidden = jnp.tanh(rows @ network["inner"] + network["bias"])
    return rows @ network["linear"] + hidden @ network["outer"] + network["constant"]


class Actor(mfgym.Policy):
    """The trained network, as `mfgym.score` plays it."""

    def __init__(self, network, env):
        self.env_options = env.policy_options
        self.act = jax.jit(lambda rows: act(network, rows))

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        return self.act(observation), None


def episode_cost(network, env, key):
    def step(carry, key):
        rows, state = carry
        rows, state, _, _, info = env.step(key, state, act(network, rows), autoreset=False)
        return (rows, state), info["cost"]

    keys = jax.random.split(key, env.episode_steps + 1)
    _, costs = jax.lax.scan(step, env.reset(keys[0]), keys[1:])
    return costs @ env.problem.discount ** jnp.arange(env.episode_steps)


def main(task: str = "Coupled", updates: int = 600, seed: int = 0) -> mfgym.Score:
    env = mfgym.jax_env(task)
    optimiser = optax.adam(optax.linear_schedule(LEARNING_RATE, 0.0, updates), b2=0.9)

    def mean_cost(network, key):
        keys = jax.random.split(key, TEAMS)
        return jax.vmap(lambda key: episode_cost(network, env, key))(keys).mean()

    def update(carry, key):
        network, moments = carry
        change, moments = optimiser.update(jax.grad(mean_cost)(network, key), moments)
        return (optax.apply_updates(network, change), moments), None

    @jax.jit
    def learn(key):
        keys = jax.random.split(key, updates + 1)
        network = new_network(keys[0], env)
        return jax.lax.scan(update, (network, optimiser.init(network)), keys[1:])[0][0]

    network = learn(jax.random.key(seed))
    return mfgym.score(Actor(network, env), task)


if __name__ == "__main__":
    print(main())
