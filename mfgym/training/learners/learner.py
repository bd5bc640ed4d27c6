"""What all learners share: their envs, their learning rate, and the order of training."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.vec_env import VecEnv

from mfgym.errors import MfgymError
from mfgym.problem import Problem
from mfgym.recipes import Recipe, training_episode_steps, training_problem
from mfgym.training.vec_envs import AgentVecEnv, PopulationVecEnv, TeamVecEnv

MOST_STORED_NUMBERS = 250_000_000  # 1 GB of float32 observations
MakeEnv = Callable[..., PopulationVecEnv]


@dataclass(frozen=True)
class FallingRate:
    """`first` times the square of the share of the steps left: a long, low end averages out noise.

    A recipe with pieces learns in two calls, so its rate falls twice: nearly to 0 over the pieces,
    and then again from where the share of all its steps puts it.
    """

    first: float
    least_share: float = 0.05  # of the steps left, so that the last update counts too

    def __call__(self, progress_remaining: float) -> float:
        return self.first * max(progress_remaining, self.least_share) ** 2


class Learner(ABC):
    """A recipe's model and envs. It meets the problem through observations and rewards alone.

    steps_done: the `num_timesteps` of a stopped model, whose weights the caller then sets.
    """

    def __init__(
        self,
        problem: Problem,
        recipe: Recipe,
        seed: int,
        make_env: MakeEnv | None = None,
        steps_done: int = 0,
    ) -> None:
        self.problem, self.recipe = training_problem(problem, recipe), recipe
        self._scaled_for = problem  # small teams learn in the units that they will be scored in
        self._make_env = make_env or (AgentVecEnv if recipe.acts_for == "agent" else TeamVecEnv)
        self.episode_steps = training_episode_steps(problem)
        # SB3 numbers its envs' seeds upward, so runs 0 and 1 would share most of their noise.
        entropy = [seed, steps_done] if steps_done else seed  # a resumed run meets new noise
        self._seed = int(np.random.SeedSequence(entropy).generate_state(1)[0] // 2)
        env = self._env(recipe.pieces)
        self.slots_per_team = env.slots_per_team
        self.model: BaseAlgorithm = self.make_model(env)
        self.model.set_logger(Logger(None, []))  # SB3's default leaves a temporary folder
        # A run stops within a rollout, from which it has not yet learned.
        n_steps = self.model.n_steps if isinstance(self.model, OnPolicyAlgorithm) else 1
        self.rollout_steps = recipe.populations * n_steps  # of a team, between two updates
        rollout = self.rollout_steps * self.slots_per_team
        self.model.num_timesteps = max(steps_done - 1, 0) // rollout * rollout

    @abstractmethod
    def env_options(self) -> dict[str, Any]:
        """What it needs of a `PopulationVecEnv`, beyond the recipe's options."""

    @abstractmethod
    def make_model(self, env: PopulationVecEnv) -> BaseAlgorithm:
        """On `wrapped(env)`, and with the `common_settings()`."""

    def wrapped(self, env: PopulationVecEnv) -> VecEnv:
        return env

    def learn(self, callbacks: list[BaseCallback]) -> None:
        """Train on pieces first, if the recipe has any, and then on whole episodes."""
        recipe, model = self.recipe, self.model
        total = recipe.steps * self.slots_per_team
        if recipe.pieces is not None:
            self._learn_until(math.ceil(recipe.warm_up * total), callbacks)
            if model.num_timesteps >= total:
                return
            env = self._env(None)
            env.seed(self._seed + recipe.populations)
            model.set_env(self.wrapped(env))
        self._learn_until(total, callbacks)

    def _learn_until(self, steps: int, callbacks: list[BaseCallback]) -> None:
        if (left := steps - self.model.num_timesteps) > 0:
            self.model.learn(left, callbacks, log_interval=steps, reset_num_timesteps=False)

    def _env(self, pieces: int | None) -> PopulationVecEnv:
        recipe = self.recipe
        length: dict[str, Any] = {"pieces" if pieces else "episode_steps": self.episode_steps}
        if pieces:
            length["pieces"] = min(pieces, self.episode_steps)
        return self._make_env(
            problem=self.problem,
            populations=recipe.populations,
            reward=recipe.reward,
            history=recipe.history,
            units=recipe.units,
            scaled_for=self._scaled_for,
            **length,
            **self.env_options(),
        )

    def common_settings(self) -> dict[str, Any]:
        return {
            "learning_rate": FallingRate(self.recipe.learning_rate),
            "gamma": min(self.recipe.gamma, self.problem.discount),
            "seed": self._seed,
            "device": "cpu",
        }


def check_memory(env: PopulationVecEnv, team_steps: int) -> None:
    numbers = team_steps * env.problem.n_agents * env.batch.row_size
    if numbers > MOST_STORED_NUMBERS:
        raise MfgymError(
            f"n_agents: training with {env.problem.n_agents:,} agents would store {numbers:,} "
            f"numbers, above the limit of {MOST_STORED_NUMBERS:,}. Train with fewer agents: a "
            "shared policy can then be scored with any number."
        )
