"""A sweep's folder: a file for each run, and the tables that sum them up."""

import hashlib
import secrets
import tempfile
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from mfgym.benchmark.jobs import (
    INTERRUPTED,
    POLICY_FILES,
    RUN_FILE,
    Job,
    Result,
    identity_of,
    problem_file,
    run_file_name,
)
from mfgym.benchmark.staleness import Repeat, review
from mfgym.compat.stored_runs import was_interrupted
from mfgym.errors import MfgymError
from mfgym.io import (
    check_writable,
    claim,
    is_stray,
    parse_record,
    print_message,
    record_text,
    versioned,
    write_output,
)

Tables = Callable[[list[Result]], Mapping[str, str]]  # from all results to files, by name
_JOB_KEYS = ("task", "problem_sha256", "kind", "learner", "seed")
_SCORE_KEYS = ("regret", "relative_regret", "diverged")


class Store:
    """Several sweeps may share a folder: each change is made under a lock on it."""

    def __init__(self, out: Path, table_files: Collection[str]) -> None:
        self.out, self.runs = out, out / "runs"
        self._stale = self.runs / "stale"  # a note for each run that is, or may be, out of date
        self._cache: dict[tuple[str, int, int], Result] = {}  # by name, inode and time of change
        self._printed: set[str] = set()
        self._unstored: list[tuple[Job, Result]] = []
        tables = [out / name for name in table_files if (out / name).exists()]
        if tables and not (self.results() or _is_sweep_table(out / "results.json")):
            raise MfgymError(f"{tables[0]} is there, and no sweep wrote it. Choose another folder.")

    def results(self) -> dict[str, Result]:
        """Every run, by its file's name. A file is read again only if it has changed."""
        cached = self._cache
        self._cache = {}
        results = {}
        for path in sorted(self.runs.glob("*.json")):
            if RUN_FILE.fullmatch(path.name):
                status = path.stat()
                key = path.name, status.st_ino, status.st_mtime_ns
                result = self._cache[key] = cached[key] if key in cached else _read_result(path)
                if path.name == run_file_name(*identity_of(result)):
                    results[path.name] = result
                    continue
            if not is_stray(path):  # a copy of a run would count its seed twice
                self._print_once(f"{path} does not have a run's name, and is left out.")
        for path in self._stale.glob("*.json"):
            if path.name in results:
                note = parse_record("sweep", path.read_bytes(), path)["note"]
                results[path.name] = _with_note(results[path.name], note)
        return results

    def pending(self, jobs: Sequence[Job], repeat: Repeat) -> list[Job]:
        """The jobs that are still to be run, once it is sure that they can be stored."""
        stored = self.results()
        self.check_same_settings(jobs, stored.values())
        found = review(jobs, stored, repeat, self.out)
        kept = stored.keys() - found.outdated
        finished = {name for name in kept if stored[name]["error"] is None}
        pending = [job for job in jobs if job.file_name not in finished]
        if pending or not stored:
            check_writable(self.out)
            check_writable(self.runs)
        self._write_problems(pending)
        for message in found.messages:
            self._print_once(message)
        for name, note in found.notes.items():
            self._note_as_stale(name, note)
        self._set_aside(found.outdated)
        return pending

    def set_aside_outdated(self, jobs: Sequence[Job], repeat: Repeat) -> None:
        """As `pending` does, for the stored runs of these jobs' learners."""
        self._set_aside(review(jobs, self.results(), repeat, self.out).outdated)

    def add(self, job: Job, result: Result) -> None:
        """A run that cannot be stored now is tried again with the next one, and by `finish`."""
        self._unstored.append((job, result))
        self._store_unstored()

    def finish(self) -> None:
        """Save elsewhere the runs that the folder has not taken, and say so."""
        self._store_unstored()
        if not self._unstored:
            return
        try:
            rescued = Path(tempfile.mkdtemp(prefix="mfgym-rescued-"))
            for job, result in self._unstored:
                _write_run(rescued, job, result)
            fix = f"They are in {rescued}. Copy what it holds into {self.out}"
        except (MfgymError, OSError):
            for job, result in self._unstored:
                print_message(f"{job.file_name}\n{record_text('sweep', _without_policy(result))}")
            fix = f"They are printed above. Save each under its name in {self.runs}"
        raise MfgymError(
            f"out: {len(self._unstored)} runs have ended that could not be stored in {self.out}. "
            f"{fix} once that is mended, and run the same command again."
        )

    def _store_unstored(self) -> None:
        waiting, self._unstored = self._unstored, []
        for job, result in waiting:
            try:
                self._store(job, result)
            except (MfgymError, OSError) as error:
                self._unstored.append((job, result))
                self._print_once(f"Warning: a run has ended, and waits to be stored. {error}")

    def _store(self, job: Job, result: Result) -> None:
        self.runs.mkdir(parents=True, exist_ok=True)
        with claim(self.runs, wait=True):
            stored = self.results()
            self.check_same_settings([job], stored.values())  # another sweep may have begun
            earlier = stored.get(job.file_name)
            if result["error"] is None or earlier is None or earlier["error"] is not None:
                _write_run(self.out, job, result)
                self._note_as_stale(job.file_name, None)

    def _write_problems(self, jobs: Sequence[Job]) -> None:
        """A run holds only its problem's digest, and the file or the --set behind it may go."""
        for job in jobs:
            if not (path := self.out / problem_file(job.task, job.problem_sha256)).exists():
                write_output(path, record_text("problem", job.problem.to_dict()))

    def _note_as_stale(self, name: str, note: str | None) -> None:
        """It is stored, so that the tables keep it when a command for another learner comes."""
        with suppress(MfgymError, OSError):  # the folder may be read-only
            if note is None:
                (self._stale / name).unlink(missing_ok=True)
            else:
                write_output(self._stale / name, record_text("sweep", {"note": note}))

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

    def check_same_settings(self, jobs: Sequence[Job], stored: Collection[Result]) -> None:
        """The seeds of a row must differ in nothing else, and a task must be one problem."""
        for wanted in (job.describe() for job in jobs):
            problems = {
                result["job"]["problem_sha256"]
                for result in stored
                if result["job"]["task"] == wanted["task"]
            }
            if problems and wanted["problem_sha256"] not in problems:
                raise MfgymError(
                    f"{self.runs} holds {wanted['task']} as another problem, with other keys or "
                    "from another version of its file. Use the same, give the new one another "
                    "name, or choose another folder."
                )
            for had in (result["job"] for result in stored):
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

    def _set_aside(self, names: Collection[str]) -> None:
        if not names:
            return
        aside = self.runs / "outdated" / secrets.token_hex(4)
        with claim(self.runs, wait=True):
            aside.mkdir(parents=True)
            moved = {name: run for name, run in self.results().items() if name in names}
            for name in moved:
                (self.runs / name).rename(aside / name)
                self._note_as_stale(name, None)
        tasks = sorted({run["job"]["task"] for run in moved.values()})
        self._print_once(
            f"{len(names)} stored runs are set aside, on {', '.join(tasks)}. They have been moved "
            f"to {aside}, and leave the results. Only the runs that this command asks for are "
            "made again."
        )

    def _print_once(self, message: str) -> None:
        if message not in self._printed:
            self._printed.add(message)
            print_message(message)


def _read_result(path: Path) -> Result:
    result = versioned("sweep", parse_record("sweep", path.read_bytes(), path))
    has_score = "cpu_seconds" in result and _has_keys(result.get("score"), _SCORE_KEYS)
    has_ended = "error" in result and (result["error"] or has_score or "not_run" in result)
    if not (has_ended and _has_keys(result.get("job"), _JOB_KEYS)):
        raise MfgymError(f"{path} is not a sweep's whole result. Restore it, or move it away.")
    if was_interrupted(result):
        result["error"] = f"KeyboardInterrupt: {INTERRUPTED}"
    return result


def _write_run(out: Path, job: Job, result: Result) -> None:
    """Its policy's files are named by their content too, so that a run again overwrites nothing."""
    files = result.get(POLICY_FILES, {})
    digest = hashlib.sha256(b"".join(files.values())).hexdigest()[:6]
    names = [f"policies/{Path(job.file_name).stem}_{digest}{ending}" for ending in files]
    record = _without_policy(result)
    try:
        for name, content in zip(names, files.values(), strict=True):
            write_output(out / name, content)
        if names:
            record["policy"] = names[0]
    except MfgymError as error:  # the run itself is small, and may still fit
        record["policy_not_kept"] = f"it could not be written ({error.__cause__})"
    write_output(out / "runs" / job.file_name, record_text("sweep", record))


def _without_policy(result: Result) -> Result:
    return {key: value for key, value in result.items() if key != POLICY_FILES}


def _with_note(result: Result, note: str) -> Result:
    if "score" not in result:
        return result | {"notes": [note]}
    score = result["score"]
    return result | {"score": score | {"notes": [*score.get("notes", ()), note]}}


def _is_sweep_table(path: Path) -> bool:
    try:
        return "rows" in parse_record("sweep", path.read_bytes(), path)
    except (MfgymError, OSError):
        return False


def _has_keys(record: object, keys: Collection[str]) -> bool:
    return isinstance(record, dict) and record.keys() >= set(keys)
