"""A habitat as it is simulated: blocks of the raster's cells, in the box that holds the data."""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import ndimage

from reserve_opt.arrays import Array, Bools, Floats, Ints
from reserve_opt.errors import InputError
from reserve_opt.maps.frame import MapFrame, Raster, Window

MAX_CELLS = 4_000_000

_LEAST_BLOCKS_IN_A_PATCH = 4
_LEAST_FILLED = 0.85
_GRIDS = ("capacity", "preference", "hazard", "residents", "allowed", "site_cost", "points")


@dataclass(frozen=True, eq=False)
class Land:
    """Every grid fills the `window`, and is 0 on a barrier. A cell is `side` km wide.

    `residents` has the females and then the males. `points` has, for each cell, the row and the
    column of the raster at which animals are set free: its cheapest allowed place.
    """

    side: float
    window: Window
    frame: MapFrame
    capacity: Floats
    preference: Floats
    hazard: Floats
    residents: Floats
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
    def patches(self) -> Ints:
        """From 1, the same number for cells that an animal can walk between. 0 is a barrier."""
        return np.asarray(ndimage.label(self.is_open)[0])

    def within(self, window: Window) -> Self:
        """The same land in a wider window."""
        if window == self.window:
            return self
        inner = self.window.inside(window)
        grids: dict[str, Any] = {}
        for name in _GRIDS:
            grid = getattr(self, name)
            grids[name] = np.zeros((*grid.shape[:-2], *window.shape), grid.dtype)
            inner.cut(grids[name])[...] = grid
        return replace(self, window=window, **grids)

    def halved(self) -> Self:
        """Each cell as four. It serves only to be simulated."""
        grids = {name: getattr(self, name).repeat(2, -1).repeat(2, -2) for name in _GRIDS}
        grids["residents"] = grids["residents"] / 4
        rows, columns = grids["capacity"].shape
        window = Window(0, 0, rows, columns, (rows, columns))
        return replace(self, side=self.side / 2, window=window, **grids)

    def cells_at(self, rows: Array, columns: Array) -> Ints:
        """The flat indices in the window, of cells of the whole grid."""
        top, left = self.window.corner
        return np.asarray((rows - top) * self.shape[1] + columns - left, dtype=np.int64)

    def row_and_column(self, cell: int) -> tuple[int, int]:
        """The reverse of `cells_at`."""
        row, column = divmod(int(cell), self.shape[1])
        return row + self.window.top, column + self.window.left

    def point_of(self, cell: int) -> tuple[float, float]:
        """The x and y of a release. A map that has no place is put at the origin, in km."""
        place = self.frame.placed(self.side).place
        assert place is not None
        x, y = place.points(*self.points.reshape(2, -1)[:, cell])
        return float(x), float(y)


class Gathered(NamedTuple):
    """`blurs` are those doubts about the land that smaller blocks would remove."""

    land: Land
    doubts: tuple[str, ...]
    blurs: tuple[str, ...]


def gathered(
    layers: Mapping[str, Floats], box: Window, frame: MapFrame, cell_size: float
) -> Gathered:
    """The land of layers that are numbers or fill the `box`.

    A block counts its barriers as 0 in its capacity and its preference, so that neither the land's
    holding nor a narrow corridor is lost.
    """
    window = frame.window()
    if np.prod(window.shape) > MAX_CELLS:
        raise InputError(
            f"The habitat spans {np.prod(window.shape):,} cells, and may span {MAX_CELLS:,}. "
            "Raise aggregate, or crop the map."
        )
    part = frame.cropped(window)
    cells = frame.cells_of(window)
    fine = {
        name: np.nan_to_num(Raster(Path(name), x, box=box).within(cells) if x.ndim else x)
        for name, x in layers.items()
    }
    is_open = part.has_data & (fine["preference"] > 0)
    opened = replace(part, has_data=is_open)
    sites = replace(part, has_data=is_open & (fine["allowed"] > 0))
    one = np.array(1.0)
    if not is_open.any():
        raise InputError(
            "The habitat is empty: at least one cell needs data in every layer and a preference "
            "above 0. Check the layers."
        )
    residents = np.array(
        [opened.block_sums(fine[f"resident_{sex}s"]) for sex in ("female", "male")]
    )
    size = frame.aggregate**2
    site_cost, points = _release_points(sites, fine["site_cost"])
    land = Land(
        side=cell_size * frame.aggregate,
        window=window,
        frame=frame,
        capacity=opened.block_sums(fine["capacity"]) / size,
        preference=opened.block_sums(fine["preference"]) / size,
        hazard=opened.block_means(fine["hazard"]),
        residents=residents,
        allowed=sites.block_sums(one) > 0,
        site_cost=site_cost,
        points=points + np.reshape(cells.corner, (2, 1, 1)),
    )
    for name in _GRIDS:
        getattr(land, name).flags.writeable = False
    given = part.block_sums(fine["resident_females"] + fine["resident_males"]).sum()
    blurs = (*_lost_barriers(land, opened), *_diluted(land, opened))
    return Gathered(land, tuple(_lost_residents(land, given)), blurs)


def _release_points(sites: MapFrame, costs: Floats) -> tuple[Floats, Floats]:
    """The cost and the place of each block's cheapest allowed cell, nearest to its middle."""
    size = sites.aggregate
    rows, columns = sites.block_sums(np.array(1.0)).shape
    height, width = sites.has_data.shape
    padded = np.full((rows * size, columns * size), np.inf)
    padded[:height, :width] = np.where(sites.has_data, costs, np.inf)
    blocks = padded.reshape(rows, size, columns, size).swapaxes(1, 2).reshape(rows, columns, -1)
    offsets = np.indices((size, size)).reshape(2, -1) + 0.5
    order = np.argsort(np.hypot(*(offsets - size / 2)), kind="stable")
    nearest = offsets[:, order[blocks[..., order].argmin(axis=-1)]]
    least = blocks.min(axis=-1)
    within: Floats = np.where(blocks.max(axis=-1) == least, size / 2, nearest)
    return np.where(np.isinf(least), 0, least), size * np.indices((rows, columns), float) + within


def _diluted(land: Land, opened: MapFrame) -> Iterator[str]:
    if opened.aggregate == 1 or not land.capacity.any():
        return
    filled = opened.block_sums(np.array(1.0)) / opened.aggregate**2
    if np.average(filled, weights=land.capacity) < _LEAST_FILLED:
        yield (
            f"With aggregate = {opened.aggregate}, much of the habitat is narrower than a block. "
            "Animals then seem further apart than they are, and too many seem needed. Lower it."
        )


def _lost_residents(land: Land, given: float) -> Iterator[str]:
    if (lost := given - land.residents.sum()) > 1e-9 * given:
        yield (
            f"{lost:.4g} of the {given:.4g} residents stand on a barrier, and were left out. Move "
            "them."
        )


def _lost_barriers(land: Land, opened: MapFrame) -> Iterator[str]:
    if opened.aggregate == 1:
        return
    fine = ndimage.label(opened.has_data)[0]
    is_large = np.bincount(fine.ravel()) >= _LEAST_BLOCKS_IN_A_PATCH * opened.aggregate**2
    coarse = opened.on_cells(land.patches)
    counted = is_large[fine] & (fine > 0) & (coarse > 0)
    pairs = np.unique(coarse[counted].astype(np.int64) * len(is_large) + fine[counted])
    if len(pairs) > len(np.unique(pairs // len(is_large))):
        yield (
            f"With aggregate = {opened.aggregate}, animals pass between patches that a barrier "
            "parts on the raster. Lower aggregate, or widen the barrier."
        )
