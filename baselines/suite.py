"""Remake the suite's published results: `python baselines/suite.py`, from the repository's root.

It needs the `benchmarl` and `train` extras, and about six core hours. Finished runs in
baselines/suite/ are kept, so delete that folder to start afresh. With `--no-training` it only
writes what is derived from them: the package's copy, the tables and the README's figure.
"""

import argparse
import hashlib
import json
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from mfgym.benchmark.store import read_results
from mfgym.io import record_text, write_output
from mfgym.suite import SUITE, run_suite
from mfgym.suite.levels import CONTROLS
from mfgym.suite.scorecard.figures import plot_overview
from mfgym.suite.scorecard.outcomes import FILE, Outcome, outcomes_of, published, published_text

ROOT = Path(__file__).parents[1]
OUT = ROOT / "baselines" / "suite"
RECIPE = "ppo-history"


class Learner(NamedTuple):
    name: str  # as it is published
    description: str


# By what `mfgym suite` is given for each, in the order of the published tables.
LEARNERS = {
    "train_scripts.suite_ppo:train": Learner(
        "PPO",
        "Stable-Baselines3's PPO, with one network for all agents.",
    ),
    "train_scripts.suite_ppo:train_with_history": Learner(
        "PPO + history",
        "The same, shown the 4 observations before the present one.",
    ),
    "train_scripts.suite_sac:train": Learner(
        "SAC",
        "Stable-Baselines3's SAC, with one network for all agents.",
    ),
    "train_scripts.suite_benchmarl:ippo": Learner(
        "IPPO",
        "BenchMARL's, with networks for each type of agent.",
    ),
    "train_scripts.suite_benchmarl:mappo": Learner(
        "MAPPO",
        "As IPPO, with a critic that sees all observations.",
    ),
    "train_scripts.suite_benchmarl:masac": Learner(
        "MASAC",
        "BenchMARL's, with networks for each type, and a critic of all observations and actions.",
    ),
    "train_scripts.suite_least_squares:train": Learner(
        "least squares",
        "Fits linear dynamics and a quadratic cost to observations and rewards, and solves the "
        "estimate. It assumes the form of the model, and is told no matrix.",
    ),
    RECIPE: Learner(
        "paired PPO",
        "mfgym's recipe ppo-history, which compares episodes on the same noise in teams of 3.",
    ),
}


def stored_outcomes() -> list[Outcome]:
    """The runs in `OUT`, under their published names."""
    learners = list(LEARNERS)
    levels = [*SUITE, *CONTROLS]
    outcomes = outcomes_of(read_results(OUT)) + outcomes_of(read_results(OUT / "controls"))
    outcomes.sort(key=lambda run: (learners.index(run.learner), levels.index(run.level), run.seed))
    return [replace(run, learner=LEARNERS[run.learner].name) for run in outcomes]


def source_of(learner: str) -> str:
    module = "mfgym.training.recipes" if learner == RECIPE else learner.partition(":")[0]
    return f"{module.replace('.', '/')}.py"


def drop_tracebacks() -> None:
    """A traceback names the folders of the machine that trained. The run's error stays."""
    for path in OUT.glob("**/runs/*.json"):
        result = json.loads(path.read_bytes())
        if result.pop("traceback", None):
            write_output(path, record_text("sweep", result))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-training", action="store_true")
    parser.add_argument("--scheduler", help="a Dask scheduler's address")
    arguments = parser.parse_args()
    if not arguments.no_training:
        trainers = [name for name in LEARNERS if name != RECIPE]
        run_suite(OUT, trainers=trainers, algos=[RECIPE], scheduler=arguments.scheduler)
    drop_tracebacks()

    descriptions = {learner.name: learner.description for learner in LEARNERS.values()}
    sources = {learner.name: source_of(given) for given, learner in LEARNERS.items()}
    text = published_text(stored_outcomes(), descriptions, sources)
    Path(str(FILE)).write_text(text, encoding="utf-8")
    published.cache_clear()
    run_suite(OUT)  # with no learner, it only writes the tables
    # The digest lets a test see whether the figure is that of these results.
    metadata = {"Description": hashlib.sha256(text.encode()).hexdigest()}
    plot_overview().savefig(ROOT / "docs" / "figures" / "scorecard.png", metadata=metadata)


if __name__ == "__main__":
    main()
