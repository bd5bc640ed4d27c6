"""Build a recipe's VecEnv and its Stable-Baselines3 model."""

from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO, TD3
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.utils import LinearSchedule

from mfgym.problem import Array, Problem
from mfgym.training.deep_sets import DeepSetsPolicy
from mfgym.training.recipes import Recipe
from mfgym.training.signal import ScaledRewards
from mfgym.training.vec_envs import AgentVecEnv, TeamVecEnv


def training_problem(problem: Problem, recipe: Recipe) -> Problem:
    """The problem with the recipe's team size."""
    if not recipe.agents:
        return problem
    if problem.n_types == 1:
        return problem.replace(n_agents=min(problem.n_agents, recipe.agents))
    tables = zip(problem.to_dict()["types"], problem.types, strict=True)
    return problem.replace(
        types=[
            table | {"n_agents": min(kind.n_agents, recipe.agents), "weight": kind.weight}
            for table, kind in tables
        ]
    )


def build_model(problem: Problem, recipe: Recipe, seed: int) -> BaseAlgorithm:
    """An untrained model, attached to its env."""
    per_agent = recipe.view == "agent"
    env = (AgentVecEnv if per_agent else TeamVecEnv)(
        problem,
        max(1, recipe.slots // problem.n_agents) if per_agent else recipe.slots,
        reward=recipe.reward,
        history=recipe.history,
        episode_steps=recipe.episode_steps or None,
        spread_starts=recipe.spread_starts,
    )
    shared: dict[str, Any] = {
        "learning_rate": LinearSchedule(recipe.learning_rate, 0.0, 1.0),
        "gamma": recipe.gamma,
        "seed": seed,
        "device": "cpu",
    }
    if recipe.learner == "td3":
        model: BaseAlgorithm = _td3(env, recipe, shared)
    else:
        model = _ppo(env, recipe, shared)
    # SB3 gives team i the seed + i, so neighbouring seeds would share nearly all their noise.
    env.seed(int(np.random.SeedSequence(seed).generate_state(1, np.uint64)[0]))
    return model


def _ppo(env: AgentVecEnv | TeamVecEnv, recipe: Recipe, shared: dict[str, Any]) -> PPO:
    scaled = ScaledRewards(env, recipe.gamma, memory=200)
    samples = env.num_envs * recipe.rollout_steps
    batches = max(1, round(samples / recipe.batch_size))
    model = PPO(
        "MlpPolicy",
        scaled,
        n_steps=recipe.rollout_steps,
        batch_size=samples // next(b for b in range(batches, 0, -1) if samples % b == 0),
        n_epochs=recipe.epochs,
        gae_lambda=recipe.gae_lambda,
        policy_kwargs={
            "net_arch": [recipe.width] * 2,
            "activation_fn": torch.nn.SiLU,
            "log_std_init": recipe.log_std_init,
        },
        **shared,
    )

    def value(observations: Array) -> Array:
        with torch.no_grad():
            return model.policy.predict_values(torch.as_tensor(observations)).numpy().ravel()

    scaled.bootstrap = value
    return model


def _td3(env: AgentVecEnv | TeamVecEnv, recipe: Recipe, shared: dict[str, Any]) -> TD3:
    problem, warm_up = env.batch.problem, 100
    spread = np.full(problem.n_agents * problem.du, np.exp(recipe.log_std_init))
    model = TD3(
        DeepSetsPolicy,
        ScaledRewards(env, recipe.gamma, memory=warm_up, frozen=True),
        buffer_size=max(1000, recipe.agent_steps // problem.n_agents),
        learning_starts=warm_up * env.num_envs,
        batch_size=recipe.batch_size,
        gradient_steps=recipe.epochs,
        tau=0.05,
        action_noise=NormalActionNoise(0 * spread, spread),
        target_policy_noise=0.02,
        policy_kwargs={"row_size": env.batch.row_size, "du": problem.du, "width": recipe.width},
        **shared,
    )
    return model
