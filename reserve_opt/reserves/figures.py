"""Maps of reserves, of the prey round them, and of the units that good plans agree on."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from reserve_opt.arrays import Floats
from reserve_opt.maps.frame import Window
from reserve_opt.plots.style import (
    VERMILION,
    design_panels,
    drawn_designs,
    extent,
    label_map,
    panels,
)
from reserve_opt.problems.solution import Confirmation, Solution
from reserve_opt.reserves.landscape import Landscape

_PANEL_SIZE = (3.5, 3.6)  # In inches.
_LARGE_PANEL_SIZE = (5.0, 5.2)
_RESERVE_TINT = (0.84, 0.37, 0, 0.45)  # Translucent, so that the prey show through.
_MOST_UNITS_ACROSS_FOR_FENCES = 40  # On a wider map they would hide the units.


def designs_figure(landscape: Landscape, found: Confirmation) -> Figure:
    """Draw some reserves from along the front, each on a map of the starting prey."""
    figure, axes = design_panels(found, _panel_size(landscape.window))
    window = landscape.window
    prey = landscape.cropped().prey
    richest = float(np.nanmax(prey)) or 1
    for ax, solution in zip(axes, drawn_designs(found).values(), strict=True):
        image = ax.imshow(prey, "Greys", vmin=0, vmax=1.3 * richest, extent=extent(window))
        protected = window.cut(landscape.mask(solution.design["units"]))
        tint = (*_RESERVE_TINT[:3], 1) if _is_wide(window) else _RESERVE_TINT
        ax.imshow(np.where(protected[..., None], tint, (*tint[:3], 0)), extent=extent(window))
        if not _is_wide(window):
            _draw_fence(ax, solution, VERMILION, 2)
        label_map(ax)
    bar = figure.colorbar(image, ax=axes, shrink=0.7, label="prey at the start; reserve in orange")
    bar.ax.set_ylim(0, richest)
    return figure


def prey_figure(
    found: Confirmation,
    prey_round: Callable[[ArrayLike], Floats],
    window: Window,
    horizon: float,
    allee_threshold: float,
    most_maps: int,
) -> Figure:
    """Draw the prey at the horizon, which `prey_round` maps for a reserve's units."""
    drawn = dict(list(drawn_designs(found).items())[-most_maps:])
    figure, axes = panels(len(drawn), f"prey at t = {horizon:g}", _panel_size(window))
    fields = [prey_round(solution.design["units"]) for solution in drawn.values()]
    scale = PowerNorm(0.5, 0, float(np.nanmax(fields)) or 1)
    for ax, (number, solution), prey in zip(axes, drawn.items(), fields, strict=True):
        image = ax.imshow(prey, "viridis", scale, extent=extent(window))
        if not _is_wide(window):
            _draw_fence(ax, solution, "white", 1)
        label_map(ax)
        ax.set_title(f"design {number}", fontsize="medium")
    bar = figure.colorbar(image, ax=axes, shrink=0.7, label="prey density; red: Allee threshold")
    bar.ax.axhline(allee_threshold, color="red")
    return figure


def frequency_figure(frequency: Floats, window: Window) -> Figure:
    figure, (ax,) = panels(1, "how often a unit is chosen", (6, 5.5))
    image = ax.imshow(window.cut(frequency), "YlOrBr", vmin=0, vmax=1, extent=extent(window))
    label_map(ax)
    figure.colorbar(image, ax=ax, shrink=0.8, label="share of the near-best plans")
    return figure


def _is_wide(window: Window) -> bool:
    return max(window.shape) > _MOST_UNITS_ACROSS_FOR_FENCES


def _panel_size(window: Window) -> tuple[float, float]:
    return _LARGE_PANEL_SIZE if _is_wide(window) else _PANEL_SIZE


def _draw_fence(ax: Axes, solution: Solution, colour: str, width: float) -> None:
    """Draw each side of a protected unit that faces the outside."""
    units = {(row, column) for row, column in solution.design["units"]}
    sides = [
        [(x + (dx - dy) / 2, y + (dy - dx) / 2), (x + (dx + dy) / 2, y + (dy + dx) / 2)]
        for y, x in sorted(units)
        for dy, dx in ((0, 1), (1, 0), (0, -1), (-1, 0))
        if (y + dy, x + dx) not in units
    ]
    ax.add_collection(LineCollection(sides, colors=colour, linewidths=width))
