"""The figures of a reintroduction on a grid: its maps, beside the curves that any model has."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize, PowerNorm
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from reserve_opt.arrays import Bools, Floats
from reserve_opt.plots.style import (
    GREY,
    VERMILION,
    design_panels,
    drawn_designs,
    extent,
    label_map,
    label_point,
    panels,
)
from reserve_opt.problems.solution import Confirmation
from reserve_opt.reintroductions import figures as curves
from reserve_opt.reintroductions.continuous.grid import HabitatGrid
from reserve_opt.reintroductions.continuous.plan_report import MOST_NEEDED, PlanReport, SiteMap
from reserve_opt.reintroductions.continuous.sites import GridSites
from reserve_opt.reintroductions.plans import ANIMALS, CELL

_MAP_WIDTH = 6.6  # In inches, as is the next.
_PANEL_WIDTH = 4.2
_WIDEST_NEED = 5  # Sites that need over so many times the least animals all have one colour.
_ZOOM_MARGIN = 4  # In cells.


def of_expected_numbers(
    found: Confirmation, sites: GridSites, report: PlanReport
) -> Iterator[tuple[str, Figure]]:
    yield "designs", _designs(found, sites)
    yield "abundance", curves.abundance_by_sex(report.number, report.years, sites.settings.target)
    yield "spread", _spread(report, sites.grid)
    if report.by_site:
        yield report.by_site.name, _animals_needed(report, report.by_site, sites.grid)


def of_whole_animals(
    found: Confirmation, sites: GridSites, report: PlanReport
) -> Iterator[tuple[str, Figure]]:
    """Yield the name and the figure of each plot of a study of whole animals."""
    settings = sites.settings
    yield "designs", _designs(found, sites)
    if len(found.front) > 1:
        yield "chance", curves.chance_against_cost(found, "half and half at the richest cell")
    yield "abundance", curves.abundance_quantiles(report.number, report.years, settings.target)
    yield "extinction", curves.extinction_risk(report.number, report.years)
    yield "occupancy", _occupancy(report, sites.grid, settings.horizon)
    if report.by_site:
        yield report.by_site.name, _chance_by_site(report, report.by_site, sites.grid)


def _designs(found: Confirmation, sites: GridSites) -> Figure:
    grid = sites.grid
    width = _MAP_WIDTH if len(found.shown) == 1 else _PANEL_WIDTH
    figure, axes = design_panels(found, _size(grid, width))
    for ax, solution in zip(axes, drawn_designs(found).values(), strict=True):
        image = _draw(ax, grid, grid.capacity, "YlGn", Normalize(0, grid.capacity.max()))
        plan = sites.plan_of(solution.design)
        for cell, row, column in _mark_sites(ax, grid, plan):
            females, males = plan[plan[:, CELL] == cell, ANIMALS].sum(axis=0)
            box = {"facecolor": "white", "alpha": 0.85, "linewidth": 0, "pad": 1.5}
            label_point(ax, f"{females:,.4g} F + {males:,.4g} M", (column, row), bbox=box)
    figure.colorbar(image, ax=axes, shrink=0.7, label="capacity (animals for each km²)")
    return figure


def _occupancy(report: PlanReport, grid: HabitatGrid, horizon: float) -> Figure:
    title = f"design {report.number} in year {horizon:g}"
    label = "chance that a cell holds an animal"
    figure, ax = _one_map(report, grid, title, report.maps["occupancy"], Normalize(0, 1), label)
    _zoom_in(ax, grid, report.maps["occupancy"] > 0)
    return figure


def _spread(report: PlanReport, grid: HabitatGrid) -> Figure:
    title = f"the spread of design {report.number}"
    figure, axes = panels(len(report.snapshots), title, _size(grid, _PANEL_WIDTH))
    densest = np.max(list(report.snapshots.values()), axis=0)
    scale = PowerNorm(0.5, 0, densest.max() or 1)
    for ax, (year, density) in zip(axes, report.snapshots.items(), strict=True):
        image = _draw(ax, grid, density, "viridis", scale)
        ax.set_title(f"year {year:g}", fontsize="medium")
        _zoom_in(ax, grid, densest > densest.max() / 1000)
    figure.colorbar(image, ax=axes, shrink=0.7, label="animals for each km²")
    return figure


def _chance_by_site(report: PlanReport, by_site: SiteMap, grid: HabitatGrid) -> Figure:
    females, males = report.plan[:, ANIMALS].sum(axis=0)
    title = f"{females:g} females and {males:g} males, all at one site"
    label = f"chance of success, from {by_site.replicates:,} replicates"
    figure, ax = _one_map(report, grid, title, by_site.values, Normalize(0, 1), label)
    _explain_site_map(ax, "grey: not allowed", by_site.stride)
    return figure


def _animals_needed(report: PlanReport, by_site: SiteMap, grid: HabitatGrid) -> Figure:
    females, males = report.plan[:, ANIMALS].sum(axis=0)
    values = by_site.values
    title = f"the animals needed at each site, {females / (females + males):.0%} female"
    least = float(np.nanmin(values)) if np.isfinite(values).any() else 1
    scale = LogNorm(least, _WIDEST_NEED * least)
    figure, ax = _one_map(report, grid, title, values, scale, "animals", "viridis_r", extend="max")
    ticks = figure.axes[-1].yaxis
    ticks.set_major_locator(LogLocator(subs=(1, 1.5, 2, 3, 5, 7)))
    ticks.set_major_formatter(StrMethodFormatter("{x:,.4g}"))
    ticks.set_minor_formatter(NullFormatter())
    grey = f"grey: not allowed, or over {MOST_NEEDED} times this plan"
    _explain_site_map(ax, grey, by_site.stride)
    return figure


def _explain_site_map(ax: Axes, grey: str, stride: int) -> None:
    sampled = f"; one site in each {stride} × {stride}" if stride > 1 else ""
    ax.set_title(grey + sampled, fontsize="small", color=GREY)


def _one_map(
    report: PlanReport,
    grid: HabitatGrid,
    title: str,
    values: Floats,
    scale: Normalize,
    label: str,
    colours: str = "viridis",
    **bar: Any,
) -> tuple[Figure, Axes]:
    figure, (ax,) = panels(1, title, _size(grid, _MAP_WIDTH))
    _draw(ax, grid, np.full(grid.shape, 0.25), "Greys", Normalize(0, 1))
    figure.colorbar(_draw(ax, grid, values, colours, scale), ax=ax, shrink=0.8, label=label, **bar)
    _mark_sites(ax, grid, report.plan)
    return figure, ax


def _draw(ax: Axes, grid: HabitatGrid, values: Floats, colours: str, scale: Normalize) -> AxesImage:
    shown = np.where(grid.is_open, values, np.nan)
    image = ax.imshow(
        shown, colormaps[colours], scale, extent=extent(grid.window), interpolation="nearest"
    )
    label_map(ax)
    return image


def _mark_sites(ax: Axes, grid: HabitatGrid, plan: Floats) -> list[tuple[int, int, int]]:
    """Draw the plan's sites, and return the cell, the row and the column of each."""
    cells = np.unique(plan[plan[:, ANIMALS].any(axis=1), CELL]).astype(int).tolist()
    sites = [(cell, *grid.row_and_column(cell)) for cell in cells]
    style: dict[str, Any] = {"color": VERMILION, "markeredgecolor": "white", "markersize": 8}
    for _, row, column in sites:
        ax.plot(column, row, "o", scalex=False, scaley=False, **style)
    return sites


def _zoom_in(ax: Axes, grid: HabitatGrid, has_animals: Bools) -> None:
    """On a wide map, show only the part round the animals."""
    rows, columns = np.nonzero(has_animals)
    if len(rows) and max(np.ptp(rows), np.ptp(columns)) < max(grid.shape) / 2:
        left, right, bottom, top = extent(grid.window)
        around = np.array([-_ZOOM_MARGIN, 1 + _ZOOM_MARGIN])
        ax.set_xlim(*np.clip(left + around + (columns.min(), columns.max()), left, right))
        ax.set_ylim(*np.clip(top + around + (rows.min(), rows.max()), top, bottom)[::-1])


def _size(grid: HabitatGrid, width: float) -> tuple[float, float]:
    rows, columns = grid.shape
    return width, float(np.clip(0.75 * width * rows / columns + 0.7, 0.5 * width, 1.2 * width))
