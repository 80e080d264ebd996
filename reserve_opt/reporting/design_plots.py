"""Designs as an ecologist pictures them: profiles along the habitat, and maps."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from reserve_opt.models.landscape import Landscape
from reserve_opt.models.two_sex import TwoSexModel
from reserve_opt.problems.base import DesignProblem
from reserve_opt.problems.release import ReleaseProblem
from reserve_opt.problems.solution import Solution
from reserve_opt.reporting.style import BLUE, VERMILION, panels
from reserve_opt.result import Result

SEXES = (("female", VERMILION, "-"), ("male", BLUE, "--"))

_MOST_PANELS = 9


def sample_of(result: Result) -> list[int]:
    """The places in the front of the designs that are drawn, from one end to the other."""
    count = len(result.shown)
    return np.linspace(0, count - 1, min(count, _MOST_PANELS)).round().astype(int).tolist()


def design_panels(name: str, problem: DesignProblem, result: Result) -> list[Axes]:
    places = sample_of(result)
    solutions = [result.shown[place] for place in places]
    title = "designs" if result.front else "the nearest miss, which is not feasible"
    if problem.HAS_LANDSCAPE:
        axes = panels(len(places), name, title, (3.5, 3.6))
        _draw_reserves(axes, problem.landscape, solutions)
    elif isinstance(problem, ReleaseProblem):
        axes = panels(len(places), name, title, (3.8, 3.0) if len(places) > 1 else (6.5, 3.8))
        draw_releases(axes, problem.model, solutions)
    else:
        return []
    for ax, place, solution in zip(axes, places, solutions, strict=True):
        values = [f"{key} {value:.4g}" for key, value in solution.objectives.items()]
        lines = [", ".join(values[i : i + 2]) for i in range(0, len(values), 2)]
        ax.set_title(f"{place + 1}: " + "\n".join(lines), fontsize="medium")
    return axes


def draw_releases(axes: list[Axes], model: TwoSexModel, solutions: list[Solution]) -> None:
    edges = (np.arange(model.habitat_cells + 1) - model.habitat_cells / 2) * model.cell_size
    for ax, solution in zip(axes, solutions, strict=True):
        design = solution.design
        reach = model.cell_size
        for sex, colour, line in SEXES:
            profile = design.get(f"{sex}s")
            if profile is None:
                profile = model.cluster(design[f"{sex}_length"], design[f"{sex}_density"])
            ax.stairs(profile, edges, fill=True, color=colour, alpha=0.15)
            ax.stairs(profile, edges, color=colour, linestyle=line, linewidth=1.5, label=f"{sex}s")
            reach = np.abs(model.positions[np.array(profile) > 1e-3]).max(initial=reach)
        reach = min(1.4 * reach, edges[-1])
        ax.set(xlim=(-reach, reach), xlabel="position", ylabel="density (share of capacity)")
        ax.set_ylim(0, 1.25 * ax.get_ylim()[1])
    axes[0].legend(frameon=False, ncols=2, loc="upper center")


def _draw_reserves(axes: list[Axes], landscape: Landscape, solutions: list[Solution]) -> None:
    richest = float(np.nanmax(landscape.prey)) or 1
    for ax, solution in zip(axes, solutions, strict=True):
        image = ax.imshow(landscape.prey, cmap="Greys", vmin=0, vmax=1.3 * richest)
        ax.imshow(landscape.mask(solution.design["units"])[..., None] * (0.84, 0.37, 0, 0.45))
        draw_fence(ax, solution, VERMILION, 2)
        label_map(ax)
    bar = ax.figure.colorbar(
        image, ax=axes, shrink=0.7, label="prey at the start; reserve in orange"
    )
    bar.ax.set_ylim(0, richest)


def draw_fence(ax: Axes, solution: Solution, colour: str, width: float) -> None:
    ax.add_collection(LineCollection(_fences(solution), colors=colour, linewidths=width))


def label_map(ax: Axes) -> None:
    ax.set(xlabel="column", ylabel="row", facecolor="#cfe6f5")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(8, integer=True))


def _fences(solution: Solution) -> list[list[tuple[float, float]]]:
    units = {(row, column) for row, column in solution.design["units"]}
    return [
        [(x + (dx - dy) / 2, y + (dy - dx) / 2), (x + (dx + dy) / 2, y + (dy + dx) / 2)]
        for y, x in sorted(units)
        for dy, dx in ((0, 1), (1, 0), (0, -1), (-1, 0))
        if (y + dy, x + dx) not in units
    ]
