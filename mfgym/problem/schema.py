"""The keys of a problem: their names, their shapes and where each may stand."""

from collections.abc import Iterable
from difflib import get_close_matches

from mfgym.errors import MfgymError
from mfgym.problem.record import AgentType, ProblemRecord, specs_of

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
    "warp": "layers of a fixed, invertible map over each agent's row",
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
    "sigma": "Write 'Sigma_W' for the process noise, 'Sigma_V' for the readings' or 'Sigma_X' for "
    "the start's. Each is a covariance, so square a standard deviation.",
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


def _fold(name: str) -> str:
    return name.strip().lower().replace("-", "_").replace(" ", "_")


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
