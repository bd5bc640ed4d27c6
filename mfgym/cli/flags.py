"""Arguments and output that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer

from mfgym.errors import MfgymError
from mfgym.output.records import record_text
from mfgym.problem import Problem, load, parse_setting

POLICY_HELP = (
    "riccati (optimal if fully observed), selfish, printed (the paper's filter), zero, random, "
    "a run's folder, an SB3 .zip, or module:attribute."
)

UNITS_HELP = "normalized, neutral or physical."


def count(help: str, least: int = 1) -> Any:
    """An option that takes a whole number."""
    return typer.Option(min=least, metavar="N", help=help)


ProblemArgument = Annotated[
    str, typer.Argument(metavar="PROBLEM", help="A task's name (see `mfgym list`) or a file.")
]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a problem key. Repeatable."),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace what is already there.")]
Seed = Annotated[int, count("The same seed gives the same result.", 0)]
Episodes = Annotated[int, count("Episodes to score on.", 2)]
FigureFile = Annotated[Path, typer.Option(metavar="FILE", help="The .png, .svg or .pdf to write.")]


def parse_settings(settings: list[str] | None) -> dict[str, Any]:
    overrides: dict[str, Any] = {}
    for key, value in map(parse_setting, settings or []):
        if key in overrides:
            raise MfgymError(f"--set: {key} is given twice. Keep one.")
        overrides[key] = value
    return overrides


def load_problem(source: str, settings: list[str] | None) -> Problem:
    return load(source, **parse_settings(settings))


def print_json(data: dict[str, Any]) -> None:
    print(record_text("command", data), end="")
