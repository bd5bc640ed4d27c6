"""Problem files in MATLAB's .mat, where every number is a matrix and time is the last axis."""

import io
from typing import Any

import numpy as np
from scipy.io import loadmat, savemat

from mfgym.errors import MfgymError
from mfgym.problem.formats.mat_check import check_structure, variable_names
from mfgym.problem.formats.text import unique
from mfgym.problem.keys import tidy
from mfgym.problem.schema import ARRAYS, TOP_KEYS, canonical_key, find_name
from mfgym.problem.shapes import find_sizes


def _plain(value: Any) -> Any:
    """A struct array as a list of tables, a cell as a list, text as text, 1 x 1 as a number."""
    if value.dtype.names:
        # Every element of a struct array has every field: [] stands for one that is not given.
        return [
            {key: _plain(entry[key]) for key in value.dtype.names if entry[key].size}
            for entry in value.ravel("F")
        ]
    if value.dtype.kind == "O":
        cells = [_plain(cell) for cell in value.ravel("F")]
        return [c[0] if isinstance(c, list) and len(c) == 1 else c for c in cells]
    if value.dtype.kind == "U" and value.size > 1 and "\ufffd" in "".join(value.ravel()):
        raise MfgymError(
            "a character matrix has letters beyond ASCII, which Octave does not store whole. Give "
            "the texts as a cell, such as {'first', 'second'}."
        )
    if value.size == 1:
        return value.item()
    return [text.rstrip() for text in value.ravel()] if value.dtype.kind == "U" else value


def _arrays(tables: list[dict[str, Any]]) -> list[tuple[dict[str, Any], str, str]]:
    """Table, key as spelt and documented key of each array of more than one number."""
    return [
        (table, name, key)
        for table in tables
        for name, value in table.items()
        if isinstance(value, np.ndarray) and (key := find_name(name, ARRAYS))
    ]


def _orient(keys: dict[str, Any]) -> None:
    """Put time first, and tell vectors from schedules of numbers."""
    types: Any = next((value for key, value in keys.items() if find_name(key, ["types"])), [])
    types = [table for table in types if isinstance(table, dict)] if type(types) is list else []
    arrays = _arrays([keys, *types])
    horizon: Any = next((value for key, value in keys.items() if find_name(key, ["horizon"])), 0)
    # MATLAB cannot tell a number from a 1 x 1 matrix, so a state is scalar unless shown otherwise.
    wide = {
        letter
        for table, name, key in arrays
        if len((spec := ARRAYS[key]).axes) == 2 or not spec.per_step
        for axis, letter, length in zip(
            spec.axes * 2, spec.letters * 2, table[name].shape, strict=False
        )
        if length > 1 and (axis.islower() or len(types) < 2)
    }
    if "x" in wide and not any(key == "B" for _, _, key in arrays):
        wide.add("u")  # a number for B is a multiple of the identity
    for table, name, key in arrays:
        array = table[name]
        if array.ndim == 3:
            array = np.moveaxis(array, 2, 0)
            if len(ARRAYS[key].axes) == 1 and 1 in array.shape[1:]:
                array = array.reshape(len(array), -1)
        elif len(ARRAYS[key].axes) == 1 and array.ndim == 2 and 1 in array.shape:
            stacked = ARRAYS[key].axes.isupper() and array.size == len(types)
            scalar = ARRAYS[key].letters not in wide
            if scalar and stacked and np.array_equal(horizon, array.size):
                raise MfgymError(
                    f"{name}: its {array.size} numbers are ambiguous: one for each type, or one "
                    "for each step? Put the steps along the third axis."
                )
            array = array.reshape(-1, 1) if scalar and not stacked else array.ravel()
        table[name] = array


def _refuse_other_variables(names: list[str]) -> None:
    """`save(file)` writes the whole workspace. To skip the rest would hide a misspelt key."""
    if not all(name.isprintable() for name in names):
        raise ValueError("a variable's name is damaged")
    spelt = {name: find_name(name, (*TOP_KEYS, "format_version")) for name in names}
    keys = [name for name, key in spelt.items() if key and (key == name or key not in names)]
    others = [name for name in names if name not in keys]
    try:
        for name in others:
            if spelt[name]:
                raise MfgymError(f"Duplicate key: {name!r} and {spelt[name]!r} both spell one.")
            canonical_key(name)
    except MfgymError as error:
        listed = ", ".join(map(repr, keys or ["n_agents", "horizon", "A", "B", "Q", "R"]))
        raise MfgymError(
            f"{error} If the workspace holds other variables ({', '.join(map(ascii, others[:4]))}"
            f"), save only the problem's: save(file, {listed}, '-v7'). Leave out any of these "
            "that only shares a key's name, such as a Riccati solution P."
        ) from None


def parse(data: bytes) -> Any:
    try:
        names = unique((name, None) for name in variable_names(data))
        _refuse_other_variables(list(names))
        check_structure(data)
        variables = loadmat(io.BytesIO(data))
        keys = {name: _plain(variables[name]) for name in names}
    except MfgymError:
        raise
    except Exception as error:  # struct, zlib and SciPy each fail in their own ways
        raise MfgymError(
            f"not a readable .mat file ({error!s:.100}). In MATLAB, use save(file, '-v7')."
        ) from None
    _orient(keys)
    return keys


def _cell(entries: list[Any]) -> Any:
    cell = np.empty(len(entries), dtype=object)
    cell[:] = entries
    return cell


def _variables(table: dict[str, Any], lengths: dict[str, int], steps: int) -> dict[str, Any]:
    result = {}
    for key, value in table.items():
        if key in ARRAYS:
            value = np.array(value)
            if key == "A" and value.ndim == 0:
                value = value * np.eye(
                    lengths["x"]
                )  # so that the reader knows the state's dimension
            if (
                ARRAYS[key].axes in ("Z", "V")
                and value.shape == (steps,)
                and lengths[ARRAYS[key].letters[0]] == 1
            ):
                value = np.tile(value, (steps, 1))  # as many types as steps: see _orient
            if value.ndim > len(ARRAYS[key].axes):
                value = np.moveaxis(np.atleast_3d(value), 0, 2)
        elif key == "types":
            value = _cell([_variables(entry, lengths, steps) for entry in value])
        elif isinstance(value, list):
            value = _cell(value)
        result[key] = value
    return result


def dump(keys: dict[str, Any]) -> bytes:
    stream = io.BytesIO()
    lengths = find_sizes(tidy(keys)).length
    if "types" in keys and lengths["x"] == 1:  # which a 1 x 1 matrix cannot show here
        keys = {"state_labels": ["state"], **keys}
    savemat(stream, _variables(keys, lengths, keys["horizon"]))
    return stream.getvalue()
