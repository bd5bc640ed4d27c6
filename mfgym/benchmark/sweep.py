"""Plan a sweep, skip what is already done, and store each result as it arrives."""

import json
import os
from collections.abc import Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from tqdm import tqdm

from mfgym.benchmark.executors import run_locally, run_on_dask
from mfgym.benchmark.jobs import FORMAT_VERSION, Job, Kind, Result
from mfgym.benchmark.tables import as_csv, as_markdown, summarise
from mfgym.errors import MfgymError
from mfgym.policies import named_policy
from mfgym.problem import TASKS, load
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
    _check_algos(algos)
    for trainer in trainers:
        import_attribute(trainer)
    for policy in policies:
        loaded = load_policy(policy)
        for problem in problems.values() if isinstance(loaded, str) else ():
            named_policy(loaded, problem)
    learners: dict[Kind, Sequence[str]] = {"algo": algos, "trainer": trainers, "policy": policies}
    jobs = [
        Job(task, problem, kind, learner, seed, steps if kind == "algo" else None, episodes)
        for seed in dict.fromkeys(seeds)
        for task, problem in problems.items()
        for kind, names in learners.items()
        for learner in dict.fromkeys(names)
    ]
    runs = _open_runs_folder(Path(out))
    _check_same_settings(jobs, _read_all(runs), runs)
    pending = [job for job in jobs if not _is_finished(runs / job.file_name)]
    results = run_on_dask(pending, scheduler) if scheduler else run_locally(pending, workers)
    done = len(jobs) - len(pending)
    with closing(results):
        for job, result in tqdm(
            results, total=len(jobs), initial=done, unit="run", disable=not progress
        ):
            _write_atomically(runs / job.file_name, _as_json(result))
            _write_tables(runs)
    _write_tables(runs)
    return [_read(runs / job.file_name) for job in jobs]


def _check_algos(algos: Sequence[str]) -> None:
    if algos:
        from mfgym.training import ALGOS

        known = ["default", *ALGOS]
        for algo in set(algos) - set(known):
            raise MfgymError(f"algo: expected one of {', '.join(known)}, got {algo!r}.")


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


def _read_all(runs: Path) -> list[Result]:
    return [_read(path) for path in sorted(runs.glob("*.json"))]


def _write_tables(runs: Path) -> None:
    rows = summarise(_read_all(runs))
    summary = _as_json({"format_version": FORMAT_VERSION, "rows": rows})
    for name, text in zip(SUMMARY_FILES, (summary, as_csv(rows), as_markdown(rows)), strict=True):
        _write_atomically(runs.parent / name, text)


def _as_json(data: Result) -> str:
    return json.dumps(data, allow_nan=False) + "\n"


def _write_atomically(path: Path, text: str) -> None:
    partial = path.with_name(f"{path.name}.partial")
    partial.write_text(text, encoding="utf-8")
    partial.replace(path)
