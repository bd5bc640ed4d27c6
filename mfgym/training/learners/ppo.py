"""PPO with no critic: copies of an episode on the same noise are compared with each other."""

import math
from typing import Any

import torch
from stable_baselines3 import PPO

from mfgym.training.buffer import PairedRolloutBuffer
from mfgym.training.features import SHAPE, RowFeatures
from mfgym.training.learners.learner import Learner, check_memory
from mfgym.training.vec_envs import PopulationVecEnv

LONGEST_ROLLOUT = 200


class PairedPPO(Learner):
    def env_options(self) -> dict[str, Any]:
        return {"copies": self.recipe.copies, "bootstrap": False}

    def make_model(self, env: PopulationVecEnv) -> PPO:
        recipe, layout = self.recipe, env.batch.layout
        n_steps = min(self.episode_steps, LONGEST_ROLLOUT)
        check_memory(env, n_steps * recipe.populations)
        whole_episodes = self.problem.finite and n_steps == self.episode_steps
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
            **self.common_settings(),
        )
        # Noise only ever adds cost here, so a learned level would shrink until learning stalls.
        model.policy.log_std.requires_grad_(False)
        return model


def _row_features(env: PopulationVecEnv) -> dict[str, Any]:
    return {
        "features_extractor_class": RowFeatures,
        "features_extractor_kwargs": {
            "fields": env.batch.layout.fields,
            "horizon": env.problem.stages,
            "noisy": env.problem.noisy,
            **SHAPE,
        },
    }


LEARNER = PairedPPO
