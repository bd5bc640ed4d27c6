"""TD3 with one actor for all agents, and a critic of the whole team."""

from typing import Any

import numpy as np
import torch
from stable_baselines3 import TD3
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from mfgym.training.deep_sets import DeepSetsPolicy
from mfgym.training.learners.learner import Learner, check_memory
from mfgym.training.vec_envs import PopulationVecEnv


class DeepSetsTD3(Learner):
    def env_options(self) -> dict[str, Any]:
        return {"copies": 1, "bootstrap": True}

    def make_model(self, env: PopulationVecEnv) -> TD3:
        recipe, size = self.recipe, self.problem.n_agents * self.problem.du
        check_memory(env, 2 * recipe.steps)
        return TD3(
            DeepSetsPolicy,
            self.wrapped(env),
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
            **self.common_settings(),
        )

    def wrapped(self, env: PopulationVecEnv) -> VecEnv:
        """A critic needs rewards of order one. Observations keep the env's fixed scaling."""
        return VecNormalize(env, norm_obs=False, clip_reward=np.inf, gamma=self.recipe.gamma)


LEARNER = DeepSetsTD3
