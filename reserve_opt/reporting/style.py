"""Colours and labels that all plots share."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# From Okabe and Ito's palette for colour-blind readers.
BLUE, VERMILION, GREY = "#0072B2", "#D55E00", "#777777"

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


def label(name: str, direction: str) -> str:
    better = "lower" if direction == "minimize" else "higher"
    return f"{_LABELS.get(name, name)}\n{better} is better"


def panels(count: int, title: str, size: tuple[float, float], across: int = 3) -> list[Axes]:
    """A new figure's panels. It bypasses pyplot, so the user's own figures are left alone."""
    rows = -(-count // across)
    columns = -(-count // rows)
    figure = Figure(figsize=(max(size[0] * columns, 6), size[1] * rows + 0.4), layout="constrained")
    figure.suptitle(title, parse_math=False, usetex=False)
    axes = list(np.ravel(figure.subplots(rows, columns)))
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]
