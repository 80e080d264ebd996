"""The featured plan in detail: its course over the years, its spread, and its fate at other sites.

The map of other sites repeats the plan at each of them, or at a regular sample of too many.
A study that was told to stop gets no such map, since it is slow. This module also writes the plans
and the report as files for a spreadsheet or a GIS.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from scipy import ndimage

from reserve_opt.arrays import Bools, Floats, Ints
from reserve_opt.maps.export import write_geotiff, write_points
from reserve_opt.maps.text_grids import write_grid
from reserve_opt.problems.solution import Confirmation, Solution
from reserve_opt.reintroductions.chances import BLOCK, ChanceJudge
from reserve_opt.reintroductions.continuous import expected
from reserve_opt.reintroductions.continuous.chain import simulator as chain
from reserve_opt.reintroductions.continuous.expected import Expectations
from reserve_opt.reintroductions.continuous.grid import HabitatGrid
from reserve_opt.reintroductions.continuous.simulate import simulator as expected_numbers
from reserve_opt.reintroductions.continuous.simulate.scheme import Dynamics, whole_years
from reserve_opt.reintroductions.continuous.sites import GridSites
from reserve_opt.reintroductions.plans import ANIMALS, CELL, TIME
from reserve_opt.results.storage import MAX_GRID_IN_TEXT
from reserve_opt.results.tables import write_csv

MOST_NEEDED = 100  # A site that needs more than so many times the plan's animals is left blank.

_COLUMNS = ("row", "column", "time", "females", "males", "x", "y")
_QUANTILES = {"5%": 0.05, "25%": 0.25, "median": 0.5, "75%": 0.75, "95%": 0.95}
_FEWEST_YEARS = 8  # Fewer yearly points than this make no smooth curve.
_SNAPSHOTS = (0.04, 0.2, 0.5)  # Shares of the time from the first release to the horizon.

# The map of the animals needed. Sites are done on ever finer lattices, so that each root search
# starts from its neighbours' answer and takes only a few simulations.
_LATTICES = (4, 2, 1)
_SIMULATIONS_FOR_A_SITE = 3
_MAP_TOLERANCE = 1e-3  # Finer than its colours can show.
_MAP_SECONDS = 300  # On one core. With more to do, only some of the sites are tried.
_SITES_AT_ONCE = 20_000  # It bounds the memory of a batch.
# The map of chances has, for all sites together, this multiple of a plan's replicates, up to a cap.
_MAP_REPLICATES = 20
_MOST_MAP_REPLICATES = 80_000


@dataclass(frozen=True)
class SiteMap:
    """`values` fill the grid's window. A block of `stride` × `stride` cells shares one."""

    name: str
    values: Floats
    stride: int
    replicates: int = 0


@dataclass(frozen=True)
class PlanReport:
    """The details of the design with that `number`.

    `years` is a table by columns. `maps` are at the horizon, and `snapshots` are densities by year.
    Both fill the grid's window.
    """

    number: int
    plan: Floats
    years: dict[str, Floats]
    maps: dict[str, Floats]
    by_site: SiteMap | None
    snapshots: dict[float, Floats] = field(default_factory=dict)

    def write(self, folder: Path, grid: HabitatGrid) -> None:
        rows = np.transpose(list(self.years.values())).tolist()
        table = [{"design": self.number, **dict(zip(self.years, r, strict=True))} for r in rows]
        write_csv(folder / "years.csv", table)
        maps = {name: np.where(grid.is_open, values, np.nan) for name, values in self.maps.items()}
        if self.by_site:
            maps[self.by_site.name] = self.by_site.values
        frame, window = grid.frame.placed(grid.side), grid.window
        for name, values in maps.items():
            write_geotiff(folder / f"{name}.tif", frame, window, values.astype(np.float32), np.nan)
            if np.prod(window.whole) <= MAX_GRID_IN_TEXT:
                write_grid(folder / f"{name}.csv", window.embed(values, np.nan))


def write_plans(folder: Path, grid: HabitatGrid, found: Confirmation) -> None:
    """Write each plan of the front as CSV and as GeoJSON points, and all of them in one table."""
    place = grid.frame.place
    every = []
    for number, solution in enumerate(found.front, start=1):
        releases = []
        for release in solution.design["releases"]:
            x, y = grid.point_of(int(grid.cells_at(release["row"], release["column"])))
            releases.append(release if "x" in release else release | {"x": x, "y": y})
        stem = folder / "plans" / f"plan-{number}"
        stem.parent.mkdir(exist_ok=True)
        write_csv(stem.with_suffix(".csv"), releases, _COLUMNS)
        write_points(stem.with_suffix(".geojson"), place.crs if place else None, releases)
        every += [{"design": number, **release} for release in releases]
    if found.front:
        write_csv(folder / "releases.csv", every, ["design", *_COLUMNS])


# ---- In expected numbers.


def in_expected_numbers(
    number: int, solution: Solution, sites: GridSites, numbers: Expectations
) -> PlanReport:
    """An ensemble is shown by its mean."""
    grid, horizon = sites.grid, sites.settings.horizon
    plan = sites.plan_of(solution.design)
    engine = expected_numbers.SIMULATOR.backend(numbers.backend)

    def simulate(years: tuple[float, ...]) -> tuple[Floats, Floats]:
        """Return the females and the males in those years, and the density in the last."""
        due = plan[None] * (plan[:, [TIME]] < years[-1])
        members = [replace(member, years=years) for member in numbers.members]
        runs = [expected_numbers.run_plans(engine, each, due, True) for each in members]
        by_year, by_cell = (np.mean(part, axis=0)[0] for part in zip(*runs, strict=True))
        return by_year, (by_cell.reshape(2, *grid.shape) / grid.area).sum(axis=0)

    years = _reported_years(horizon)
    by_sex, density = simulate(years)
    start = plan[:, TIME].min()
    times = [float(f"{start + share * (horizon - start):.2g}") for share in _SNAPSHOTS]
    snapshots = {time: simulate((time,))[1] for time in times if time < horizon}
    snapshots[horizon] = density
    by_site = _animals_needed(plan, sites, numbers) if _gets_site_map(solution) else None
    return PlanReport(number, plan, _table(years, by_sex), {"density": density}, by_site, snapshots)


def seconds_in_expected_numbers(sites: GridSites, numbers: Expectations) -> float:
    return min(len(sites.locations) * _seconds_for_a_site(numbers), _MAP_SECONDS)


def _seconds_for_a_site(numbers: Expectations) -> float:
    return _SIMULATIONS_FOR_A_SITE * numbers.seconds("cpu")


def _animals_needed(plan: Floats, sites: GridSites, numbers: Expectations) -> SiteMap:
    """Map the least multiple of the plan that succeeds at each site, whatever the limits."""
    tried, stride, of_site = _sample_sites(sites, _MAP_SECONDS / _seconds_for_a_site(numbers))
    shape, target = sites.grid.shape, sites.settings.target
    cells = np.unravel_index(tried, shape)
    simulate = functools.partial(expected.abundances, numbers.members, numbers.backend)
    factors = np.ones(len(tried))
    margins = np.zeros(len(tried))
    is_done = np.zeros(len(tried), dtype=bool)
    for spacing in _LATTICES:
        is_due = ~is_done & (np.floor_divide(cells, stride) % spacing == 0).all(axis=0)
        if is_done.any():
            guesses = _local_means(np.log(factors), is_done, cells, spacing * stride, shape)
            factors[~is_done] = np.exp(guesses[~is_done])
        for rows in np.array_split(np.flatnonzero(is_due), len(tried) // _SITES_AT_ONCE + 1):
            if len(rows):
                plans = expected.multiplied(_at_each(plan, tried[rows]), factors[rows])
                most = MOST_NEEDED / factors[rows]
                corrections, margins[rows] = expected.least_multiples(
                    simulate, plans, target, most, _MAP_TOLERANCE, estimates=True
                )
                factors[rows] *= corrections
        is_done |= is_due
    needed = np.where(margins >= 0, factors * plan[:, ANIMALS].sum(), np.nan)
    return SiteMap("animals_needed", _on_grid(sites, needed[of_site]), stride)


def _local_means(
    values: Floats, is_known: Bools, cells: tuple[Ints, ...], spacing: int, shape: tuple[int, int]
) -> Floats:
    """Interpolate the known values to all the cells, by a Gaussian kernel of about that spacing."""
    blurred = []
    for at_cells in (values * is_known, is_known):
        layer = np.zeros(shape)
        layer[cells] = at_cells
        blurred.append(ndimage.gaussian_filter(layer, 0.6 * spacing)[cells])
    return np.asarray(blurred[0] / np.maximum(blurred[1], 1e-30))


# ---- With whole animals.


def with_whole_animals(
    number: int,
    solution: Solution,
    sites: GridSites,
    judge: ChanceJudge,
    members: Sequence[Dynamics],
) -> PlanReport:
    """The years and the maps come from the very replicates that gave the plan's chance."""
    grid, settings = sites.grid, sites.settings
    plan = sites.plan_of(solution.design)
    seed, count = (int(solution.measures[key]) for key in ("seed_of_replicates", "replicates"))
    years = _reported_years(settings.horizon)
    members = [replace(member, years=years) for member in members]
    engine = chain.SIMULATOR.backend(settings.backend)
    runs = chain.run_replicates(engine, members, plan[None], seed, np.arange(count)[None], True)
    animals = runs.by_year[0].sum(axis=1)
    table = _table(years, runs.by_year[0].mean(axis=0))
    table |= zip(_QUANTILES, np.quantile(animals, list(_QUANTILES.values()), axis=0), strict=True)
    table["at_target"] = (animals >= settings.target).mean(axis=0)
    # An empty map is not extinct while a release is still to come.
    has_future = np.logical_or.accumulate(animals[:, ::-1] > 0, axis=1)[:, ::-1]
    table["extinct"] = 1 - has_future.mean(axis=0)
    females, males, occupancy = runs.by_cell[0].reshape(3, *grid.shape) / count
    maps = {"density": (females + males) / grid.area, "occupancy": occupancy}
    by_site = _chances(plan, sites, judge, seed + 1) if _gets_site_map(solution) else None
    return PlanReport(number, plan, table, maps, by_site)


def seconds_with_whole_animals(judge: ChanceJudge) -> float:
    return (judge.replicates + _map_replicates(judge) / 2) * judge.source.seconds


def _map_replicates(judge: ChanceJudge) -> int:
    return min(_MAP_REPLICATES * judge.replicates, _MOST_MAP_REPLICATES)


def _chances(plan: Floats, sites: GridSites, judge: ChanceJudge, seed: int) -> SiteMap:
    """Map the plan's chance at each site, from at least two blocks of replicates."""
    total = _map_replicates(judge)
    tried, stride, of_site = _sample_sites(sites, total / (2 * BLOCK))
    count = int(np.clip(total // len(tried), 2 * BLOCK, max(judge.replicates, 2 * BLOCK)))
    count -= count % BLOCK
    animals = judge.source.abundances(_at_each(plan, tried), seed, count)
    chances = (animals >= sites.settings.target).mean(axis=1)
    return SiteMap("chance_by_site", _on_grid(sites, chances[of_site]), stride, count)


# ---- For both.


def _gets_site_map(solution: Solution) -> bool:
    return solution.confirmed and bool(solution.design["releases"])


def _sample_sites(sites: GridSites, most: float) -> tuple[Ints, int, Ints]:
    """Divide the sites into about `most` square blocks, and take the most central cell of each.

    A block that lies in several components is split. Returns those cells, the side of a block, and
    for each site the index of the cell that stands for it.
    """
    places = sites.space.places
    stride = max(math.ceil(math.sqrt(len(places) / max(most, 1))), 1)
    keys = np.column_stack([places // stride, sites.grid.components[sites.allowed]])
    blocks = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(np.abs(places % stride - (stride - 1) / 2).sum(axis=1), kind="stable")
    return sites.locations[order[np.unique(blocks[order], return_index=True)[1]]], stride, blocks


def _at_each(plan: Floats, cells: Ints) -> Floats:
    plans = np.tile(plan, (len(cells), 1, 1))
    plans[..., CELL] = cells[:, None]
    return plans


def _on_grid(sites: GridSites, by_site: Floats) -> Floats:
    values = np.full(sites.grid.shape, np.nan)
    values[sites.allowed] = by_site
    return values


def _reported_years(horizon: float) -> tuple[float, ...]:
    if horizon >= _FEWEST_YEARS:
        return whole_years(horizon)
    return tuple(np.linspace(0, horizon, 3 * _FEWEST_YEARS + 1).tolist())


def _table(years: tuple[float, ...], by_sex: Floats) -> dict[str, Floats]:
    females, males = by_sex
    total = females + males
    return {"year": np.array(years), "females": females, "males": males, "abundance": total}
