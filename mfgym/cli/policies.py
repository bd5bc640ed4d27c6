"""Commands about a given policy: score, plot and report."""

import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated, Any

import typer

from mfgym import scoring
from mfgym.cli.options import (
    POLICY_HELP,
    AsJson,
    Episodes,
    Overwrite,
    ProblemArgument,
    Seed,
    Settings,
    load_problem,
    print_json,
)
from mfgym.problem import Problem
from mfgym.sources import load_policy

Policies = Annotated[list[str], typer.Option("--policy", help=f"{POLICY_HELP} Repeatable.")]


def score(
    problem: ProblemArgument,
    policy: Annotated[str, typer.Option(help=POLICY_HELP)],
    episodes: Episodes = 100,
    seed: Seed = 0,
    acts_for: Annotated[
        str | None, typer.Option(help="agent or team, for a function that could be either.")
    ] = None,
    settings: Settings = None,
    as_json: AsJson = False,
) -> None:
    """Measure a policy's regret against the exact lower bound."""
    loaded = load_problem(problem, settings)
    options: dict[str, Any] = {"episodes": episodes, "seed": seed, "acts_for": acts_for}
    with redirect_stdout(sys.stderr):  # What a user's policy prints must not spoil the JSON.
        result = scoring.score(load_policy(policy, loaded), loaded, **options)
    if as_json:
        print_json(result.to_dict())
    else:
        print(result)


def plot(
    problem: ProblemArgument,
    policies: Policies,
    out: Annotated[Path, typer.Option(help="The figure's file: .png, .svg or .pdf.")],
    seed: Seed = 0,
    settings: Settings = None,
    overwrite: Overwrite = False,
) -> None:
    """Draw an episode of a policy beside the Riccati policy's, on the same noise."""
    from mfgym.plots import plot_trajectories, save_figure

    loaded = load_problem(problem, settings)
    save_figure(plot_trajectories(_load_all(policies, loaded), loaded, seed=seed), out, overwrite)
    print(f"Wrote {out}")


def report(
    problem: ProblemArgument,
    policies: Policies,
    out: Annotated[Path, typer.Option(help="The .html file to write.")],
    episodes: Episodes = 100,
    seed: Seed = 0,
    settings: Settings = None,
    overwrite: Overwrite = False,
) -> None:
    """Write one self-contained page on how far policies are from the optimum, and why."""
    from mfgym.plots import write_report

    loaded = load_problem(problem, settings)
    named = _load_all(policies, loaded)
    write_report(named, loaded, out, episodes=episodes, seed=seed, overwrite=overwrite)
    print(f"Wrote {out}")


def _load_all(sources: list[str], problem: Problem) -> dict[str, Any]:
    return {source: load_policy(source, problem) for source in sources}
