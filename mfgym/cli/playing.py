"""The flags that say how a policy is played, which score, plot and report share."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Annotated, Any

import typer

from mfgym.cli.flags import UNITS_HELP, count
from mfgym.errors import MfgymError
from mfgym.sources import load_policy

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
