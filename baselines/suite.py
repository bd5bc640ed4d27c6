"""Remake the suite's published results: `python baselines/suite.py`, from the repository's root.

Each learner's runs, with those on its controls, are one file in baselines/suite/. A learner is
trained only on the levels that its file lacks, and on those that `--again` names. From the files
come the package's copy, the table, the README's figure, and two tables for the manual.

Training all needs the `benchmarl`, `jax` and `train` extras, and about fourteen core hours.
"""

import argparse
import hashlib
import shutil
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from mfgym.benchmark.archive import read_archive, write_archive
from mfgym.benchmark.jobs import Result
from mfgym.benchmark.tables import as_csv
from mfgym.io import write_output
from mfgym.suite import LEVELS, SUITE, run_suite
from mfgym.suite.levels import CONTROLS
from mfgym.suite.protocol import AVERAGED
from mfgym.suite.scorecard.card import rows_of
from mfgym.suite.scorecard.figures import plot_overview
from mfgym.suite.scorecard.outcomes import Outcome, outcomes_of
from mfgym.suite.scorecard.page import scorecard_page
from mfgym.suite.scorecard.published import FILE, published, published_text
from mfgym.suite.scorecard.text import regret_text, versions_text

ROOT = Path(__file__).parents[1]
OUT = ROOT / "baselines" / "suite"
WORK = ROOT / "runs" / "published-suite"  # where training resumes, until its file is written
COMMUNICATION = tuple(name for name, level in LEVELS.items() if level.allows_messages)


class Learner(NamedTuple):
    name: str  # as it is published
    trainer: str  # as module:function, or a recipe's name
    description: str
    seeds: int = 3
    averages_rewards: bool = False  # inside its library, where the task cannot see it
    levels: tuple[str, ...] = SUITE

    @property
    def is_recipe(self) -> bool:
        return ":" not in self.trainer

    @property
    def source(self) -> str:
        module = "mfgym.training.recipes" if self.is_recipe else self.trainer.partition(":")[0]
        return f"{module.replace('.', '/')}.py"

    @property
    def archive(self) -> Path:
        return OUT / f"{'-'.join(self.name.lower().replace('+', 'with').split())}.jsonl.gz"


# In the order of the published tables, which is no ranking.
LEARNERS = (
    Learner(
        "reference",
        "baselines.reference:train",
        "Model-free Q-learning with value decomposition and a quadratic advantage, and an "
        "ingredient for each ability.",
        seeds=10,
        levels=(*SUITE, *COMMUNICATION),
    ),
    Learner(
        "PPO",
        "train_scripts.suite_ppo:train",
        "Stable-Baselines3's PPO, with one network for all agents.",
        levels=(*SUITE, *COMMUNICATION),
    ),
    Learner(
        "PPO + history",
        "train_scripts.suite_ppo:train_with_history",
        "The same, shown the 4 observations before the present one.",
    ),
    Learner(
        "recurrent PPO",
        "baselines.recurrent_ppo:train",
        "PPO with an LSTM in plain PyTorch, with one network for all agents.",
        seeds=5,
    ),
    Learner(
        "SAC",
        "train_scripts.suite_sac:train",
        "Stable-Baselines3's SAC, with one network for all agents.",
    ),
    Learner(
        "IPPO",
        "train_scripts.suite_benchmarl:ippo",
        "BenchMARL's, with networks for each type of agent.",
    ),
    Learner(
        "MAPPO",
        "train_scripts.suite_benchmarl:mappo",
        "As IPPO, with a critic that sees all observations.",
    ),
    Learner(
        "MASAC",
        "train_scripts.suite_benchmarl:masac",
        "BenchMARL's, with networks for each type, and a critic of all observations and actions.",
        averages_rewards=True,  # it fits one critic to every agent's reward
    ),
    Learner(
        "VDN",
        "baselines.value_decomposition:vdn",
        "Double Q-learning on 21 action levels, with one network for all agents, whose values are "
        "smoothed over neighbouring levels. The team's value is the mean of theirs.",
        seeds=5,
    ),
    Learner(
        "QMIX",
        "baselines.value_decomposition:qmix",
        "As VDN, with a monotonic mixer that reads a bounded state.",
        seeds=5,
    ),
    Learner(
        "evolution strategy",
        "baselines.evolution:train",
        "A rank-based evolution strategy on one linear law for each type of agent.",
        seeds=10,
    ),
    Learner(
        "least squares",
        "baselines.least_squares:train",
        "Fits linear dynamics and a quadratic cost to observations and rewards, and solves the "
        "estimate. It assumes the form of the model, and is told no matrix.",
    ),
    Learner(
        "paired PPO",
        "ppo-history",
        "mfgym's recipe ppo-history, which compares episodes on the same noise in teams of 3.",
    ),
    Learner(
        "attention PPO",
        "baselines.attention_ppo:train",
        "PPO in plain PyTorch, in which a team's agents attend to each other's observations.",
        seeds=5,
        levels=COMMUNICATION,
    ),
    Learner(
        "silent reference",
        "baselines.reference:train(pooling=False)",
        "The reference learner without pooling, so that its agents send no messages.",
        seeds=10,
        levels=COMMUNICATION,
    ),
)


def stored_results(learner: Learner) -> list[Result]:
    return read_archive(learner.archive) if learner.archive.exists() else []


def levels_to_train(learner: Learner, again: list[str]) -> list[str]:
    """Those to be made again, and those on which it has no runs."""
    stored = {result["job"]["task"] for result in stored_results(learner)}
    return [name for name in learner.levels if name in again or name not in stored]


def train(learner: Learner, levels: list[str], scheduler: str | None) -> None:
    """Its runs on these levels replace the stored ones, and all others stay as they are."""
    work = WORK / learner.archive.name.partition(".")[0]
    card = run_suite(
        work,
        trainers=[] if learner.is_recipe else [learner.trainer],
        algos=[learner.trainer] if learner.is_recipe else [],
        levels=levels,
        seeds=range(learner.seeds),
        scheduler=scheduler,
        rerun=True,
    )
    replaced = {*levels, *(LEVELS[name].control.name for name in levels)}
    kept = [result for result in stored_results(learner) if result["job"]["task"] not in replaced]
    write_archive(learner.archive, [*kept, *card.results, *card.controls])
    shutil.rmtree(work)  # or the next --again would find its runs done


def stored_outcomes(learner: Learner) -> list[Outcome]:
    """Its runs, under its published name."""
    by_task = defaultdict(list)
    for result in stored_results(learner):
        by_task[result["job"]["task"]].append(result)
    outcomes = []
    for name in (*LEVELS, *CONTROLS):  # each apart, since each may have been made by itself
        outcomes += sorted(outcomes_of(by_task[name]), key=lambda run: run.seed)
    return [_as_published(run, learner) for run in outcomes]


def _as_published(run: Outcome, learner: Learner) -> Outcome:
    notes = run.notes
    if learner.averages_rewards and run.level in LEVELS and LEVELS[run.level].has_conflict:
        notes = tuple(dict.fromkeys([*notes, AVERAGED]))
    return replace(run, learner=learner.name, notes=notes)


def write_derived_files() -> None:
    text = published_text(
        [run for learner in LEARNERS for run in stored_outcomes(learner)],
        about={learner.name: learner.description for learner in LEARNERS},
        sources={learner.name: learner.source for learner in LEARNERS},
    )
    write_output(Path(str(FILE)), text)
    published.cache_clear()
    write_output(OUT / "results.csv", as_csv(rows_of(published().entries)))
    write_output(OUT / "scorecard.html", scorecard_page([]))
    # The digest lets a test see whether the figure is that of these results.
    metadata = {"Description": hashlib.sha256(text.encode()).hexdigest()}
    plot_overview().savefig(ROOT / "docs" / "figures" / "scorecard.png", metadata=metadata)


def versions_table() -> str:
    """For baselines/README.md."""
    learners = defaultdict(list)
    for entry in published().entries:
        has_checkpoints = all(cell.has_checkpoints for cell in entry.cells.values())
        curves = "greedy policy" if has_checkpoints else "including exploration"
        learners[versions_text(entry), curves].append(entry.learner)
    lines = ["| learners | made by mfgym | learning curves |", "|---|---|---|"]
    lines += [f"| {', '.join(names)} | {' | '.join(facts)} |" for facts, names in learners.items()]
    return "\n".join(lines)


def communication_table() -> str:
    """For docs/suite.md."""
    lines = [f"| median regret | {' | '.join(COMMUNICATION)} |", "|---|--:|--:|--:|"]
    rows = {
        "no team without messages beats": [LEVELS[name].silent_regret for name in COMMUNICATION]
    }
    for entry in published().on(list(COMMUNICATION)):
        rows[entry.learner] = [cell.regret for cell in entry.cells.values()]
    lines += [f"| {name} | {' | '.join(map(regret_text, row))} |" for name, row in rows.items()]
    return "\n".join(lines)


def main() -> None:
    names = [learner.name for learner in LEARNERS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--learner", nargs="+", choices=names, default=names, help="train these")
    parser.add_argument("--again", nargs="+", choices=LEVELS, default=[], metavar="LEVEL")
    parser.add_argument("--no-training", action="store_true")
    parser.add_argument("--scheduler", help="a Dask scheduler's address")
    arguments = parser.parse_args()
    for learner in LEARNERS:
        levels = levels_to_train(learner, arguments.again)
        if levels and learner.name in arguments.learner and not arguments.no_training:
            train(learner, levels, arguments.scheduler)
    write_derived_files()
    print(versions_table(), communication_table(), sep="\n\n")


if __name__ == "__main__":
    main()
