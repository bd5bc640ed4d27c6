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


Text = str | None
Count = int | None


@dataclass(frozen=True)
class Playing:
    """A flag that is left out leaves the choice to the policy."""

    acts_for: Annotated[
        Text,
        typer.Option(
            metavar="WHOM", help="agent, team or dict, for a function that could be several."
        ),
    ] = None
    stochastic: Annotated[
        bool, typer.Option("--stochastic", help="Keep the policy's exploration.")
    ] = False
    vecnormalize: Annotated[
        Text,
        typer.Option(
            metavar="FILE", help="A .zip's VecNormalize statistics, or none. Default: beside it."
        ),
    ] = None
    units: Annotated[Text, typer.Option(metavar="NAME", help=UNITS_HELP)] = None
    action_levels: Annotated[
        Count, typer.Option(metavar="N", help="Choices for each discrete action.")
    ] = None
    dtype: Annotated[
        Text, typer.Option(metavar="DTYPE", help="The rows' type: float32 or float64.")
    ] = None
    history: Annotated[Count, count("Earlier rows that it sees.", 0)] = None
    kalman: Annotated[bool, typer.Option("--kalman", help="It sees a Kalman estimate.")] = False
    consensus: Annotated[
        Text, typer.Option(metavar="GRAPH", help="Share the mean over a graph: ring or complete.")
    ] = None
    rounds: Annotated[Count, count("Averagings in each step. Default: 1.", 0)] = None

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


def with_playing_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Offer the fields of `Playing` as flags, and pass them to the command as `playing`."""
    flags = inspect.signature(Playing).parameters
    own = dict(inspect.signature(command).parameters)
    del own["playing"]

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        playing = Playing(**{name: arguments.pop(name) for name in flags})
        command(playing=playing, **arguments)

    parameters = {**own, **flags}
    vars(run)["__signature__"] = inspect.Signature(list(parameters.values()))
    run.__annotations__ = {name: parameter.annotation for name, parameter in parameters.items()}
    return run
