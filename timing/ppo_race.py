"""The CPU time in which two of the training scripts reach 1% regret on Coupled.

    python timing/ppo_race.py    # about four minutes

Each trains on one core, with twice as many steps each time, until a run gets there or has had
200,000. A run's time includes compiling, and not scoring. A compiled run cannot be looked into, so
it is timed to its end; Stable-Baselines3 is timed to the first point of its curve that is there.
"""

import os
import runpy
import time
from pathlib import Path

import mfgym

SCRIPTS = Path(__file__).parents[1] / "train_scripts"
TASK, TARGET = "Coupled", 0.01
BUDGETS = (50_000, 100_000, 200_000)  # team steps


def compiled(steps):
    import jax

    script = runpy.run_path(str(SCRIPTS / "jax_ppo.py"))
    jax.clear_caches()
    started = time.process_time()
    env = mfgym.jax_env(TASK, reward_scale="auto")
    policy = script["train"](env, 0, steps // (script["TEAMS"] * env.episode_steps))
    policy.predict(jax.numpy.zeros(env.row_size))[0].block_until_ready()
    seconds = time.process_time() - started
    return seconds, steps, mfgym.score(policy, TASK).relative_regret


def stable_baselines(steps):
    from mfgym.training import RegretCallback

    points = []

    class Timed(RegretCallback):
        def __init__(self, problem, every):
            super().__init__(problem, every // 4)
            self.started = time.process_time()

        def record(self):
            before = time.process_time()
            super().record()
            points.append(
                (before - self.started, self.team_steps, self.curve[-1]["relative_regret"])
            )
            self.started += time.process_time() - before

    main = runpy.run_path(str(SCRIPTS / "shared_ppo.py"))["main"]
    main.__globals__["RegretCallback"] = Timed
    main(TASK, steps=steps)
    return next((point for point in points if point[2] <= TARGET), points[-1])


if __name__ == "__main__":
    os.environ["OMP_NUM_THREADS"] = "1"
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    print("| script | budget | team steps | regret | CPU s |\n|---|--:|--:|--:|--:|")
    for name, run in (("jax_ppo.py", compiled), ("shared_ppo.py", stable_baselines)):
        for budget in BUDGETS:
            seconds, steps, regret = run(budget)
            print(
                f"| `{name}` | {budget:,} | {steps:,} | {regret:.2%} | {seconds:.1f} |", flush=True
            )
            if regret <= TARGET:
                break
