"""`run_suite`: learners by levels by seeds, on the sweep machinery, to a scorecard."""

import json
import os
import sys
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from mfgym.benchmark.jobs import Kind, Result
from mfgym.benchmark.store import Store
from mfgym.benchmark.sweep import check_learners, names_of, run_jobs
from mfgym.benchmark.tables import as_csv
from mfgym.errors import MfgymError, listed, whole
from mfgym.output.records import record_text
from mfgym.suite.ability import Level
from mfgym.suite.job import SuiteJob
from mfgym.suite.levels import ABILITIES, LEVELS
from mfgym.suite.protocol import BUDGET, scoring_episodes
from mfgym.suite.scorecard.card import Scorecard, rows_of
from mfgym.suite.scorecard.marl_eval import as_marl_eval, is_full_grid
from mfgym.suite.scorecard.outcomes import entries_of, outcomes_of
from mfgym.suite.scorecard.page import scorecard_page
from mfgym.suite.task import Task

PAGE, MARL_EVAL = "scorecard.html", "marl_eval.json"
ROWS = ("results.json", "results.csv")
Trainer = Callable[[Task, int], Any]


def run_suite(
    out: str | os.PathLike[str],
    *,
    trainers: Sequence[str | Trainer] = (),
    algos: Sequence[str] = (),
    policies: Sequence[str] = (),
    abilities: Sequence[str] = (),
    levels: Sequence[int] = (1, 2, 3),
    seeds: Sequence[int] = range(3),
    budget: int = BUDGET,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> Scorecard:
    """Run every learner on every level with every seed, and write the scorecard into `out`.

    trainers:  functions `train(task, seed) -> policy`, or their names as module:attribute.
    algos:     recipes of `mfgym train`, which are privileged.
    policies:  what `--policy` takes; they are scored without training.
    abilities: names such as "Credit"; by default all. `levels` selects among 1, 2 and 3.
    seeds:     of the runs on each level.
    budget:    agent steps for each run. More than the default is privileged.
    workers, scheduler: how many local processes to use, or a Dask scheduler's address.
    progress:  show a bar, and each new error, on standard error.

    Returns the `Scorecard`. Finished runs in `out` are kept and failed ones are tried again. The
    files cover all the runs in `out`, so with no learner it only writes them anew. It starts
    processes, so a script must call it under `if __name__ == "__main__":`.

    >>> print(run_suite("card", trainers=["mine:train"], seeds=[0]))  # doctest: +SKIP
    """
    out, budget = Path(out), whole("budget", budget, 1)
    chosen = _chosen(listed("abilities", abilities), listed("levels", levels))
    seeds = [whole("seeds", seed, 0) for seed in listed("seeds", seeds)]
    if not seeds:
        raise MfgymError("seeds: expected at least one, such as range(3), got none.")
    learners: dict[Kind, list[str]] = {
        "algo": names_of("algos", algos),
        "trainer": [_name_of(each) for each in listed("trainers", trainers)],
        "policy": names_of("policies", policies),
    }
    check_learners(learners, [level.problem for level in chosen])
    # Seed by seed, so that a sweep which is cut off has whole scorecards of fewer seeds.
    jobs = [
        SuiteJob(
            level.name,
            level.problem,
            kind,
            name,
            seed,
            None,
            scoring_episodes(level.problem),
            budget,
        )
        for seed in dict.fromkeys(seeds)
        for kind, names in learners.items()
        for name in dict.fromkeys(names)
        for level in chosen
    ]
    store = Store(out, (*ROWS, PAGE, MARL_EVAL))
    if any("budget" not in result["job"] for result in store.results().values()):
        raise MfgymError(f"{out} holds the runs of `mfgym benchmark`. Choose another folder.")
    results = run_jobs(store, jobs, _tables, workers, scheduler, progress)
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


def _name_of(trainer: str | Trainer) -> str:
    """Each run imports its trainer in a process of its own."""
    if isinstance(trainer, str):
        return trainer
    module, name = (getattr(trainer, key, "") for key in ("__module__", "__name__"))
    home = sys.modules.get(module)
    if getattr(home, name, None) is not trainer or not hasattr(home, "__file__"):
        raise MfgymError(
            f"trainers: expected a function defined at the top of a .py file, got {trainer!r}. "
            "Other processes must import it: move it there, and pass it or its module:attribute."
        )
    return f"{_script_name(home) if module == '__main__' else module}:{name}"


def _script_name(script: Any) -> str:
    """Every script is "__main__", so two would pass for one learner."""
    file = Path(script.__file__).resolve()
    name = getattr(script.__spec__, "name", file.stem)
    found = all(map(str.isidentifier, name.split("."))) and find_spec(name)
    if not found or Path(found.origin or "").resolve() != file:
        raise MfgymError(
            f"trainers: {file.name} cannot be imported as {name!r}, which would name its learner. "
            "Give it a name of letters, digits and _ that no other module has."
        )
    return name


def _tables(results: list[Result]) -> dict[str, str]:
    rows = rows_of(results)
    return dict(zip(ROWS, (record_text("sweep", {"rows": rows}), as_csv(rows)), strict=True))


def _scorecard_files(stored: list[Result], asked: list[Result]) -> dict[str, str]:
    everything = outcomes_of(stored)
    files = {PAGE: scorecard_page(entries_of(everything))}
    if grid := (everything if is_full_grid(everything) else outcomes_of(asked)):
        files[MARL_EVAL] = json.dumps(as_marl_eval(grid), allow_nan=False) + "\n"
    return files
