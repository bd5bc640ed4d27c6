"""Commands that train: train and benchmark."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from mfgym.cli.options import (
    POLICY_HELP,
    AsJson,
    Episodes,
    Overwrite,
    ProblemArgument,
    Seed,
    Settings,
    load_problem,
    parse_settings,
    print_json,
)
from mfgym.problem import TASKS

Steps = Annotated[
    int | None, typer.Option(min=1, help="Team steps to train for. Default: the recipe's.")
]
Names = list[str] | None


def train(
    problem: ProblemArgument,
    out: Annotated[Path, typer.Option(help="The folder for this run.")],
    algo: Annotated[
        str | None, typer.Option(help="A recipe. Default: the one that suits the problem.")
    ] = None,
    seed: Seed = 0,
    steps: Steps = None,
    units: Annotated[str, typer.Option(help="normalized, neutral or physical.")] = "normalized",
    settings: Settings = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Train a policy with Stable-Baselines3 and score it. Ctrl-C keeps what was learned."""
    loaded = load_problem(problem, settings)
    from mfgym import training

    run = training.train(
        loaded, out, algo=algo, seed=seed, steps=steps, units=units, overwrite=overwrite
    )
    if as_json:
        print_json({"folder": str(run.folder), **run.score.to_dict()})
    else:
        print(f"{run.score}\nThe run is in {run.folder}")


def benchmark(
    out: Annotated[Path, typer.Option(help="The sweep's folder. Run again to resume it.")],
    tasks: Annotated[Names, typer.Option("--task", help="A task or file. Default: all.")] = None,
    algos: Annotated[Names, typer.Option("--algo", help="A recipe, or 'default'.")] = None,
    trainers: Annotated[
        Names,
        typer.Option("--trainer", help="module:attribute of a function (problem, seed) -> policy."),
    ] = None,
    policies: Annotated[Names, typer.Option("--policy", help=POLICY_HELP)] = None,
    seeds: Annotated[int, typer.Option(min=1, help="How many seeds.")] = 5,
    first_seed: Annotated[int, typer.Option(min=0, help="The first of them.")] = 0,
    steps: Steps = None,
    episodes: Episodes = 100,
    workers: Annotated[
        int | None, typer.Option(min=1, help="Local processes. Default: one a core.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")
    ] = None,
    settings: Settings = None,
    as_json: AsJson = False,
) -> None:
    """Run tasks by learners by seeds. --task, --algo, --trainer and --policy are repeatable."""
    from mfgym.benchmark import run_benchmark
    from mfgym.benchmark.tables import as_markdown, summarise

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
    )
    rows = summarise(results)
    if as_json:
        print_json({"rows": rows})
    else:
        print(as_markdown(rows), end="")
    failures = [result for result in results if result["error"] is not None]
    for result in failures:
        job = "{learner} on {task}, seed {seed}".format(**result["job"])
        print(f"Failed: {job}: {result['error']}", file=sys.stderr)
    if failures:
        raise typer.Exit(1)
