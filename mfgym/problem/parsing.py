"""From a problem's tidied keys to the fields of its record."""

import hashlib
from itertools import accumulate
from typing import Any

from mfgym.algebra import Array
from mfgym.algebra.rounding import is_from_float32
from mfgym.errors import MfgymError
from mfgym.problem.consistency import check_consistency
from mfgym.problem.keys import Keys, override, type_names
from mfgym.problem.limits import check_problem_size
from mfgym.problem.record import AgentType, ProblemRecord, specs_of
from mfgym.problem.schema import SHARED_ARRAYS, TYPE_ARRAYS
from mfgym.problem.shapes import Sizes, find_sizes, full_shape, on_type_means
from mfgym.problem.values import frozen


def parse(keys: Keys) -> tuple[dict[str, Any], dict[str, Any]]:
    """The fields, and the content: for each key, something equal if its mathematics is."""
    check_consistency(keys)
    sizes, tables = find_sizes(keys), keys.get("types", [{}])
    settings = _settings(keys, sizes)
    check_problem_size(*(settings[key] for key in ("stages", "n_types", "dx", "du", "dy")))
    counts = tuple(agents.stop - agents.start for agents in settings["slices"])
    # Recorded before the shares enter, so that another n differs in n_agents alone.
    content = {key: settings[key] for key in ("horizon", "discount", "sharing", "warp", "noise")}
    content |= {"types": len(tables), "n_agents": counts}
    content["weight"] = tuple(t.get("weight", 1.0 if len(tables) == 1 else None) for t in tables)
    from_float32 = set()

    def build(key: str, table: Keys, where: str = "") -> Array:
        given = table.get(key, keys.get(key, frozen(1.0) if key == "Cx" else None))
        if given is not None and is_from_float32(given):
            from_float32.add(key)
        array = full_shape(key, where * (key in table) + key, given, sizes)
        digest = (array.shape, hashlib.sha256(array.tobytes()).digest()) if array.any() else 0
        content[key] = (*content.get(key, ()), digest)
        return frozen(on_type_means(key, array, settings["shares"], sizes))

    shared = {key: build(key, {}) for key in SHARED_ARRAYS}
    types = tuple(
        AgentType(
            name=name,
            n_agents=counts[k],
            weight=table.get("weight", float(settings["shares"][k])),
            **{key: shared[key] for key in shared.keys() & specs_of(AgentType)},
            **{key: build(key, table, f"types[{k}].") for key in TYPE_ARRAYS},
        )
        for k, (name, table) in enumerate(zip(type_names(keys), tables, strict=True))
    )
    content["Sigma_V"] += (settings["noisy"], settings["noisy"] and settings["dy"])
    arrays = {key: shared[key] for key in specs_of(ProblemRecord)}
    return {**settings, **arrays, "types": types, "from_float32": frozenset(from_float32)}, content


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
        "stages": keys["horizon"] if finite else 1,
        "average": not finite and discount == 1,
        "discount": discount,
        "noise": keys.get("noise", "gaussian"),
        "noisy": "Sigma_V" in keys or "Sigma_V" in tables[0],
        "sharing": keys.get("sharing", "mean_field"),
        "warp": keys.get("warp", 0),
        **{f"d{axis}": length for axis, length in sizes.length.items()},
        "n_types": len(tables),
        "slices": tuple(map(slice, accumulate(counts, initial=0), accumulate(counts))),
        "shares": frozen([count / sum(counts) for count in counts]),
    }


def changed(keys: Keys, changes: dict[str, Any]) -> Keys:
    """`keys` with `changes` applied."""
    merged = override(keys, changes)
    if changes:
        check_consistency(merged)
        length = find_sizes(merged).length
        # Labels describe the old components, so they go when a change alters the dimension.
        for key, axis in (("state_labels", "x"), ("action_labels", "u")):
            if key not in changes and len(merged.get(key, ())) != length[axis]:
                merged.pop(key, None)
    return merged
