"""A problem file's content, to and from keys, in the format that the file's suffix names."""

import stat
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from mfgym.errors import MfgymError
from mfgym.io import versioned
from mfgym.problem.values import MAX_BINARY_BYTES, MAX_NESTING, MAX_TEXT_BYTES, check_bytes, refuse

_FORMATS = {
    ".toml": ("toml", MAX_TEXT_BYTES),
    ".json": ("json", MAX_TEXT_BYTES),
    ".yaml": ("yaml", MAX_TEXT_BYTES),
    ".yml": ("yaml", MAX_TEXT_BYTES),
    ".npz": ("npz", MAX_BINARY_BYTES),
    ".mat": ("mat", MAX_BINARY_BYTES),
}


def read_file(path: Path) -> bytes:
    """A problem file's content. Errors leave it to the caller to name the file."""
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise MfgymError("expected a problem file, got a folder or a device.")
        _, limit = _format(path)
        check_bytes("the file", status.st_size, limit)
        return path.read_bytes()
    except OSError as error:
        raise MfgymError(f"cannot be read: {error.strerror}.") from None


def parse_content(path: Path, data: bytes) -> dict[str, Any]:
    """The keys in a file's content, not yet validated."""
    try:
        module, _ = _format(path)
        keys = module.parse(data)
    except RecursionError:
        raise MfgymError(f"nested deeper than the limit of {MAX_NESTING}.") from None
    if not isinstance(keys, dict):
        refuse("the file", "keys with their values", keys)
    if not keys:
        raise MfgymError("the file is empty. `mfgym new FILE` writes a problem to start from.")
    return keys


def file_content(path: Path, keys: dict[str, Any]) -> bytes:
    """`keys` in the format of `path`, checked to read back."""
    try:
        module, limit = _format(path)
        counts = [table["n_agents"] for table in keys.get("types", [keys])]
        if limit == MAX_BINARY_BYTES and max(counts) >= 2**63:
            raise MfgymError("n_agents is too large for this format's integers. Use .toml.")
        data: bytes = module.dump(versioned("problem", keys))
        check_bytes("the file", len(data), limit)
        parse_content(path, data)  # a format's own limits, such as YAML's count of values
    except MfgymError as error:
        raise MfgymError(f"{path}: {error}") from None
    return data


def _format(path: Path) -> tuple[ModuleType, int]:
    """The module for a file's format, imported only when needed, and its limit in bytes."""
    if path.suffix.lower() not in _FORMATS:
        raise MfgymError(f"expected a file whose name ends in one of {', '.join(_FORMATS)}.")
    name, limit = _FORMATS[path.suffix.lower()]
    return import_module(f"mfgym.problem.formats.{name}"), limit
