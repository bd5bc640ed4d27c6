"""Figures as files, and pages as trees of elements, in which all text is escaped."""

from base64 import b64encode
from collections.abc import Iterable, Sequence
from importlib.resources import files
from io import BytesIO
from os import PathLike
from pathlib import Path
from xml.etree.ElementTree import Element, tostring

from matplotlib.figure import Figure

from mfgym.io import check_output, write_output


def save_figure(figure: Figure, path: str | PathLike[str], overwrite: bool = False) -> Path:
    """Write a matplotlib `figure` as PNG, PDF or SVG, by the ending of `path`.

    Returns the path. An existing file is refused without `overwrite`.

    >>> from matplotlib.figure import Figure
    >>> save_figure(Figure(), "empty.svg").name
    'empty.svg'
    """
    path = check_output(path, (".png", ".pdf", ".svg"), overwrite)
    return write_output(path, _render(figure, path.suffix[1:].lower()), overwrite)


def page(title: str, *content: Element) -> str:
    """A whole document, with its style inside it."""
    head = element(
        "head",
        Element("meta", charset="utf-8"),
        Element("meta", name="viewport", content="width=device-width, initial-scale=1"),
        element("title", title),
        element("style", files("mfgym.plots").joinpath("report.css").read_text(encoding="utf-8")),
    )
    document = element("html", head, element("body", *content))
    document.set("lang", "en")
    return "<!DOCTYPE html>\n" + tostring(document, encoding="unicode", method="html")


def element(tag: str, *content: str | Element, css_class: str = "") -> Element:
    """`content` is text, or other elements."""
    made = Element(tag, {"class": css_class} if css_class else {})
    made.text = "".join(part for part in content if isinstance(part, str))
    made.tail = "\n"
    made.extend(part for part in content if not isinstance(part, str))
    return made


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> Element:
    head = element("tr", *(element("th", cell) for cell in header))
    body = (element("tr", *(element("td", cell) for cell in row)) for row in rows)
    return element("div", element("table", head, *body), css_class="scroll")


def image(figure: Figure, description: str) -> Element:
    data = b64encode(_render(figure, "png")).decode("ascii")
    return Element("img", alt=description, src=f"data:image/png;base64,{data}")


def _render(figure: Figure, file_format: str) -> bytes:
    """The figure as the bytes of an image file."""
    buffer = BytesIO()
    figure.savefig(buffer, format=file_format)
    return buffer.getvalue()
