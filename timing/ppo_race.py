"""The CPU time in which two of the training scripts reach 1% regret on Coupled.

    python timing/ppo_race.py    # about four minutes

Each trains on one core, with twice as many steps each time, until a run gets there or has had
200,000. A run's time includes compiling, and not scoring. A compiled run cannot be looked into, so
it is timed to its end; Stable-Baselines3 is timed to the first point of its curve within 1%.
"""

import os
import runpy
import time
from pathlib import Path
from typing import NamedTuple

import mfgym

SCRIPTS = Path(__file__).parents[1] / "train_scripts"
TASK = "Coupled"
TARGET = 0.01  # relative regret
BUDGETS = (50_000, 100_000, 200_000)  # team steps


class Timing(NamedTuple):
    seconds: float
    team_steps: int
    relative_regret: float


def time_jax(steps: int) -> Timing:
    import jax

    script = runpy.run_path(str(SCRIPTS / "jax_ppo.py"))
    jax.clear_caches()
    started = time.process_time()
    env = mfgym.jax_env(TASK, reward_scale="auto")
    policy = script["train"](env, seed=0, updates=steps // (script["TEAMS"] * env.episode_steps))
    action, _ = policy.predict(jax.numpy.zeros(env.row_size))
    action.block_until_ready()  # JAX returns before it has finished
    seconds = time.process_time() - started
    return Timing(seconds, steps, mfgym.score(policy, TASK).relative_regret)


def time_stable_baselines(steps: int) -> Timing:
    from mfgym.training import RegretCallback

    timings: list[Timing] = []

    class TimedCallback(RegretCallback):
        """Scores four times as often as the script asks, and leaves that out of the time."""

        def __init__(self, problem: mfgym.Problem, every: int) -> None:
            super().__init__(problem, every // 4)
            self.started = time.process_time()

        def record(self) -> None:
            scoring_started = time.process_time()
            super().record()
            regret = self.curve[-1]["relative_regret"]
            timings.append(Timing(scoring_started - self.started, self.team_steps, regret))
            self.started += time.process_time() - scoring_started

    train = runpy.run_path(str(SCRIPTS / "shared_ppo.py"))["main"]
    train.__globals__["RegretCallback"] = TimedCallback  # the script itself stays free of timing
    train(TASK, steps=steps)
    for timing in timings:
        if timing.relative_regret <= TARGET:
            return timing
    return timings[-1]


def main() -> None:
    os.environ["OMP_NUM_THREADS"] = "1"
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    print("| script | budget | team steps | regret | CPU s |\n|---|--:|--:|--:|--:|")
    for name, run in (("jax_ppo.py", time_jax), ("shared_ppo.py", time_stable_baselines)):
        for budget in BUDGETS:
            seconds, steps, regret = run(budget)
            print(
                f"| `{name}` | {budget:,} | {steps:,} | {regret:.2%} | {seconds:.1f} |", flush=True
            )
            if regret <= TARGET:
                break


if __name__ == "__main__":
    main()
