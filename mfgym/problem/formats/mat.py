"""Problem files in MATLAB's .mat, where every number is a matrix and time is the last axis.

SciPy's compiled reader trusts the sizes and type codes in a file: a damaged one can exhaust memory
or crash the interpreter. So the file's structure (MATLAB's level 5) is checked first.
"""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.io import loadmat, savemat

from mfgym.errors import MfgymError
from mfgym.problem.formats.text import unique
from mfgym.problem.keys import tidy
from mfgym.problem.record import ARRAYS, TOP_KEYS, canonical_key, find_name
from mfgym.problem.shapes import find_sizes
from mfgym.problem.values import MAX_BINARY_BYTES, MAX_NESTING, check_bytes

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15  # element types
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT = 1, 2, 17  # array classes
_PLAIN_CLASSES = {4, *range(6, 16)}  # text and real numbers
_COMPLEX_OR_LOGICAL = 0x0A00
_MAX_PARTS = 10_000


def parse(data: bytes) -> Any:
    try:
        names = unique((name, None) for name in _variable_names(data))
        _refuse_other_variables(list(names))
        _check_structure(data)
        variables = loadmat(io.BytesIO(data))
        keys = {name: _from_matlab(variables[name]) for name in names}
    except MfgymError:
        raise
    except Exception as error:  # struct, zlib and SciPy each fail in their own ways
        raise MfgymError(
            f"not a readable .mat file ({error!s:.100}). In MATLAB, use save(file, '-v7')."
        ) from None
    _orient(keys)
    return keys


def dump(keys: dict[str, Any]) -> bytes:
    stream = io.BytesIO()
    lengths = find_sizes(tidy(keys)).length
    if "types" in keys and lengths["x"] == 1:  # which a 1 x 1 matrix cannot show here
        keys = {"state_labels": ["state"], **keys}
    savemat(stream, _to_matlab(keys, lengths, keys["horizon"]))
    return stream.getvalue()


def _from_matlab(value: Any) -> Any:
    """A struct array as a list of tables, a cell as a list, text as text, 1 x 1 as a number."""
    if value.dtype.names:
        # Every element of a struct array has every field: [] stands for one that is not given.
        return [
            {key: _from_matlab(entry[key]) for key in value.dtype.names if entry[key].size}
            for entry in value.ravel("F")
        ]
    if value.dtype.kind == "O":
        cells = [_from_matlab(cell) for cell in value.ravel("F")]
        return [c[0] if isinstance(c, list) and len(c) == 1 else c for c in cells]
    if value.dtype.kind == "U" and value.size > 1 and "\ufffd" in "".join(value.ravel()):
        raise MfgymError(
            "a character matrix has letters beyond ASCII, which Octave does not store whole. Give "
            "the texts as a cell, such as {'first', 'second'}."
        )
    if value.size == 1:
        return value.item()
    return [text.rstrip() for text in value.ravel()] if value.dtype.kind == "U" else value


def _orient(keys: dict[str, Any]) -> None:
    """Put time first, and tell vectors from schedules of numbers. Keys are still as spelt."""
    types: Any = next((value for key, value in keys.items() if find_name(key, ["types"])), [])
    types = [table for table in types if isinstance(table, dict)] if type(types) is list else []
    horizon: Any = next((value for key, value in keys.items() if find_name(key, ["horizon"])), 0)
    arrays = [
        (table, name, key)
        for table in (keys, *types)
        for name, value in table.items()
        if isinstance(value, np.ndarray) and (key := find_name(name, ARRAYS))
    ]
    # MATLAB cannot tell a number from a 1 x 1 matrix, so a state is scalar unless shown otherwise.
    wide = set()  # those of x, u and y with several components
    for table, name, key in arrays:
        spec = ARRAYS[key]
        if len(spec.axes) == 2 or not spec.per_step:
            axes = zip(spec.axes * 2, spec.letters * 2, table[name].shape, strict=False)
            for axis, letter, length in axes:
                if length > 1 and (axis.islower() or len(types) < 2):
                    wide.add(letter)
    if "x" in wide and not any(key == "B" for _, _, key in arrays):
        wide.add("u")  # a number for B is a multiple of the identity
    for table, name, key in arrays:
        array, spec = table[name], ARRAYS[key]
        if array.ndim == 3:
            array = np.moveaxis(array, 2, 0)
            if len(spec.axes) == 1 and 1 in array.shape[1:]:
                array = array.reshape(len(array), -1)
        elif len(spec.axes) == 1 and array.ndim == 2 and 1 in array.shape:
            stacked = spec.axes.isupper() and array.size == len(types)
            scalar = spec.letters not in wide
            if scalar and stacked and np.array_equal(horizon, array.size):
                raise MfgymError(
                    f"{name}: its {array.size} numbers are ambiguous: one for each type, or one "
                    "for each step? Put the steps along the third axis."
                )
            array = array.reshape(-1, 1) if scalar and not stacked else array.ravel()
        table[name] = array


def _to_matlab(table: dict[str, Any], lengths: dict[str, int], steps: int) -> dict[str, Any]:
    result = {}
    for key, value in table.items():
        if key in ARRAYS:
            spec = ARRAYS[key]
            value = np.array(value)
            if key == "A" and value.ndim == 0:  # written out, so that the reader knows dx
                value = value * np.eye(lengths["x"])
            if spec.axes in ("Z", "V") and value.shape == (steps,) and lengths[spec.letters] == 1:
                value = np.tile(value, (steps, 1))  # as many types as steps: see _orient
            if value.ndim > len(spec.axes):
                value = np.moveaxis(np.atleast_3d(value), 0, 2)
        elif key == "types":
            value = _cell([_to_matlab(entry, lengths, steps) for entry in value])
        elif isinstance(value, list):
            value = _cell(value)
        result[key] = value
    return result


def _cell(entries: list[Any]) -> Any:
    cell = np.empty(len(entries), dtype=object)
    cell[:] = entries
    return cell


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


class _Reader:
    """Reads element by element, and so takes a matrix's size from its parts, as SciPy does.

    The size that a matrix states is not to be trusted: Octave adds 4 bytes for a short text.
    """

    def __init__(self, data: memoryview, order: str) -> None:
        self.data, self.order = data, order

    def tag(self) -> tuple[int, int]:
        if len(self.data) < 8:
            raise ValueError("it is cut short")
        code, size = struct.unpack_from(self.order + "II", self.data)
        self.data = self.data[8:]
        return code, size

    def element(self) -> tuple[int, memoryview]:
        start = self.data
        code, size = self.tag()
        if code >> 16:  # a small element shares its eight bytes with its tag
            size, code = divmod(code, 2**16)
            content = start[4:8]
        else:
            content = self.data
            self.data = self.data[size + -size % 8 :]  # padded to a multiple of 8
        if size > len(content):
            raise ValueError("it is cut short")
        return code, content[:size]

    def numbers(self) -> tuple[int, ...]:
        _, content = self.element()
        return struct.unpack(f"{self.order}{len(content) // 4}I", content)

    def header(self) -> tuple[int, int, str]:
        """A matrix's flags, its number of entries and its name."""
        flags, _ = self.numbers()
        count = 1 if flags & 0xFF == _OBJECT else math.prod(self.numbers())
        _, name = self.element()
        return flags, count, bytes(name[:80]).decode("latin-1")


def _variable_names(data: bytes) -> list[str]:
    """Of whatever class. MATLAB's own store of objects has no name, and is left out."""
    names = []
    for reader in _stored_variables(data):
        code, _ = reader.tag()
        if code == _MATRIX:
            _, _, name = reader.header()
            names.append(name)
    return [name for name in names if name]


def _check_structure(data: bytes) -> None:
    """Raise unless `data` holds just real arrays, text, cells and structs of their stated size."""
    for reader in _stored_variables(data):
        _check_matrix(reader, 0)
        if len(reader.data):
            raise ValueError("an array's size does not match its contents")


def _check_matrix(reader: _Reader, depth: int) -> None:
    code, size = reader.tag()
    if code != _MATRIX or depth > MAX_NESTING:
        raise ValueError("an array is damaged or nested too deep")
    if not size:
        return
    flags, count, name = reader.header()
    array_class = flags & 0xFF
    label = name or "a field"
    if array_class not in {_CELL, _STRUCT, *_PLAIN_CLASSES} or flags & _COMPLEX_OR_LOGICAL:
        raise MfgymError(
            f"{label!r} is sparse, complex, logical or an object, or the file is damaged. Save "
            "real, full arrays, and text in single quotes; for an ss object, save its A and B."
        )
    if array_class in _PLAIN_CLASSES:
        code, content = reader.element()
        if code not in _PLAIN_TYPES or count > len(content):
            raise ValueError(f"the size of {label!r} does not match its contents")
        return
    if array_class == _STRUCT:
        (width,) = reader.numbers()
        _, names = reader.element()
        count *= max(1, len(names) // width)
    if count > _MAX_PARTS:
        raise ValueError(f"{label!r} has more than {_MAX_PARTS:,} parts")
    for _ in range(count):
        _check_matrix(reader, depth + 1)


def _stored_variables(data: bytes) -> Iterator[_Reader]:
    order = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}.get(data[_HEADER_BYTES - 4 : _HEADER_BYTES])
    if order is None:
        raise ValueError("it is not of version 5 to 7; -v7.3 and text files are not read")
    rest = memoryview(data)[_HEADER_BYTES:]
    total = 0
    while len(rest):
        code, size = _Reader(rest, order).tag()
        variable, rest = rest[: 8 + size], rest[8 + size :]
        if code == _COMPRESSED:
            inflater = zlib.decompressobj()
            variable = memoryview(inflater.decompress(variable[8:], MAX_BINARY_BYTES - total + 1))
            total += len(variable)
            check_bytes("once decompressed it", total, MAX_BINARY_BYTES)
            if not inflater.eof:
                raise ValueError("it is cut short")
        yield _Reader(variable, order)
