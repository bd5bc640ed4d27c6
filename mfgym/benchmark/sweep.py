"""Plan a sweep, skip what is already done, and store each result as it arrives."""

import os
from collections.abc import Collection, Mapping, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from mfgym.benchmark.jobs import Job, Kind, Result, row_of
from mfgym.benchmark.runner import run_locally, run_on_dask
from mfgym.benchmark.staleness import Repeat, repeat_of
from mfgym.benchmark.store import Store, Tables
from mfgym.benchmark.tables import Row, as_csv, as_markdown, learner_labels, summarise
from mfgym.benchmark.trainers import Trainers, UserTrainer, check_not_importing, trainers_of
from mfgym.envs import Batch
from mfgym.errors import MfgymError, check_integer, check_list, require_extra
from mfgym.io import print_message, progress_bar, record_text, ticking
from mfgym.policies import named_policy
from mfgym.problem import TASKS, Problem, load
from mfgym.scoring.episodes import check_episodes
from mfgym.training.recipes import ALGOS
from mfgym.training.sources import load_policy, source_digest

SUMMARY_FILES = ("results.json", "results.csv", "results.md")


def run_benchmark(
    out: str | os.PathLike[str],
    *,
    tasks: Sequence[str] = TASKS,
    algos: Sequence[str] = (),
    trainers: Trainers = (),
    policies: Sequence[str] = (),
    seeds: Sequence[int] = range(5),
    overrides: Mapping[str, Any] | None = None,
    steps: int | None = None,
    episodes: int = 100,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
    rerun: bool = False,
    force: bool = False,
) -> list[Result]:
    """Run every task with every learner and seed, and write their tables into the folder `out`.

    tasks:     names or files, with the keys in `overrides` changed.
    algos:     recipes of `mfgym train`, or "default", which also runs if no learner is named.
    trainers:  functions `(problem, seed) -> policy` or their names as module:attribute,
               in a list or in a dict by label.
    policies:  what `--policy` takes; they are scored without training.
    seeds:     of training, or for `policies` of scoring.
    steps:     team steps for the recipes; by default their own.
    episodes:  that each policy is scored on.
    workers, scheduler: how many local processes to use, or a Dask scheduler's address.
    progress:  show a bar, and each new error, on standard error.
    rerun:     run again the stored runs of a trainer whose code or settings have changed.
    force:     the same, for these learners' runs whether they have changed or not.

    Returns a dict for each of these runs, with its "job", and its "score" or "error". Finished runs
    in `out` are kept and failed ones are tried again.

    >>> results = run_benchmark("sweep", tasks=["Coupled"], seeds=range(3))  # doctest: +SKIP
    """
    if not (algos or trainers or policies):
        algos = ["default"]
    seeds = [check_integer("seeds", seed, 0) for seed in check_list("seeds", seeds)]
    steps = None if steps is None else check_integer("steps", steps, 1)
    episodes = check_episodes(episodes)
    problems = {task: load(task, **(overrides or {})) for task in _names_of("tasks", tasks)}
    for task, problem in problems.items():
        _check_can_be_scored(task, problem)
    learners = learners_of(algos, trainers, policies, problems.values())
    jobs = [
        Job(
            task,
            problem,
            learner.kind,
            learner.label,
            seed,
            steps if learner.kind == "algo" else None,
            episodes,
            source_sha256=learner.source_sha256,
            trainer=learner.trainer,
        )
        for seed in dict.fromkeys(seeds)
        for task, problem in problems.items()
        for learner in learners
    ]
    store = Store(Path(out), SUMMARY_FILES)
    return run_jobs(store, jobs, _tables, workers, scheduler, progress, repeat_of(rerun, force))


def rows_in_folder(out: Path, results: Sequence[Result]) -> list[Row]:
    """The rows of the folder's tables that these runs count in, with their earlier seeds."""
    stored = list(Store(out, ()).results().values())
    asked = set(map(row_of, results))
    labels = zip(stored, learner_labels(stored), strict=True)
    shown = {(run["job"]["task"], label) for run, label in labels if row_of(run) in asked}
    return [row for row in summarise(stored) if (row["task"], row["learner"]) in shown]


def run_jobs(
    store: Store,
    jobs: Sequence[Job],
    tables: Tables,
    workers: int | None,
    scheduler: str | None,
    progress: bool,
    repeat: Repeat,
) -> list[Result]:
    """Run the jobs that `store` does not hold yet, and return the results of all `jobs`.

    The `tables` are rewritten as each run ends.
    """
    workers = None if workers is None else check_integer("workers", workers, 1)
    check_not_importing("a sweep")
    pending = store.pending(jobs, repeat)
    store.write(tables)  # so that they hold no run that has been set aside
    results = run_on_dask(pending, scheduler) if scheduler else run_locally(pending, workers)
    done = len(jobs) - len(pending)
    reported = set()
    is_shown = progress and bool(jobs)
    bar = progress_bar(total=len(jobs), initial=done, unit="run", disable=not is_shown)
    try:
        with closing(results), bar, ticking(bar.refresh):
            for job, result in results:
                bar.update()
                store.add(job, result)
                store.write(tables)
                if progress and result["error"] is not None and result["error"] not in reported:
                    reported.add(result["error"])
                    print_message(f"{job.learner} on {job.task}:\n{result['traceback']}")
    finally:
        store.finish()
    store.write(tables)
    stored = store.results()
    return [stored[job.file_name] for job in jobs]


class Learner(NamedTuple):
    kind: Kind
    label: str
    trainer: UserTrainer | None = None
    source_sha256: str | None = None  # of a policy's files


def learners_of(
    algos: Sequence[str], trainers: Trainers, policies: Sequence[str], problems: Collection[Problem]
) -> list[Learner]:
    """Refuse a wrong name before any run begins."""
    known = ["default", *ALGOS]
    learners = []
    for algo in dict.fromkeys(_names_of("algos", algos)):
        require_extra("stable_baselines3", "train")
        if algo not in known:
            raise MfgymError(f"algo: expected one of {', '.join(known)}, got {algo!r}.")
        learners.append(Learner("algo", algo))
    learners += [Learner("trainer", each.label, each) for each in trainers_of(trainers)]
    for policy in dict.fromkeys(_names_of("policies", policies)):
        loaded = load_policy(policy)
        if isinstance(loaded, str):
            for problem in problems:
                named_policy(loaded, problem)
        if policy.startswith("__main__:"):  # which a worker does not import
            (sent,) = trainers_of({policy: partial(_untrained, loaded)})
            learners.append(Learner("policy", policy, sent))
        else:
            learners.append(Learner("policy", policy, source_sha256=source_digest(policy)))
    return learners


def _check_can_be_scored(task: str, problem: Problem) -> None:
    try:
        Batch(problem, track_regret=True)
    except MfgymError as error:
        raise MfgymError(f"{task} cannot be scored. {error}") from None


def _names_of(argument: str, values: Any) -> list[str]:
    """A run is stored under its names, and its worker finds all that it needs by them."""
    values = check_list(argument, values)
    for value in values:
        if not isinstance(value, str | os.PathLike):
            raise MfgymError(
                f"{argument}: expected names or paths, got a {type(value).__name__}. Save it in a "
                "file, and give its path, or for a function its module:attribute."
            )
    return [os.fspath(value) for value in values]


def _untrained(policy: Any, task: Any, seed: int) -> Any:
    return policy


def _tables(results: list[Result]) -> dict[str, str]:
    rows = summarise(results)
    texts = record_text("sweep", {"rows": rows}), as_csv(rows), as_markdown(rows)
    return dict(zip(SUMMARY_FILES, texts, strict=True))
