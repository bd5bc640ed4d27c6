"""A name as the text that it is, in programs that would take it for something more."""

import html
import re

_FORMULA_STARTS = ("=", "+", "-", "@")
# An underscore within a word means nothing to Markdown.
_MARKDOWN = re.compile(r"[\\`*\[\]|~$]|(?<![^\W_])_|_(?![^\W_])")


def for_figure(text: str) -> str:
    """Matplotlib parses a pair of dollar signs as maths, and fails on a name that is not UTF-8."""
    return text.encode("utf-8", "backslashreplace").decode("utf-8").replace("$", r"\$")


def for_spreadsheet(text: str) -> str:
    """A leading apostrophe keeps a cell from being run as a formula."""
    is_formula = text.lstrip().startswith(_FORMULA_STARTS) or text.startswith(("\t", "\r"))
    return "'" * is_formula + text


def for_markdown(text: str) -> str:
    """One line, for a table's cell, without markup or HTML."""
    return html.escape(_MARKDOWN.sub(r"\\\g<0>", " ".join(text.splitlines())), quote=False)
