"""Walk a MATLAB level 5 file before SciPy reads it.

SciPy's compiled reader trusts the sizes and type codes in a file: a damaged one can exhaust
memory or crash the interpreter.
"""

import math
import struct
import zlib
from collections.abc import Iterator

from mfgym.errors import MfgymError
from mfgym.problem.limits import MAX_BINARY_BYTES, MAX_NESTING, check_bytes

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15  # element types
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT = 1, 2, 17  # array classes
_PLAIN_CLASSES = {4, *range(6, 16)}  # text and real numbers
_COMPLEX_OR_LOGICAL = 0x0A00
_MAX_PARTS = 10_000


class _Reader:
    """Reads on from element to element, and so takes a matrix's size from its parts, as SciPy does.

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
        start, (code, size) = self.data, self.tag()
        if code >> 16:  # a small element shares its eight bytes with its tag
            code, size, content = code & 0xFFFF, code >> 16, start[4:8]
        else:
            content, self.data = self.data, self.data[size + -size % 8 :]
        if size > len(content):
            raise ValueError("it is cut short")
        return code, content[:size]

    def numbers(self) -> tuple[int, ...]:
        content = self.element()[1]
        return struct.unpack(f"{self.order}{len(content) // 4}I", content)

    def heading(self) -> tuple[int, int, str]:
        """A matrix's flags, its number of entries and its name."""
        flags, _ = self.numbers()
        count = 1 if flags & 0xFF == _OBJECT else math.prod(self.numbers())
        return flags, count, bytes(self.element()[1][:80]).decode("latin-1")


def _check_matrix(reader: _Reader, depth: int) -> None:
    code, size = reader.tag()
    if code != _MATRIX or depth > MAX_NESTING:
        raise ValueError("an array is damaged or nested too deep")
    if not size:
        return
    flags, count, name = reader.heading()
    array_class, label = flags & 0xFF, name or "a field"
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
        (width,), (_, names) = reader.numbers(), reader.element()
        count *= max(1, len(names) // width)
    if count > _MAX_PARTS:
        raise ValueError(f"{label!r} has more than {_MAX_PARTS:,} parts")
    for _ in range(count):
        _check_matrix(reader, depth + 1)


def _variables(data: bytes) -> Iterator[_Reader]:
    order = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}.get(data[_HEADER_BYTES - 4 : _HEADER_BYTES])
    if order is None:
        raise ValueError("it is not of version 5 to 7; -v7.3 and text files are not read")
    rest, total = memoryview(data)[_HEADER_BYTES:], 0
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


def variable_names(data: bytes) -> list[str]:
    """Of whatever class. MATLAB's own store of objects has no name, and is left out."""
    names = [reader.heading()[2] for reader in _variables(data) if reader.tag()[0] == _MATRIX]
    return list(filter(None, names))


def check_structure(data: bytes) -> None:
    """Raise unless `data` holds just real arrays, text, cells and structs of their stated size."""
    for reader in _variables(data):
        _check_matrix(reader, 0)
        if len(reader.data):
            raise ValueError("an array's size does not match its contents")
