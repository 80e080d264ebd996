"""What all figures share: the colours, the grid of panels, the labels, and how they are saved.

Every figure of the package starts from `panels`.
"""

import io
import itertools
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.container import ErrorbarContainer
from matplotlib.figure import Figure
from matplotlib.text import Annotation, Text
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Bbox

from reserve_opt.maps.frame import Window
from reserve_opt.problems.solution import Confirmation, Solution

# From Okabe and Ito's palette for colour-blind readers.
BLUE = "#0072B2"
VERMILION = "#D55E00"
GREY = "#777777"
_PALETTE = (BLUE, VERMILION, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DOTS_PER_INCH = 140
_MOST_COLUMNS = 3
_MOST_DESIGNS = 9  # They fill three rows of panels.
_LONGEST_NAME = 44  # In characters.
LETTERS_PER_INCH = 12  # Roughly, in Matplotlib's default font and size.
# From a point to its label: to the right or left, and then ever further above or below. In points.
_LABEL_OFFSETS = [(x, side * y) for y in range(6, 60, 13) for side in (1, -1) for x in (7, -7)]


class _NotebookFigure(Figure):
    """A figure that a notebook shows even if pyplot has never been imported."""

    def _repr_png_(self) -> bytes:
        self.savefig(picture := io.BytesIO(), format="png")
        return picture.getvalue()


class _PointLabel(Annotation):
    """A label that takes the nearest free place round its point.

    It chooses as it is drawn, because the size of its panel is not known before then.
    """

    def draw(self, renderer: RendererBase) -> None:
        ax = self.axes
        assert isinstance(ax, Axes)
        earlier = itertools.takewhile(lambda text: text is not self, ax.texts)
        # An annotation's own extent would include the line to its point.
        texts = [Text.get_window_extent(text, renderer) for text in earlier]
        marks = list(_markers_and_bars(ax))

        def clashes(offset: tuple[int, int]) -> tuple[bool, int, int]:
            box = self._move_to(offset, renderer)
            is_outside = ax.bbox.count_contains(box.corners()) < 4
            return is_outside, box.count_overlaps(texts), box.count_overlaps(marks)

        self._move_to(min(_LABEL_OFFSETS, key=clashes), renderer)
        super().draw(renderer)

    def _move_to(self, offset: tuple[int, int], renderer: RendererBase) -> Bbox:
        """Put the text at this offset from its point, and return the box round it."""
        x, y = offset
        self.set(position=offset, ha="left" if x > 0 else "right", va="bottom" if y > 0 else "top")
        self.update_positions(renderer)
        return Text.get_window_extent(self, renderer).padded(2)


def _markers_and_bars(ax: Axes) -> Iterator[Bbox]:
    """Yield a box in pixels round each marker and each error bar of a panel."""
    for line in ax.lines:
        if line.get_marker() != "None":
            radius = line.get_markersize() / 2 * ax.figure.dpi / 72
            for point in line.get_transform().transform(line.get_xydata()):
                yield Bbox([point, point]).padded(radius)
    for container in ax.containers:
        if isinstance(container, ErrorbarContainer):
            for bars in container.lines[2]:
                for ends in bars.get_segments():
                    yield Bbox(ax.transData.transform(ends)).padded(1)


def label_point(ax: Axes, text: str, point: tuple[float, float], **style: Any) -> None:
    """Write a text with a line to its point, in the panel and clear of its texts and markers."""
    line = {"arrowstyle": "-", "linewidth": 0.6, "shrinkA": 0, "shrinkB": 3}
    options = {"textcoords": "offset points", "fontsize": "small", "in_layout": False, **style}
    ax.add_artist(
        _PointLabel(text, point, _LABEL_OFFSETS[0], arrowprops=line, clip_on=False, **options)
    )


def label(labels: Mapping[str, str], name: str, direction: str | None = None) -> str:
    """Return the text of an objective's axis, from its question's `labels` or else its name."""
    text = labels.get(name) or plain(name)
    if direction is None:
        return text
    better = "lower" if direction == "minimize" else "higher"
    return f"{text}\n{better} is better"


def plain(text: str) -> str:
    """Escape a user's text, so that Matplotlib does not take it for mathematics."""
    return text.replace("$", r"\$")


def shortened(text: str) -> str:
    """Escape a user's name for something, and cut it to a length that fits a title."""
    return plain(text if len(text) <= _LONGEST_NAME else text[:_LONGEST_NAME] + "…")


def legend_below(figure: Figure, entries: Mapping[str, Any]) -> None:
    """Put a legend under the panels. `entries` maps each text to its artist.

    The texts are passed by hand, since Matplotlib drops a label that begins with an underscore.
    """
    width = figure.get_figwidth() * LETTERS_PER_INCH
    columns = max(int(width // (max(map(len, entries)) + 8)), 1)
    figure.legend(
        entries.values(), entries, loc="outside lower center", ncols=columns, frameon=False
    )


def line_styles() -> Iterator[dict[str, Any]]:
    """Yield the styles of successive lines, which differ in dashes as well as colour."""
    pairs = zip(itertools.cycle(_PALETTE), itertools.cycle(["-", "--", "-.", ":"]))
    return ({"color": colour, "linestyle": dashes} for colour, dashes in pairs)


def save(figure: Figure, path: Path, name: str) -> None:
    """Write the figure, with the study's name before its title."""
    figure.suptitle(": ".join(filter(None, [shortened(name), figure.get_suptitle()])))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # A name may be in any script.
        figure.savefig(path, dpi=_DOTS_PER_INCH)


def panels(count: int, title: str, size: tuple[float, float]) -> tuple[Figure, list[Axes]]:
    """Make a figure with `count` panels, each of `size` in inches.

    It bypasses pyplot, and so leaves the user's own figures alone.
    """
    rows = -(-count // _MOST_COLUMNS)
    columns = -(-count // rows)
    figure = _NotebookFigure(
        figsize=(max(size[0] * columns, 6), size[1] * rows + 0.4), layout="constrained"
    )
    figure.suptitle(title, wrap=True)
    axes = list(np.ravel(figure.subplots(rows, columns)))
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def drawn_designs(found: Confirmation) -> dict[int, Solution]:
    """Pick designs evenly from one end of the front to the other, and give each by its number."""
    count = len(found.shown)
    places = np.linspace(0, count - 1, min(count, _MOST_DESIGNS)).round().astype(int).tolist()
    return {place + 1: found.shown[place] for place in places}


def design_panels(found: Confirmation, size: tuple[float, float]) -> tuple[Figure, list[Axes]]:
    """Make a panel for each of the `drawn_designs`, titled with its number and objectives."""
    drawn = drawn_designs(found)
    title = "designs" if found.front else "the nearest miss, which is not feasible"
    figure, axes = panels(len(drawn), title, size)
    longest_line = (size[0] - 0.8) * LETTERS_PER_INCH  # The axis and any colour bar take the rest.
    for ax, (number, solution) in zip(axes, drawn.items(), strict=True):
        values = [f"{key} {_brief(value)}" for key, value in solution.objectives.items()]
        lines = [f"{number}: {values[0]}"]
        for value in values[1:]:
            if len(f"{lines[-1]}, {value}") <= longest_line:
                lines[-1] += f", {value}"
            else:
                lines.append(value)
        ax.set_title(plain("\n".join(lines)), fontsize="medium")
    return figure, axes


def _brief(value: float) -> str:
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.4g}"


def extent(window: Window) -> tuple[float, float, float, float]:
    """Return the `extent` for `imshow` that centres each cell on its row and column."""
    return window.left - 0.5, window.right - 0.5, window.bottom - 0.5, window.top - 0.5


def label_map(ax: Axes) -> None:
    """Label a map's axes in whole rows and columns. Cells without data show in pale blue."""
    ax.set(xlabel="column", ylabel="row", facecolor="#cfe6f5")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
