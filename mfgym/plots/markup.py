"""A page as a tree of elements. ElementTree escapes all text, so a name or a path stays text."""

from base64 import b64encode
from collections.abc import Iterable, Sequence
from importlib.resources import files
from xml.etree.ElementTree import Element, tostring

from matplotlib.figure import Figure

from mfgym.plots.saving import render


def element(tag: str, *content: str | Element, css_class: str = "") -> Element:
    """`content` is text, or other elements."""
    made = Element(tag, {"class": css_class} if css_class else {})
    made.text, made.tail = "".join(part for part in content if isinstance(part, str)), "\n"
    made.extend(part for part in content if not isinstance(part, str))
    return made


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> Element:
    head = element("tr", *(element("th", cell) for cell in header))
    body = (element("tr", *(element("td", cell) for cell in row)) for row in rows)
    return element("div", element("table", head, *body), css_class="scroll")


def image(figure: Figure, description: str) -> Element:
    data = b64encode(render(figure, "png")).decode("ascii")
    return Element("img", alt=description, src=f"data:image/png;base64,{data}")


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
