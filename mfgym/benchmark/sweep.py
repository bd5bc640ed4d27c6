"""Plan a sweep, skip what is already done, and store each result as it arrives."""

import json
import os
import sys
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from tqdm import tqdm

from mfgym.benchmark.executors import run_locally, run_on_dask
from mfgym.benchmark.jobs import FORMAT_VERSION, Job, Kind, Result
from mfgym.benchmark.tables import as_csv, as_markdown, summarise
from mfgym.errors import MfgymError
from mfgym.policies import named_policy
from mfgym.problem import TASKS, Problem, load
from mfgym.sources import import_attribute, load_policy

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
    """Run every task with every learner and seed, and return the results of those runs.

    `algos` are recipes of `mfgym train`, or "default", which is also what runs if no learner is
    named. `trainers` name functions `(problem, seed) -> policy` as module:attribute. `policies`
    are what `--policy` takes. Finished runs in `out` are kept and failed ones are tried again.
    The tables cover all the runs in `out`, so a sweep can be extended.
    """
    if not (algos or trainers or policies):
        algos = ["default"]
    problems = {task: load(task, **(overrides or {})) for task in tasks}
    learners: dict[Kind, Sequence[str]] = {"algo": algos, "trainer": trainers, "policy": policies}
    check_learners(learners, problems.values())
    jobs = [
        Job(task, problem, kind, learner, seed, steps if kind == "algo" else None, episodes)
        for seed in dict.fromkeys(seeds)
        for task, problem in problems.items()
        for kind, names in learners.items()
        for learner in dict.fromkeys(names)
    ]
    return run_jobs(Path(out), jobs, _tables, workers, scheduler, progress)


def run_jobs(
    out: Path,
    jobs: Sequence[Job],
    tables: Callable[[list[Result]], Mapping[str, str]],
    workers: int | None,
    scheduler: str | None,
    progress: bool,
) -> list[Result]:
    """Run the jobs that `out` does not hold yet, and return the results of all `jobs`.

    `tables` turns all results in `out` into files, by name. They are rewritten as each run ends.
    """
    runs = _open_runs_folder(out)
    _check_same_settings(jobs, read_results(out), runs)
    pending = [job for job in jobs if not _is_finished(runs / job.file_name)]
    results = run_on_dask(pending, scheduler) if scheduler else run_locally(pending, workers)
    done, reported = len(jobs) - len(pending), list[str]()

    def write_tables() -> None:
        for name, text in tables(read_results(out)).items():
            write_atomically(out / name, text)

    with closing(results):
        for job, result in tqdm(
            results, total=len(jobs), initial=done, unit="run", disable=not (progress and jobs)
        ):
            write_atomically(runs / job.file_name, as_json(result))
            write_tables()
            if progress and result["error"] not in (None, *reported):
                reported.append(result["error"])
                tqdm.write(f"{job.learner} on {job.task}:\n{result['traceback']}", sys.stderr)
    write_tables()
    return [_read(runs / job.file_name) for job in jobs]


def check_learners(learners: Mapping[Kind, Sequence[str]], problems: Collection[Problem]) -> None:
    """Refuse a wrong name before any run begins."""
    if algos := learners["algo"]:
        from mfgym.training import ALGOS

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


def _open_runs_folder(out: Path) -> Path:
    runs = out / "runs"
    if not runs.is_dir() and any((out / name).exists() for name in SUMMARY_FILES):
        raise MfgymError(f"{out} holds results that no sweep there wrote. Choose another folder.")
    runs.mkdir(parents=True, exist_ok=True)
    return runs


def _check_same_settings(jobs: Sequence[Job], stored: Sequence[Result], runs: Path) -> None:
    """Seeds that share a row of the table must differ in nothing else."""
    for job in jobs:
        wanted = job.describe()
        for result in stored:
            if result["job"].keys() != wanted.keys():
                raise MfgymError(
                    f"{runs} holds another command's runs: `mfgym suite` and `mfgym benchmark` "
                    "cannot share a folder. Choose another."
                )
            changed = [key for key in wanted if key != "seed" and result["job"][key] != wanted[key]]
            if changed and not {"task", "kind", "learner"} & set(changed):
                raise MfgymError(
                    f"{runs} holds {job.learner} on {job.task} with another {', '.join(changed)}. "
                    "Repeat the first command to resume it, or choose another folder."
                )


def _is_finished(path: Path) -> bool:
    return path.exists() and _read(path)["error"] is None


def _read(path: Path) -> Result:
    try:
        result = json.loads(path.read_text(encoding="utf-8"))
        found = result["format_version"]
    except (ValueError, KeyError, TypeError) as error:
        raise MfgymError(f"{path} is not a benchmark result. Move it away.") from error
    if found != FORMAT_VERSION:
        raise MfgymError(f"{path} has format_version {found}, not {FORMAT_VERSION}. Upgrade mfgym.")
    return result


def read_results(out: Path) -> list[Result]:
    """Every run that a sweep's folder holds."""
    return [_read(path) for path in sorted((out / "runs").glob("*.json"))]


def _tables(results: list[Result]) -> dict[str, str]:
    rows = summarise(results)
    summary = as_json({"format_version": FORMAT_VERSION, "rows": rows})
    return dict(zip(SUMMARY_FILES, (summary, as_csv(rows), as_markdown(rows)), strict=True))


def as_json(data: Result) -> str:
    return json.dumps(data, allow_nan=False) + "\n"


def write_atomically(path: Path, text: str) -> None:
    partial = path.with_name(f"{path.name}.{os.getpid()}.partial")
    partial.write_text(text, encoding="utf-8")
    partial.replace(path)
