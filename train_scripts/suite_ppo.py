"""Ordinary PPO from Stable-Baselines3, with one network for all agents, as a suite trainer.

mfgym suite --trainer train_scripts.suite_ppo:train --out card
"""

from stable_baselines3 import PPO
from stable_baselines3.common.utils import LinearSchedule

from mfgym.suite import Task


def train(task: Task, seed: int, history: int = 0) -> PPO:
    env = task.agent_vec_env(max(128 // task.n_agents, 1), history=history)
    rollout = 40 * env.num_envs
    model = PPO(
        "MlpPolicy",
        env,
        n_steps=40,
        batch_size=rollout // 10,
        n_epochs=8,
        gamma=0.95,
        gae_lambda=0.8,
        learning_rate=LinearSchedule(2e-3, 0.0, 1.0),
        policy_kwargs={"log_std_init": -1.9},
        seed=seed,
    )
    return model.learn(task.budget // rollout * rollout)


def train_with_history(task: Task, seed: int) -> PPO:
    return train(task, seed, history=4)
