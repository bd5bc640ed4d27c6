"""Problem files in NumPy's .npz: one array for each key, and `types.0.A` for a type's."""

import io
import re
import zipfile
from typing import Any

import numpy as np

from mfgym.errors import MfgymError
from mfgym.problem.formats.text import unique
from mfgym.problem.values import MAX_BINARY_BYTES, check_bytes, shape_of


def parse(data: bytes) -> Any:
    try:
        arrays = _read_arrays(data)
    except MfgymError:
        raise
    except Exception as error:  # zipfile, zlib and NumPy each fail in their own ways
        raise MfgymError(
            f"not a readable .npz file ({error!s:.100}). Save it with numpy.savez."
        ) from None
    types: dict[int, dict[str, Any]] = {}
    for key in list(arrays):
        if match := re.fullmatch(r"types\.(0|[1-9][0-9]{0,5})\.(.+)", key):
            types.setdefault(int(match[1]), {})[match[2]] = arrays.pop(key)
    if sorted(types) != list(range(len(types))):
        raise MfgymError(f"types must be numbered from 0 without gaps, got {sorted(types)}.")
    tables = [("types", [types[k] for k in sorted(types)])] if types else []
    return unique([*arrays.items(), *tables])


def dump(keys: dict[str, Any]) -> bytes:
    arrays = {key: value for key, value in keys.items() if key != "types"}
    for k, table in enumerate(keys.get("types", [])):
        arrays |= {f"types.{k}.{key}": value for key, value in table.items()}
    stream = io.BytesIO()
    np.savez(stream, **arrays)
    return stream.getvalue()


def _read_arrays(data: bytes) -> dict[str, Any]:
    pairs = []
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        # zipfile never returns more than an entry declares, so the declared sizes are a bound.
        size = sum(entry.file_size for entry in archive.infolist())
        check_bytes("once decompressed it", size, MAX_BINARY_BYTES)
        for entry in archive.infolist():
            key = entry.filename.removesuffix(".npy")
            with archive.open(entry) as stream:
                if b"'|O'" in stream.peek(256)[:256]:  # type: ignore[attr-defined]
                    raise MfgymError(
                        f"{key}: holds pickled Python objects, which are never loaded. "
                        "Save plain arrays; a type's are named like types.0.A."
                    )
                array = np.lib.format.read_array(stream, allow_pickle=False)
            shape_of(key, array)  # refuses one that is empty or too large
            pairs.append((key, array))
    return unique(pairs)
