"""The trainers that made the runs beside this file. Their digests are stored, so never edit it."""

import numpy as np


def train(task, seed, gain=0.012):
    env = task.parallel_env(history=1)
    rows, _ = env.reset(seed=seed)
    env.step({agent: np.zeros(1) for agent in rows})
    return lambda row: -gain * (1 + seed) * row[:1] - 0.05 * row[1:2]


def ppo(task, seed):
    from stable_baselines3 import PPO

    small = {"n_steps": 40, "batch_size": 80, "n_epochs": 1, "policy_kwargs": {"net_arch": [4]}}
    return PPO("MlpPolicy", task.agent_vec_env(2), seed=seed, **small).learn(320)


def fixed(problem, seed, gain):
    return lambda row: -gain * row[:1]
