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
    Playing,
    Seed,
    Settings,
    parse_settings,
    print_json,
    with_playing_flags,
)
from mfgym.errors import MfgymError
from mfgym.problem import Problem, load
from mfgym.problem.loading import find_task

ProblemOrRun = Annotated[
    str,
    typer.Argument(
        metavar="PROBLEM",
        help="A task's name, a file, or a run's folder, which brings its problem and its policy.",
    ),
]
Policies = Annotated[
    list[str] | None, typer.Option("--policy", metavar="POLICY", help=f"{POLICY_HELP} Repeatable.")
]
EpisodeSteps = Annotated[
    int | None,
    typer.Option(metavar="N", help="The episodes' length on an infinite horizon. Default: enough."),
]


def _problem_and_policies(
    source: str, settings: list[str] | None, policies: list[str], beside_run: bool = False
) -> tuple[Problem, list[str]]:
    """A task's name goes before a folder's. With `beside_run`, `policies` join a run's own."""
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
    return problem, [source, *policies] if beside_run or not policies else policies


@with_playing_flags
def score(
    playing: Playing,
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
    """Measure a policy's regret against the exact lower bound."""
    loaded, (source,) = _problem_and_policies(problem, settings, [policy] if policy else [])
    options = playing.options() | {"episode_steps": episode_steps}
    with redirect_stdout(sys.stderr):  # What a user's policy prints must not spoil the JSON.
        result = scoring.score(playing.load(source), loaded, episodes, seed, **options)
    if as_json:
        print_json(result.to_dict())
    else:
        print(result)


@with_playing_flags
def plot(
    playing: Playing,
    problem: ProblemOrRun,
    out: FigureFile,
    policies: Policies = None,
    seed: Seed = 0,
    settings: Settings = None,
    overwrite: Overwrite = False,
) -> None:
    """Draw an episode of a policy beside the Riccati policy's, on the same noise."""
    from mfgym.plots import plot_trajectories, save_figure

    loaded, sources = _problem_and_policies(problem, settings, policies or [], beside_run=True)
    named = {source: playing.load(source) for source in sources}
    save_figure(plot_trajectories(named, loaded, seed, **playing.options()), out, overwrite)
    print(f"Wrote {out}")


@with_playing_flags
def report(
    playing: Playing,
    problem: ProblemOrRun,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The .html file to write.")],
    policies: Policies = None,
    episodes: Episodes = 100,
    seed: Seed = 0,
    episode_steps: EpisodeSteps = None,
    settings: Settings = None,
    overwrite: Overwrite = False,
) -> None:
    """Write one self-contained page on how far policies are from the optimum, and why."""
    from mfgym.plots import write_report

    loaded, sources = _problem_and_policies(problem, settings, policies or [], beside_run=True)
    named = {source: playing.load(source) for source in sources}
    options = playing.options() | {"episode_steps": episode_steps}
    write_report(named, loaded, out, episodes, seed, overwrite, **options)
    print(f"Wrote {out}")
