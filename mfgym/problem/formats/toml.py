"""Problem files in TOML."""

import json
import re
import tomllib
from typing import Any

from mfgym.errors import MfgymError
from mfgym.problem.formats.text import decode, syntax_error
from mfgym.problem.values import MAX_NESTING

# tomllib needs memory quadratic in the number of parts of a dotted key.
_DEEP_KEY = re.compile(rf"""\.(?:[\w"' \t-]++\.){{{MAX_NESTING}}}""")


def parse(data: bytes) -> Any:
    text = decode(data)
    if deep := _DEEP_KEY.search(re.sub(r"(?m)^\s*+#.*", lambda m: " " * len(m[0]), text)):
        line = text.count("\n", 0, deep.start()) + 1
        raise syntax_error(text, line, f"nested deeper than the limit of {MAX_NESTING}")
    try:
        return tomllib.loads(text)
    except ValueError as error:
        complaint, _, place = str(error).partition(" (at ")
        if not place:
            raise MfgymError(f"not valid TOML: {complaint}") from None
        number = re.match(r"line (\d+)", place)
        line = int(number[1]) if number else text.rstrip().count("\n") + 1
        if complaint.startswith(("Cannot overwrite", "Cannot declare", "Duplicate")):
            raise syntax_error(text, line, "duplicate key", "Keep one.") from None
        raise syntax_error(text, line, f"not valid TOML ({complaint})") from None


def dump(keys: dict[str, Any]) -> bytes:
    lines = [_line(key, value) for key, value in keys.items() if key != "types"]
    for table in keys.get("types", []):
        lines += ["\n[[types]]\n", *(_line(key, value) for key, value in table.items())]
    return "".join(lines).encode()


def _line(key: str, value: Any) -> str:
    # JSON's numbers, strings and lists are TOML's too, and its floats round-trip exactly.
    text = json.dumps(value, ensure_ascii=False)
    if len(text) > 80 and isinstance(value, list) and isinstance(value[0], list):
        text = "[\n" + "".join(f"  {json.dumps(row)},\n" for row in value) + "]"
    return f"{key} = {text}\n"
