"""PPO without a critic, on a noisy task: the method of the built-in PPO recipes.

python train_scripts/paired_ppo.py

Four copies of a population meet the same noise, and each is judged against the other three.
The policy's memory is a window of its two previous rows.
"""

from stable_baselines3 import PPO
from stable_baselines3.common.utils import LinearSchedule

import mfgym
from mfgym.training import AgentVecEnv, PairedRolloutBuffer


def main(task: str = "SpaceHeatersNoisy", history: int = 2, steps: int = 150_000) -> mfgym.Score:
    problem = mfgym.load(task)
    env = AgentVecEnv(problem, populations=8, copies=4, history=history)
    model = PPO(
        "MlpPolicy",
        env,
        n_steps=env.batch.episode_steps,
        batch_size=env.num_envs * env.batch.episode_steps // 8,
        n_epochs=1,
        gamma=0.9,
        clip_range=0.5,
        learning_rate=LinearSchedule(3e-3, 0.0, 1.0),
        rollout_buffer_class=PairedRolloutBuffer,
        rollout_buffer_kwargs={"copies": env.copies, "slots_per_team": env.slots_per_team},
        vf_coef=0.0,
        policy_kwargs={"net_arch": {"pi": [32, 32], "vf": []}, "log_std_init": -2.3},
        seed=0,
    )
    model.learn(steps * problem.n_agents)
    return mfgym.score(model, problem, history=history)


if __name__ == "__main__":
    print(main())
