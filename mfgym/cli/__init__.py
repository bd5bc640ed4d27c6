"""The `mfgym` command."""

import io
import sys
import traceback
from importlib.metadata import version
from typing import Annotated

import typer

from mfgym.cli import learning, policies, problems
from mfgym.errors import MfgymError, MissingExtraError
from mfgym.policies.adapter import raised_by_policy
from mfgym.training.sources import raised_on_import

app = typer.Typer(
    help="Mean-field LQG environments whose best achievable cost is known.",
    no_args_is_help=True,
    add_completion=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
app.command("list")(problems.list_tasks)
app.command("new")(problems.new)
app.command("solve")(problems.solve)
app.command("score")(policies.score)
app.command("plot")(policies.plot)
app.command("report")(policies.report)
app.command("train")(learning.train)
app.command("curve")(learning.curve)
app.command("check")(learning.check)
app.command("benchmark")(learning.benchmark)
app.command("suite")(learning.suite)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"mfgym {version('mfgym')}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


def main(arguments: list[str] | None = None) -> None:
    """Run the command. A user's mistake ends in one message and exit status 2."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a name may have letters that the console lacks
            stream.reconfigure(errors="backslashreplace")
    try:
        app(arguments, prog_name="mfgym")
    except Exception as error:
        if raised_on_import(error) and not isinstance(error, MfgymError | MissingExtraError):
            traceback.print_exception(error)
        elif not isinstance(error, MfgymError | MissingExtraError | OSError):
            raise
        for raised in (error.__cause__, error):
            if raised_by_policy(raised):
                traceback.print_exception(raised)
        print(f"Error: {error}", file=sys.stderr)
        raise SystemExit(2) from None
    except SystemExit as stop:
        if not raised_by_policy(stop):
            raise
        print(f"Error: policy: expected an action, got sys.exit({stop.code!r}).", file=sys.stderr)
        raise SystemExit(2) from None
