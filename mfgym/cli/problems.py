"""Commands about problems: list, new and solve."""

from pathlib import Path
from typing import Annotated, Any

import typer

from mfgym import control
from mfgym.cli.options import (
    AsJson,
    Overwrite,
    ProblemArgument,
    Settings,
    load_problem,
    print_json,
)
from mfgym.output import check_output, write_output
from mfgym.problem import TASKS, load, starter, task_summary


def list_tasks(as_json: AsJson = False) -> None:
    """List the built-in tasks. The suite's levels, such as Credit1, work as tasks too."""
    problems = {name: load(name) for name in TASKS}
    tasks: list[dict[str, Any]] = [
        {
            "name": name,
            "id": f"mfgym/{name}-v0",
            "n_agents": problem.n_agents,
            "horizon": problem.horizon,
            "lower_bound": control.solve(problem).lower_bound,
            "summary": task_summary(name),
        }
        for name, problem in problems.items()
    ]
    if as_json:
        print_json({"tasks": tasks})
        return
    print(f"{'task':<18}{'agents':>7}{'horizon':>8}{'lower bound':>12}  about")
    for task in tasks:
        print("{name:<18}{n_agents:>7}{horizon:>8}{lower_bound:>12.6g}  {summary}".format(**task))


def new(
    file: Annotated[Path, typer.Argument(help="The .toml file to write.")],
    task: Annotated[str | None, typer.Option("--from", help="Start from this task.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a commented problem file to start from."""
    write_output(check_output(file, (".toml",), overwrite), starter(task), overwrite)
    print(f"Wrote {file}. Edit it, then run: mfgym solve {file}")


def solve(
    problem: ProblemArgument,
    settings: Settings = None,
    out: Annotated[Path | None, typer.Option(help="Export the gains: .npz, .json or .mat.")] = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
) -> None:
    """Compute the exact lower bound, the Riccati policy's cost and, where known, the optimum."""
    solution = control.solve(load_problem(problem, settings))
    if out is not None:
        solution.save(out, overwrite=overwrite)
    costs = {
        "lower_bound": solution.lower_bound,
        "baseline_cost": solution.baseline_cost,
        "optimal_cost": solution.optimal_cost,
    }
    if as_json:
        # An unstable baseline costs infinitely much, which strict JSON cannot hold.
        print_json({key: None if cost == float("inf") else cost for key, cost in costs.items()})
        return
    for key, cost in costs.items():
        shown = "not known: it lies between the two above" if cost is None else f"{cost:.11g}"
        print(f"{key.replace('_', ' '):<15}{shown}")
