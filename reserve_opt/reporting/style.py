"""Colours and labels that all plots share."""

import itertools
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# From Okabe and Ito's palette for colour-blind readers.
BLUE = "#0072B2"
VERMILION = "#D55E00"
GREY = "#777777"
_PALETTE = (BLUE, VERMILION, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DOTS_PER_INCH = 140
_MOST_COLUMNS = 3

_LABELS = {
    "cost": "cost",
    "females": "females released (density × length)",
    "males": "males released (density × length)",
    "restoration_time": "restoration time",
    "adjacency": "adjacency (touching pairs × 2)",
    "location": "location score",
    "growth": "prey in the reserve at t = 1",
    "spillover": "spillover (mean prey density outside)",
    "recovered_area": "recovered share of the outside",
    "perimeter": "fence length",
}


def label(name: str, direction: str | None = None) -> str:
    if direction is None:
        return _LABELS.get(name, name)
    better = "lower" if direction == "minimize" else "higher"
    return f"{_LABELS.get(name, name)}\n{better} is better"


def plain(text: str) -> str:
    """A user's text, so that Matplotlib does not take it for mathematics."""
    return text.replace("$", r"\$")


def line_styles() -> Iterator[dict[str, Any]]:
    """Lines that differ in more than colour."""
    pairs = zip(itertools.cycle(_PALETTE), itertools.cycle(["-", "--", "-.", ":"]))
    return ({"color": colour, "linestyle": dashes} for colour, dashes in pairs)


def save(axes: list[Axes], path: Path) -> None:
    if axes and (figure := axes[0].get_figure(root=True)):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # A name may be in any script.
            figure.savefig(path, dpi=_DOTS_PER_INCH)


def panels(count: int, name: str, what: str, size: tuple[float, float]) -> list[Axes]:
    """A new figure's panels. It bypasses pyplot, so the user's own figures are left alone."""
    rows = -(-count // _MOST_COLUMNS)
    columns = -(-count // rows)
    figure = Figure(figsize=(max(size[0] * columns, 6), size[1] * rows + 0.4), layout="constrained")
    figure.suptitle(f"{plain(name if len(name) < 45 else name[:44] + '…')}: {what}")
    axes = list(np.ravel(figure.subplots(rows, columns)))
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]
