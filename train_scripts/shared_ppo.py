"""Ordinary PPO, with a critic, and one network shared by all agents.

python train_scripts/shared_ppo.py

Change `reward` to "difference" for a cleaner signal, or to "local" to see selfish agents fail.
"""

from stable_baselines3 import PPO
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecNormalize

import mfgym
from mfgym.training import AgentVecEnv, RegretCallback

SEED: int = 0
TEAMS: int = 8  # each plays one whole episode between two updates
HIDDEN: list[int] = [32, 32]  # the widths of the hidden layers, in the actor and the critic
GAMMA: float = 0.9
GAE_LAMBDA: float = 0.8
EPOCHS: int = 4  # passes over each rollout
MINIBATCHES: int = 10  # in each epoch
LEARNING_RATE: float = 2e-3  # it falls linearly to 0
INITIAL_LOG_STD: float = -2.3  # the action noise begins at a tenth of the action box
SCORE_EVERY: int = 20_000  # team steps between two points of the learning curve


def main(task: str = "SpaceHeaters", reward: str = "team", steps: int = 100_000) -> mfgym.Score:
    """`steps` counts those of a whole team."""
    problem = mfgym.load(task)
    env = AgentVecEnv(problem, populations=TEAMS, reward=reward)
    rollout_size = env.num_envs * env.batch.episode_steps
    model = PPO(
        "MlpPolicy",
        # Observations are scaled already, and rewards are not.
        VecNormalize(env, norm_obs=False, gamma=GAMMA),
        n_steps=env.batch.episode_steps,
        batch_size=rollout_size // MINIBATCHES,
        n_epochs=EPOCHS,
        gamma=GAMMA,
        gae_lambda=GAE_LAMBDA,
        learning_rate=LinearSchedule(LEARNING_RATE, end=0.0, end_fraction=1.0),
        policy_kwargs={"net_arch": HIDDEN, "log_std_init": INITIAL_LOG_STD},
        seed=SEED,
    )
    # SB3 counts one step for each agent.
    model.learn(steps * problem.n_agents, RegretCallback(problem, every=SCORE_EVERY))
    return mfgym.score(model, problem)


if __name__ == "__main__":
    print(main())
