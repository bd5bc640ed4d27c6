"""Walk a MATLAB level 5 file before SciPy reads it.

SciPy's compiled reader trusts the sizes and type codes in a file: a damaged one can exhaust
memory or crash the interpreter.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from itertools import islice

from mfgym.errors import MfgymError
from mfgym.problem.limits import MAX_BINARY_BYTES, MAX_NESTING, check_bytes

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15  # element types
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT = 1, 2  # array classes
_PLAIN_CLASSES = {4, *range(6, 16)}  # text and real numbers
_COMPLEX_OR_LOGICAL = 0x0A00
_MAX_PARTS = 10_000


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    while len(data):
        kind, size = struct.unpack_from(order + "II", data)
        start, end = 8, 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        if kind >> 16:  # a small element shares its eight bytes with its tag
            kind, size, start, end = kind & 0xFFFF, kind >> 16, 4, 8
        if start + size > min(end, len(data)):
            raise ValueError("it is cut short")
        yield kind, data[start : start + size]
        data = data[end:]


def _check_matrix(kind: int, body: memoryview, order: str, depth: int) -> None:
    if kind != _MATRIX or depth > MAX_NESTING:
        raise ValueError("an array is damaged or nested too deep")
    if not len(body):
        return
    (_, flags), (_, dims), (_, name), *parts = islice(_elements(body, order), _MAX_PARTS)
    word = struct.unpack(order + "II", flags)[0]
    array_class, label = word & 0xFF, bytes(name[:80]).decode("latin-1") or "a field"
    if array_class not in {_CELL, _STRUCT, *_PLAIN_CLASSES} or word & _COMPLEX_OR_LOGICAL:
        raise MfgymError(
            f"{label!r} is sparse, complex, logical or an object, or the file is damaged. Save "
            "real, full arrays, and text in single quotes; for an ss object, save its A and B."
        )
    count = math.prod(struct.unpack(f"{order}{len(dims) // 4}I", dims))
    if array_class in _PLAIN_CLASSES:
        intact = len(parts) == 1 and parts[0][0] in _PLAIN_TYPES and count <= len(parts[0][1])
    else:
        if array_class == _STRUCT:
            (_, width), (_, names), *parts = parts
            count *= max(1, len(names) // struct.unpack(order + "I", width)[0])
        intact = count == len(parts)
        for part in parts:
            _check_matrix(*part, order, depth + 1)
    if not intact:
        raise ValueError(f"the size of {label!r} does not match its contents")


def check_structure(data: bytes) -> None:
    """Raise unless `data` holds just real arrays, text, cells and structs of their stated size."""
    order = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}.get(data[_HEADER_BYTES - 4 : _HEADER_BYTES])
    if order is None:
        raise ValueError("it is not of version 5 to 7; -v7.3 and text files are not read")
    total = 0
    for kind, body in _elements(memoryview(data)[_HEADER_BYTES:], order):
        if kind == _COMPRESSED:
            inflated = zlib.decompressobj().decompress(body, MAX_BINARY_BYTES - total + 1)
            total += len(inflated)
            check_bytes("once decompressed it", total, MAX_BINARY_BYTES)
            ((kind, body),) = _elements(memoryview(inflated), order)
        _check_matrix(kind, body, order, 0)
