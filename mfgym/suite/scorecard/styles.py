"""How each learner is drawn and named, which is the same in every figure."""

import colorsys
from collections.abc import Sequence
from typing import Any

from matplotlib.colors import to_hex

from mfgym.envs.drawing import COLOURS, INK, REFERENCE
from mfgym.io import for_figure
from mfgym.suite.scorecard.entries import Entry
from mfgym.suite.scorecard.text import marks_of

LIGHT_BLUE = "#B9DCEE"  # of what is solved, or nearly
LONGEST_NAME = 26
# Both go by a learner's place. Those that are written out here are Paul Tol's.
YOUR_COLOURS = (COLOURS[0], REFERENCE, *COLOURS[2:4], COLOURS[1], "#332288", *COLOURS[4:])
PUBLISHED_COLOURS = (
    *(INK, "#8A8A8A", "#999933", "#882255", "#44AA99", "#CC6677", "#AA4499"),
    *("#117733", "#DDCC77", "#6699CC", "#661100", "#EE3377", "#666633"),
)
MARKERS = "os^Dv<P>X"  # so that lines differ in print too
Style = dict[str, Any]


def styles(yours: Sequence[Entry], baselines: Sequence[Entry]) -> list[tuple[Entry, Style]]:
    """Yours are solid and in front, and the published ones thin and dashed."""
    solid = dict(linewidth=1.8, markersize=5, zorder=5)
    dashed = dict(linewidth=1.2, markersize=4, linestyle=(0, (4, 1.5)), markerfacecolor="white")
    return [
        *((entry, _looks(entry.place, YOUR_COLOURS, 0.85) | solid) for entry in yours),
        *((entry, _looks(entry.place, PUBLISHED_COLOURS, 0.5) | dashed) for entry in baselines),
    ]


def label_of(entry: Entry) -> str:
    name = shortened(entry.learner, LONGEST_NAME)
    if name.startswith("_"):  # Matplotlib would leave it out of a legend
        name = " " + name
    return name + marks_of(entry)


def shortened(name: str, longest: int) -> str:
    """Its end, which is where settings and versions differ."""
    return for_figure(name if len(name) <= longest else "…" + name[1 - longest :])


def _looks(place: int, colours: Sequence[str], brightness: float) -> Style:
    if place < len(colours):
        colour = colours[place]
    else:  # steps of the golden angle never meet
        colour = to_hex(colorsys.hsv_to_rgb(place * 0.382 % 1, 0.8, brightness))
    return {"color": colour, "marker": MARKERS[place % len(MARKERS)]}
