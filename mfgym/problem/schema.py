"""The keys of a problem: their names, their shapes and where each may stand."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import NamedTuple

from mfgym.errors import MfgymError

FORMAT_VERSION = 1


class Spec(NamedTuple):
    """An array key. Axes: x state, u action, y reading; a capital may be K times as wide."""

    axes: str
    per_step: bool = False
    symmetric: bool = False
    semidefinite: bool = False


ARRAYS = {
    "A": Spec("xx", per_step=True),
    "B": Spec("xu", per_step=True),
    "D": Spec("xX", per_step=True),
    "E": Spec("xU", per_step=True),
    "drift": Spec("x", per_step=True),
    "Q": Spec("xx", per_step=True, symmetric=True, semidefinite=True),
    "R": Spec("uu", per_step=True, symmetric=True),
    "S": Spec("xx", per_step=True),
    "P": Spec("XX", per_step=True, symmetric=True),
    "R_mean": Spec("UU", per_step=True, symmetric=True),
    "x_ref": Spec("x", per_step=True),
    "z_ref": Spec("X", per_step=True),
    "Q_final": Spec("xx", symmetric=True, semidefinite=True),
    "P_final": Spec("XX", symmetric=True),
    "init_mean": Spec("x"),
    "Sigma_X": Spec("xx", symmetric=True, semidefinite=True),
    "Sigma_X_common": Spec("xx", symmetric=True, semidefinite=True),
    "Sigma_W": Spec("xx", symmetric=True, semidefinite=True),
    "Sigma_W_common": Spec("xx", symmetric=True, semidefinite=True),
    "Cx": Spec("yx", per_step=True),
    "Cz": Spec("yX", per_step=True),
    "Sigma_V": Spec("yy", symmetric=True, semidefinite=True),
}
SHARED_ARRAYS = ("S", "P", "R_mean", "z_ref", "P_final", "Sigma_X_common", "Sigma_W_common")
TYPE_ARRAYS = tuple(key for key in ARRAYS if key not in SHARED_ARRAYS)
STATE_WEIGHTS = ("Q", "P", "S", "Q_final", "P_final")
LABELS = ("name", "agent_name", "time_label", "state_labels", "action_labels")
TOP_KEYS = (*LABELS, "n_agents", "horizon", "discount", "sharing", "warp", *ARRAYS, "types")
TYPE_KEYS = ("name", "n_agents", "weight", *TYPE_ARRAYS)
SHARING = ("mean_field", "mean_observation", "none")

# Names from the paper and from other libraries, which no spelling distance would find.
_USUAL_NAMES = {
    "n": "n_agents",
    "t": "horizon",
    "steps": "horizon",
    "gamma": "discount",
    "c": "Cx",
    "w": "Sigma_W",
    "v": "Sigma_V",
    "x0": "init_mean",
    "qf": "Q_final",
}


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
    raise MfgymError(f"Unknown key {where + text[:80]!r}. {suggestion(text, here)}")
