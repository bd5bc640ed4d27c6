"""`run_suite`: learners by levels by seeds, on the sweep machinery, to a scorecard."""

import json
import os
from collections.abc import Sequence
from pathlib import Path

from mfgym.benchmark.jobs import Result
from mfgym.benchmark.store import Store
from mfgym.benchmark.sweep import learners_of, run_jobs
from mfgym.benchmark.tables import as_csv
from mfgym.benchmark.trainers import Trainers
from mfgym.errors import MfgymError, check_integer, check_list
from mfgym.io import record_text
from mfgym.suite.ability import Level
from mfgym.suite.job import SuiteJob
from mfgym.suite.levels import ABILITIES, LEVELS
from mfgym.suite.protocol import BUDGET, scoring_episodes
from mfgym.suite.scorecard.marl_eval import as_marl_eval, is_full_grid
from mfgym.suite.scorecard.outcomes import entries_of, outcomes_of
from mfgym.suite.scorecard.page import scorecard_page
from mfgym.suite.scorecard.text import Scorecard, rows_of

PAGE = "scorecard.html"
MARL_EVAL = "marl_eval.json"
TABLES = ("results.json", "results.csv")


def run_suite(
    out: str | os.PathLike[str],
    *,
    trainers: Trainers = (),
    algos: Sequence[str] = (),
    policies: Sequence[str] = (),
    abilities: Sequence[str] = (),
    levels: Sequence[int] = (1, 2, 3),
    seeds: Sequence[int] = range(3),
    budget: int = BUDGET,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
    rerun: bool = False,
) -> Scorecard:
    """Run every learner on every level with every seed, and write the scorecard into `out`.

    trainers:  functions `train(task, seed) -> policy` or their names as module:attribute,
               in a list or in a dict by label.
    algos:     recipes of `mfgym train`, which are privileged.
    policies:  what `--policy` takes; they are scored without training.
    abilities: names such as "Credit"; by default all. `levels` selects among 1, 2 and 3.
    seeds:     of the runs on each level.
    budget:    agent steps for each run. More than the default is privileged.
    workers, scheduler: how many local processes to use, or a Dask scheduler's address.
    progress:  show a bar, and each new error, on standard error.
    rerun:     run again the stored runs of a trainer whose code or settings have changed.

    Returns the `Scorecard`. Finished runs in `out` are kept and failed ones are tried again. The
    files cover all the runs in `out`, so with no learner it only writes them anew.

    >>> print(run_suite("card", trainers=["mine:train"], seeds=[0]))  # doctest: +SKIP
    """
    out = Path(out)
    budget = check_integer("budget", budget, 1)
    chosen = _chosen(check_list("abilities", abilities), check_list("levels", levels))
    seeds = [check_integer("seeds", seed, 0) for seed in check_list("seeds", seeds)]
    if not seeds:
        raise MfgymError("seeds: expected at least one, such as range(3), got none.")
    learners = learners_of(algos, trainers, policies, [level.problem for level in chosen])
    # Seed by seed, so that a sweep which is cut off has whole scorecards of fewer seeds.
    jobs = [
        SuiteJob(
            level.name,
            level.problem,
            learner.kind,
            learner.label,
            seed,
            None,
            scoring_episodes(level.problem),
            budget,
            source_sha256=learner.source_sha256,
            trainer=learner.trainer,
        )
        for seed in dict.fromkeys(seeds)
        for learner in learners
        for level in chosen
    ]
    store = Store(out, (*TABLES, PAGE, MARL_EVAL))
    if any("budget" not in result["job"] for result in store.results().values()):
        raise MfgymError(f"{out} holds the runs of `mfgym benchmark`. Choose another folder.")
    results = run_jobs(store, jobs, _tables, workers, scheduler, progress, rerun)
    store.write(lambda stored: _scorecard_files(stored, results))
    return Scorecard(results if jobs else list(store.results().values()), out / PAGE)


def _chosen(abilities: list[str], numbers: list[int]) -> list[Level]:
    known = {ability.name.lower(): ability.name for ability in ABILITIES}
    for name in abilities:
        if str(name).lower() not in known:
            raise MfgymError(
                f"ability: expected one of {', '.join(known.values())}, got {name!r}. For one "
                "level, give its number apart: --ability Credit --level 2."
            )
    if not numbers or not set(numbers) <= {1, 2, 3}:
        raise MfgymError(f"level: expected some of 1, 2 and 3, got {numbers}.")
    wanted = {name.lower() for name in abilities or known}
    return [
        level
        for level in LEVELS.values()
        if level.ability.name.lower() in wanted and level.number in numbers
    ]


def _tables(results: list[Result]) -> dict[str, str]:
    rows = rows_of(results)
    return dict(zip(TABLES, (record_text("sweep", {"rows": rows}), as_csv(rows)), strict=True))


def _scorecard_files(stored: list[Result], asked: list[Result]) -> dict[str, str]:
    everything = outcomes_of(stored)
    files = {PAGE: scorecard_page(entries_of(everything))}
    grid = everything if is_full_grid(everything) else outcomes_of(asked)
    if grid:
        files[MARL_EVAL] = json.dumps(as_marl_eval(grid), allow_nan=False) + "\n"
    return files
