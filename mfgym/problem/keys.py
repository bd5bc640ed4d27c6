"""A problem as its user wrote it: a dictionary of keys, tidied one by one, and edits to it."""

import math
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from mfgym.errors import MfgymError
from mfgym.io import check_version
from mfgym.problem.record import (
    ARRAYS,
    CHOICES,
    TOP_KEYS,
    TYPE_ARRAYS,
    canonical_key,
    find_name,
    suggestion,
)
from mfgym.problem.values import (
    MAX_ENTRIES,
    MAX_HORIZON,
    MAX_TYPES,
    MAX_WARP,
    is_list,
    refuse,
    shape_of,
    to_array,
    to_count,
    to_number,
    to_text,
    unwrap,
)

Keys: TypeAlias = dict[str, Any]


def tidy(given: Mapping[Any, Any]) -> Keys:
    """Check each key on its own and give it its standard form. None leaves a key out."""
    top = _canonical_keys(_without_version(given))
    types = top.pop("types", None)
    tables = {"": top}
    if types is not None:
        tables |= {f"types[{k}].": table for k, table in enumerate(_type_tables(types))}
    entries = sum(
        math.prod(shape_of(where + key, value))
        for where, table in tables.items()
        for key, value in table.items()
        if key in ARRAYS
    )
    if entries > MAX_ENTRIES:
        raise MfgymError(f"The arrays hold {entries:,} numbers; the limit is {MAX_ENTRIES:,}.")
    top, *types = (
        {key: _tidy_value(key, where + key, v) for key, v in table.items() if v is not None}
        for where, table in tables.items()
    )
    return top | {"types": types} if types else top


def override(given: Mapping[Any, Any], changes: Mapping[str, Any]) -> Keys:
    """`given` with `changes` applied, tidied. A change that could have no effect is refused."""
    paths = {key: value for key, value in changes.items() if key.lower().startswith("types.")}
    plain = _canonical_keys({key: value for key, value in changes.items() if key not in paths})
    base = _canonical_keys(_without_version(given))
    if plain.get("types") is not None:
        base.pop("n_agents", None)
    keys = tidy(base | plain)
    tables = keys.get("types", [])
    for key in plain.keys() & set(TYPE_ARRAYS):
        if tables and "types" not in plain and all(key in table for table in tables):
            raise MfgymError(
                f"{key}: every type has its own, so this would change nothing. "
                f"Set types.NAME.{key}, where NAME is one of {', '.join(type_names(keys))}."
            )
    if "n_agents" in plain.keys() & keys and tables and all("n_agents" in t for t in tables):
        counts = _apportion([table["n_agents"] for table in tables], keys.pop("n_agents"))
        for table, count in zip(tables, counts, strict=True):
            table["n_agents"] = count
    for path, value in paths.items():
        _set_in_type(keys, path, value)
    return tidy(keys) if paths else keys


def type_names(keys: Keys) -> list[str]:
    """The name of each type, with defaults filled in."""
    tables = keys.get("types", [{}])
    stem = keys.get("agent_name", "agent")
    return [t.get("name", f"{stem}{k}" if len(tables) > 1 else stem) for k, t in enumerate(tables)]


def to_plain(value: Any) -> Any:
    """Tidied keys as fresh dictionaries, lists, numbers and texts."""
    if isinstance(value, dict):
        return {key: to_plain(value[key]) for key in (*TOP_KEYS, "weight") if key in value}
    if isinstance(value, list | tuple):
        return [to_plain(entry) for entry in value]
    return value.tolist() if isinstance(value, np.ndarray) else value


def _tidy_value(key: str, label: str, value: Any) -> Any:
    if key in ARRAYS:
        return to_array(label, value)
    if key == "n_agents":
        return to_count(label, value)
    if key == "warp":
        layers = to_count(label, value, "a whole number of layers, at least 1")
        if layers > MAX_WARP:
            advice = "Beyond that, float32 observations no longer hold the state."
            refuse(label, f"at most {MAX_WARP} layers", layers, advice)
        return layers
    if key == "horizon":
        return _horizon(value)
    if key in ("discount", "weight"):
        number = to_number(label, value)
        if key == "discount" and not 0 < number <= 1:
            refuse(label, "a number above 0 and at most 1", value)
        if number <= 0:
            refuse(label, "a number above 0", value)
        return number
    if choices := CHOICES.get(key):
        if key == "noise" and not isinstance(unwrap(value), str):
            refuse(label, "a distribution's name", value, "Its size is the covariance Sigma_W.")
        text = to_text(label, value)
        if choice := find_name({"normal": "gaussian"}.get(text.lower(), text), choices):
            return choice
        refuse(label, f"a kind of {key}", text, suggestion(text, choices))
    if key in ("state_labels", "action_labels"):
        return tuple(to_text(label, text) for text in (value if is_list(value) else [value]))
    return to_text(label, value)


def _horizon(value: Any) -> int | str:
    value = unwrap(value)
    if isinstance(value, str) and find_name(value, ("inf", "infinite", "infinity")):
        return "inf"
    if isinstance(value, float) and value == math.inf:
        return "inf"
    steps = to_count("horizon", value, 'a whole number of at least 1, or "inf"')
    if steps > MAX_HORIZON:
        advice = 'For a very long run use horizon = "inf".'
        refuse("horizon", f"at most the limit of {MAX_HORIZON:,} steps", steps, advice)
    return steps


def _canonical_keys(table: Mapping[Any, Any], in_type: bool = False, where: str = "") -> Keys:
    """`table` under the documented spelling of each key."""
    result: Keys = {}
    for given, value in table.items():
        key = canonical_key(given, in_type, where)
        if key in result:
            raise MfgymError(
                f"Duplicate key {where + key!r}: letter case does not tell keys apart. Keep one."
            )
        result[key] = value
    return result


def _type_tables(value: Any) -> list[Keys]:
    if not is_list(value) or not len(value) or not all(isinstance(t, Mapping) for t in value):
        advice = "In TOML, start each with [[types]]."
        refuse("types", "a list of tables, one for each type", value, advice)
    if len(value) > MAX_TYPES:
        refuse("types", f"at most the limit of {MAX_TYPES} types", len(value))
    return [_canonical_keys(table, True, f"types[{k}].") for k, table in enumerate(value)]


def _without_version(table: Mapping[Any, Any]) -> dict[Any, Any]:
    result = dict(table)
    for key in table:
        if find_name(str(key), ["format_version"]):
            check_version("problem", to_count("format_version", result.pop(key)))
    return result


def _apportion(counts: list[int], total: int) -> list[int]:
    """Split `total` agents in the proportions of `counts`; a major agent stays one agent."""
    if total < len(counts):
        refuse("n_agents", f"at least {len(counts)}, one for each type", total)
    result = [1] * len(counts)
    growing = [k for k, n in enumerate(counts) if n > 1] or list(range(len(counts)))
    left = total - len(counts) + len(growing)
    pool = sum(counts[k] for k in growing)
    # Smallest first, so that rounding a rare type up to one agent is paid by the common ones.
    for k in sorted(growing, key=counts.__getitem__):
        result[k] = max(1, (2 * left * counts[k] + pool) // (2 * pool))
        left -= result[k]
        pool -= counts[k]
    return result


def _set_in_type(keys: Keys, path: str, value: Any) -> None:
    """Apply an override such as `types.house.A` or `types.1.A`."""
    which, _, key = path[len("types.") :].rpartition(".")
    names = type_names(keys) if "types" in keys else []
    index = {str(k): k for k in range(len(names))} | {name: k for k, name in enumerate(names)}
    if which not in index:
        raise MfgymError(
            f"{path}: expected types.NAME.KEY, with the name or number of a type. "
            f"This problem's types: {', '.join(names) or 'none'}."
        )
    table = keys["types"][index[which]]
    table[canonical_key(key, True, f"types.{which}.")] = value
