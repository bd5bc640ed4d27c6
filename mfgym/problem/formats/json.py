"""Problem files in JSON."""

import json
import re
from typing import Any

from mfgym.errors import MfgymError
from mfgym.problem.formats.text import decode, syntax_error, unique


def parse(data: bytes) -> Any:
    text = decode(data)
    try:
        return json.loads(text, object_pairs_hook=unique) if text.strip() else {}
    except json.JSONDecodeError as error:
        before, after = text[: error.pos].rstrip(), text[error.pos :]
        advice = ""
        if after.startswith(("//", "/*", "#")):
            advice = "JSON has no comments: remove it, or use TOML."
        elif re.match(r",\s*[]}]", before[-1:] + after) or re.match(r",\s*[]}]", after):
            advice = "Remove the comma after the last entry."
        raise syntax_error(text, error.lineno, f"not valid JSON ({error.msg})", advice) from None
    except MfgymError:
        raise
    except ValueError as error:  # a whole number with thousands of digits
        raise MfgymError(f"not valid JSON: {error}") from None


def dump(keys: dict[str, Any]) -> bytes:
    lines = (f'  "{key}": {json.dumps(value, ensure_ascii=False)}' for key, value in keys.items())
    return ("{\n" + ",\n".join(lines) + "\n}\n").encode()
