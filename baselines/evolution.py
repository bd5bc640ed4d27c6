"""An evolution strategy on a linear law: the simple method that a new one must beat.

    mfgym suite --trainer baselines.evolution:train --out card

Each type of agent has one matrix, from its observation and a constant to its action. In each
generation, pairs of teams play one episode with opposite random changes to the matrices, and the
matrices move towards the changes whose teams ranked best. It needs only NumPy.

It sees only the team's return, which is the mean of the agents' own. Every episode has fresh noise.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv
from numpy.typing import NDArray

import mfgym
from mfgym.suite import Task

Array = NDArray[np.floating]


@dataclass(frozen=True)
class Settings:
    generations: int = 100  # or fewer, if the budget has less than a pair of episodes for each
    spread: float = 0.15  # of a change in the action, as a share of the action box, at the start
    last_spread: float = 0.01  # it falls geometrically to this
    step_size: float = 0.7  # in units of the spread


class LinearLaw(mfgym.Policy):
    """`weights` is (types, observation size + 1, action size)."""

    def __init__(self, weights: Array, layout: mfgym.Layout) -> None:
        self.weights = weights
        self.layout = layout

    def predict(
        self,
        observation: Array,
        state: None = None,
        episode_start: NDArray[np.bool_] | None = None,
        deterministic: bool = True,
    ) -> tuple[Array, None]:
        return act(self.weights[self.layout.type_of(observation)], observation), None


def act(weights: Array, observations: Array) -> Array:
    """Each agent has its own `weights`, whose last row is the constant's."""
    actions = np.einsum("...o,...oa->...a", observations, weights[..., :-1, :])
    return (actions + weights[..., -1, :]).clip(-1, 1)


def play_episode(env: VectorEnv, task: Task, weights: Array) -> Array:
    """Each team's return, under `weights` (teams, agents, observation size + 1, action size)."""
    observations, _ = env.reset()
    returns = np.zeros(env.num_envs)
    for _ in range(task.episode_steps):
        actions = act(weights, observations.reshape(env.num_envs, task.n_agents, -1))
        observations, rewards, *_ = env.step(actions.reshape(env.num_envs, -1))
        returns += rewards
    return returns


def centred_ranks(returns: Array) -> Array:
    """From -1 for the worst to 1 for the best, so that the returns' scale does not matter."""
    return np.linspace(-1, 1, len(returns))[returns.argsort().argsort()]


def train(task: Task, seed: int, **changes: Any) -> LinearLaw:
    """`changes` replace the defaults of `Settings`."""
    settings = Settings(**changes)
    rng = np.random.default_rng(seed)
    all_pairs = task.budget // (2 * task.n_agents * task.episode_steps)
    pairs = max(all_pairs // settings.generations, 1)
    env = task.vector_env(2 * pairs, autoreset_mode="Disabled")
    observations, _ = env.reset(seed=seed)
    team = observations[0].reshape(task.n_agents, -1)
    types = env.layout.type_of(team)  # alike in every team
    inputs = team.shape[1] + 1
    weights = np.zeros((types.max() + 1, inputs, len(env.layout.action_bound)))

    for spread in np.geomspace(settings.spread, settings.last_spread, all_pairs // pairs):
        task.checkpoint(LinearLaw(weights, env.layout))
        noise = spread / np.sqrt(inputs) * rng.standard_normal((pairs, *weights.shape))
        trials = np.concatenate([noise, -noise])
        ranks = centred_ranks(play_episode(env, task, (weights + trials)[:, types]))
        weights += settings.step_size * np.tensordot(ranks, trials, axes=1) / len(trials)
    return LinearLaw(weights, env.layout)
