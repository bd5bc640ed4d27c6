"""Arguments and output that several commands share."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from mfgym.errors import MfgymError
from mfgym.io import record_text
from mfgym.problem import Problem, load, parse_setting
from mfgym.training.sources import load_policy

POLICY_HELP = (
    "riccati (optimal if fully observed), team (the best known otherwise), selfish, printed (the "
    "filter as printed in Arabneydi and Mahajan 2015), zero, random, a run's folder, an SB3 .zip, "
    "a kept .pkl, or module:attribute."
)
UNITS_HELP = "The env's units: normalized, neutral or physical."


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
    units: Annotated[str | None, option("NAME", UNITS_HELP)] = None
    action_levels: Annotated[int | None, option("N", "Choices for each discrete action.")] = None
    dtype: Annotated[str | None, option("DTYPE", "Observations' dtype: float32 or float64.")] = None
    history: Annotated[int | None, count("Past observations that the policy sees.", 0)] = None
    kalman: Annotated[
        bool, typer.Option("--kalman", help="The policy sees a Kalman estimate of its state.")
    ] = False
    consensus: Annotated[
        str | None, option("GRAPH", "Agents estimate the mean by consensus: ring or complete.")
    ] = None
    rounds: Annotated[int | None, count("Consensus rounds in each step. Default: 1.", 0)] = None

    def load(self, source: str) -> Any:
        """The policy that `--policy` names."""
        return load_policy(source, False if self.vecnormalize == "none" else self.vecnormalize)

    def options(self) -> dict[str, Any]:
        """The keywords for `mfgym.score`."""
        options = asdict(self) | {"kalman": self.kalman or None}
        options["deterministic"] = not options.pop("stochastic")
        del options["vecnormalize"], options["rounds"]
        if self.consensus is not None:
            rounds = 1 if self.rounds is None else self.rounds
            options["consensus"] = {"graph": self.consensus, "rounds": rounds}
        elif self.rounds is not None:
            raise MfgymError("--rounds counts rounds of consensus. Add --consensus GRAPH.")
        return {key: value for key, value in options.items() if value is not None}


def with_policy_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Offer the fields of `PolicyFlags` as options, and pass them to the command as `flags`."""
    shared = inspect.signature(PolicyFlags).parameters
    own = dict(inspect.signature(command).parameters)
    del own["flags"]

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        flags = PolicyFlags(**{name: arguments.pop(name) for name in shared})
        command(flags=flags, **arguments)

    parameters = {**own, **shared}
    vars(run)["__signature__"] = inspect.Signature(list(parameters.values()))
    run.__annotations__ = {name: parameter.annotation for name, parameter in parameters.items()}
    return run
