"""`Problem`: the validated, immutable description of a mean-field LQG team."""

from __future__ import annotations

import hashlib
import os
from dataclasses import FrozenInstanceError, dataclass
from itertools import accumulate
from typing import Any

from mfgym.errors import MfgymError
from mfgym.problem.consistency import check_consistency
from mfgym.problem.convexity import check_convexity
from mfgym.problem.files import write_file
from mfgym.problem.keys import Keys, override, tidy, to_plain, type_names
from mfgym.problem.limits import check_problem_size
from mfgym.problem.rounding import FLOAT32_ROUNDING, ROUNDING, is_from_float32
from mfgym.problem.schema import SHARED_ARRAYS, TYPE_ARRAYS
from mfgym.problem.shapes import Sizes, find_sizes, full_shape, on_type_means
from mfgym.problem.values import Array, frozen


@dataclass(frozen=True, eq=False)
class AgentType:
    """The agents of one type. T is 1 for a constant; Z and V are the stacked type means."""

    name: str
    n_agents: int
    weight: float
    A: Array  # (T, dx, dx)
    B: Array  # (T, dx, du)
    D: Array  # (T, dx, K dx), on Z
    E: Array  # (T, dx, K du), on V
    drift: Array  # (T, dx)
    Q: Array  # (T, dx, dx)
    R: Array  # (T, du, du)
    S: Array  # (T, dx, K dx), on Z
    x_ref: Array  # (T, dx)
    Q_final: Array  # (dx, dx)
    init_mean: Array  # (dx,)
    Sigma_X: Array  # (dx, dx)
    Sigma_W: Array  # (dx, dx)
    Cx: Array  # (T, dy, dx)
    Cz: Array  # (T, dy, K dx), on Z
    Sigma_V: Array  # (dy, dy), zero under full observation


class Problem:
    """n agents with mean state z and mean action v, which minimise one cost together.

        x_i' = A x_i + B u_i + D z + E v + drift + w_i + w_common
        y_i  = Cx x_i + Cz z + noise_i                          (only if Sigma_V is given)
        cost = mean_i[(x_i - x_ref)' Q (x_i - x_ref) + x_i' S z + u_i' R u_i]
               + (z - z_ref)' P (z - z_ref) + v' R_mean v
        J    = E[sum_t discount^t cost_t + discount^T final_cost]

    `n_agents`, `horizon` (a whole number or "inf"), `A`, `B`, `Q` and `R` are required. A number
    stands for that multiple of the identity, or for a constant vector; one more axis makes a
    schedule over the steps. docs/own-problem.md lists every key.

    An agent's own arrays are in `types`, which has one entry unless `types` was given. Arrays are
    read-only float64, and those that may vary have a leading time axis of length 1 or T. Two
    problems are equal if their mathematics is: names and labels do not count.
    """

    name: str
    state_labels: tuple[str, ...]
    action_labels: tuple[str, ...]
    time_label: str
    n_agents: int
    horizon: int | str
    finite: bool
    steps: int  # the horizon, or 1 if that is infinite
    average: bool  # the cost is a long-run average per step
    discount: float
    noisy: bool
    sharing: str
    warp: int  # layers over an agent's row; 0 if it has none
    dx: int
    du: int
    dy: int
    n_types: int
    types: tuple[AgentType, ...]
    slices: tuple[slice, ...]  # each type's agents
    shares: Array  # (K,)
    P: Array  # (T, K dx, K dx)
    P_final: Array  # (K dx, K dx)
    z_ref: Array  # (T, K dx)
    R_mean: Array  # (T, K du, K du)
    Sigma_X_common: Array  # (dx, dx)
    Sigma_W_common: Array  # (dx, dx)
    _keys: Keys
    _content: dict[str, Any]
    _from_float32: set[str]

    def __init__(self, /, **keys: Any) -> None:
        keys = tidy(keys)
        check_consistency(keys)
        sizes = find_sizes(keys)
        settings = _settings(keys, sizes)
        check_problem_size(*(settings[key] for key in ("steps", "n_types", "dx", "du", "dy")))
        vars(self).update(settings, _keys=keys)
        self._set_arrays(sizes)
        check_convexity(self)

    def _set_arrays(self, sizes: Sizes) -> None:
        keys, tables = self._keys, self._keys.get("types", [{}])
        # Recorded before the shares enter, so that another n differs in n_agents alone.
        content: dict[str, Any] = {
            "horizon": self.horizon,
            "discount": self.discount,
            "sharing": self.sharing,
            "warp": self.warp,
            "types": self.n_types,
            "n_agents": tuple(agents.stop - agents.start for agents in self.slices),
            "weight": tuple(t.get("weight", 1.0 if len(tables) == 1 else None) for t in tables),
        }
        from_float32: set[str] = set()

        def build(key: str, table: Keys, where: str = "") -> Array:
            given = table.get(key, keys.get(key, frozen(1.0) if key == "Cx" else None))
            if given is not None and is_from_float32(given):
                from_float32.add(key)
            array = full_shape(key, where * (key in table) + key, given, sizes)
            digest = (array.shape, hashlib.sha256(array.tobytes()).digest()) if array.any() else 0
            content[key] = (*content.get(key, ()), digest)
            return frozen(on_type_means(key, array, self.shares, sizes))

        shared = {key: build(key, {}) for key in SHARED_ARRAYS}
        S = shared.pop("S")
        types = tuple(
            AgentType(
                name=name,
                n_agents=content["n_agents"][k],
                weight=table.get("weight", float(self.shares[k])),
                S=S,
                **{key: build(key, table, f"types[{k}].") for key in TYPE_ARRAYS},
            )
            for k, (name, table) in enumerate(zip(type_names(keys), tables, strict=True))
        )
        content["Sigma_V"] += (self.noisy, self.noisy and self.dy)
        vars(self).update(shared, types=types, _content=content, _from_float32=from_float32)

    @property
    def agent_names(self) -> list[str]:
        """Each agent's name, as in "heater_0", in the order of the rows."""
        return [f"{kind.name}_{i}" for kind in self.types for i in range(kind.n_agents)]

    def rounding_of(self, *keys: str) -> float:
        """The relative error to allow for in these arrays: more if one came from float32."""
        return FLOAT32_ROUNDING if self._from_float32.intersection(keys) else ROUNDING

    def replace(self, /, **keys: Any) -> Problem:
        """A copy with other values. None removes a key; "types.NAME.KEY" reaches one type."""
        return build_problem(self._keys, keys)

    def with_agents(self, n: int) -> Problem:
        """A copy with `n` agents in all. Types keep their proportions; major agents stay alone."""
        return self.replace(n_agents=n)

    def to_dict(self) -> dict[str, Any]:
        """The keys as given, in plain lists and numbers: `Problem(**p.to_dict()) == p`."""
        return to_plain(self._keys)

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write a .toml, .json, .yaml, .npz or .mat file that loads as an equal problem."""
        write_file(path, self.to_dict(), overwrite)

    def differences(self, other: Problem) -> list[str]:
        """The keys in which `other` is a different problem."""
        if self.n_types != other.n_types:
            return ["types"]
        return [key for key, value in self._content.items() if value != other._content[key]]

    def is_resized(self, other: Problem) -> bool:
        """Whether `other` is this problem, with at most other numbers of agents."""
        return set(self.differences(other)) <= {"n_agents"}

    def __eq__(self, other: object) -> bool:
        return self._content == other._content if isinstance(other, Problem) else NotImplemented

    def __hash__(self) -> int:
        return hash(tuple(self._content.values()))

    def __reduce__(self) -> tuple[Any, ...]:
        # Built anew, because unpickled arrays would be writable.
        return build_problem, (self._keys, {})

    def __setattr__(self, name: str, value: Any) -> None:
        raise FrozenInstanceError(f"A Problem cannot change. Use problem.replace({name}=...).")

    def __delattr__(self, name: str) -> None:
        raise FrozenInstanceError(f"A Problem cannot change. Use problem.replace({name}=None).")

    def __repr__(self) -> str:
        shown = ("name", "n_agents", "horizon", "dx", "du", "n_types", "noisy")
        return f"Problem({', '.join(f'{key}={getattr(self, key)!r}' for key in shown)})"


def _labels(keys: Keys, what: str, count: int) -> tuple[str, ...]:
    default = (what,) if count == 1 else tuple(f"{what} {i}" for i in range(count))
    labels = keys.get(f"{what}_labels", default)
    if len(labels) != count:
        raise MfgymError(
            f"{what}_labels: expected {count}, one for each component of the {what}, "
            f"got {len(labels)}."
        )
    return labels


def _settings(keys: Keys, sizes: Sizes) -> dict[str, Any]:
    """Every attribute of a `Problem` but its matrices."""
    tables = keys.get("types", [keys])
    counts = [table["n_agents"] for table in tables]
    finite, discount = keys["horizon"] != "inf", keys.get("discount", 1.0)
    return {
        "name": keys.get("name", "Problem"),
        "state_labels": _labels(keys, "state", sizes.length["x"]),
        "action_labels": _labels(keys, "action", sizes.length["u"]),
        "time_label": keys.get("time_label", "step"),
        "n_agents": sum(counts),
        "horizon": keys["horizon"],
        "finite": finite,
        "steps": keys["horizon"] if finite else 1,
        "average": not finite and discount == 1,
        "discount": discount,
        "noisy": "Sigma_V" in keys or "Sigma_V" in tables[0],
        "sharing": keys.get("sharing", "mean_field"),
        "warp": keys.get("warp", 0),
        **{f"d{axis}": length for axis, length in sizes.length.items()},
        "n_types": len(tables),
        "slices": tuple(map(slice, accumulate(counts, initial=0), accumulate(counts))),
        "shares": frozen([count / sum(counts) for count in counts]),
    }


def build_problem(keys: Keys, changes: dict[str, Any]) -> Problem:
    """The problem of `keys` with `changes` applied."""
    merged = override(keys, changes)
    if changes:
        check_consistency(merged)
        length = find_sizes(merged).length
        # Labels describe the old components, so they go when a change alters the dimension.
        for key, axis in (("state_labels", "x"), ("action_labels", "u")):
            if key not in changes and len(merged.get(key, ())) != length[axis]:
                merged.pop(key, None)
    return Problem(**merged)
