"""What the formats share: decoding text, errors that show the faulty line, and unique keys."""

import codecs
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

from mfgym.errors import MfgymError
from mfgym.problem.values import COMMA_ADVICE, ENCODING_ADVICE

# UTF-32 first: its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_FAULTS = (
    (r"^```", "Remove the Markdown fence around the text."),
    (r"[=:]\s*[-+]?[\d.]+,\d|\d,0\d", COMMA_ADVICE),
    (r"(?<![\w.])\.\d|\d\.(?!\d)", "Put a digit on each side of a decimal point: 0.5, 1.0."),
    (r"\d\s*;|\d +-?\d", "Separate numbers with commas, and write a matrix as [[1, 2], [3, 4]]."),
    (r"=\s*[A-Za-z]", "Put text in quotes; formulas are not evaluated."),
)


def decode(data: bytes) -> str:
    """The text of a file in any Unicode encoding, with plain line ends.

    Bytes of a legacy code page become U+FFFD. That is harmless in a comment, and is refused in
    any value, so no code page is ever guessed.
    """
    encoding = next((name for bom, name in _BYTE_ORDER_MARKS if data.startswith(bom)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    text = data.decode(encoding, errors="replace").lstrip("\ufeff").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def syntax_error(text: str, number: int, complaint: str, advice: str = "") -> MfgymError:
    """The error for line `number`, counted from 1."""
    line = text.split("\n", number)[:number][-1].strip()[:10_000]
    shown = line if len(line) <= 70 else line[:70] + "..."
    message = f"line {number}, {shown!r}: {complaint}. {advice or _likely_fault(line)}"
    return MfgymError(message.rstrip())


def unique(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """A dictionary of `pairs`, refusing a key that comes twice."""
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise MfgymError(f"Duplicate key {key[:80]!r}. Keep one.")
        table[key] = value
    return table


def _likely_fault(line: str) -> str:
    code = re.sub(r'"[^"]*"', '""', line).partition("#")[0]
    odd = next((c for c in code if not c.isascii() or not (c.isprintable() or c == "\t")), None)
    if "\ufffd" in line.partition("#")[0]:
        return ENCODING_ADVICE
    if odd:
        name = unicodedata.name(odd, "control character").lower()
        return f"Replace the {name} (U+{ord(odd):04X}) with its plain ASCII form."
    return next((advice for pattern, advice in _FAULTS if re.search(pattern, code)), "")
