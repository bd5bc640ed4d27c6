"""Arguments and output that several commands share."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

import typer

from mfgym.envs.options import OPTIONS, POLICY_OPTIONS, EnvOptions
from mfgym.errors import MfgymError
from mfgym.io import record_text
from mfgym.problem import Problem, load, parse_setting
from mfgym.training.sources import load_policy

POLICY_HELP = (
    "riccati (optimal if fully observed), team (the best known otherwise), selfish, printed (the "
    "filter as printed in Arabneydi and Mahajan 2015), zero, random, a run's folder, an SB3 .zip, "
    "a kept .pkl, or module:attribute."
)
UNITS_HELP = OPTIONS["units"].meaning


def option(metavar: str, help: str) -> Any:
    return typer.Option(metavar=metavar, help=help)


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
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace existing output.")]
Seed = Annotated[int, count("The random seed.", 0)]
Episodes = Annotated[int, count("The number of evaluation episodes.", 2)]
FigureFile = Annotated[Path, option("FILE", "The .png, .svg or .pdf to write.")]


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


@dataclass(frozen=True)
class PolicyFlags:
    """How a policy is run. A flag that is left out leaves the choice to the policy."""

    acts_for: Annotated[
        str | None,
        option("WHOM", "agent, team or dict: whose observations a function takes, if unclear."),
    ] = None
    stochastic: Annotated[
        bool, typer.Option("--stochastic", help="Sample actions, with the policy's exploration.")
    ] = False
    vecnormalize: Annotated[
        str | None,
        option("FILE", "A .zip's VecNormalize statistics, or none. Default: the file beside it."),
    ] = None
    rounds: Annotated[int | None, count("Consensus rounds in each step. Default: 1.", 0)] = None
    env_options: dict[str, Any] = field(default_factory=dict)  # each has a flag of its own

    def load(self, source: str) -> Any:
        """The policy that `--policy` names."""
        return load_policy(source, False if self.vecnormalize == "none" else self.vecnormalize)

    def options(self) -> dict[str, Any]:
        """The keywords for `mfgym.score`."""
        options = {**self.env_options, "acts_for": self.acts_for}
        options["deterministic"] = not self.stochastic
        if options.get("consensus") is not None:
            rounds = 1 if self.rounds is None else self.rounds
            options["consensus"] = {"graph": options["consensus"], "rounds": rounds}
        elif self.rounds is not None:
            raise MfgymError("--rounds counts rounds of consensus. Add --consensus GRAPH.")
        return {key: value for key, value in options.items() if value is not None}


def with_policy_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Offer `PolicyFlags` and the env options of a policy, and pass them on as `flags`."""
    shared = dict(inspect.signature(PolicyFlags).parameters)
    own = dict(inspect.signature(command).parameters)
    del own["flags"], shared["env_options"]

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        values = {name: arguments.pop(name) for name in POLICY_OPTIONS}
        given = {name: value for name, value in values.items() if value is not None}
        flags = PolicyFlags(**{name: arguments.pop(name) for name in shared}, env_options=given)
        command(flags=flags, **arguments)

    parameters = {**own, **shared, **{name: _flag_for(name) for name in POLICY_OPTIONS}}
    vars(run)["__signature__"] = inspect.Signature(list(parameters.values()))
    run.__annotations__ = {name: parameter.annotation for name, parameter in parameters.items()}
    return run


def _flag_for(name: str) -> inspect.Parameter:
    """An env option as a parameter for typer. What is no number and no switch is given as text."""
    declared = EnvOptions.__annotations__[name]
    kind: Any = next((each for each in (bool, int, float) if declared in (each, each | None)), str)
    metavar = {bool: None, int: "N", float: "X", str: "NAME"}[kind]
    flag = typer.Option(f"--{name.replace('_', '-')}", metavar=metavar, help=OPTIONS[name].meaning)
    annotation = Annotated[kind | None, flag]
    return inspect.Parameter(
        name, inspect.Parameter.POSITIONAL_OR_KEYWORD, default=None, annotation=annotation
    )
