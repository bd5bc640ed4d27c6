"""HTML fragments. Text is escaped here and nowhere else, so a name or a path stays text."""

from base64 import b64encode
from collections.abc import Iterable, Sequence
from html import escape
from importlib.resources import files

from matplotlib.figure import Figure

from mfgym.plots.files import render


class Html(str):
    """Finished markup. Any other string is text, and is escaped where it enters an element."""


def element(tag: str, *content: str, css_class: str = "") -> Html:
    inner = "".join(part if isinstance(part, Html) else escape(part) for part in content)
    attribute = f' class="{escape(css_class)}"' if css_class else ""
    return Html(f"<{tag}{attribute}>{inner}</{tag}>\n")


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> Html:
    head = element("tr", *(element("th", cell) for cell in header))
    body = (element("tr", *(element("td", cell) for cell in row)) for row in rows)
    return element("div", element("table", head, *body), css_class="scroll")


def image(figure: Figure, description: str) -> Html:
    data = b64encode(render(figure, "png")).decode("ascii")
    return Html(f'<img alt="{escape(description)}" src="data:image/png;base64,{data}">\n')


def page(title: str, *content: str) -> str:
    """A whole document, with its style inside it."""
    style = Html(files("mfgym.plots").joinpath("report.css").read_text(encoding="utf-8"))
    meta = Html(
        '<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
    )
    head = element("head", meta, element("title", title), element("style", style))
    return f'<!DOCTYPE html>\n<html lang="en">\n{head}{element("body", *content)}</html>\n'
