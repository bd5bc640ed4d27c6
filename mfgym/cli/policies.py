"""Commands about a given policy: score, plot and report."""

import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated

import typer

from mfgym import scoring
from mfgym.cli.flags import (
    POLICY_HELP,
    AsJson,
    Episodes,
    FigureFile,
    Overwrite,
    PolicyFlags,
    Seed,
    Settings,
    option,
    parse_settings,
    print_json,
    with_policy_flags,
)
from mfgym.errors import MfgymError
from mfgym.io import waiting
from mfgym.problem import Problem, load
from mfgym.problem.loading import find_task

ProblemOrRun = Annotated[
    str,
    typer.Argument(
        metavar="PROBLEM",
        help="A task's name, a file, or a run's folder, for that run's problem and policy.",
    ),
]
Policies = Annotated[
    list[str] | None, typer.Option("--policy", metavar="POLICY", help=f"{POLICY_HELP} Repeatable.")
]
EpisodeSteps = Annotated[
    int | None,
    option("N", "Episode length on an infinite horizon. Default: automatic."),
]


@with_policy_flags
def score(
    flags: PolicyFlags,
    problem: ProblemOrRun,
    policy: Annotated[
        str | None, typer.Option("--policy", metavar="POLICY", help=POLICY_HELP)
    ] = None,
    episodes: Episodes = 100,
    seed: Seed = 0,
    episode_steps: EpisodeSteps = None,
    settings: Settings = None,
    as_json: AsJson = False,
) -> None:
    """Measure a policy's regret: its cost above the lower bound."""
    loaded, (source,) = _problem_and_policies(problem, settings, [policy] if policy else [])
    options = flags.options() | {"episode_steps": episode_steps}
    # What a user's policy prints must not spoil the JSON.
    with redirect_stdout(sys.stderr), waiting("Scoring"):
        result = scoring.score(flags.load(source), loaded, episodes, seed, **options)
    if as_json:
        print_json(result.to_dict())
    else:
        print(result)


@with_policy_flags
def plot(
    flags: PolicyFlags,
    problem: ProblemOrRun,
    out: FigureFile,
    policies: Policies = None,
    seed: Seed = 0,
    settings: Settings = None,
    overwrite: Overwrite = False,
) -> None:
    """Plot an episode beside the Riccati policy's, on the same noise."""
    from mfgym.plots import plot_trajectories, save_figure

    loaded, sources = _problem_and_policies(problem, settings, policies or [], add_to_run=True)
    named = {source: flags.load(source) for source in sources}
    with waiting("Playing and drawing an episode"):
        save_figure(plot_trajectories(named, loaded, seed, **flags.options()), out, overwrite)
    print(f"Wrote {out}")


@with_policy_flags
def report(
    flags: PolicyFlags,
    problem: ProblemOrRun,
    out: Annotated[Path, option("FILE", "The .html file to write.")],
    policies: Policies = None,
    episodes: Episodes = 100,
    seed: Seed = 0,
    episode_steps: EpisodeSteps = None,
    settings: Settings = None,
    overwrite: Overwrite = False,
) -> None:
    """Write an HTML report on each policy's regret and its causes."""
    from mfgym.plots import write_report

    loaded, sources = _problem_and_policies(problem, settings, policies or [], add_to_run=True)
    named = {source: flags.load(source) for source in sources}
    options = flags.options() | {"episode_steps": episode_steps}
    with waiting("Scoring, fitting gains and trying other team sizes"):
        write_report(named, loaded, out, episodes, seed, overwrite, **options)
    print(f"Wrote {out}")


def _problem_and_policies(
    source: str, settings: list[str] | None, policies: list[str], add_to_run: bool = False
) -> tuple[Problem, list[str]]:
    """A task's name wins over a folder's. With `add_to_run`, `policies` join a run's own."""
    if find_task(source) or not Path(source).is_dir():
        problem = load(source, **parse_settings(settings))
        if not policies:
            raise MfgymError(
                f"--policy is missing. Give one of {POLICY_HELP} Or give a run's folder in place "
                "of the problem."
            )
        return problem, policies
    from mfgym.training import load_run

    problem = load(load_run(source).policy.problem, **parse_settings(settings))
    if add_to_run or not policies:
        return problem, [source, *policies]
    return problem, policies
