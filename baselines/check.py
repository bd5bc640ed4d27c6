"""Remake the tables of docs/check.md: `python -m baselines.check`, from the repository's root.

Each check is a line of bugs/results.jsonl, and only the missing ones are made. That needs the
`train`, `jax` and `benchmarl` extras and sb3-contrib, and takes about an hour on two cores.
"""

import argparse
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from baselines.bugs.blind import EDITS, JAX
from mfgym.benchmark.processes import Libraries, Processes
from mfgym.benchmark.runner import usable_cores
from mfgym.check.run import BUDGET, Examiner
from mfgym.io import parse_record, record_text

RESULTS = Path(__file__).parent / "bugs" / "results.jsonl"
TORCH_LIBRARIES, JAX_LIBRARIES = ("torch", "stable_baselines3"), ("jax", "optax")
SHARED_BUGS = (
    "time_limit_as_termination",
    "bootstraps_from_reset",
    "bootstraps_after_termination",
    "ignores_episode_ends",
    "done_one_step_early",
    "reward_one_step_early",
    "wrong_discount",
    "rewards_in_other_order",
    "first_agents_reward",
    "first_agents_observation",
    "normaliser_left_out",
    "memory_not_cleared",
)
BUGS = {
    "ppo": (*SHARED_BUGS, "actions_not_scaled"),
    "q_learning": (*SHARED_BUGS, "target_never_updated"),
}
FURTHER_BUGS = (  # in the PPO, on fewer seeds
    "done_one_step_late",
    "observations_in_other_order",
    "assumes_unit_box",
    "returns_cross_episodes",
)
# The probes were tuned on seeds 0 to 9, 100 and 101, but not on the blind bugs.
SEEDS = {
    "ppo": range(10, 20),
    "q_learning": range(10, 12),
    "further": range(10, 12),
    "sound": range(10, 13),
    "blind": range(1),
}
SOUND = {
    "ppo": "SB3's PPO",
    "a2c": "SB3's A2C",
    "sac": "SB3's SAC",
    "td3": "SB3's TD3",
    "lstm_ppo": "sb3-contrib's RecurrentPPO",
    "mappo": "BenchMARL's MAPPO",
    "masac": "BenchMARL's MASAC",
    "recurrent_ppo": "our recurrent PPO",
    "jax_ppo": "our JAX PPO",
    "reference": "our reference learner",
}
SLOW = round(1 / 30, 5)  # a share of the learning rate
Record = dict[str, Any]


class Trial(NamedTuple):
    trainer: str
    seed: int
    libraries: Libraries


def buggy(learner: str, bug: str | None) -> str:
    return f"baselines.bugs.{learner}:train(bug={bug!r})"


def sound(learner: str, rate: float) -> str:
    return f"baselines.bugs.sound:{learner}(rate={rate})"


def trials() -> Iterator[Trial]:
    for bug, edit in EDITS.items():
        libraries = JAX_LIBRARIES if edit.file == JAX else TORCH_LIBRARIES
        yield from (Trial(buggy("blind", bug), seed, libraries) for seed in SEEDS["blind"])
    for learner, bugs in BUGS.items():
        for planted in (None, *bugs):
            for seed in SEEDS[learner]:
                yield Trial(buggy(learner, planted), seed, TORCH_LIBRARIES)
    for bug in FURTHER_BUGS:
        for seed in SEEDS["further"]:
            yield Trial(buggy("ppo", bug), seed, TORCH_LIBRARIES)
    for rate in (1, SLOW):
        for learner in SOUND:
            libraries = JAX_LIBRARIES if learner in ("jax_ppo", "reference") else TORCH_LIBRARIES
            yield from (Trial(sound(learner, rate), seed, libraries) for seed in SEEDS["sound"])


def stored() -> list[Record]:
    lines = RESULTS.read_text(encoding="utf-8").splitlines() if RESULTS.exists() else []
    return [parse_record("published", line, RESULTS) for line in lines]


def run(trial: Trial, processes: Processes) -> None:
    examiner = Examiner(trial.trainer, trial.seed, BUDGET, processes)
    examiner.libraries = trial.libraries
    check = examiner.check(workers=1, progress=False)
    record = {"trainer": trial.trainer, "seed": trial.seed, **check.to_dict()}
    record["probes"] = {
        probe["name"]: probe["status"] for probe in check.probes if probe["status"] != "right"
    }
    with RESULTS.open("a", encoding="utf-8") as file:
        file.write(record_text("published", record))


def outcomes(records: list[Record], right: str | None = None) -> str:
    """How often each verdict or diagnosis came. The `right` diagnosis is called "named"."""
    counts = Counter(record["diagnosis"] or record["verdict"] for record in records)
    words = {right: "named", "passed": "passed", "unclear": "unclear"}
    return ", ".join(f"{n} {words.get(key, f'`{key}`')}" for key, n in counts.most_common())


def tables() -> list[str]:
    by_trainer = defaultdict(list)
    for record in stored():
        by_trainer[record["trainer"]].append(record)

    bugs = ["| bug | in our PPO | in our Q-learner |", "|---|---|---|"]
    for bug in dict.fromkeys((None, *BUGS["ppo"], *BUGS["q_learning"], *FURTHER_BUGS)):
        cells = [outcomes(by_trainer[buggy(learner, bug)], bug) for learner in BUGS]
        bugs.append(f"| {f'`{bug}`' if bug else 'none'} | {' | '.join(cells)} |")

    learners = ["| learner | 3 seeds | discount read | at a thirtieth of its learning rate |"]
    learners.append("|---|---|---|---|")
    for learner, name in SOUND.items():
        usual, slow = by_trainer[sound(learner, 1)], by_trainer[sound(learner, SLOW)]
        read = [each["discount"] for each in usual]
        discounts = ", ".join(f"{each:.2f}" for each in sorted(filter(None, read)))
        learners.append(f"| {name} | {outcomes(usual)} | {discounts} | {outcomes(slow)} |")

    blind = ["| bug | report | put into | outcome |", "|---|---|---|---|"]
    for bug, edit in EDITS.items():
        report = f"[{edit.report.split('/')[1]}](https://github.com/{edit.report})"
        outcome = outcomes(by_trainer[buggy("blind", bug)]).removeprefix("1 ")
        blind.append(f"| {edit.what} | {report} | `{Path(edit.file).name}` | {outcome} |")
    return ["\n".join(lines) for lines in (bugs, learners, blind)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="make the checks whose trainer matches this")
    parser.add_argument("--workers", type=int, default=usable_cores())
    arguments = parser.parse_args()
    done = {(record["trainer"], record["seed"]) for record in stored()}
    missing = [t for t in trials() if t[:2] not in done and re.search(arguments.only, t.trainer)]
    with (
        closing(Processes(exits_quickly=True)) as processes,
        ThreadPoolExecutor(arguments.workers) as threads,
    ):
        list(threads.map(partial(run, processes=processes), missing))
    print("\n\n".join(tables()))


if __name__ == "__main__":
    main()
