"""A habitat as it is simulated: its raster aggregated into square blocks, and cropped to its data.

A block has `aggregate` × `aggregate` of the raster's cells. Those are kept in `RasterCells`, so
that other blocks can be made from them. In the simulators and in the methods of `HabitatGrid`,
"cell" means a block. This module also warns of what the aggregation hides.
"""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from scipy import ndimage

from reserve_opt.arrays import Array, Bools, Floats, Ints
from reserve_opt.errors import InputError
from reserve_opt.maps.frame import Georeference, Grid, MapFrame, Raster, Window
from reserve_opt.maps.warping import reach_beyond

MAX_CELLS = 4_000_000  # A grid has 12 layers of doubles, which then take about 400 MB.

Edges = Literal["closed", "open"]

_LEAST_BLOCKS_IN_A_COMPONENT = 4  # Blocks may join a smaller patch to another without a warning.
_LEAST_FILLED = 0.85  # Blocks that hold a smaller share of open cells dilute the animals notably.
_RESIDENTS = ("resident_females", "resident_males")
_LAYERS = (
    *("capacity", "preference", "hazard", "residents", "beyond"),
    *("allowed", "site_cost", "points"),
)


@dataclass(frozen=True, eq=False)
class RasterCells:
    """A habitat's layers before they are put in blocks. Each is one number, or fills the `box`.

    A map that was warped has the `extents` of its rasters, at which its edges lie.
    """

    layers: Mapping[str, Floats]
    box: Window
    cell_size: float
    edges: Edges
    extents: tuple[Grid, ...]

    def within(self, name: str, window: Window) -> Floats:
        """Return a layer in any window of the raster, with 0 for no data. One number stays one."""
        layer = self.layers[name]
        values = Raster(Path(name), layer, box=self.box).within(window) if layer.ndim else layer
        return np.asarray(np.nan_to_num(values))


@dataclass(frozen=True, eq=False)
class HabitatGrid:
    """The blocks. Each layer has the meaning that `Habitat` gives it, and is 0 on a barrier.

    Attributes:
        source: The raster's own cells.
        side: The side of a block, in km.
        window: The box of blocks that holds the data. Each layer fills it.
        frame: The raster's place on the earth, its cells with data, and the size of the blocks.
        residents: The females and then the males, of shape (2, rows, columns).
        beyond: For the west, east, north and south, the preference past an open edge, or else 0.
        points: The fractional row and column of the raster at which a block's animals are released,
            of shape (2, rows, columns). It is the block's cheapest allowed place.
    """

    source: RasterCells
    side: float
    window: Window
    frame: MapFrame
    capacity: Floats
    preference: Floats
    hazard: Floats
    residents: Floats
    beyond: Floats
    allowed: Bools
    site_cost: Floats
    points: Floats

    @property
    def shape(self) -> tuple[int, int]:
        return self.window.shape

    @property
    def area(self) -> float:
        return self.side**2

    @property
    def is_open(self) -> Bools:
        return self.preference > 0

    @functools.cached_property
    def components(self) -> Ints:
        """The label of each cell's connected component, from 1. A barrier has 0."""
        return np.asarray(ndimage.label(self.is_open)[0])

    def within(self, window: Window) -> Self:
        """Return the same grid in a wider window, padded with barriers."""
        if window == self.window:
            return self
        inner = self.window.inside(window)
        layers: dict[str, Any] = {}
        for name in _LAYERS:
            layer = getattr(self, name)
            layers[name] = np.zeros((*layer.shape[:-2], *window.shape), layer.dtype)
            inner.cut(layers[name])[...] = layer
        return replace(self, window=window, **layers)

    def halved(self) -> Self:
        """Split each cell into four. The result can be simulated, but has a stale `frame`."""
        layers = {name: getattr(self, name).repeat(2, -1).repeat(2, -2) for name in _LAYERS}
        layers["residents"] = layers["residents"] / 4
        west, east, north, south = layers["beyond"]
        west[:, 1::2] = east[:, ::2] = north[1::2] = south[::2] = 0
        height, width = self.window.whole
        top, left, bottom, right = (2 * edge for edge in self.window[:4])
        window = Window(top, left, bottom, right, (2 * height, 2 * width))
        return replace(self, side=self.side / 2, window=window, **layers)

    def in_blocks(self, aggregate: int) -> "HabitatGrid":
        """Return the same raster in blocks of another size."""
        return _blocks(self.source, replace(self.frame, aggregate=aggregate))[0]

    def cells_at(self, rows: Array, columns: Array) -> Ints:
        """Return the flat indices in the window, for rows and columns of the whole grid."""
        top, left = self.window.corner
        return np.asarray((rows - top) * self.shape[1] + columns - left, dtype=np.int64)

    def row_and_column(self, cell: int) -> tuple[int, int]:
        """The inverse of `cells_at`."""
        row, column = divmod(int(cell), self.shape[1])
        return row + self.window.top, column + self.window.left

    @property
    def georeference(self) -> Georeference:
        """Where the raster lies. One that has no place is put at the origin, in km."""
        place = self.frame.placed(self.side).place
        assert place is not None
        return place

    def release_points(self, cells: Ints | int) -> Floats:
        """Return the `points` of some cells, with the row and the column on the last axis."""
        return np.asarray(self.points.reshape(2, -1).T[cells])

    def point_of(self, cell: int) -> tuple[float, float]:
        """Return the x and y of a release in that cell."""
        x, y = self.georeference.points(*self.release_points(cell))
        return float(x), float(y)


def in_one_window(grids: Sequence[HabitatGrid]) -> list[HabitatGrid]:
    """Pad the grids to a common window, so that a flat index means the same cell in each."""
    window = functools.reduce(Window.joined, (grid.window for grid in grids))
    widened = {grid: grid.within(window) for grid in dict.fromkeys(grids)}
    return [widened[grid] for grid in grids]


def aggregated(source: RasterCells, frame: MapFrame) -> tuple[HabitatGrid, list[str], list[str]]:
    """Return the grid, warnings about its layers, and warnings that smaller blocks would remove."""
    window = frame.window()
    if np.prod(window.shape) > MAX_CELLS:
        raise InputError(
            f"The habitat spans {np.prod(window.shape):,} cells, and may span {MAX_CELLS:,}. "
            "Raise aggregate, or crop the map."
        )
    grid, opened = _blocks(source, frame)
    cells = frame.cells_of(window)
    residents = sum(source.within(name, cells) for name in _RESIDENTS)
    given = frame.cropped(window).block_sums(np.asarray(residents)).sum()
    on_layers = [*_lost_residents(grid, given), *_no_deaths(source.within("hazard", cells), opened)]
    return grid, on_layers, [*_lost_barriers(grid, opened), *_diluted(grid, opened)]


def _blocks(source: RasterCells, frame: MapFrame) -> tuple[HabitatGrid, MapFrame]:
    """Return the grid, and a frame of the raster's cells in its window that are open to animals.

    A block's capacity and preference are means that count its barriers as 0. That conserves the
    animals that the land can hold, and keeps a narrow corridor open.
    """
    window = frame.window()
    part = frame.cropped(window)
    cells = frame.cells_of(window)
    fine = {name: source.within(name, cells) for name in source.layers}
    is_open = part.has_data & (fine["preference"] > 0)
    opened = replace(part, has_data=is_open)
    sites = replace(part, has_data=is_open & (fine["allowed"] > 0))
    if not is_open.any():
        raise InputError(
            "The habitat is empty: at least one cell needs data in every layer and a preference "
            "above 0. Check the layers."
        )
    size = frame.aggregate**2
    site_cost, points = _release_points(sites, fine["site_cost"])
    beyond = np.zeros((4, *window.shape))
    if source.edges == "open":
        # The land is taken to go on as it is in the raster's outermost cells.
        for side, at_edge in zip(beyond, _at_edges(source, part, cells), strict=True):
            side[...] = opened.block_sums(fine["preference"] * at_edge) / frame.aggregate
    grid = HabitatGrid(
        source=source,
        side=source.cell_size * frame.aggregate,
        window=window,
        frame=frame,
        capacity=opened.block_sums(fine["capacity"]) / size,
        preference=opened.block_sums(fine["preference"]) / size,
        hazard=opened.block_means(fine["hazard"]),
        residents=np.array([opened.block_sums(fine[name]) for name in _RESIDENTS]),
        beyond=beyond,
        allowed=sites.block_sums(np.array(1.0)) > 0,
        site_cost=site_cost,
        points=points + np.reshape(cells.corner, (2, 1, 1)),
    )
    for name in _LAYERS:
        getattr(grid, name).flags.writeable = False
    return grid, opened


def _at_edges(source: RasterCells, part: MapFrame, cells: Window) -> Iterator[Bools]:
    """Yield masks of the cells with the raster's edge to their west, east, north and south."""
    around = np.pad(part.has_data, 1)
    height, width = part.has_data.shape
    for down, across in ((0, -1), (0, 1), (-1, 0), (1, 0)):
        has_neighbour = around[1 + down : 1 + down + height, 1 + across : 1 + across + width]
        is_last = part.has_data & ~has_neighbour
        next_cells = np.argwhere(is_last) + np.array([down, across])
        if source.extents and part.place:
            is_last[is_last] = reach_beyond(source.extents, part.place, next_cells)
        else:
            on_raster = next_cells + cells.corner
            is_last[is_last] = ((on_raster < 0) | (on_raster >= cells.whole)).any(axis=1)
        yield is_last


def _release_points(sites: MapFrame, costs: Floats) -> tuple[Floats, Floats]:
    """Return the cost and the point of each block's cheapest allowed cell.

    Of several, it takes the nearest to the block's centre. If all tie, the point is that centre.
    """
    size = sites.aggregate
    rows, columns = sites.block_sums(np.array(1.0)).shape
    height, width = sites.has_data.shape
    padded = np.full((rows * size, columns * size), np.inf)
    padded[:height, :width] = np.where(sites.has_data, costs, np.inf)
    blocks = padded.reshape(rows, size, columns, size).swapaxes(1, 2).reshape(rows, columns, -1)
    offsets = np.indices((size, size)).reshape(2, -1) + 0.5
    order = np.argsort(np.hypot(*(offsets - size / 2)), kind="stable")
    nearest = offsets[:, order[blocks[..., order].argmin(axis=-1)]]
    cost = blocks.min(axis=-1)
    within: Floats = np.where(blocks.max(axis=-1) == cost, size / 2, nearest)
    return np.where(np.isinf(cost), 0, cost), size * np.indices((rows, columns), float) + within


def _diluted(grid: HabitatGrid, opened: MapFrame) -> Iterator[str]:
    if opened.aggregate == 1 or not grid.capacity.any():
        return
    filled = opened.block_sums(np.array(1.0)) / opened.aggregate**2
    if np.average(filled, weights=grid.capacity) < _LEAST_FILLED:
        yield (
            f"With aggregate = {opened.aggregate}, much of the habitat is narrower than a block. "
            "Animals then seem further apart than they are, and too many seem needed. Lower it."
        )


def _lost_residents(grid: HabitatGrid, given: float) -> Iterator[str]:
    if (lost := given - grid.residents.sum()) > 1e-9 * given:
        yield (
            f"{lost:.4g} of the {given:.4g} residents stand on a barrier, and were left out. Move "
            "them."
        )


def _no_deaths(hazard: Floats, opened: MapFrame) -> Iterator[str]:
    if count := np.count_nonzero(opened.has_data & (hazard == 0)):
        yield (
            f"hazard is 0 in {count:,} of the {opened.has_data.sum():,} cells, so no animal ever "
            "dies there. It multiplies the mortality, and ordinary land needs 1. If the layer "
            "marks a danger such as a road, give 1 + road, or map its values with classes."
        )


def _lost_barriers(grid: HabitatGrid, opened: MapFrame) -> Iterator[str]:
    """Warn if one component of the blocks holds two large components of the raster."""
    if opened.aggregate == 1:
        return
    fine = ndimage.label(opened.has_data)[0]
    is_large = np.bincount(fine.ravel()) >= _LEAST_BLOCKS_IN_A_COMPONENT * opened.aggregate**2
    coarse = opened.on_cells(grid.components)
    counted = is_large[fine] & (fine > 0) & (coarse > 0)
    pairs = np.unique(coarse[counted].astype(np.int64) * len(is_large) + fine[counted])
    if len(pairs) > len(np.unique(pairs // len(is_large))):
        yield (
            f"With aggregate = {opened.aggregate}, animals pass between patches that a barrier "
            "parts on the raster. Lower aggregate, or widen the barrier."
        )
