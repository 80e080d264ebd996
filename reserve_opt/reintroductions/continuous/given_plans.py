"""A plan that was made elsewhere, held to the study's limits on the raster's own cells.

Here a *cell* is one of the raster's own. Animals are simulated on *blocks* of `aggregate` ×
`aggregate` cells, so the column `CELL` of a release holds a block's index. But whether a point is a
barrier, whether it is allowed, what its site costs and how many sites there are is decided cell by
cell. A *point* is a fractional row and column of the raster: (0.5, 0.5) is its first cell's centre.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from reserve_opt.arrays import Bools, Floats, Ints
from reserve_opt.problems.solution import Confirmation, Solution, with_solutions
from reserve_opt.reintroductions.continuous.grid import HabitatGrid
from reserve_opt.reintroductions.continuous.grid_refinement import COST
from reserve_opt.reintroductions.continuous.habitat import Habitat
from reserve_opt.reintroductions.continuous.sites import GridSites
from reserve_opt.reintroductions.plans import ANIMALS, CELL, GivenPlan, values_of


@dataclass(frozen=True, eq=False)
class PlanOnRaster(GivenPlan):
    """A given plan. Releases in two cells of one block are two rows with the same location.

    Attributes:
        surcharge: The site costs of its cells less those of its blocks. A block costs what its
            cheapest allowed cell does.
        coordinates: The x and y of each release, unless all are where a search would put them.
    """

    surcharge: float = 0.0
    coordinates: Sequence[Sequence[float]] = ()

    def assessed(
        self, found: Confirmation, for_subclass: Callable[[Confirmation], Confirmation]
    ) -> Confirmation:
        """Give the solution the plan's own coordinates, and add the surcharge to its costs."""
        (on_blocks,) = found.shown
        found = super().assessed(with_solutions(found, self._at_own_points), for_subclass)
        (solution,) = found.shown
        if self.surcharge and values_of(solution).get("cost") != values_of(on_blocks)["cost"]:
            warning = (
                "The question's own score knows only blocks, each at its cheapest cell. What the "
                f"plan's own cells cost more, {self.surcharge:g}, was added to its cost."
            )
            found = replace(found, warnings=(*found.warnings, warning))
        # `COST` names the measure "cost_on_finer_cells", which needs the surcharge too.
        objectives, measures = (
            {name: x + self.surcharge if name in ("cost", COST) else x for name, x in each.items()}
            for each in (solution.objectives, solution.measures)
        )
        return with_solutions(found, lambda s: replace(s, objectives=objectives, measures=measures))

    def _at_own_points(self, solution: Solution) -> Solution:
        if not self.coordinates:
            return solution
        pairs = zip(solution.design["releases"], self.coordinates, strict=True)
        releases = [each | {"x": x, "y": y} for each, (x, y) in pairs]
        return replace(solution, design=solution.design | {"releases": releases})


def plan_on_raster(
    releases: Floats, points: Floats, sites: GridSites, habitats: Sequence[Habitat]
) -> PlanOnRaster:
    """Price a plan by its own cells, and check its limits.

    `points` are NaN where the file gave only a block. `habitats` are the study's own, and then
    those of its ensemble.
    """
    grid = sites.grid
    all_points = _with_points_for_blocks(releases, points, grid)
    is_used = releases[:, ANIMALS].any(axis=1)
    points, blocks = all_points[is_used], releases[is_used, CELL].astype(np.int64)
    distinct = np.sort(np.unique(np.floor(points), axis=0, return_index=True)[1])
    fees = raster_values(grid, points[distinct]).site_cost
    surcharge = math.fsum(fees) - math.fsum(grid.site_cost.flat[np.unique(blocks)])
    broken = (
        *_forbidden_sites(blocks[distinct], points[distinct], sites, habitats),
        *sites.broken_limits(releases, len(distinct), surcharge),
    )
    is_moved = (points != grid.release_points(blocks)).any()
    xy = np.transpose(grid.georeference.points(*points.T)).tolist() if is_moved else ()
    return PlanOnRaster(releases, broken, points=all_points, surcharge=surcharge, coordinates=xy)


class RasterValues(NamedTuple):
    is_open: Bools
    is_allowed: Bools
    site_cost: Floats


def raster_values(grid: HabitatGrid, points: Floats) -> RasterValues:
    """Return what the raster holds at each point. A point off the map is on a barrier."""
    # `source` has the layers before aggregation, cropped to the window `box`. `frame.has_data`
    # covers the whole raster, and so is cut to the same window below.
    box = grid.source.box
    cells = np.floor(points).astype(np.int64) - box.corner
    is_inside = np.asarray(((cells >= 0) & (cells < box.shape)).all(axis=1))
    rows, columns = (cells * is_inside[:, None]).T

    def values(name: str) -> Floats:
        return np.nan_to_num(np.broadcast_to(grid.source.layers[name], box.shape)[rows, columns])

    has_data = box.cut(grid.frame.has_data)[rows, columns]
    is_open = is_inside & has_data & (values("preference") > 0)
    return RasterValues(is_open, is_open & (values("allowed") > 0), values("site_cost"))


def _with_points_for_blocks(releases: Floats, points: Floats, grid: HabitatGrid) -> Floats:
    """Give a release that has only a block that block's cheapest cell, allowed if there is one."""
    points = points.copy()
    size = grid.frame.aggregate
    for row in np.flatnonzero(np.isnan(points[:, 0])):
        block = int(releases[row, CELL])
        points[row] = grid.release_points(block)
        if not grid.allowed.flat[block]:
            corner = size * np.array(grid.row_and_column(block))
            shape = np.minimum(size, grid.frame.has_data.shape - corner)
            centres = corner + np.indices(tuple(shape)).reshape(2, -1).T + 0.5
            cells = raster_values(grid, centres)
            distances = np.hypot(*(centres - points[row]).T)
            points[row] = centres[np.lexsort((distances, cells.site_cost, ~cells.is_open))[0]]
    return points


def _forbidden_sites(
    blocks: Ints, points: Floats, sites: GridSites, habitats: Sequence[Habitat]
) -> Iterator[str]:
    grid = sites.grid
    own, *members = habitats
    is_allowed = raster_values(grid, points).is_allowed
    # The point at which a search would release stands for its whole block. If that block is
    # allowed, the point stays allowed even where an ensemble member has a barrier in its cell.
    is_default = (points == grid.release_points(blocks)).all(axis=1) & sites.allowed.flat[blocks]
    for member in members:
        # A member has the same blocks, but may have more or fewer cells in each, so points scale.
        is_open = raster_values(member.grid, points * member.aggregate / own.aggregate).is_open
        is_allowed &= is_open | is_default
    for block, point in zip(blocks[~is_allowed], points[~is_allowed], strict=True):
        site = str(list(grid.row_and_column(block)))
        if own.aggregate > 1:
            site = f"the raster's cell {point.astype(int).tolist()} in block {site}"
        yield f"The plan uses {site}, which is not allowed."
