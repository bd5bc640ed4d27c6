"""Figures as files, and pages as trees of elements, in which all text is escaped."""

from base64 import b64encode
from collections.abc import Iterable, Sequence
from importlib.resources import files
from io import BytesIO
from os import PathLike
from pathlib import Path
from xml.etree.ElementTree import Element, tostring

from matplotlib import rc_context
from matplotlib.figure import Figure

from mfgym.io import check_output, write_output

LEAST_PIXELS_AN_INCH = 72  # of a figure on a page, at which 10 points are 10 pixels
PHONE_PIXELS = 400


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
    made.text = ""
    for part in content:
        if not isinstance(part, str):
            made.append(part)
        elif len(made):
            made[-1].tail = (made[-1].tail or "") + part
        else:
            made.text += part
    made.tail = "\n"
    return made


def link(text: str, target: str) -> Element:
    """To the element of this page whose id is `target`."""
    made = Element("a", href=f"#{target}")
    made.text = text
    return made


def table(
    header: Sequence[str], rows: Iterable[Sequence[str | Element]], css_class: str = ""
) -> Element:
    """A cell is text, or a `td`. On a narrow screen the table scrolls sideways."""
    lines = [element("tr", *(element("th", cell) for cell in header))]
    for row in rows:
        cells = [element("td", cell) if isinstance(cell, str) else cell for cell in row]
        lines.append(element("tr", *cells))
    return element("div", element("table", *lines, css_class=css_class), css_class="scroll")


def image(figure: Figure, description: str) -> Element:
    """It shrinks with the screen while its text can be read, and then scrolls sideways."""
    data = b64encode(_render(figure, "png")).decode("ascii")
    least_width = round(LEAST_PIXELS_AN_INCH * figure.get_figwidth())
    picture = Element("img", alt=description, src=f"data:image/png;base64,{data}")
    picture.set("style", f"min-width: {least_width}px")
    parts = [element("div", picture, css_class="scroll")]
    if least_width > PHONE_PIXELS:
        parts.append(element("p", "Scroll the figure sideways.", css_class="aside narrow-only"))
    return element("div", *parts)


def _render(figure: Figure, file_format: str) -> bytes:
    """The figure as the bytes of an image file."""
    buffer = BytesIO()
    with rc_context({"pdf.fonttype": 42}):  # TrueType: many journals refuse the default, Type 3
        figure.savefig(buffer, format=file_format)
    return buffer.getvalue()
