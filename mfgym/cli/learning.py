"""Commands about learning: train, curve, check, benchmark and suite."""

import signal
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated, Any

import typer

from mfgym.cli.flags import (
    POLICY_HELP,
    UNITS_HELP,
    AsJson,
    Episodes,
    FigureFile,
    Overwrite,
    ProblemArgument,
    Seed,
    Settings,
    count,
    load_problem,
    option,
    parse_settings,
    print_json,
)
from mfgym.errors import MfgymError, require_extra
from mfgym.io import waiting
from mfgym.problem import TASKS
from mfgym.suite.protocol import BUDGET
from mfgym.training.recipes import ALGOS

RECIPES = ", ".join(ALGOS)

Steps = Annotated[int | None, count("Team steps (all agents act once). Default: the recipe's.")]
Names = list[str] | None
SweepFolder = Annotated[Path, option("FOLDER", "For the results. Run again to resume.")]
Algos = Annotated[Names, typer.Option("--algo", metavar="RECIPE", help=f"{RECIPES} or default.")]
TRAINER_HELP = (
    'Your function ({}, seed) -> policy. With a label and settings: "slow=mine:train(lr=3e-4)".'
)
ProblemTrainers = Annotated[
    Names, typer.Option("--trainer", metavar="MODULE:FUNCTION", help=TRAINER_HELP.format("problem"))
]
TaskTrainers = Annotated[
    Names, typer.Option("--trainer", metavar="MODULE:FUNCTION", help=TRAINER_HELP.format("task"))
]
Rerun = Annotated[
    bool, typer.Option("--rerun", help="Repeat the stored runs of a trainer that has changed.")
]
Force = Annotated[
    bool,
    typer.Option("--force", help="As --rerun, but even with no change that mfgym can see."),
]
Policies = Annotated[Names, typer.Option("--policy", metavar="POLICY", help=POLICY_HELP)]
Seeds = Annotated[int, count("The number of seeds.")]
FirstSeed = Annotated[int, count("The first seed.", 0)]
Workers = Annotated[int | None, count("Local worker processes. Default: one per core.")]
Scheduler = Annotated[str | None, option("ADDRESS", "Run on this Dask cluster.")]


def train(
    problem: ProblemArgument,
    out: Annotated[Path, option("FOLDER", "The folder for this run.")],
    algo: Annotated[
        str | None,
        option("RECIPE", f"{RECIPES}. Default: one that suits the problem."),
    ] = None,
    seed: Annotated[int | None, count("The random seed. Default: 0.", 0)] = None,
    steps: Steps = None,
    units: Annotated[str | None, option("NAME", f"{UNITS_HELP} Default: normalized.")] = None,
    settings: Settings = None,
    overwrite: Overwrite = False,
    resume: Annotated[
        bool, typer.Option("--resume", help="Resume the stopped run in the --out folder.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Train a policy with Stable-Baselines3 and score it. Ctrl-C or SIGTERM saves the run."""
    loaded = load_problem(problem, settings)
    require_extra("stable_baselines3", "train")
    from mfgym.training import trainer

    try:
        run = trainer.train(
            loaded,
            out,
            algo=algo,
            seed=seed,
            steps=steps,
            units=units,
            overwrite=overwrite,
            resume=resume,
        )
        stopped_by = signal.SIGINT if run.settings.get("interrupted") else None
    except trainer.Terminated as stop:
        run, stopped_by = stop.run, signal.SIGTERM
    if as_json:
        print_json({"folder": str(run.folder), **run.score.to_dict()})
    else:
        print(f"{run.score}\nThe run is in {run.folder}")
    if stopped_by:
        raise typer.Exit(128 + stopped_by)


def curve(
    folder: Annotated[Path, typer.Argument(metavar="RUN_FOLDER", help="What `train` wrote.")],
    out: FigureFile,
    overwrite: Overwrite = False,
) -> None:
    """Plot a run's learning curve: regret against training steps."""
    from mfgym.plots import plot_learning_curve, save_figure
    from mfgym.training import load_run

    save_figure(plot_learning_curve(load_run(folder).curve), out, overwrite)
    print(f"Wrote {out}")


def check(
    trainer: Annotated[str, option("MODULE:FUNCTION", "Your function (task, seed) -> policy.")],
    seed: Seed = 0,
    budget: Annotated[
        int | None, count("Agent steps of each probe's first training. Default: 50000.")
    ] = None,
    workers: Workers = None,
    as_json: AsJson = False,
) -> None:
    """Find a bug in a learner, and name it. The exit status is 0 only if it passes.

    The trainer is the suite's. It is given gamma and gae_lambda if it has such parameters.
    """
    from mfgym.check.run import BUDGET, check_learner

    with redirect_stdout(sys.stderr):  # A trainer's file may print as it loads.
        result = check_learner(trainer, seed, budget=budget or BUDGET, workers=workers)
    if as_json:
        print_json(result.to_dict())
    else:
        print(result)
    if not result:
        raise typer.Exit(1)


def benchmark(
    out: SweepFolder,
    tasks: Annotated[
        Names, typer.Option("--task", metavar="PROBLEM", help="A task or file. Default: all.")
    ] = None,
    algos: Algos = None,
    trainers: ProblemTrainers = None,
    policies: Policies = None,
    seeds: Seeds = 5,
    first_seed: FirstSeed = 0,
    steps: Steps = None,
    episodes: Episodes = 100,
    workers: Workers = None,
    scheduler: Scheduler = None,
    rerun: Rerun = False,
    force: Force = False,
    settings: Settings = None,
    as_json: AsJson = False,
) -> None:
    """Train and score every learner on every task and seed.

    --task, --algo, --trainer and --policy are repeatable.
    """
    from mfgym.benchmark import run_benchmark
    from mfgym.benchmark.sweep import rows_in_folder
    from mfgym.benchmark.tables import as_markdown

    with redirect_stdout(sys.stderr):  # A trainer's file may print as it loads.
        results = run_benchmark(
            out,
            tasks=tasks or TASKS,
            algos=algos or (),
            trainers=trainers or (),
            policies=policies or (),
            seeds=range(first_seed, first_seed + seeds),
            overrides=parse_settings(settings),
            steps=steps,
            episodes=episodes,
            workers=workers,
            scheduler=scheduler,
            rerun=rerun,
            force=force,
        )
    rows = rows_in_folder(out, results)
    if as_json:
        print_json({"rows": rows})
    else:
        print(as_markdown(rows), end="")
    _exit_if_any_failed(results)


def suite(
    out: SweepFolder,
    trainers: TaskTrainers = None,
    algos: Algos = None,
    policies: Policies = None,
    abilities: Annotated[
        Names,
        typer.Option(
            "--ability", metavar="NAME", help="Such as Credit. Default: all but Communication."
        ),
    ] = None,
    levels: Annotated[
        Names,
        typer.Option(
            "--level",
            metavar="LEVEL",
            help="1, 2 or 3; a name such as Memory1; or any task or file.",
        ),
    ] = None,
    seeds: Seeds = 3,
    first_seed: FirstSeed = 0,
    budget: Annotated[int, count("Training budget of each run, in agent steps.")] = BUDGET,
    workers: Workers = None,
    scheduler: Scheduler = None,
    rerun: Rerun = False,
    force: Force = False,
    no_controls: Annotated[
        bool, typer.Option("--no-controls", help="Do not run the controls of failed levels.")
    ] = False,
    keep_policies: Annotated[
        bool, typer.Option("--keep-policies", help="Store each run's policy, for `mfgym report`.")
    ] = False,
    export: Annotated[
        Path | None, option("FOLDER", "Write the figures, and the table as CSV and LaTeX.")
    ] = None,
    figure_format: Annotated[
        str | None, typer.Option("--format", metavar="NAME", help="For --export: pdf, svg or png.")
    ] = None,
    baselines: Annotated[
        Names,
        typer.Option(
            "--baseline",
            metavar="NAME",
            help="A published learner to plot, all or none. Default: reference and PPO.",
        ),
    ] = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Find which abilities a learner has, on 27 levels, beside the published results.

    --trainer, --algo, --policy, --ability, --level and --baseline are repeatable.
    """
    from mfgym.suite import run_suite
    from mfgym.suite.scorecard.card import export_paths

    if export is None and figure_format:
        raise MfgymError("--format chooses how figures are exported. Add --export FOLDER.")
    figure_format = figure_format or "pdf"
    shown = [name for name in baselines if name.lower() != "none"] if baselines else None
    if export is not None:  # so that a mistake is found before any run
        export_paths(export, figure_format, overwrite)
    with redirect_stdout(sys.stderr):  # A trainer's file may print as it loads.
        card = run_suite(
            out,
            trainers=trainers or (),
            algos=algos or (),
            policies=policies or (),
            abilities=abilities or (),
            levels=levels or (1, 2, 3),
            seeds=range(first_seed, first_seed + seeds),
            budget=budget,
            workers=workers,
            scheduler=scheduler,
            rerun=rerun,
            force=force,
            controls=not no_controls,
            keep_policies=keep_policies,
            baselines=shown,
        )
    if as_json:
        names = ("rows", "findings", "learners", "comparisons")
        print_json({name: getattr(card, name) for name in names} | {"page": str(card.page)})
    else:
        print(card)
    if export is not None:
        with waiting("Exporting"):
            card.export(export, shown, figure_format, overwrite)
        print(f"Wrote the figures and tables into {export}", file=sys.stderr)
    _print_failures(card.controls)  # which only leave a finding unclear
    _exit_if_any_failed(card.results)


def _exit_if_any_failed(results: list[dict[str, Any]]) -> None:
    _print_failures(results)
    if any(result["error"] is not None for result in results):
        raise typer.Exit(1)


def _print_failures(results: list[dict[str, Any]]) -> None:
    for result in results:
        if result["error"] is not None:
            job = "{learner} on {task}, seed {seed}".format(**result["job"])
            first_line, _, _ = result["error"].partition("\n")  # all of it was shown as it came
            print(f"Failed: {job}: {first_line}", file=sys.stderr)
