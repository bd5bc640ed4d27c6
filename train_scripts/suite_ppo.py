"""Ordinary PPO from Stable-Baselines3, with one network for all agents, as a suite trainer.

mfgym suite --trainer train_scripts.suite_ppo:train --out card
"""

from stable_baselines3 import PPO
from stable_baselines3.common.utils import LinearSchedule

from mfgym.suite import Task

PARALLEL_AGENTS: int = 128  # rounded down to whole teams, and at least one team
ROLLOUT_STEPS: int = 40  # of each agent, between two updates
GAMMA: float = 0.95
GAE_LAMBDA: float = 0.8
EPOCHS: int = 8  # passes over each rollout
MINIBATCHES: int = 10  # in each epoch
LEARNING_RATE: float = 2e-3  # it falls linearly to 0
INITIAL_LOG_STD: float = -1.9  # the action noise begins at 0.15 of the action box
HISTORY: int = 4  # the previous observations that `train_with_history` shows the policy


def train(
    task: Task, seed: int, history: int = 0, gamma: float = GAMMA, gae_lambda: float = GAE_LAMBDA
) -> PPO:
    teams = max(PARALLEL_AGENTS // task.n_agents, 1)
    env = task.agent_vec_env(teams, history=history)
    rollout_size = ROLLOUT_STEPS * env.num_envs
    model = PPO(
        "MlpPolicy",
        env,
        n_steps=ROLLOUT_STEPS,
        batch_size=rollout_size // MINIBATCHES,
        n_epochs=EPOCHS,
        gamma=gamma,
        gae_lambda=gae_lambda,
        learning_rate=LinearSchedule(LEARNING_RATE, end=0.0, end_fraction=1.0),
        policy_kwargs={"log_std_init": INITIAL_LOG_STD},
        seed=seed,
    )
    rollouts = task.budget // rollout_size  # SB3 would finish a last one, and pass the budget
    return model.learn(rollouts * rollout_size, callback=task.sb3_callback())


def train_with_history(task: Task, seed: int) -> PPO:
    return train(task, seed, history=HISTORY)
