"""Train the default recipe, print its score, and draw it beside the optimal policy.

python train_scripts/quick_start.py
"""

import mfgym
from mfgym.plots import plot_trajectories
from mfgym.training import train


def main(
    task: str = "SpaceHeaters", out: str = "runs/quick", steps: int | None = None
) -> mfgym.Score:
    problem = mfgym.load(task)
    run = train(problem, out, seed=0, steps=steps)
    policies = {"learned": run.policy, "optimal": mfgym.RiccatiPolicy(problem)}
    figure = plot_trajectories(policies, problem)
    figure.savefig(run.folder / "trajectories.png")
    return run.score


if __name__ == "__main__":
    print(main())
