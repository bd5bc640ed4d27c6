"""A sweep's folder: a file for each run, and the tables that sum them up."""

import hashlib
import secrets
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path

from mfgym.benchmark.jobs import INTERRUPTED, POLICY_FILES, Job, Result
from mfgym.benchmark.trainers import code_of, differences, file_digests
from mfgym.compat.stored_runs import stored_code, was_interrupted
from mfgym.errors import MfgymError
from mfgym.io import (
    check_writable,
    claim,
    parse_record,
    print_message,
    record_text,
    versioned,
    write_output,
)

Tables = Callable[[list[Result]], Mapping[str, str]]  # from all results to files, by name
_JOB_KEYS = ("task", "problem_sha256", "kind", "learner", "seed")
_SCORE_KEYS = ("regret", "relative_regret", "diverged")
CHANGED = "its code or settings have changed since these runs; --rerun runs them again"


class Store:
    """Several sweeps may share a folder: each change is made under a lock on it."""

    def __init__(self, out: Path, table_files: Collection[str]) -> None:
        self.out, self.runs = out, out / "runs"
        tables = [out / name for name in table_files if (out / name).exists()]
        if tables and not (any(self.runs.glob("*.json")) or _is_sweep_table(out / "results.json")):
            raise MfgymError(f"{tables[0]} is there, and no sweep wrote it. Choose another folder.")
        self._cache: dict[tuple[str, int, int], Result] = {}  # by name, inode and time of change
        self._printed: set[str] = set()
        self._changed: set[str] = set()  # the runs of a trainer that has changed since

    def results(self) -> dict[str, Result]:
        """Every run, by its file's name. A file is read again only if it has changed."""
        cached = self._cache
        self._cache = {}
        results = {}
        for path in sorted(self.runs.glob("*.json")):
            status = path.stat()
            key = path.name, status.st_ino, status.st_mtime_ns
            result = cached[key] if key in cached else _read_result(path)
            self._cache[key] = result
            results[path.name] = _noted_as_changed(result) if path.name in self._changed else result
        return results

    def pending(self, jobs: Sequence[Job], rerun: bool) -> list[Job]:
        """The jobs that are still to be run, once it is sure that they can be stored."""
        stored = self.results()
        self._check_same_settings(jobs, stored.values())
        outdated = self._outdated(jobs, stored, rerun)
        finished = {name for name in stored.keys() - outdated if stored[name]["error"] is None}
        pending = [job for job in jobs if job.file_name not in finished]
        if pending or not stored:
            check_writable(self.out)
            check_writable(self.runs)
        self._set_aside(outdated)
        return pending

    def set_aside_changed(self, jobs: Sequence[Job]) -> None:
        """As `pending` does with `rerun`, for the stored runs of these jobs' learners."""
        self._set_aside(self._outdated(jobs, self.results(), rerun=True))

    def add(self, job: Job, result: Result) -> None:
        with claim(self.runs, wait=True):
            stored = self.results()
            self._check_same_settings([job], stored.values())  # another sweep may have begun
            earlier = stored.get(job.file_name)
            if result["error"] is None or earlier is None or earlier["error"] is not None:
                result = self._with_policy_stored(job, result)
                write_output(self.runs / job.file_name, record_text("sweep", result))

    def _with_policy_stored(self, job: Job, result: Result) -> Result:
        """Its files are named by their content too, so that a run again overwrites nothing."""
        result = dict(result)
        files = result.pop(POLICY_FILES, {})
        digest = hashlib.sha256(b"".join(files.values())).hexdigest()[:6]
        for ending, content in files.items():
            name = f"policies/{Path(job.file_name).stem}_{digest}{ending}"
            write_output(self.out / name, content)
            result.setdefault("policy", name)
        return result

    def write(self, tables: Tables) -> None:
        """The runs are safe, so a table that cannot be written is no reason to stop."""
        try:
            with claim(self.runs, wait=True):
                for name, text in tables(list(self.results().values())).items():
                    self._write_table(self.out / name, text)
        except OSError as error:
            self._print_once(
                f"Warning: the tables in {self.out} cannot be written: {error.strerror}."
            )

    def _write_table(self, path: Path, text: str) -> None:
        try:
            write_output(path, text)
        except MfgymError as error:
            self._print_once(
                f"Warning: {path} is out of date, since it cannot be written "
                f"({getattr(error.__cause__, 'strerror', None)}). If a program has it open, close "
                "that. The same command then writes it, and repeats no run."
            )

    def _check_same_settings(self, jobs: Sequence[Job], stored: Collection[Result]) -> None:
        """The seeds of a row must differ in nothing else, and a task must be one problem."""
        for wanted in (job.describe() for job in jobs):
            problems = set()
            for had in (result["job"] for result in stored):
                if had["task"] == wanted["task"]:
                    problems.add(had["problem_sha256"])
                if had.keys() != wanted.keys():
                    raise MfgymError(
                        f"{self.runs} holds another command's runs: `mfgym suite` and `mfgym "
                        "benchmark` cannot share a folder. Choose another."
                    )
                changed = [key for key in wanted if key != "seed" and had[key] != wanted[key]]
                if changed and not {"task", "kind", "learner"} & set(changed):
                    raise MfgymError(
                        f"{self.runs} holds {had['learner']} on {had['task']} with another "
                        f"{', '.join(changed)}. Repeat the first command to resume it, or choose "
                        "another folder."
                    )
            if problems and wanted["problem_sha256"] not in problems:
                raise MfgymError(
                    f"{self.runs} holds {wanted['task']} as another problem, with another --set "
                    "or from another version of its file. Use the same, or choose another folder."
                )

    def _outdated(self, jobs: Sequence[Job], stored: Mapping[str, Result], rerun: bool) -> set[str]:
        """The stored runs of these learners that are to make way, since the learner has changed."""
        learners = {(job.kind, job.learner): job for job in jobs if job.kind != "algo"}
        finished = {name: result for name, result in stored.items() if result["error"] is None}
        files = file_digests({m for run in finished.values() for m in stored_code(run)["files"]})
        asked = {job.file_name for job in jobs}
        outdated = set()
        for name, result in finished.items():
            job = learners.get((result["job"]["kind"], result["job"]["learner"]))
            if job is None:
                continue
            changes = differences(stored_code(result), code_of(job.trainer, files))
            if job.kind == "policy":
                digest = result.get("source_sha256")
                is_comparable = digest or name in asked  # the first release stored no digest
                if changes or (is_comparable and job.source_sha256 not in (None, digest)):
                    outdated.add(name)
            elif changes and rerun:
                outdated.add(name)
            elif changes:  # Training takes hours, and the edit may have been a comment.
                self._changed.add(name)
                self._print_once(
                    f"Warning: {job.learner} has changed since some of its runs in {self.out} "
                    f"ended, in {' and '.join(changes)}. Those old results are kept and shown. To "
                    "run them again, add --rerun (rerun=True)."
                )
        return outdated

    def _set_aside(self, names: Collection[str]) -> None:
        if not names:
            return
        aside = self.runs / "outdated" / secrets.token_hex(4)
        with claim(self.runs, wait=True):
            aside.mkdir(parents=True)
            moved = {name: run for name, run in self.results().items() if name in names}
            for name in moved:
                (self.runs / name).rename(aside / name)
        tasks = sorted({run["job"]["task"] for run in moved.values()})
        self._print_once(
            f"{len(names)} stored runs are out of date, on {', '.join(tasks)}. They have been "
            f"moved to {aside}, and leave the results. Only the runs that this command asks for "
            "are made again."
        )

    def _print_once(self, message: str) -> None:
        if message not in self._printed:
            self._printed.add(message)
            print_message(message)


def _read_result(path: Path) -> Result:
    result = versioned("sweep", parse_record("sweep", path.read_bytes(), path))
    has_score = "cpu_seconds" in result and _has_keys(result.get("score"), _SCORE_KEYS)
    has_ended = "error" in result and (result["error"] or has_score)
    if not (has_ended and _has_keys(result.get("job"), _JOB_KEYS)):
        raise MfgymError(f"{path} is not a sweep's whole result. Restore it, or move it away.")
    if was_interrupted(result):
        result["error"] = f"KeyboardInterrupt: {INTERRUPTED}"
    return result


def _noted_as_changed(result: Result) -> Result:
    score = result["score"]
    return result | {"score": score | {"notes": [*score.get("notes", ()), CHANGED]}}


def _is_sweep_table(path: Path) -> bool:
    try:
        return "rows" in parse_record("sweep", path.read_bytes(), path)
    except (MfgymError, OSError):
        return False


def _has_keys(record: object, keys: Collection[str]) -> bool:
    return isinstance(record, dict) and record.keys() >= set(keys)
