"""Record a Minari dataset whose policy has a chosen regret. It needs the `minari` extra.

python train_scripts/record_dataset.py Coupled --regret 0.2

The policy is the optimal one plus Gaussian noise, so the problem must be fully observed.
"""

import argparse

import gymnasium as gym
import minari
import numpy as np

import mfgym


def main(task: str, regret: float, episodes: int = 100, name: str | None = None) -> mfgym.Score:
    problem = mfgym.load(task)
    solution = mfgym.solve(problem)

    def with_noise(std: float) -> mfgym.LinearPolicy:
        return mfgym.LinearPolicy(
            problem, solution.Kx, solution.Kz, solution.k, std, units="neutral"
        )

    # The exact regret is proportional to the noise's variance.
    unit_regret = with_noise(1.0).cost() / solution.lower_bound - 1
    policy = with_noise((regret / unit_regret) ** 0.5)

    env = gym.make("mfgym/MeanFieldLQG-v0", problem=problem, units="neutral", track_regret=True)
    collector = minari.DataCollector(env)
    for episode in range(episodes):
        observation, _ = collector.reset(seed=episode)
        done = False
        while not done:
            action, _ = policy.predict(observation)
            observation, _, terminated, truncated, _ = collector.step(action.astype(np.float32))
            done = terminated or truncated

    if not name:
        problem_name = problem.name.replace(" ", "-")
        name = f"mfgym/{problem_name}/regret-{round(1000 * regret)}-permille-v0"
    optimum = solution.lower_bound
    collector.create_dataset(
        name,
        algorithm_name="the optimal policy with Gaussian noise",
        description=f"Its expected cost is {regret:.1%} above the optimum, {optimum:.6g}.",
    )
    collector.close()
    return mfgym.tracked_score(env)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", help="a task's name or a problem file")
    parser.add_argument("--regret", type=float, required=True, help="a share of the optimal cost")
    parser.add_argument("--episodes", type=int, default=100)
    parser.add_argument("--name", help="the dataset's id")
    print(main(**vars(parser.parse_args())))
