"""Plan a sweep, skip what is already done, and store each result as it arrives."""

import os
from collections.abc import Collection, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from mfgym.benchmark.executors import run_locally, run_on_dask
from mfgym.benchmark.jobs import Job, Kind, Result
from mfgym.benchmark.store import Store, Tables
from mfgym.benchmark.tables import as_csv, as_markdown, summarise
from mfgym.errors import MfgymError, listed, require_extra, whole
from mfgym.output.progress import progress_bar, tell
from mfgym.output.records import record_text
from mfgym.policies import named_policy
from mfgym.problem import TASKS, Problem, load
from mfgym.recipes import ALGOS
from mfgym.sources import import_attribute, load_policy, source_digest

SUMMARY_FILES = ("results.json", "results.csv", "results.md")


def run_benchmark(
    out: str | os.PathLike[str],
    *,
    tasks: Sequence[str] = TASKS,
    algos: Sequence[str] = (),
    trainers: Sequence[str] = (),
    policies: Sequence[str] = (),
    seeds: Sequence[int] = range(5),
    overrides: Mapping[str, Any] | None = None,
    steps: int | None = None,
    episodes: int = 100,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> list[Result]:
    """Run every task with every learner and seed, and write their tables into the folder `out`.

    tasks:     names or files, with the keys in `overrides` changed.
    algos:     recipes of `mfgym train`, or "default", which also runs if no learner is named.
    trainers:  functions `(problem, seed) -> policy`, each as module:attribute.
    policies:  what `--policy` takes; they are scored without training.
    seeds:     of training, or for `policies` of scoring.
    steps:     team steps for the recipes; by default their own.
    episodes:  that each policy is scored on.
    workers, scheduler: how many local processes to use, or a Dask scheduler's address.
    progress:  show a bar, and each new error, on standard error.

    Returns a dict for each of these runs, with its "job", and its "score" or "error". Finished runs
    in `out` are kept and failed ones are tried again. It starts processes, so a script must call it
    under `if __name__ == "__main__":`.

    >>> results = run_benchmark("sweep", tasks=["Coupled"], seeds=range(3))  # doctest: +SKIP
    """
    if not (algos or trainers or policies):
        algos = ["default"]
    seeds = [whole("seeds", seed, 0) for seed in listed("seeds", seeds)]
    steps = None if steps is None else whole("steps", steps, 1)
    episodes = whole("episodes", episodes, 1)
    problems = {task: load(task, **(overrides or {})) for task in names_of("tasks", tasks)}
    learners: dict[Kind, Sequence[str]] = {
        "algo": names_of("algos", algos),
        "trainer": names_of("trainers", trainers),
        "policy": names_of("policies", policies),
    }
    check_learners(learners, problems.values())
    jobs = [
        Job(task, problem, kind, learner, seed, steps if kind == "algo" else None, episodes)
        for seed in dict.fromkeys(seeds)
        for task, problem in problems.items()
        for kind, names in learners.items()
        for learner in dict.fromkeys(names)
    ]
    return run_jobs(Store(Path(out), SUMMARY_FILES), jobs, _tables, workers, scheduler, progress)


def run_jobs(
    store: Store,
    jobs: Sequence[Job],
    tables: Tables,
    workers: int | None,
    scheduler: str | None,
    progress: bool,
) -> list[Result]:
    """Run the jobs that `store` does not hold yet, and return the results of all `jobs`.

    The `tables` are rewritten as each run ends.
    """
    workers = None if workers is None else whole("workers", workers, 1)
    sources = {job.learner for job in jobs if job.kind != "algo"}
    digests = {source: source_digest(source) for source in sources}
    jobs = [
        job if job.kind == "algo" else replace(job, source_sha256=digests[job.learner])
        for job in jobs
    ]
    pending = store.pending(jobs)
    results = run_on_dask(pending, scheduler) if scheduler else run_locally(pending, workers)
    done, reported = len(jobs) - len(pending), list[str]()
    with closing(results):
        for job, result in progress_bar(
            results, total=len(jobs), initial=done, unit="run", disable=not (progress and jobs)
        ):
            store.add(job, result)
            store.write(tables)
            if progress and result["error"] not in (None, *reported):
                reported.append(result["error"])
                tell(f"{job.learner} on {job.task}:\n{result['traceback']}")
    store.write(tables)
    stored = store.results()
    return [stored[job.file_name] for job in jobs]


def names_of(argument: str, values: Any) -> list[str]:
    """A run is stored under its names, and its worker finds all that it needs by them."""
    values = listed(argument, values)
    for value in values:
        if not isinstance(value, str | os.PathLike):
            raise MfgymError(
                f"{argument}: expected names or paths, got a {type(value).__name__}. Save it in a "
                "file, and give its path, or for a function its module:attribute."
            )
    return [os.fspath(value) for value in values]


def check_learners(learners: Mapping[Kind, Sequence[str]], problems: Collection[Problem]) -> None:
    """Refuse a wrong name before any run begins."""
    if algos := learners["algo"]:
        require_extra("stable_baselines3", "train")
        known = ["default", *ALGOS]
        for algo in set(algos) - set(known):
            raise MfgymError(f"algo: expected one of {', '.join(known)}, got {algo!r}.")
    for trainer in learners["trainer"]:
        if not callable(found := import_attribute(trainer)):
            raise MfgymError(
                f"trainer: expected {trainer!r} to be a function, got {type(found).__name__}."
            )
    for policy in learners["policy"]:
        loaded = load_policy(policy)
        for problem in problems if isinstance(loaded, str) else ():
            named_policy(loaded, problem)


def _tables(results: list[Result]) -> dict[str, str]:
    rows = summarise(results)
    texts = record_text("sweep", {"rows": rows}), as_csv(rows), as_markdown(rows)
    return dict(zip(SUMMARY_FILES, texts, strict=True))
