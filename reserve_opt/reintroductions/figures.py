"""Maps and curves of reintroductions."""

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
    BLUE,
    GREY,
    VERMILION,
    design_panels,
    drawn_designs,
    extent,
    label_map,
    panels,
)
from reserve_opt.problems.solution import Confirmation, Solution
from reserve_opt.reintroductions.continuous.grid import Land
from reserve_opt.reintroductions.continuous.plan_report import MOST_NEEDED, Outlook, SiteMap
from reserve_opt.reintroductions.plans import ANIMALS, CELL
from reserve_opt.reintroductions.settings import Terms

_CURVE_SIZE = (6.4, 4.2)
_MAP_WIDTH = 6.6
_PANEL_WIDTH = 4.2
_WIDEST_NEED = 5  # Times the least. Beyond it, all sites have one colour.
_ROOM_ROUND_ANIMALS = 4


def figures_of(found: Confirmation, terms: Terms, outlook: Outlook) -> Iterator[tuple[str, Figure]]:
    land = terms.land
    yield "designs", _designs(found, terms)
    if terms.is_whole:
        if len(found.front) > 1:
            yield "chance", _chance_against_cost(found)
        yield "abundance", _fan(outlook, terms.target)
        yield "extinction", _extinction(outlook)
        title = f"design {outlook.number} in year {terms.horizon:g}"
        occupancy = outlook.maps["occupancy"]
        figure, ax = _one_map(
            land, title, occupancy, Normalize(0, 1), "chance that a cell holds an animal"
        )
        _mark_sites(ax, land, outlook.plan)
        _close_in(ax, land, occupancy > 0)
        yield "occupancy", figure
    else:
        yield "abundance", _curves_by_sex(outlook, terms.target)
        yield "spread", _spread(outlook, land)
    if outlook.by_site:
        yield outlook.by_site.name, _by_site(outlook, outlook.by_site, land)


def _designs(found: Confirmation, terms: Terms) -> Figure:
    land = terms.land
    width = _MAP_WIDTH if len(found.shown) == 1 else _PANEL_WIDTH
    figure, axes = design_panels(found, _size(land, width))
    for ax, solution in zip(axes, drawn_designs(found).values(), strict=True):
        image = _draw(ax, land, land.capacity, "YlGn", Normalize(0, land.capacity.max()))
        plan = terms.plan_of(solution)
        for cell, row, column in _mark_sites(ax, land, plan):
            females, males = plan[plan[:, CELL] == cell, ANIMALS].sum(axis=0)
            is_right = column > (land.window.left + land.window.right) / 2
            ax.annotate(
                f"{females:,.4g} F + {males:,.4g} M",
                (column, row),
                (-9 if is_right else 9, 7),
                textcoords="offset points",
                ha="right" if is_right else "left",
                fontsize="small",
                bbox={"facecolor": "white", "alpha": 0.85, "linewidth": 0, "pad": 1.5},
            )
    figure.colorbar(image, ax=axes, shrink=0.7, label="capacity (animals for each km²)")
    return figure


def _chance_against_cost(found: Confirmation) -> Figure:
    def values(solution: Solution) -> list[float]:
        named = solution.objectives | solution.measures
        return [named[name] for name in ("cost", "chance", "chance_low", "chance_high")]

    figure, (ax,) = panels(1, "the chance of success", _CURVE_SIZE)
    cost, chance, low, high = np.transpose(sorted(map(values, found.front)))
    ax.fill_between(cost, low, high, color=BLUE, alpha=0.25, linewidth=0, label="95% interval")
    ax.plot(cost, chance, "o-", color=BLUE, markersize=4, linewidth=1, label="the best plans")
    if found.rule_of_thumb:
        at, value, least, most = values(found.rule_of_thumb.solution)
        bars = [[value - least], [most - value]]
        label = "half and half at the richest cell"
        ax.errorbar(at, value, bars, fmt="s", color=VERMILION, capsize=3, label=label)
    _label_curves(ax, xlabel="cost", ylabel="chance of reaching the target", ylim=(0, 1.02))
    return figure


def _curves_by_sex(outlook: Outlook, target: float) -> Figure:
    figure, (ax,) = panels(1, f"design {outlook.number} in expected numbers", _CURVE_SIZE)
    years = outlook.years
    ax.plot(years["year"], years["abundance"], color="black", label="all")
    ax.plot(years["year"], years["females"], color=VERMILION, linestyle="-.", label="females")
    ax.plot(years["year"], years["males"], color=BLUE, linestyle="--", label="males")
    ax.axhline(target, color=GREY, linestyle=":", label="target")
    _label_curves(ax, xlabel="year", ylabel="animals", ylim=(0, None))
    return figure


def _fan(outlook: Outlook, target: float) -> Figure:
    figure, (ax,) = panels(1, f"design {outlook.number} with whole animals", _CURVE_SIZE)
    years = outlook.years
    for low, high, alpha in (("5%", "95%", 0.18), ("25%", "75%", 0.35)):
        label = f"{low} to {high} of replicates"
        ax.fill_between(
            years["year"],
            years[low],
            years[high],
            color=BLUE,
            alpha=alpha,
            linewidth=0,
            label=label,
        )
    ax.plot(years["year"], years["median"], color=BLUE, label="median")
    ax.axhline(target, color=GREY, linestyle=":", label="target")
    _label_curves(ax, xlabel="year", ylabel="animals", ylim=(0, None))
    return figure


def _extinction(outlook: Outlook) -> Figure:
    figure, (ax,) = panels(1, f"the risk of design {outlook.number}", _CURVE_SIZE)
    years = outlook.years
    ax.plot(years["year"], years["extinct"], "o-", color=VERMILION, markersize=3)
    top = max(1.1 * years["extinct"].max(), 0.01)
    ax.set(xlabel="year", ylabel="chance that no animal is left", ylim=(-top / 50, top))
    ax.grid(alpha=0.25)
    return figure


def _spread(outlook: Outlook, land: Land) -> Figure:
    title = f"the spread of design {outlook.number}"
    figure, axes = panels(len(outlook.snapshots), title, _size(land, _PANEL_WIDTH))
    densest = np.max(list(outlook.snapshots.values()), axis=0)
    scale = PowerNorm(0.5, 0, densest.max() or 1)
    for ax, (year, density) in zip(axes, outlook.snapshots.items(), strict=True):
        image = _draw(ax, land, density, "viridis", scale)
        ax.set_title(f"year {year:g}", fontsize="medium")
        _close_in(ax, land, densest > densest.max() / 1000)
    figure.colorbar(image, ax=axes, shrink=0.7, label="animals for each km²")
    return figure


def _by_site(outlook: Outlook, by_site: SiteMap, land: Land) -> Figure:
    females, males = outlook.plan[:, ANIMALS].sum(axis=0)
    values = by_site.values
    if by_site.replicates:
        title = f"{females:g} females and {males:g} males at each site"
        label = f"chance of success, from {by_site.replicates:,} replicates"
        figure, ax = _one_map(land, title, values, Normalize(0, 1), label)
    else:
        title = f"the animals needed at each site, {females / (females + males):.0%} female"
        least = float(np.nanmin(values)) if np.isfinite(values).any() else 1
        scale = LogNorm(least, _WIDEST_NEED * least)
        figure, ax = _one_map(land, title, values, scale, "animals", "viridis_r", extend="max")
        ticks = figure.axes[-1].yaxis
        ticks.set_major_locator(LogLocator(subs=(1, 1.5, 2, 3, 5, 7)))
        ticks.set_major_formatter(StrMethodFormatter("{x:,.4g}"))
        ticks.set_minor_formatter(NullFormatter())
    beyond = "" if by_site.replicates else f", or over {MOST_NEEDED} times this plan"
    sampled = (
        f"; one site in each {by_site.stride} × {by_site.stride}" if by_site.stride > 1 else ""
    )
    ax.set_title(
        f"grey: not allowed{beyond}{sampled}",
        fontsize="small",
        color=GREY,
    )
    _mark_sites(ax, land, outlook.plan)
    return figure


def _one_map(
    land: Land,
    title: str,
    grid: Floats,
    scale: Normalize,
    label: str,
    colours: str = "viridis",
    **bar: Any,
) -> tuple[Figure, Axes]:
    figure, (ax,) = panels(1, title, _size(land, _MAP_WIDTH))
    _draw(ax, land, np.full(land.shape, 0.25), "Greys", Normalize(0, 1))
    figure.colorbar(_draw(ax, land, grid, colours, scale), ax=ax, shrink=0.8, label=label, **bar)
    return figure, ax


def _draw(ax: Axes, land: Land, grid: Floats, colours: str, scale: Normalize) -> AxesImage:
    shown = np.where(land.is_open, grid, np.nan)
    image = ax.imshow(
        shown, colormaps[colours], scale, extent=extent(land.window), interpolation="nearest"
    )
    label_map(ax)
    return image


def _mark_sites(ax: Axes, land: Land, plan: Floats) -> list[tuple[int, int, int]]:
    """Returns the cell, the row and the column of each."""
    cells = np.unique(plan[plan[:, ANIMALS].any(axis=1), CELL]).astype(int).tolist()
    sites = [(cell, *land.row_and_column(cell)) for cell in cells]
    for _, row, column in sites:
        ax.plot(
            column,
            row,
            "o",
            color=VERMILION,
            markeredgecolor="white",
            markersize=8,
            scalex=False,
            scaley=False,
        )
    return sites


def _close_in(ax: Axes, land: Land, has_animals: Bools) -> None:
    """On a wide map, show only the part round the animals."""
    rows, columns = np.nonzero(has_animals)
    if len(rows) and max(np.ptp(rows), np.ptp(columns)) < max(land.shape) / 2:
        room = _ROOM_ROUND_ANIMALS
        left, right, bottom, top = extent(land.window)
        ax.set_xlim(
            max(left + columns.min() - room, left), min(left + columns.max() + 1 + room, right)
        )
        ax.set_ylim(min(top + rows.max() + 1 + room, bottom), max(top + rows.min() - room, top))


def _size(land: Land, width: float) -> tuple[float, float]:
    rows, columns = land.shape
    return width, float(np.clip(0.75 * width * rows / columns + 0.7, 0.5 * width, 1.2 * width))


def _label_curves(ax: Axes, **labels: Any) -> None:
    ax.set(**labels)
    ax.grid(alpha=0.25)
    ax.legend(fontsize="small")
