"""Remake the knock-out table: `python baselines/knockouts.py`, from the repository's root.

The reference learner is trained with each ingredient removed in turn, on one level of every
ability. The runs are one file, and only those that it lacks are made. That needs the `jax` extra,
and for all about 100 minutes of one core. From the runs come the figure, and the package's copy.
"""

import argparse
import hashlib
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle

from mfgym.benchmark.archive import read_archive, write_archive
from mfgym.envs.drawing import INK
from mfgym.io import write_output
from mfgym.suite import ABILITIES, run_suite
from mfgym.suite.scorecard.entries import Entry, entries_of
from mfgym.suite.scorecard.figures import CELL_MEANING, GAP, cell_legend, draw_cell
from mfgym.suite.scorecard.knockouts import FILE, KnockoutTable
from mfgym.suite.scorecard.outcomes import outcomes_of

ROOT = Path(__file__).parents[1]
ARCHIVE = ROOT / "baselines" / "knockouts.jsonl.gz"
REFERENCE_ARCHIVE = ROOT / "baselines" / "suite" / "reference.jsonl.gz"
FIGURE = ROOT / "docs" / "figures" / "knockouts.png"
WORK = ROOT / "runs" / "published-knockouts"  # where training resumes, until its file is written
SEEDS = range(5)
# Level 2, or level 3 where trials on seeds 200 and 201 found that level 2 hardly needs the
# ability's ingredient.
LEVELS = [
    "Credit2",
    "Coordination2",
    "Memory2",
    "Foresight2",
    "Stability3",
    "Roles3",
    "Dimension3",
    "Representation2",
    "Altruism2",
    "Communication2",
]
# The switches of reference.py, and the learner with each turned off. The first ten are in the
# order of their abilities.
KNOCKOUTS = {
    "decomposition": "no value decomposition",
    "mean_curvature": "no term for the team's mean action",
    "history": "no earlier observations",
    "high_discount": "a discount of 0.9",
    "normalisation": "no normalisation",
    "type_heads": "one output layer for all types",
    "linear_path": "no linear path through the network",
    "depth": "only one hidden layer",
    "reward_averaging": "no averaging of rewards",
    "pooling": "no pooling of observations",
    "periodic_units": "tanh in place of sine activations",
    "parameter_noise": "no parameter noise",
    "preconditioning": "plain Adam as the optimiser",
}


def train(switch: str, scheduler: str | None) -> None:
    """On the levels on which it has not been knocked out yet."""
    stored = read_archive(ARCHIVE) if ARCHIVE.exists() else []
    done = {run["job"]["task"] for run in stored if run["job"]["learner"] == switch}
    if missing := [level for level in LEVELS if level not in done]:
        card = run_suite(
            WORK / switch,
            trainers={switch: f"baselines.reference:train({switch}=False)"},
            levels=missing,
            seeds=SEEDS,
            controls=False,
            scheduler=scheduler,
            rerun=True,
        )
        write_archive(ARCHIVE, [*stored, *card.results])


def whole_learner() -> Entry:
    """Its published runs, with the same seeds."""
    runs = outcomes_of(read_archive(REFERENCE_ARCHIVE))
    (entry,) = entries_of(run for run in runs if run.level in LEVELS and run.seed in SEEDS)
    return entry


def knocked_out() -> list[Entry]:
    """Each is named by the switch that is off."""
    entries = {entry.learner: entry for entry in entries_of(outcomes_of(read_archive(ARCHIVE)))}
    return [entries[switch] for switch in KNOCKOUTS]


def table_of(whole: Entry, others: list[Entry]) -> KnockoutTable:
    def medians(entry: Entry) -> dict[str, float]:
        return {level: entry.cells[level].regret for level in LEVELS}

    return KnockoutTable(medians(whole), {entry.learner: medians(entry) for entry in others})


def draw(whole: Entry, others: list[Entry]) -> Figure:
    figure = Figure(figsize=(13.5, 6.4), dpi=130, layout="constrained")
    axes = figure.subplots()
    axes.set(xlim=(0, len(LEVELS)), ylim=(len(others) + 1 + GAP + 0.1, -1.4))
    axes.axis("off")
    font: dict[str, Any] = {"va": "center", "fontsize": 9}
    for column, level in enumerate(LEVELS):
        axes.text(column + 0.5, -0.7, f"{level[:-1]}\nlevel {level[-1]}", ha="center", **font)

    labels = ["the whole learner", *(KNOCKOUTS[each.learner] for each in others)]
    tops = [0, *(row + 1 + GAP for row in range(len(others)))]
    for entry, label, top in zip([whole, *others], labels, tops, strict=True):
        axes.text(-0.1, top + 0.5, label, ha="right", **font)
        for column, ability in enumerate(ABILITIES):
            draw_cell(axes, column, top, entry.cells[LEVELS[column]], fontsize=9)
            if ability.advice and ability.advice.switch == entry.learner:
                outline = Rectangle((column, top), 1, 1, fill=False, color=INK, lw=1.5, zorder=3)
                axes.add_patch(outline).set_clip_on(False)

    handles = cell_legend([cell for entry in others for cell in entry.cells.values()])
    handles.append(Patch(fill=False, color=INK, label="the ability that the ingredient is for"))
    figure.legend(
        handles=handles,
        loc="outside lower center",
        title=CELL_MEANING,
        title_fontsize=9,
        ncols=3,
        frameon=False,
        fontsize=9,
    )
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scheduler", help="a Dask scheduler's address")
    arguments = parser.parse_args()
    for switch in KNOCKOUTS:
        train(switch, arguments.scheduler)
    whole, others = whole_learner(), knocked_out()
    text = table_of(whole, others).as_text()
    write_output(Path(str(FILE)), text)
    # The digest lets a test see whether the figure is that of these results.
    metadata = {"Description": hashlib.sha256(text.encode()).hexdigest()}
    draw(whole, others).savefig(FIGURE, metadata=metadata)


if __name__ == "__main__":
    main()
