"""TD3 with a shared actor and a central Deep Sets critic, on a task whose mean runs away.

python train_scripts/deep_sets_td3.py

Episodes are cut into pieces of 6 steps, too short for an untrained policy to diverge in.
"""

import numpy as np
from stable_baselines3 import TD3
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecNormalize
from torch import nn

import mfgym
from mfgym.training import DeepSetsPolicy, TeamVecEnv


def main(task: str = "Unstable", steps: int = 40_000) -> mfgym.Score:
    problem = mfgym.load(task)
    teams = TeamVecEnv(problem, populations=8, pieces=6)
    size = problem.n_agents * problem.du
    model = TD3(
        DeepSetsPolicy,
        VecNormalize(teams, norm_obs=False, clip_reward=np.inf, gamma=0.9),
        buffer_size=steps,
        learning_starts=steps // 20,
        batch_size=64,
        gamma=0.9,
        tau=0.02,
        learning_rate=LinearSchedule(3e-3, 0.0, 1.0),
        action_noise=NormalActionNoise(np.zeros(size), np.full(size, 0.1)),
        target_policy_noise=0.0,
        policy_kwargs={
            "row_size": teams.batch.row_size,
            "net_arch": [32, 32],
            "activation_fn": nn.SiLU,
        },
        seed=0,
    )
    model.learn(steps)
    return mfgym.score(model, problem)


if __name__ == "__main__":
    print(main())
