"""Format versions, and the JSON files that carry one."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

from mfgym.errors import MfgymError

Format = Literal["problem", "gains", "run", "sweep", "score", "spaces", "published", "command"]
FORMAT_VERSIONS: dict[Format, int] = {
    "problem": 1,
    "gains": 1,
    "run": 1,
    "sweep": 1,
    "score": 1,
    "spaces": 1,  # the note that an env leaves on its spaces, and so in stored models
    "published": 1,
    "command": 1,  # what --json prints
}


def versioned(form: Format, content: Mapping[str, Any]) -> dict[str, Any]:
    """`content` after its format's version."""
    return {"format_version": FORMAT_VERSIONS[form], **content}


def check_version(form: Format, found: object, where: str = "") -> None:
    """Refuse a version that this release cannot read. `where` begins the message."""
    known = FORMAT_VERSIONS[form]
    if type(found) is int and found == known:
        return
    is_newer = type(found) is int and found > known
    advice = (
        "It comes from a newer mfgym: upgrade to read it."
        if is_newer
        else "No mfgym writes that: restore the file, or move it away."
    )
    raise MfgymError(f"{where}format_version: expected {known}, got {found!r}. {advice}")


def record_text(form: Format, content: Mapping[str, Any], indent: int | None = None) -> str:
    """Strict JSON, with the format's version."""
    return json.dumps(versioned(form, content), indent=indent, allow_nan=False) + "\n"


def parse_record(form: Format, text: str | bytes, source: Path | str) -> dict[str, Any]:
    """What `record_text` was given. Errors name `source`."""
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise MfgymError(f"{source} is damaged: {error}. Restore it, or move it away.") from error
    found = content.pop("format_version", None) if isinstance(content, dict) else None
    check_version(form, found, f"{source}: ")
    return dict(content)
