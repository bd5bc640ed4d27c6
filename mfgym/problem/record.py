"""A problem's data. Each field made by `key` is a key of `Problem` and of problem files.

To add a key, add its line here, and its term to `mfgym.envs.equations` and to `split.py`.
"""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from difflib import get_close_matches
from typing import Any, NamedTuple

from mfgym.errors import MfgymError
from mfgym.linalg import FLOAT32_ROUNDING, ROUNDING, Array


class Spec(NamedTuple):
    """An array key.

    axes: a letter for each axis. x, u and y have the length of a state, an action and a
          measurement. X and U have that length too, to act on the population's mean, or n_types
          times it, to act on the types' means stacked. Z and V are like X and U, but all keys
          with a Z have the same width, as do all with a V.
    """

    axes: str
    meaning: str
    per_step: bool = False  # whether it may be a schedule, and so has a leading time axis
    symmetric: bool = False
    covariance: bool = False
    shared: bool = False  # whether it is one for all types
    dt_power: int = 0  # in continuous time, the power of dt that turns it into one step's

    @property
    def letters(self) -> str:
        """`axes` in x, u and y alone."""
        return self.axes.lower().translate(str.maketrans("zv", "xu"))


def key(axes: str, meaning: str, **traits: Any) -> Any:
    return field(metadata={"spec": Spec(axes, meaning, **traits)})


_RATE: dict[str, Any] = {"per_step": True, "dt_power": 1}
_WEIGHT: dict[str, Any] = {**_RATE, "symmetric": True}
_NOISE: dict[str, Any] = {"symmetric": True, "covariance": True}


@dataclass(frozen=True, eq=False)
class AgentType:
    """The agents of one type. Whatever acts on a mean acts on the types' means stacked, Z or V."""

    name: str
    n_agents: int
    weight: float
    A: Array = key("xx", "the state's effect on the next", **_RATE)
    B: Array = key("xu", "the action's", **_RATE)
    D: Array = key("xX", "the mean state's", **_RATE)
    E: Array = key("xU", "the mean action's", **_RATE)
    drift: Array = key("x", "a constant in the dynamics", **_RATE)
    Q: Array = key("xx", "the cost of the state", **_WEIGHT)
    R: Array = key("uu", "the cost of the action", **_WEIGHT)
    cross: Array = key("xu", "half the cost of their product", **_RATE)
    S: Array = key("xx", "the cost of the state times the mean state", **_RATE, shared=True)
    x_ref: Array = key("x", "the state's target", per_step=True)
    u_ref: Array = key("u", "the action's target", per_step=True)
    Q_final: Array = key("xx", "the cost of the last state", symmetric=True)
    init_mean: Array = key("x", "the first state's mean")
    Sigma_X: Array = key("xx", "its covariance", **_NOISE)
    Sigma_W: Array = key("xx", "the covariance of w_i", **_NOISE, dt_power=1)
    Cx: Array = key("yx", "the state's effect on the measurement (default: I)", per_step=True)
    Cz: Array = key("yX", "the mean state's", per_step=True)
    Sigma_V: Array = key("yy", "its noise; giving it hides the state", **_NOISE, dt_power=-1)


@dataclass(frozen=True, eq=False)
class ProblemRecord:
    """All that a `Problem` holds, without the ways to make one."""

    name: str
    state_labels: tuple[str, ...]
    action_labels: tuple[str, ...]
    time_label: str
    n_agents: int
    horizon: int | str
    finite: bool
    stages: int  # how many steps can differ in their matrices: all, or 1 on an infinite horizon
    average: bool  # whether the cost is a long-run average per step
    discount: float
    noise: str  # the distribution of every random draw
    noisy: bool  # whether agents have noisy measurements in place of their states
    sharing: str
    warp: int  # layers of the map over an agent's observation; 0 if it has none
    dx: int
    du: int
    dy: int
    n_types: int
    types: tuple[AgentType, ...]
    slices: tuple[slice, ...]  # each type's agents
    shares: Array  # each type's fraction of the agents
    from_float32: frozenset[str]  # the keys whose values were once float32
    P: Array = key("ZZ", "the cost of the mean state", **_WEIGHT, shared=True)
    R_mean: Array = key("VV", "the cost of the mean action", **_WEIGHT, shared=True)
    cross_mean: Array = key("ZV", "half the cost of their product", **_RATE, shared=True)
    z_ref: Array = key("Z", "the mean state's target", per_step=True, shared=True)
    v_ref: Array = key("V", "the mean action's target", per_step=True, shared=True)
    P_final: Array = key("ZZ", "the cost of the last mean state", symmetric=True, shared=True)
    # These two keep the width that they were given: see `split.common_covariance`.
    Sigma_X_common: Array = key("XX", "the first states' shared draw", **_NOISE, shared=True)
    Sigma_W_common: Array = key("XX", "w_common's covariance", **_NOISE, shared=True, dt_power=1)

    @property
    def steps(self) -> int:
        """The number of steps of a finite horizon."""
        if not self.finite:  # the first release gave 1 here, and programs may count on that
            warnings.warn(
                "Problem.steps: an infinite horizon has no number of steps, and this gives 1. Use "
                "an env's episode_steps, or Problem.stages for the length of a time axis.",
                FutureWarning,
                stacklevel=2,
            )
        return self.stages

    @property
    def has_final_cost(self) -> bool:
        return bool(self.P_final.any() or any(each.Q_final.any() for each in self.types))

    def rounding_of(self, *keys: str) -> float:
        """The relative error to allow for in these arrays."""
        return FLOAT32_ROUNDING if self.from_float32.intersection(keys) else ROUNDING


def specs_of(record: Any) -> dict[str, Spec]:
    """The array keys among the fields of one of the two classes above."""
    return {each.name: each.metadata["spec"] for each in fields(record) if each.metadata}


ARRAYS = specs_of(AgentType) | specs_of(ProblemRecord)
SHARED_ARRAYS = tuple(key for key, spec in ARRAYS.items() if spec.shared)
TYPE_ARRAYS = tuple(key for key, spec in ARRAYS.items() if not spec.shared)
CHOICES = {
    "sharing": ("mean_field", "mean_observation", "none"),
    "noise": ("gaussian", "uniform", "laplace", "student"),
}
SETTINGS = {
    "n_agents": "the number of agents",
    "horizon": 'the number of steps, or "inf"',
    "discount": 'for each step (default: 1, which with "inf" means the long-run average)',
    "sharing": f"what agents see of each other: {', '.join(CHOICES['sharing'])}",
    "noise": f"the distribution of all draws: {', '.join(CHOICES['noise'])}",
    "warp": "layers of a fixed, invertible map over each agent's observation",
}
LABELS = ("name", "agent_name", "time_label", "state_labels", "action_labels")
TOP_KEYS = (*LABELS, *SETTINGS, *ARRAYS, "types")
TYPE_KEYS = ("name", "n_agents", "weight", *TYPE_ARRAYS)

# Names from the paper and from other libraries, which no spelling distance would find.
_USUAL_NAMES = {
    "t": "horizon",
    "steps": "horizon",
    "gamma": "discount",
    "c": "Cx",
    "w": "Sigma_W",
    "v": "Sigma_V",
    "x0": "init_mean",
    "qf": "Q_final",
}
_CONTINUOUS = (
    "A problem's keys are those of one step. For a model in continuous time use "
    "Problem.from_continuous(dt, ...), and save the result. If the matrices are discrete "
    "already, leave this out; time_label can name the step."
)
# Names for which one suggestion could be a wrong guess, and give a plausible number.
_AMBIGUOUS = {
    "n": "If it is the number of agents, write 'n_agents'; if the cross term 2 x'Nu of MATLAB and "
    "python-control, 'cross'; if the number of steps, 'horizon'.",
    "sigma": "Write 'Sigma_W' for the process noise, 'Sigma_V' for the measurement noise or "
    "'Sigma_X' for the initial state. Each is a covariance, so square a standard deviation.",
    "beta": "If it is a step's discount factor, write 'discount'. A discount rate needs "
    "Problem.from_continuous(dt, discount_rate=...).",
    **dict.fromkeys(("dt", "ts", "delta_t", "time_step", "timestep", "sample_time"), _CONTINUOUS),
    **dict.fromkeys(("duration", "discount_rate"), _CONTINUOUS),
}


def key_table() -> str:
    """Every key with its shape and its meaning, as text."""
    lines = [(key, "", meaning) for key, meaning in SETTINGS.items()]
    for key, spec in ARRAYS.items():
        lines.append((key, " x ".join(f"d{axis}" for axis in spec.letters), spec.meaning))
    lines.append(("types", "", "a table for each type of agent, with its n_agents and own keys"))
    table = [f"    {key:<16}{shape:<9}{meaning}" for key, shape, meaning in lines]
    return "\n".join(["Keys:", *table, f"    and for figures: {', '.join(LABELS)}"])


def find_name(name: str, choices: Iterable[str]) -> str | None:
    """The choice that `name` spells, whatever its letter case and word separators."""
    return {_fold(choice): choice for choice in choices}.get(_fold(name))


def suggestion(name: str, choices: Iterable[str]) -> str:
    """A sentence with the nearest of `choices`, or with all of them if none is near."""
    folded = {_fold(choice): choice for choice in choices}
    usual = _USUAL_NAMES.get(_fold(name), "")
    near = get_close_matches(_fold(usual or name[:80]), folded, n=1)
    if near:
        return f"Did you mean {folded[near[0]]!r}?"
    return f"Choose from: {', '.join(folded.values())}."


def canonical_key(key: object, in_type: bool = False, where: str = "") -> str:
    """The documented spelling of `key`, at the top level or in a table of `types`."""
    text = str(key)
    here = TYPE_KEYS if in_type else TOP_KEYS
    if found := find_name(text, here):
        return found
    if misplaced := find_name(text, TOP_KEYS + TYPE_KEYS):
        place = (
            "is shared by all types. Move it to the top level, above the first type"
            if in_type
            else "belongs in a table of types. Move it there"
        )
        raise MfgymError(f"{where}{misplaced} {place}.")
    advice = _AMBIGUOUS.get(_fold(text)) or suggestion(text, here)
    raise MfgymError(f"Unknown key {where + text[:80]!r}. {advice}")


def _fold(name: str) -> str:
    return name.strip().lower().replace("-", "_").replace(" ", "_")
