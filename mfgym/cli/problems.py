"""Commands about problems: list, new and solve."""

import textwrap
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from mfgym import control
from mfgym.cli.flags import (
    AsJson,
    Overwrite,
    ProblemArgument,
    Settings,
    load_problem,
    option,
    print_json,
)
from mfgym.envs.layout import observation_in_words
from mfgym.errors import MfgymError
from mfgym.io import check_output, write_output
from mfgym.problem import TASKS, Array, Problem, load, starter, task_summary
from mfgym.suite import ABILITIES, LEVELS, Level
from mfgym.suite.levels import level_names


def list_tasks(as_json: AsJson = False) -> None:
    """List the built-in tasks, and the suite's levels, which work as tasks too."""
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
        print_json({"tasks": tasks, "levels": list(map(_level_record, LEVELS.values()))})
        return
    print(f"{'task':<18}{'agents':>7}{'horizon':>8}{'lower bound':>12}  about")
    for task in tasks:
        print("{name:<18}{n_agents:>7}{horizon:>8}{lower_bound:>12.6g}  {summary}".format(**task))
    print(f"\n{'the suite':<52}asks")
    for ability in ABILITIES:
        names = " ".join(level_names(ability))
        print(f"{names:<52}{ability.question}")


def _level_record(level: Level) -> dict[str, Any]:
    return {
        "name": level.name,
        "id": f"mfgym/{level.name}-v0",
        "n_agents": level.problem.n_agents,
        "horizon": level.problem.horizon,
        "ability": level.ability.name,
        "summary": level.ability.question,
        "control": level.control.name,
    }


def new(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The .toml file to write.")],
    task: Annotated[
        str | None, typer.Option("--from", metavar="TASK", help="Start from this task.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a commented problem file to start from."""
    write_output(check_output(file, (".toml",), overwrite), starter(task), overwrite)
    print(f"Wrote {file}. Edit it, then run: mfgym solve {file}")


def solve(
    problem: ProblemArgument,
    settings: Settings = None,
    out: Annotated[Path | None, option("FILE", "Export the gains: .npz, .json or .mat.")] = None,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
    stabilising: Annotated[
        bool,
        typer.Option(
            "--stabilising", help="If the optimal policy is unstable, use the best stable one."
        ),
    ] = False,
) -> None:
    """Compute the optimal cost, or bounds on it, and Riccati gains."""
    solution = control.solve(load_problem(problem, settings))
    if stabilising and solution.stability_caveat:
        if solution.stabilising is None:
            raise MfgymError(f"--stabilising: {solution.stability_caveat}")
        solution = solution.stabilising
        if not as_json:
            print("Among the stabilising policies:")
    if out is not None:
        solution.save(out, overwrite=overwrite)
    other = solution.stabilising
    if as_json:
        result: dict[str, Any] = _costs(solution)
        if solution.caveats:
            result["caveats"] = solution.caveats
            result["stabilising"] = None if other is None else _costs(other)
        print_json(result)
        return
    _print_solution(solution)
    _print_observation(solution.problem)
    for caveat in solution.caveats:
        print(f"\n{caveat}")
    if other is not None:
        print("Among the stabilising policies, which --stabilising selects:")
        _print_solution(other)


def _costs(solution: control.Solution) -> dict[str, float | None]:
    costs = {
        "lower_bound": solution.lower_bound,
        "baseline_cost": solution.baseline_cost,
        "optimal_cost": solution.optimal_cost,
        "team_lower_bound": solution.team_lower_bound,
        "team_cost": solution.team_cost,
        "team_optimal_cost": solution.team_optimal_cost,
    }
    # An unstable baseline costs infinitely much, which strict JSON cannot hold.
    return {key: None if cost == float("inf") else cost for key, cost in costs.items()}


def _print_costs(solution: control.Solution) -> None:
    if solution.optimal_cost is not None:
        _print_field("optimal cost", f"{solution.optimal_cost:.11g}")
        return
    if solution.team_optimal_cost is not None:
        _print_field("team optimum", f"{solution.team_optimal_cost:.11g}")
    else:
        _print_field("team optimum", "not known: it lies between these two")
        _print_field("  at least", f"{solution.team_lower_bound:.11g}")
        _print_field("  at most", f'{solution.team_cost:.11g}, the cost of the policy "team"')
    central = "for a central controller, which sees more than any agent"
    _print_field("lower bound", f"{solution.lower_bound:.11g}, {central}")
    _print_field("baseline cost", f"{solution.baseline_cost:.11g}, of the policy below")


def _print_solution(solution: control.Solution) -> None:
    _print_costs(solution)
    problem, gains = solution.problem, solution.gains
    when = f", here at the first of {problem.steps} steps" if problem.stages > 1 else ""
    _print_field("policy", f"u = Kx (x - z) + Kz z + k{when}; --out exports the gains")
    for agent_type, Kx in zip(problem.types, gains.Kx[0], strict=True):
        _print_gain(f"Kx {agent_type.name}" if problem.n_types > 1 else "Kx", Kx)
    _print_gain("Kz", gains.Kz[0])
    _print_gain("k", gains.k[0])


def _print_observation(problem: Problem) -> None:
    text = observation_in_words(problem)
    if problem.noisy and problem.sharing != "none":
        text += '. To hide the mean, set sharing = "none"'
    _print_field("an agent sees", textwrap.fill(text, 85))


def _print_gain(name: str, gain: Array) -> None:
    formatter: Any = {"float_kind": lambda value: f"{value + 0.0:.5g}"}  # 0.0 + -0.0 is 0.0
    _print_field(name, np.array2string(gain, threshold=64, formatter=formatter))


def _print_field(name: str, text: str) -> None:
    print(f"{name:<14} " + text.replace("\n", "\n" + " " * 15))
