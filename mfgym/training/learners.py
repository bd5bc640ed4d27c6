"""Turn a recipe into a Stable-Baselines3 model, and run it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO, TD3
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from mfgym.errors import MfgymError
from mfgym.problem import Problem
from mfgym.training.buffer import PairedRolloutBuffer
from mfgym.training.deep_sets import DeepSetsPolicy
from mfgym.training.features import SHAPE, RowFeatures
from mfgym.training.recipes import Recipe, training_episode_steps, training_problem
from mfgym.training.vec_envs import AgentVecEnv, PopulationVecEnv, TeamVecEnv

LONGEST_ROLLOUT = 200
MOST_STORED_NUMBERS = 250_000_000  # 1 GB of float32 observations
MakeEnv = Callable[..., PopulationVecEnv]


@dataclass(frozen=True)
class FallingRate:
    """A learning rate with a long, low end, in which the gradient's noise averages out."""

    first: float
    least_share: float = 0.05  # of the steps left, so that the last update counts too

    def __call__(self, progress_remaining: float) -> float:
        return self.first * max(progress_remaining, self.least_share) ** 2


class Learner:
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
        if recipe.learner not in ("ppo", "td3"):
            raise MfgymError(f'learner: expected "ppo" or "td3", got {recipe.learner!r}.')
        self.problem, self.recipe = training_problem(problem, recipe), recipe
        self._scaled_for = problem  # small teams learn in the units that they will be scored in
        self._make_env = make_env or (AgentVecEnv if recipe.acts_for == "agent" else TeamVecEnv)
        self._episode_steps = training_episode_steps(problem)
        # SB3 numbers its envs' seeds upward, so runs 0 and 1 would share most of their noise.
        entropy = [seed, steps_done] if steps_done else seed  # a resumed run meets new noise
        self._seed = int(np.random.SeedSequence(entropy).generate_state(1)[0] // 2)
        env = self._env(recipe.pieces)
        self.slots_per_team = env.slots_per_team
        self.model: BaseAlgorithm = self._ppo(env) if recipe.learner == "ppo" else self._td3(env)
        self.model.set_logger(Logger(None, []))  # SB3's default leaves a temporary folder
        # A run stops within a rollout, from which it has not yet learned.
        rollout = env.num_envs * (self.model.n_steps if isinstance(self.model, PPO) else 1)
        self.model.num_timesteps = max(steps_done - 1, 0) // rollout * rollout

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
            scaled = model.get_vec_normalize_env()
            model.set_env(self._scaled(env) if scaled else env)
        self._learn_until(total, callbacks)

    def _learn_until(self, steps: int, callbacks: list[BaseCallback]) -> None:
        if (left := steps - self.model.num_timesteps) > 0:
            self.model.learn(left, callbacks, log_interval=steps, reset_num_timesteps=False)

    def _env(self, pieces: int | None) -> PopulationVecEnv:
        recipe, paired = self.recipe, self.recipe.learner == "ppo"
        length: dict[str, Any] = {"pieces" if pieces else "episode_steps": self._episode_steps}
        if pieces:
            length["pieces"] = min(pieces, self._episode_steps)
        return self._make_env(
            problem=self.problem,
            populations=recipe.populations,
            copies=recipe.copies if paired else 1,
            bootstrap=not paired,
            reward=recipe.reward,
            history=recipe.history,
            units=recipe.units,
            scaled_for=self._scaled_for,
            **length,
        )

    def _common(self) -> dict[str, Any]:
        return {
            "learning_rate": FallingRate(self.recipe.learning_rate),
            "gamma": min(self.recipe.gamma, self.problem.discount),
            "seed": self._seed,
            "device": "cpu",
        }

    def _ppo(self, env: PopulationVecEnv) -> PPO:
        recipe, layout = self.recipe, env.batch.layout
        n_steps = min(self._episode_steps, LONGEST_ROLLOUT)
        _check_memory(env, n_steps * recipe.populations)
        whole_episodes = self.problem.finite and n_steps == self._episode_steps
        model = PPO(
            "MlpPolicy",
            env,
            n_steps=n_steps,
            batch_size=max(math.ceil(n_steps * env.num_envs / recipe.minibatches), 2),
            clip_range=recipe.clip_range,
            n_epochs=recipe.epochs,
            normalize_advantage=False,
            rollout_buffer_class=PairedRolloutBuffer,
            rollout_buffer_kwargs={
                "copies": recipe.copies,
                "slots_per_team": env.slots_per_team,
                "tail": 0 if whole_episodes else n_steps // 4,
            },
            vf_coef=0.0,
            policy_kwargs={
                "net_arch": {"pi": list(recipe.hidden), "vf": []},
                "activation_fn": getattr(torch.nn, recipe.activation),
                "log_std_init": math.log(recipe.exploration * layout.action_bound.mean()),
                **(_row_features(env) if env.per_agent and layout.units != "physical" else {}),
            },
            **self._common(),
        )
        # Noise only ever adds cost here, so a learned level would shrink until learning stalls.
        model.policy.log_std.requires_grad_(False)
        return model

    def _td3(self, env: PopulationVecEnv) -> TD3:
        recipe, size = self.recipe, self.problem.n_agents * self.problem.du
        _check_memory(env, 2 * recipe.steps)
        return TD3(
            DeepSetsPolicy,
            self._scaled(env),
            buffer_size=max(recipe.steps, recipe.populations),
            learning_starts=min(1000, recipe.steps // 10),
            batch_size=recipe.batch_size,
            tau=0.02,
            action_noise=NormalActionNoise(np.zeros(size), np.full(size, recipe.exploration)),
            target_policy_noise=0.0,
            policy_kwargs={
                "row_size": env.batch.row_size,
                "net_arch": list(recipe.hidden),
                "activation_fn": getattr(torch.nn, recipe.activation),
            },
            **self._common(),
        )

    def _scaled(self, env: VecEnv) -> VecEnv:
        """A critic needs rewards of order one. Observations keep the env's fixed scaling."""
        return VecNormalize(env, norm_obs=False, clip_reward=np.inf, gamma=self.recipe.gamma)


def _row_features(env: PopulationVecEnv) -> dict[str, Any]:
    return {
        "features_extractor_class": RowFeatures,
        "features_extractor_kwargs": {
            "fields": env.batch.layout.fields,
            "horizon": env.problem.steps,
            "noisy": env.problem.noisy,
            **SHAPE,
        },
    }


def _check_memory(env: PopulationVecEnv, team_steps: int) -> None:
    numbers = team_steps * env.problem.n_agents * env.batch.row_size
    if numbers > MOST_STORED_NUMBERS:
        raise MfgymError(
            f"n_agents: training with {env.problem.n_agents:,} agents would store {numbers:,} "
            f"numbers, above the limit of {MOST_STORED_NUMBERS:,}. Train with fewer agents: a "
            "shared policy can then be scored with any number."
        )
