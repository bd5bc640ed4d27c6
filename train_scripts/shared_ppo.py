"""Ordinary PPO, with a critic, and one network shared by all agents.

python train_scripts/shared_ppo.py

Change `reward` to "difference" for a cleaner signal, or to "local" to see selfish agents fail.
"""

from stable_baselines3 import PPO
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecNormalize

import mfgym
from mfgym.training import AgentVecEnv, RegretCallback


def main(task: str = "SpaceHeaters", reward: str = "team", steps: int = 100_000) -> mfgym.Score:
    problem = mfgym.load(task)
    agents = AgentVecEnv(problem, populations=8, reward=reward)
    model = PPO(
        "MlpPolicy",
        VecNormalize(agents, norm_obs=False, gamma=0.9),  # rows are scaled already; costs are not
        n_steps=agents.batch.episode_steps,
        batch_size=agents.num_envs * agents.batch.episode_steps // 10,
        n_epochs=4,
        gamma=0.9,
        gae_lambda=0.8,
        learning_rate=LinearSchedule(2e-3, 0.0, 1.0),
        policy_kwargs={"net_arch": [32, 32], "log_std_init": -2.3},
        seed=0,
    )
    # SB3 counts one step for each agent.
    model.learn(steps * problem.n_agents, RegretCallback(problem, every=20_000))
    return mfgym.score(model, problem)


if __name__ == "__main__":
    print(main())
