"""`run_suite`: learners by levels by seeds, on the sweep machinery, to a scorecard."""

import json
import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from mfgym.benchmark.jobs import Result, identity_of, row_of
from mfgym.benchmark.staleness import repeat_of
from mfgym.benchmark.store import Store
from mfgym.benchmark.sweep import learners_of, run_jobs
from mfgym.benchmark.tables import as_csv, learner_labels
from mfgym.benchmark.trainers import Trainers
from mfgym.errors import MfgymError, check_integer, check_list
from mfgym.io import parse_record, print_message, record_text, waiting
from mfgym.problem import ProblemLike
from mfgym.suite.ability import AnyLevel
from mfgym.suite.job import SuiteJob
from mfgym.suite.levels import ABILITIES, CONTROLS, LEVELS, level_of
from mfgym.suite.protocol import BUDGET, scoring_episodes
from mfgym.suite.scorecard.card import Scorecard, chosen_baselines, rows_of
from mfgym.suite.scorecard.entries import entries_of
from mfgym.suite.scorecard.findings import levels_to_control
from mfgym.suite.scorecard.marl_eval import as_marl_eval, is_full_grid
from mfgym.suite.scorecard.outcomes import outcomes_of
from mfgym.suite.scorecard.page import scorecard_page

CONTROLS_FOLDER = "controls"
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
    levels: Sequence[int | ProblemLike] = (1, 2, 3),
    seeds: Sequence[int] = range(3),
    budget: int = BUDGET,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
    rerun: bool = False,
    controls: bool = True,
    keep_policies: bool = False,
    force: bool = False,
    baselines: Sequence[str] | None = None,
) -> Scorecard:
    """Run every learner on every level with every seed, and write the scorecard into `out`.

    trainers:  functions `train(task, seed) -> policy` or their names as module:attribute,
               in a list or in a dict by label.
    algos:     recipes of `mfgym train`, which are privileged.
    policies:  what `--policy` takes; they are scored without training.
    abilities: names such as "Credit"; by default all but "Communication".
    levels:    numbers from 1 to 3, which select among those abilities; names such as "Memory1";
               or any problem, as a task's name, a file or a `Problem`.
    seeds:     of the runs on each level.
    budget:    agent steps for each run. More than the default is privileged.
    workers, scheduler: how many local processes to use, or a Dask scheduler's address.
    progress:  show a bar, and each new error, on standard error.
    rerun:     run again the stored runs of a trainer whose code or settings have changed.
    force:     the same, for these learners' runs whether they have changed or not.
    controls:  for each ability, also run the control of the first level that a learner fails.
    keep_policies: store the policy of each run on a level in `out`, for `mfgym report`.
    baselines: the published learners that the page plots, or ["all"]; by default the reference
               and PPO.

    Returns the `Scorecard`. Finished runs in `out` are kept and failed ones are tried again. The
    files cover all the runs in `out`, so with no learner it only writes them anew.

    >>> print(run_suite("card", trainers=["mine:train"], seeds=[0]))  # doctest: +SKIP
    """
    out = Path(out)
    budget = check_integer("budget", budget, 1)
    plotted = chosen_baselines(baselines)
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
            keeps_policy=keep_policies and learner.kind != "policy",
        )
        for seed in dict.fromkeys(seeds)
        for learner in learners
        for level in chosen
    ]
    store = Store(out, (*TABLES, PAGE, MARL_EVAL))
    if any("budget" not in result["job"] for result in store.results().values()):
        raise MfgymError(f"{out} holds the runs of `mfgym benchmark`. Choose another folder.")
    control_store = Store(out / CONTROLS_FOLDER, ())
    repeat = repeat_of(rerun, force)

    def arrivals(stored: list[Result]) -> list[str]:
        labels = [learner.label for learner in learners]
        return list(dict.fromkeys([*_arrivals_in(out), *labels, *learner_labels(stored)]))

    def tables(stored: list[Result]) -> dict[str, str]:
        return _tables([*stored, *_controls_of(stored, control_store)], arrivals(stored))

    if repeat != "crashed":  # first, so that a suite which is stopped keeps no old control
        store.check_same_settings(jobs, store.results().values())
        control_store.set_aside_outdated(jobs, repeat)
    results = run_jobs(store, jobs, tables, workers, scheduler, progress, repeat)
    _warn_of_policies_not_kept(jobs, results)
    in_folder = list(store.results().values())
    control_jobs = _control_jobs(jobs, results, in_folder) if controls else []
    if control_jobs:
        if progress:
            print_message("Controls, for the first level that a learner fails in each ability:")
        run_jobs(control_store, control_jobs, lambda _: {}, workers, scheduler, progress, "crashed")
    control_results = _controls_of(in_folder, control_store)

    def all_files(stored: list[Result]) -> dict[str, str]:
        entries = entries_of(outcomes_of([*stored, *control_results]), arrivals(stored))
        page = {PAGE: scorecard_page(entries, plotted)}
        return tables(stored) | page | _marl_eval_file(stored, results)

    with waiting("Drawing the scorecard", is_shown=progress):
        store.write(all_files)
    if not jobs:
        return Scorecard(in_folder, out / PAGE, control_results, arrivals=arrivals(in_folder))
    asked = {(learner.kind, learner.label) for learner in learners}
    ours = [run for run in in_folder if (run["job"]["kind"], run["job"]["learner"]) in asked]
    asked_controls = _controls_of(results, control_store)
    earlier = _without([*ours, *_controls_of(ours, control_store)], [*results, *asked_controls])
    others = _without(in_folder, ours)
    return Scorecard(results, out / PAGE, asked_controls, others, earlier, arrivals(in_folder))


def _chosen(abilities: list[str], levels: list[int | ProblemLike]) -> list[AnyLevel]:
    """The named levels and the numbered ones of these abilities, and then any other problems."""
    known = {ability.name.lower(): ability for ability in ABILITIES}
    for name in abilities:
        if str(name).lower() not in known:
            raise MfgymError(
                f"ability: expected one of {', '.join(each.name for each in ABILITIES)}, got "
                f"{name!r}. For one level, use --level Credit2, or --ability Credit --level 2."
            )
    numbers, named = [], []
    for each in levels:
        if isinstance(each, int | np.integer | float) or (isinstance(each, str) and each.isdigit()):
            numbers.append(int(each) if isinstance(each, str) else each)
        else:
            named.append(level_of(each))
    if not levels or not set(numbers) <= {1, 2, 3}:
        raise MfgymError(f"level: expected some of 1, 2 and 3, or levels' names, got {levels}.")
    if abilities and not numbers:
        numbers = [1, 2, 3]
    wanted = [known[name.lower()] for name in abilities]
    wanted = wanted or [ability for ability in ABILITIES if not ability.on_request]
    chosen: dict[str, AnyLevel] = {
        name: level
        for name, level in LEVELS.items()
        if level in named or (level.ability in wanted and level.number in numbers)
    }
    for level in named:
        if level.name in CONTROLS:
            raise MfgymError(
                f"level: expected a level, got the control {level.name}, which is run when its "
                f'level is failed. To try it by hand, use Task("{level.name}").'
            )
        if chosen.setdefault(level.name, level) != level:
            raise MfgymError(
                f"level: expected one problem under each name, got two called {level.name}. "
                "Rename one's file, or give the Problem another name."
            )
    return list(chosen.values())


def _control_jobs(
    jobs: list[SuiteJob], results: list[Result], in_folder: list[Result]
) -> list[SuiteJob]:
    """With the seeds and the budget of their levels. A fixed policy cannot learn a control."""
    rows = set(map(row_of, results))
    other_seeds = [run for run in _without(in_folder, results) if row_of(run) in rows]
    outcomes = outcomes_of([*results, *other_seeds])
    needed = {
        (entry.learner, level.name)
        for entry in entries_of(outcomes)
        for level in levels_to_control(entry)
    }
    control_jobs = []
    for job, run in zip(jobs, outcomes[: len(jobs)], strict=True):
        if job.kind != "policy" and run.not_run is None and (run.learner, run.level) in needed:
            control = LEVELS[job.task].control
            job = replace(job, task=control.name, problem=control.problem, keeps_policy=False)
            control_jobs.append(job)
    return control_jobs


def _controls_of(results: list[Result], control_store: Store) -> list[Result]:
    """The stored runs on controls that belong to these runs on levels."""
    wanted = {
        (LEVELS[task].control.name, *others)
        for task, *others in map(identity_of, results)
        if task in LEVELS
    }
    return [each for each in control_store.results().values() if identity_of(each) in wanted]


def _without(results: list[Result], unwanted: list[Result]) -> list[Result]:
    identities = set(map(identity_of, unwanted))
    return [result for result in results if identity_of(result) not in identities]


def _warn_of_policies_not_kept(jobs: list[SuiteJob], results: list[Result]) -> None:
    earlier = "it ended before this was asked for. To keep it, run it again in a new folder"
    reasons = Counter(
        result.get("policy_not_kept", earlier)
        for job, result in zip(jobs, results, strict=True)
        if job.keeps_policy and "score" in result and "policy" not in result
    )
    for reason, count in reasons.items():
        print_message(f"Warning: the policy is not kept for {count} of the runs: {reason}.")


def _tables(results: list[Result], arrivals: list[str]) -> dict[str, str]:
    rows = rows_of(entries_of(outcomes_of(results)))
    record = record_text("sweep", {"rows": rows, "arrivals": arrivals})
    return dict(zip(TABLES, (record, as_csv(rows)), strict=True))


def _arrivals_in(out: Path) -> list[str]:
    """The table is made from the runs, so one that is missing or spoiled costs only the colours."""
    path = out / TABLES[0]
    try:
        return list(map(str, parse_record("sweep", path.read_bytes(), path)["arrivals"]))
    except (OSError, MfgymError, KeyError, TypeError):
        return []


def _marl_eval_file(stored: list[Result], asked: list[Result]) -> dict[str, str]:
    everything = outcomes_of(stored)
    grid = everything if is_full_grid(everything) else outcomes_of(asked)
    not_entered = {run.level for run in grid if run.not_run is not None}
    grid = [run for run in grid if run.level not in not_entered]
    return {MARL_EVAL: json.dumps(as_marl_eval(grid), allow_nan=False) + "\n"} if grid else {}
