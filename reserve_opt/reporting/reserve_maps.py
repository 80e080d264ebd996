"""What the prey do round each plan, and which units the good plans agree on."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm

from reserve_opt.problems.reserve_design import ReserveDesign
from reserve_opt.reporting.design_plots import draw_fence, label_map, sample_of
from reserve_opt.reporting.style import panels
from reserve_opt.result import Result


def prey_panels(name: str, problem: ReserveDesign, result: Result) -> list[Axes]:
    places = sample_of(result)
    (rows, columns) = problem.landscape.shape
    axes = panels(len(places), name, f"prey at t = {problem.horizon:g}", (3.5, 3.6))
    fields = [problem.prey_at_horizon(result.shown[place].design["units"]) for place in places]
    scale = PowerNorm(0.5, 0, float(np.nanmax(fields)) or 1)
    for ax, place, prey in zip(axes, places, fields, strict=True):
        image = ax.imshow(prey, "viridis", scale, extent=(-0.5, columns - 0.5, rows - 0.5, -0.5))
        draw_fence(ax, result.shown[place], "white", 1)
        label_map(ax)
        ax.set_title(f"design {place + 1}", fontsize="medium")
    bar = ax.figure.colorbar(image, ax=axes, shrink=0.7, label="prey density; red: Allee threshold")
    bar.ax.axhline(problem.model.allee_threshold, color="red")
    return axes


def frequency_panels(name: str, result: Result) -> list[Axes]:
    if result.selection_frequency is None:
        return []
    (ax,) = axes = panels(1, name, "how often a unit is chosen", (6, 5.5))
    image = ax.imshow(result.selection_frequency, "YlOrBr", vmin=0, vmax=1)
    label_map(ax)
    ax.figure.colorbar(image, ax=ax, shrink=0.8, label="share of the near-best plans")
    return axes
