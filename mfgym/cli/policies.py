"""Commands about a given policy: score, plot and report."""

import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated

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
from mfgym.cli.playing import Playing, with_playing_flags

Policies = Annotated[list[str], typer.Option("--policy", help=f"{POLICY_HELP} Repeatable.")]
EpisodeSteps = Annotated[
    int | None, typer.Option(help="The episodes' length on an infinite horizon. Default: enough.")
]


@with_playing_flags
def score(
    playing: Playing,
    problem: ProblemArgument,
    policy: Annotated[str, typer.Option(help=POLICY_HELP)],
    episodes: Episodes = 100,
    seed: Seed = 0,
    episode_steps: EpisodeSteps = None,
    settings: Settings = None,
    as_json: AsJson = False,
) -> None:
    """Measure a policy's regret against the exact lower bound."""
    loaded = load_problem(problem, settings)
    options = playing.options() | {"episode_steps": episode_steps}
    with redirect_stdout(sys.stderr):  # What a user's policy prints must not spoil the JSON.
        result = scoring.score(playing.load(policy), loaded, episodes, seed, **options)
    if as_json:
        print_json(result.to_dict())
    else:
        print(result)


@with_playing_flags
def plot(
    playing: Playing,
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
    named = {source: playing.load(source) for source in policies}
    save_figure(plot_trajectories(named, loaded, seed, **playing.options()), out, overwrite)
    print(f"Wrote {out}")


@with_playing_flags
def report(
    playing: Playing,
    problem: ProblemArgument,
    policies: Policies,
    out: Annotated[Path, typer.Option(help="The .html file to write.")],
    episodes: Episodes = 100,
    seed: Seed = 0,
    episode_steps: EpisodeSteps = None,
    settings: Settings = None,
    overwrite: Overwrite = False,
) -> None:
    """Write one self-contained page on how far policies are from the optimum, and why."""
    from mfgym.plots import write_report

    loaded = load_problem(problem, settings)
    named = {source: playing.load(source) for source in policies}
    options = playing.options() | {"episode_steps": episode_steps}
    write_report(named, loaded, out, episodes, seed, overwrite, **options)
    print(f"Wrote {out}")
