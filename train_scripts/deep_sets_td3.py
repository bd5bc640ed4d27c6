"""TD3 with a shared actor and a central Deep Sets critic, on a task whose mean is unstable.

python train_scripts/deep_sets_td3.py

Episodes are cut into segments that are too short for an untrained policy to diverge in.
"""

import numpy as np
from stable_baselines3 import TD3
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecNormalize
from torch import nn

import mfgym
from mfgym.training import DeepSetsPolicy, TeamVecEnv

SEED: int = 0
TEAMS: int = 8  # simulated side by side
SEGMENT_STEPS: int = 6
HIDDEN: list[int] = [32, 32]  # the widths of the hidden layers
GAMMA: float = 0.9
TAU: float = 0.02  # the rate at which the target networks follow
BATCH_SIZE: int = 64
LEARNING_RATE: float = 3e-3  # it falls linearly to 0
EXPLORATION: float = 0.1  # the action noise's standard deviation, as a share of the action box


def main(task: str = "Unstable", steps: int = 40_000) -> mfgym.Score:
    """`steps` counts those of a whole team."""
    problem = mfgym.load(task)
    env = TeamVecEnv(problem, populations=TEAMS, pieces=SEGMENT_STEPS)
    team_action_size = problem.n_agents * problem.du
    action_noise = NormalActionNoise(
        mean=np.zeros(team_action_size), sigma=np.full(team_action_size, EXPLORATION)
    )
    model = TD3(
        DeepSetsPolicy,
        VecNormalize(env, norm_obs=False, clip_reward=np.inf, gamma=GAMMA),
        buffer_size=steps,
        learning_starts=steps // 20,
        batch_size=BATCH_SIZE,
        gamma=GAMMA,
        tau=TAU,
        learning_rate=LinearSchedule(LEARNING_RATE, end=0.0, end_fraction=1.0),
        action_noise=action_noise,
        target_policy_noise=0.0,
        policy_kwargs={
            "row_size": env.batch.row_size,  # the length of one agent's observation
            "net_arch": HIDDEN,
            "activation_fn": nn.SiLU,
        },
        seed=SEED,
    )
    model.learn(steps)
    return mfgym.score(model, problem)


if __name__ == "__main__":
    print(main())
