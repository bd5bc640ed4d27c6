"""Writing a figure to a file."""

from io import BytesIO
from os import PathLike
from pathlib import Path

from matplotlib.figure import Figure

from mfgym.output import check_output, write_output

FIGURE_SUFFIXES = (".png", ".pdf", ".svg")


def render(figure: Figure, file_format: str) -> bytes:
    """The figure as the bytes of an image file."""
    buffer = BytesIO()
    figure.savefig(buffer, format=file_format)
    return buffer.getvalue()


def save_figure(figure: Figure, path: str | PathLike[str], overwrite: bool = False) -> Path:
    """Write a matplotlib `figure` as PNG, PDF or SVG, by the ending of `path`.

    Returns the path. A file that is there is refused without `overwrite`.

    >>> from matplotlib.figure import Figure
    >>> save_figure(Figure(), "empty.svg").name
    'empty.svg'
    """
    path = check_output(path, FIGURE_SUFFIXES, overwrite)
    return write_output(path, render(figure, path.suffix[1:].lower()), overwrite)
