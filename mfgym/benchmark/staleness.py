"""Which of a folder's runs are out of date, and what a command does and says about them."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

from mfgym.benchmark.jobs import Job, Result
from mfgym.benchmark.versions import Differences, code_of, differences, file_digests
from mfgym.compat.stored_runs import stored_code

# Which stored runs a command makes again. Each word includes those before it.
Repeat = Literal["crashed", "changed", "all"]
CHANGED = "its code or settings have changed since these runs; --rerun runs them again"
IN_DOUBT = "these runs may be of another version of its code or settings; --rerun runs them again"


class Review(NamedTuple):
    """Of the stored runs of a command's learners, by the names of their files."""

    outdated: set[str]  # those that are to make way
    notes: dict[str, str | None]  # for the others: what their rows must say, if anything
    messages: list[str]


def repeat_of(rerun: bool, force: bool) -> Repeat:
    return "all" if force else "changed" if rerun else "crashed"


def review(jobs: Sequence[Job], stored: Mapping[str, Result], repeat: Repeat, out: Path) -> Review:
    """Training takes hours, and an edit may have been a comment, so only the user ends a run."""
    files = file_digests(
        {module for run in stored.values() for module in stored_code(run)["files"]}
    )
    asked = {job.file_name for job in jobs}
    found = Review(set(), {}, [])
    for job in {(job.kind, job.learner): job for job in jobs}.values():
        runs = {
            name: run
            for name, run in stored.items()
            if (run["job"]["kind"], run["job"]["learner"]) == (job.kind, job.learner)
        }
        for name, run in runs.items():
            changes, doubts = _differences(job, run, files, name in asked)
            has_crashed = run["error"] is not None
            is_stale = bool(changes or doubts)
            # A crash stays unless it is run again, or may be another version's. Else it would pay.
            is_old_crash = has_crashed and (name in asked or "code" not in run)
            if (
                repeat == "all"
                or (repeat == "changed" and (is_stale or is_old_crash))
                or (job.kind == "policy" and is_stale)  # which is quick to score again
            ):
                found.outdated.add(name)
                continue
            found.notes[name] = CHANGED if changes else IN_DOUBT if doubts else None
            if is_stale and not (has_crashed and name in asked):
                found.messages.append(_warning(job.learner, out, changes, doubts))
        finished = {name for name, run in runs.items() if run["error"] is None}
        if repeat == "changed" and finished and finished.isdisjoint(found.outdated):
            found.messages.append(
                f"--rerun found no change in the code or settings of {job.learner}, so its "
                f"finished runs in {out} are kept and shown. It does not look at data or "
                "configuration files. To run them again in any case, use --force (force=True)."
            )
    return found


def _differences(job: Job, run: Result, files: dict[str, str], is_asked: bool) -> Differences:
    if job.kind == "algo":
        return Differences([], [])
    found = differences(stored_code(run), code_of(job.trainer, files))
    digest = run.get("source_sha256")
    is_comparable = digest or is_asked  # the first release stored no digest
    if job.kind == "policy" and is_comparable and job.source_sha256 not in (None, digest):
        found.changes.append("its files")
    return found


def _warning(learner: str, out: Path, changes: list[str], doubts: list[str]) -> str:
    fix = "Those results are kept and shown. To run them again, add --rerun (rerun=True)."
    if changes:
        return (
            f"Warning: {learner} has changed since some of its runs in {out} ended, in "
            f"{' and '.join(changes)}. {fix}"
        )
    return (
        f"Note: mfgym cannot tell whether {learner} is still the version that made its runs in "
        f"{out}, since {' and '.join(doubts)} may differ. {fix}"
    )
