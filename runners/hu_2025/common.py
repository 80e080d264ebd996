"""The thesis's case, and how its maps and numbers are shown."""

from collections.abc import Iterable, Sequence

from matplotlib.axes import Axes
from matplotlib.image import AxesImage
from matplotlib.patches import Rectangle
from reproduction import COLOURS

import reserve_opt as ro

MODEL = ro.PredatorPreyModel()
LANDSCAPE = ro.Landscape.generate(seed=1)
REGIMES = (0.2, 0.5, 0.8)  # The α of a scattered, a balanced and a compact design.
LONG_HORIZON = 300  # Table 1


def grid(cells: int) -> str:
    return f"{cells} cell{'s' * (cells > 1)} a unit"


def listed(values: Iterable[float], form: str = "g") -> str:
    return ", ".join(format(value, form) for value in values)


def draw_reserve(ax: Axes, units: Sequence[Sequence[int]], title: str) -> AxesImage:
    """The reserve's units, on a map of the prey at the start."""
    image = ax.imshow(LANDSCAPE.prey, "Greys", vmin=0.025, vmax=0.1)
    for row, column in units:
        corner = column - 0.5, row - 0.5
        ax.add_patch(Rectangle(corner, 1, 1, facecolor=COLOURS[4], edgecolor="black", lw=1.2))
    ax.set(xticks=[], yticks=[])
    ax.set_title(title, fontsize="medium")
    return image


def explain_maps(image: AxesImage, axes: Sequence[Axes]) -> None:
    levels = [0.03, 0.04, 0.05, 0.07]
    edges = [0.025, 0.035, 0.045, 0.06, 0.08]
    bar = image.figure.colorbar(
        image, ax=axes, shrink=0.8, boundaries=edges, values=levels, spacing="proportional"
    )
    bar.set_ticks(levels)
    bar.set_label("prey density at the start\n(orange: the reserve)")
