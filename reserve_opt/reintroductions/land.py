"""A habitat as it is simulated: blocks of the raster's cells, in the box that holds the data."""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from scipy import ndimage

from reserve_opt.arrays import Array, Bools, Floats, Ints
from reserve_opt.errors import InputError
from reserve_opt.maps.frame import MapFrame, Raster, Window

MAX_CELLS = 4_000_000

_LEAST_BLOCKS_IN_A_PATCH = 4
_GRIDS = ("capacity", "preference", "hazard", "residents", "allowed", "site_cost", "points")


@dataclass(frozen=True, eq=False)
class Land:
    """Every grid fills the `window`, and is 0 on a barrier. A cell is `side` km wide.

    `residents` has the females and then the males. `points` has, for each cell, the row and the
    column of the raster at which animals are set free: the allowed place nearest to its middle.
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


def gathered(
    layers: Mapping[str, Floats], box: Window, frame: MapFrame, cell_size: float
) -> tuple[Land, tuple[str, ...]]:
    """The land of layers that are numbers or fill the `box`, and what was doubtful in making it.

    A block is a barrier if over half of its cells have no data.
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
    is_land = (2 * part.block_sums(one) >= frame.aggregate**2) & (opened.block_sums(one) > 0)
    if not is_land.any():
        raise InputError(
            "The habitat is empty: at least one cell needs data in every layer and a preference "
            "above 0. Check the layers, or lower aggregate."
        )
    residents = np.array(
        [opened.block_sums(fine[f"resident_{sex}s"]) for sex in ("female", "male")]
    )
    land = Land(
        side=cell_size * frame.aggregate,
        window=window,
        frame=frame,
        capacity=is_land * part.block_means(is_open * fine["capacity"]),
        preference=is_land * part.block_means(fine["preference"]),
        hazard=is_land * opened.block_means(fine["hazard"]),
        residents=is_land * residents,
        allowed=is_land & (sites.block_sums(one) > 0),
        site_cost=is_land * sites.block_means(fine["site_cost"]),
        points=_points(sites) + np.reshape(cells.corner, (2, 1, 1)),
    )
    for name in _GRIDS:
        getattr(land, name).flags.writeable = False
    given = part.block_sums(fine["resident_females"] + fine["resident_males"]).sum()
    return land, (*_lost_residents(land, given), *_lost_barriers(land, opened))


def _points(sites: MapFrame) -> Floats:
    size = sites.aggregate
    corners = size * np.indices(sites.block_sums(np.array(1.0)).shape)
    if size == 1:
        return corners + 0.5
    rows, columns = corners[0].shape
    padded = np.zeros((rows * size, columns * size), dtype=bool)
    padded[: sites.has_data.shape[0], : sites.has_data.shape[1]] = sites.has_data
    blocks = padded.reshape(rows, size, columns, size).swapaxes(1, 2).reshape(rows, columns, -1)
    offsets = np.indices((size, size)).reshape(2, -1) + 0.5
    order = np.argsort(np.hypot(*(offsets - size / 2)), kind="stable")
    nearest = offsets[:, order[blocks[..., order].argmax(axis=-1)]]
    return np.asarray(corners + np.where(blocks.all(axis=-1), size / 2, nearest))


def _lost_residents(land: Land, given: float) -> Iterator[str]:
    if (lost := given - land.residents.sum()) > 1e-9 * given:
        yield (
            f"{lost:.4g} of the {given:.4g} residents stand on a barrier, and were left out. Move "
            "them, or lower aggregate."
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
