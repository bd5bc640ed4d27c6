"""`EnvOptions`, the one record of an env's options.

Every interface, a task, `score`, the command line and a kept policy take their lists from it. To
add an option, give it a field here, and read that field where it takes effect.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mfgym.envs.consensus import Consensus
from mfgym.errors import MfgymError, check_integer
from mfgym.problem import Problem, ProblemLike, load

REWARDS = ("team", "local", "difference")
DTYPES = ("float32", "float64")


class Option(NamedTuple):
    """What mfgym knows of an option. The defaults are the safe ones.

    check:      gives a value its standard form, or refuses it. Without one, its user checks it.
    for_policy: it decides what a policy sees or what its actions mean. So `score` takes it, and a
                policy carries it from its training.
    is_free:    a learner could do the same by itself, so it is no privilege in the suite.
    privilege:  the scorecard's words for it otherwise; by default its name and value.
    in_jax:     the JAX env implements it. If not, that env refuses all values but the default.
    """

    meaning: str
    check: Callable[[str, Any], Any] | None = None
    for_policy: bool = True
    is_free: bool = False
    privilege: str | None = None
    in_jax: bool = False


def option(default: Any, meaning: str, **traits: Any) -> Any:
    return field(default=default, metadata={"option": Option(meaning, **traits)})


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise MfgymError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def dtype_name(dtype: Any) -> str:
    name = getattr(dtype, "__name__", str(dtype))  # np.float64 does as well
    if name not in DTYPES:
        raise MfgymError(f'dtype must be "float32" or "float64"; got {dtype!r}.')
    return name


def _known_reward(name: str, reward: str) -> str:
    if reward not in REWARDS:
        raise MfgymError(f"{name} must be one of {', '.join(REWARDS)}; got {reward!r}.")
    return reward


@dataclass(frozen=True, kw_only=True)
class EnvOptions:
    """All that can differ between two envs of one problem, on any interface."""

    units: str = option(
        "normalized", "The env's units: normalized, neutral or physical.", in_jax=True
    )
    action_levels: int | None = option(
        None,
        "Make actions discrete, with this many points on an even grid.",
        check=partial(check_integer, least=3),
        is_free=True,
        in_jax=True,
    )
    history: int = option(
        0,
        "Append the measured columns of this many earlier observations.",
        check=partial(check_integer, least=0),
        is_free=True,
        in_jax=True,
    )
    kalman: bool = option(
        False,
        "Append each agent's Kalman estimate of its state.",
        check=flag,
        privilege="the model's Kalman filter",
    )
    consensus: Consensus | Mapping[str, Any] | None = option(
        None, "Agents estimate the mean over a graph, such as ring or complete.", is_free=True
    )
    bounded_observations: bool = option(
        False,
        "Observe tanh(x / 4) in place of each column x.",
        check=flag,
        is_free=True,
        in_jax=True,
    )
    dtype: str = option(
        "float32",
        "The observations' dtype: float32 or float64.",
        check=lambda name, dtype: dtype_name(dtype),
        is_free=True,
        in_jax=True,
    )
    scaled_for: ProblemLike | None = option(
        None,
        "Take the units from this problem, such as the one of training.",
        check=lambda name, problem: load(problem),
        in_jax=True,
    )
    reward: str = option(
        "team",
        "What each agent is paid: team, local (its own cost) or difference.",
        check=_known_reward,
        for_policy=False,
        in_jax=True,
    )
    reward_scale: float | str = option(
        1.0,
        "Multiply rewards, but not costs, by this number, or by a power of two if auto.",
        for_policy=False,
        is_free=True,
        in_jax=True,
    )
    episode_steps: int | None = option(
        None,
        "Truncate after this many steps. Default: the horizon, or 200 if that is infinite.",
        check=partial(check_integer, least=1),
        for_policy=False,
        privilege="episodes cut short",
        in_jax=True,
    )
    track_regret: bool = option(
        False,
        "Measure each step's regret, and keep finished episodes for mfgym.tracked_score.",
        check=flag,
        for_policy=False,
        privilege="each step's regret",
        in_jax=True,
    )

    def __post_init__(self) -> None:
        for name, traits in OPTIONS.items():
            value = getattr(self, name)
            if traits.check is not None and value is not DEFAULTS[name]:
                object.__setattr__(self, name, traits.check(name, value))
        if self.bounded_observations:
            self.require_scaled_units("bounded_observations")

    def require_scaled_units(self, key: str) -> None:
        if self.units == "physical":
            raise MfgymError(
                f"{key}: expected observations of order 1, got physical units, which the bound "
                'would flatten. Use units="neutral".'
            )

    @property
    def for_policy(self) -> dict[str, Any]:
        """What `score` is to be given with a policy that was trained under these options."""
        options = {name: getattr(self, name) for name in POLICY_OPTIONS}
        if self.scaled_for is None:  # which leaves it to the policy
            del options["scaled_for"]
        return options

    def stored(self, problem: Problem) -> dict[str, Any]:
        """The options for a policy as JSON data. `scaled_for` is None if it is this problem."""
        scaled_for = load(self.scaled_for or problem)
        keys = None if scaled_for == problem else scaled_for.to_dict()
        return self.for_policy | {"scaled_for": keys}


OPTIONS: dict[str, Option] = {each.name: each.metadata["option"] for each in fields(EnvOptions)}
DEFAULTS: dict[str, Any] = {each.name: each.default for each in fields(EnvOptions)}
POLICY_OPTIONS = tuple(name for name, traits in OPTIONS.items() if traits.for_policy)


def split_options(keywords: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The env options among an env's keywords, and the others."""
    options = {key: value for key, value in keywords.items() if key in OPTIONS}
    return options, {key: value for key, value in keywords.items() if key not in OPTIONS}


def option_table() -> str:
    """Every option with its default and its meaning, as text."""
    lines = [f"    {name}={DEFAULTS[name]!r}: {traits.meaning}" for name, traits in OPTIONS.items()]
    return "\n".join(["Options:", *lines])
