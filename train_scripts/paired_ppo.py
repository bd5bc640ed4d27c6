"""PPO without a critic, on a noisy task: the method of the built-in PPO recipes.

python train_scripts/paired_ppo.py

Several copies of a team meet the same noise, and each copy's baseline is the others' return.
The policy's memory is a window of its previous observations.
"""

from stable_baselines3 import PPO
from stable_baselines3.common.utils import LinearSchedule

import mfgym
from mfgym.training import AgentVecEnv, PairedRolloutBuffer

SEED: int = 0
TEAMS: int = 8  # each plays one whole episode between two updates
COPIES: int = 4  # how many of the teams share their noise
HIDDEN: list[int] = [32, 32]  # the widths of the actor's hidden layers
GAMMA: float = 0.9
EPOCHS: int = 1  # passes over each rollout
MINIBATCHES: int = 8  # in each epoch
CLIP: float = 0.5  # how far from 1 the probability ratio may go
LEARNING_RATE: float = 3e-3  # it falls linearly to 0
INITIAL_LOG_STD: float = -2.3  # the action noise begins at a tenth of the action box


def main(task: str = "SpaceHeatersNoisy", history: int = 2, steps: int = 150_000) -> mfgym.Score:
    """`history` is the length of the window. `steps` counts those of a whole team."""
    problem = mfgym.load(task)
    env = AgentVecEnv(problem, populations=TEAMS, copies=COPIES, history=history)
    rollout_size = env.num_envs * env.batch.episode_steps
    model = PPO(
        "MlpPolicy",
        env,
        n_steps=env.batch.episode_steps,
        batch_size=rollout_size // MINIBATCHES,
        n_epochs=EPOCHS,
        gamma=GAMMA,
        clip_range=CLIP,
        learning_rate=LinearSchedule(LEARNING_RATE, end=0.0, end_fraction=1.0),
        rollout_buffer_class=PairedRolloutBuffer,
        rollout_buffer_kwargs={"copies": env.copies, "slots_per_team": env.slots_per_team},
        vf_coef=0.0,
        policy_kwargs={"net_arch": {"pi": HIDDEN, "vf": []}, "log_std_init": INITIAL_LOG_STD},
        seed=SEED,
    )
    model.learn(steps * problem.n_agents)  # SB3 counts one step for each agent
    return mfgym.score(model, problem, history=history)


if __name__ == "__main__":
    print(main())
