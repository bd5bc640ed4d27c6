"""The `mfgym` command."""

import io
import sys
import traceback

import typer

from mfgym.actors import raised_by_policy
from mfgym.cli import learning, policies, problems
from mfgym.errors import MfgymError, MissingExtraError

app = typer.Typer(
    help="Mean-field LQG environments whose best achievable cost is known.",
    no_args_is_help=True,
    add_completion=False,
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
app.command("benchmark")(learning.benchmark)
app.command("suite")(learning.suite)


def main(arguments: list[str] | None = None) -> None:
    """Run the command. A user's mistake ends in one message and exit status 2."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a name may have letters that the console lacks
            stream.reconfigure(errors="backslashreplace")
    try:
        app(arguments, prog_name="mfgym")
    except (MfgymError, MissingExtraError, OSError) as error:
        for own in filter(raised_by_policy, (error.__cause__, error)):
            traceback.print_exception(own)
        print(f"Error: {error}", file=sys.stderr)
        raise SystemExit(2) from None
