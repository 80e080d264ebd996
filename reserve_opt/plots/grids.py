"""The axes of a map whose cells are counted in rows and columns."""

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from reserve_opt.maps.frame import Window


def extent(window: Window) -> tuple[float, float, float, float]:
    return window.left - 0.5, window.right - 0.5, window.bottom - 0.5, window.top - 0.5


def label_map(ax: Axes) -> None:
    """Cells without data show as water."""
    ax.set(xlabel="column", ylabel="row", facecolor="#cfe6f5")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
