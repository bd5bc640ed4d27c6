"""Sound learners, which `mfgym check` must not accuse. `rate` multiplies the learning rate.

Each training has a process of its own, so a trainer here may change another module's constants.
"""

from typing import Any

import numpy as np

from mfgym.suite import Task

TEAMS: int = 32
SMALL: dict[str, Any] = {"net_arch": [64, 64]}


def falling(learning_rate: float) -> Any:
    from stable_baselines3.common.utils import LinearSchedule

    return LinearSchedule(learning_rate, end=0.0, end_fraction=1.0)


def ppo(task: Task, seed: int, gamma: float, gae_lambda: float, rate: float = 1) -> Any:
    """The tutorial's."""
    from stable_baselines3 import PPO

    env = task.agent_vec_env(max(128 // task.n_agents, 1))
    model = PPO(
        "MlpPolicy",
        env,
        n_steps=40,
        batch_size=4 * env.num_envs,
        n_epochs=4,
        gamma=gamma,
        gae_lambda=gae_lambda,
        learning_rate=falling(2e-3 * rate),
        policy_kwargs={"log_std_init": -2.0},
        seed=seed,
    )
    return model.learn(task.budget)


def a2c(task: Task, seed: int, gamma: float, gae_lambda: float, rate: float = 1) -> Any:
    """Its defaults, which explore widely."""
    from stable_baselines3 import A2C

    env = task.agent_vec_env(TEAMS)
    settings: dict[str, Any] = {"gamma": gamma, "gae_lambda": gae_lambda, "seed": seed}
    return A2C("MlpPolicy", env, 7e-4 * rate, **settings).learn(task.budget)


def sac(task: Task, seed: int, gamma: float, rate: float = 1) -> Any:
    from train_scripts import suite_sac

    suite_sac.LEARNING_RATE *= rate
    return suite_sac.train(task, seed, gamma)


def td3(task: Task, seed: int, gamma: float, rate: float = 1) -> Any:
    from stable_baselines3 import TD3
    from stable_baselines3.common.noise import NormalActionNoise

    model = TD3(
        "MlpPolicy",
        task.agent_vec_env(TEAMS),
        falling(3e-3 * rate),
        buffer_size=task.budget,
        learning_starts=1000,
        tau=0.05,
        gamma=gamma,
        action_noise=NormalActionNoise(np.zeros(1), np.full(1, 0.2)),
        policy_kwargs=dict(SMALL),
        seed=seed,
    )
    return model.learn(task.budget)


def lstm_ppo(task: Task, seed: int, gamma: float, gae_lambda: float, rate: float = 1) -> Any:
    from sb3_contrib import RecurrentPPO

    model = RecurrentPPO(
        "MlpLstmPolicy",
        task.agent_vec_env(TEAMS),
        falling(3e-3 * rate),
        n_steps=16,
        batch_size=512,
        n_epochs=2,
        gamma=gamma,
        gae_lambda=gae_lambda,
        policy_kwargs={"lstm_hidden_size": 16, "net_arch": [32], "log_std_init": -1.0},
        seed=seed,
    )
    return model.learn(task.budget)


def mappo(task: Task, seed: int, gamma: float, gae_lambda: float, rate: float = 1) -> Any:
    from train_scripts import suite_benchmarl

    suite_benchmarl.PPO_LEARNING_RATE *= rate
    return suite_benchmarl.mappo(task, seed, gamma, gae_lambda)


def masac(task: Task, seed: int, gamma: float, rate: float = 1) -> Any:
    from train_scripts import suite_benchmarl

    suite_benchmarl.SAC_LEARNING_RATE *= rate
    return suite_benchmarl.masac(task, seed, gamma)


def recurrent_ppo(task: Task, seed: int, gamma: float, gae_lambda: float, rate: float = 1) -> Any:
    from baselines.recurrent_ppo import Settings, train

    learning_rate = Settings.learning_rate * rate
    return train(task, seed, gamma=gamma, gae_lambda=gae_lambda, learning_rate=learning_rate)


def jax_ppo(task: Task, seed: int, gamma: float, gae_lambda: float, rate: float = 1) -> Any:
    from train_scripts import jax_ppo

    jax_ppo.LEARNING_RATE *= rate
    return jax_ppo.enter_suite(task, seed, gamma, gae_lambda)


def reference(task: Task, seed: int, rate: float = 1) -> Any:
    """It raises its own discount as it learns, and so takes none."""
    from baselines import reference

    reference.LEARNING_RATE *= rate
    return reference.train(task, seed)
