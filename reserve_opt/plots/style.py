"""Colours and labels that all plots share."""

import io
import itertools
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from reserve_opt.maps.frame import Window
from reserve_opt.problems.solution import Confirmation, Solution

# From Okabe and Ito's palette for colour-blind readers.
BLUE = "#0072B2"
VERMILION = "#D55E00"
GREY = "#777777"
_PALETTE = (BLUE, VERMILION, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DOTS_PER_INCH = 140
_MOST_COLUMNS = 3
_MOST_DESIGNS = 9
_LONGEST_NAME = 44
_LETTERS_PER_INCH = 12


class _NotebookFigure(Figure):
    """A notebook shows it even if pyplot has never been imported."""

    def _repr_png_(self) -> bytes:
        self.savefig(picture := io.BytesIO(), format="png")
        return picture.getvalue()


def label(labels: Mapping[str, str], name: str, direction: str | None = None) -> str:
    """The text of an objective's axis. `labels` are its question's."""
    text = labels.get(name) or plain(name)
    if direction is None:
        return text
    better = "lower" if direction == "minimize" else "higher"
    return f"{text}\n{better} is better"


def plain(text: str) -> str:
    """A user's text, so that Matplotlib does not take it for mathematics."""
    return text.replace("$", r"\$")


def shortened(text: str) -> str:
    """A user's name for something, as `plain` text that fits a title or a legend."""
    return plain(text if len(text) <= _LONGEST_NAME else text[:_LONGEST_NAME] + "…")


def legend_below(figure: Figure, entries: Mapping[str, Any]) -> None:
    """By their texts. Matplotlib's own way would drop one that begins with an underscore."""
    width = figure.get_figwidth() * _LETTERS_PER_INCH
    columns = max(int(width // (max(map(len, entries)) + 8)), 1)
    figure.legend(
        entries.values(), entries, loc="outside lower center", ncols=columns, frameon=False
    )


def line_styles() -> Iterator[dict[str, Any]]:
    """Lines that differ in more than colour."""
    pairs = zip(itertools.cycle(_PALETTE), itertools.cycle(["-", "--", "-.", ":"]))
    return ({"color": colour, "linestyle": dashes} for colour, dashes in pairs)


def save(figure: Figure, path: Path, name: str) -> None:
    """Write the figure, with the study's name before its title."""
    figure.suptitle(": ".join(filter(None, [shortened(name), figure.get_suptitle()])))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # A name may be in any script.
        figure.savefig(path, dpi=_DOTS_PER_INCH)


def panels(count: int, title: str, size: tuple[float, float]) -> tuple[Figure, list[Axes]]:
    """A new figure and its panels. It bypasses pyplot, and so leaves the user's figures alone."""
    rows = -(-count // _MOST_COLUMNS)
    columns = -(-count // rows)
    figure = _NotebookFigure(
        figsize=(max(size[0] * columns, 6), size[1] * rows + 0.4), layout="constrained"
    )
    figure.suptitle(title)
    axes = list(np.ravel(figure.subplots(rows, columns)))
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def drawn_designs(found: Confirmation) -> dict[int, Solution]:
    """The designs that figures show, from one end of the front to the other, by their numbers."""
    count = len(found.shown)
    places = np.linspace(0, count - 1, min(count, _MOST_DESIGNS)).round().astype(int).tolist()
    return {place + 1: found.shown[place] for place in places}


def design_panels(found: Confirmation, size: tuple[float, float]) -> tuple[Figure, list[Axes]]:
    """A panel for each of the `drawn_designs`, under its number and objectives."""
    drawn = drawn_designs(found)
    title = "designs" if found.front else "the nearest miss, which is not feasible"
    figure, axes = panels(len(drawn), title, size)
    for ax, (number, solution) in zip(axes, drawn.items(), strict=True):
        values = [f"{key} {_brief(value)}" for key, value in solution.objectives.items()]
        lines = [", ".join(values[i : i + 2]) for i in range(0, len(values), 2)]
        ax.set_title(plain(f"{number}: " + "\n".join(lines)), fontsize="medium")
    return figure, axes


def _brief(value: float) -> str:
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.4g}"


def extent(window: Window) -> tuple[float, float, float, float]:
    return window.left - 0.5, window.right - 0.5, window.bottom - 0.5, window.top - 0.5


def label_map(ax: Axes) -> None:
    """Cells without data show as water."""
    ax.set(xlabel="column", ylabel="row", facecolor="#cfe6f5")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
