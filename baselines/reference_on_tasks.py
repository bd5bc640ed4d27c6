"""The reference learner on the eight tasks: `python baselines/reference_on_tasks.py`.

This checks that it is not fitted to the suite: it has the same settings, units and budget here.
Run it from the repository's root, with the `jax` extra. It prints a table of baselines/README.md.
The runs are one file, which is made only if it is missing.
"""

from pathlib import Path

import mfgym
from mfgym.benchmark import run_benchmark
from mfgym.benchmark.archive import read_archive, write_archive
from mfgym.benchmark.tables import headline_statistics, summarise
from mfgym.io import percent

ARCHIVE = Path(__file__).with_suffix(".jsonl.gz")
WORK = Path(__file__).parents[1] / "runs" / "published-reference"  # where training resumes
SEEDS = range(5)


def train(problem: mfgym.Problem, seed: int) -> mfgym.Policy:
    from baselines import reference  # a run's process finds it, from the repository's root

    env = mfgym.jax_env(problem, units="neutral", reward_scale="auto")
    schedule = reference.schedule_for(reference.BUDGET, env.n_agents * env.episode_steps)
    return reference.train_on(env, seed, schedule, reference.Switches())


def table() -> str:
    rows = {row["task"]: row for row in summarise(read_archive(ARCHIVE))}
    lines = ["| task | median regret | worst seed |", "|---|--:|--:|"]
    for task in mfgym.TASKS:
        statistics = headline_statistics(rows[task])
        regrets = statistics["median"], statistics["worst"]
        median, worst = ("diverged" if each is None else percent(each) for each in regrets)
        lines.append(f"| {task} | {median} | {worst} |")
    return "\n".join(lines)


def main() -> None:
    if not ARCHIVE.exists():
        trainers = {"reference": "baselines.reference_on_tasks:train"}
        write_archive(ARCHIVE, run_benchmark(WORK, trainers=trainers, seeds=SEEDS, rerun=True))
    print(table())


if __name__ == "__main__":
    main()
