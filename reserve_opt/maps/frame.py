"""The geometry of grids, which every reader and every question on a map uses.

A raster is a grid of *cells*, and its `Georeference`, always called `place`, puts it on the ground.
A *unit* is a square block of cells, on which a study plans: see `MapFrame`. A `Window`, or `box`,
is the rectangle of a grid that is kept, so that an empty margin takes no memory.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from reserve_opt.arrays import Array, Bools, Floats
from reserve_opt.errors import InputError

MAX_RASTER_CELLS = 50_000_000  # 400 MB for each layer, in double precision.
HALF = 0.5 - 1e-6  # The least cover that counts as half of a cell, allowing for rounding.


@dataclass(frozen=True)
class Georeference:
    """The outer corner of cell [0, 0], the signed sizes of a cell, and the projection as WKT.

    Once a raster is read, row 0 is its north and column 0 its west. `flipped_axes` are those that
    ran the other way in its file. `metres` is the length of the coordinates' unit, if the file
    states that but no projection.
    """

    x: float
    y: float
    dx: float
    dy: float
    crs: str | None = None
    flipped_axes: tuple[int, ...] = ()
    metres: float | None = None

    def points(self, rows: Any, columns: Any) -> tuple[Floats, Floats]:
        """Return the x and y of fractional rows and columns. Whole ones are corners of cells."""
        return self.x + np.asarray(columns) * self.dx, self.y + np.asarray(rows) * self.dy

    def positions(self, x: Floats, y: Floats) -> Floats:
        """Return the fractional rows and columns of coordinates: the inverse of `points`."""
        return np.array([(y - self.y) / self.dy, (x - self.x) / self.dx])

    def cells_at(self, x: Floats, y: Floats, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """Return the rows and columns of those points that lie on a grid of this shape."""
        return cells_within(self.positions(x, y).T, shape)[0]

    def flipped(self, axes: tuple[int, ...], shape: tuple[int, ...]) -> "Georeference":
        """Return the georeference of the same cells, counted from the other end of `axes`."""
        x, y = self.points(shape[0] * (0 in axes), shape[1] * (1 in axes))
        dx = -self.dx if 1 in axes else self.dx
        dy = -self.dy if 0 in axes else self.dy
        return replace(self, x=float(x), y=float(y), dx=dx, dy=dy, flipped_axes=axes)

    def moved(self, rows: int, columns: int) -> "Georeference":
        """Return the georeference of the grid that starts at this cell."""
        x, y = self.points(rows, columns)
        return replace(self, x=float(x), y=float(y), flipped_axes=())

    def scaled(self, factor: float) -> "Georeference":
        """Return the same georeference in another unit of length."""
        x, y, dx, dy = (factor * value for value in (self.x, self.y, self.dx, self.dy))
        return replace(self, x=x, y=y, dx=dx, dy=dy)


class Grid(NamedTuple):
    """The georeference of a raster and its numbers of rows and columns, without its values."""

    place: Georeference
    shape: tuple[int, int]


def cells_within(positions: Floats, shape: tuple[int, ...]) -> tuple[tuple[Array, Array], Bools]:
    """Return the cells of the (row, column) pairs that lie on a grid, and which pairs those are."""
    is_within = np.asarray(((positions >= 0) & (positions < shape)).all(axis=1))
    rows, columns = positions[is_within].astype(np.int64).T
    return (rows, columns), is_within


def check_raster_size(path: Path, rows: int, columns: int) -> None:
    if not 0 < rows * columns <= MAX_RASTER_CELLS or rows < 0:
        raise InputError(
            f"{path} has {rows:,} × {columns:,} cells, and a raster may have from 1 to "
            f"{MAX_RASTER_CELLS:,}: crop or resample it."
        )


class Window(NamedTuple):
    """A box in a grid of the shape `whole`. As in a slice, `bottom` and `right` are left out."""

    top: int
    left: int
    bottom: int
    right: int
    whole: tuple[int, int]

    @classmethod
    def around(cls, marked: Bools) -> Self:
        """Bound the marked cells with a margin of one, so that a periodic edge joins no others."""
        return cls.spanning(np.any(marked, axis=1), np.any(marked, axis=0))

    @classmethod
    def spanning(cls, marked_rows: Bools, marked_columns: Bools) -> Self:
        """Do as `around` does, given only which rows and which columns hold a marked cell."""
        height, width = len(marked_rows), len(marked_columns)
        rows = np.flatnonzero(marked_rows).tolist() or [0]
        columns = np.flatnonzero(marked_columns).tolist() or [0]
        bottom, right = min(rows[-1] + 2, height), min(columns[-1] + 2, width)
        return cls(max(rows[0] - 1, 0), max(columns[0] - 1, 0), bottom, right, (height, width))

    @property
    def corner(self) -> tuple[int, int]:
        return self.top, self.left

    @property
    def shape(self) -> tuple[int, int]:
        return self.bottom - self.top, self.right - self.left

    def cut(self, grids: Array) -> Array:
        return grids[..., self.top : self.bottom, self.left : self.right]

    def embed(self, values: Array, fill: float) -> Array:
        """Return the whole grid, with these values in the window and `fill` round it."""
        if self.shape == self.whole:
            return values
        grid = np.full(self.whole, fill, values.dtype)
        self.cut(grid)[...] = values
        return grid

    def joined(self, other: "Window") -> "Window":
        """Return the least window that holds both."""
        top, left = map(min, self[:2], other[:2])
        bottom, right = map(max, self[2:4], other[2:4])
        return Window(top, left, bottom, right, self.whole)

    def flipped(self, axes: tuple[int, ...]) -> "Window":
        """Return the same cells, counted from the other end of these axes."""
        top, left, bottom, right, (height, width) = self
        if 0 in axes:
            top, bottom = height - bottom, height - top
        if 1 in axes:
            left, right = width - right, width - left
        return Window(top, left, bottom, right, self.whole)

    def inside(self, outer: "Window") -> "Window":
        """Return this window as one on the grid that `outer` cuts out."""
        top, left = self.top - outer.top, self.left - outer.left
        return Window(top, left, top + self.shape[0], left + self.shape[1], outer.shape)

    def outside(self, outer: "Window") -> "Window":
        """Return this window, which lies in `outer`, as one on the whole grid."""
        top, left = self.top + outer.top, self.left + outer.left
        return Window(top, left, top + self.shape[0], left + self.shape[1], outer.whole)


@dataclass(frozen=True, eq=False)
class Raster:
    """One layer as it was read, with NaN where it has no data, and warnings in `cautions`.

    `values` fill the whole grid or, if there is a `box` that holds all data, only that. The layer
    `was_misread` if version 0.1.0 took other values from the same file. `legend` has the names of
    its codes, if the file says that it holds classes. `band` is the one that was asked for, or the
    only one; it is None if the first of several was read by default.
    """

    path: Path
    values: Floats
    place: Georeference | None = None
    cautions: tuple[str, ...] = ()
    was_misread: bool = False
    box: Window | None = None
    has_palette: bool = False
    legend: Mapping[float, str] | None = None
    band: int | None = 1

    @property
    def window(self) -> Window:
        rows, columns = self.values.shape
        return self.box or Window(0, 0, rows, columns, (rows, columns))

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the whole grid, and not of the box."""
        return self.window.whole

    def whole(self) -> Floats:
        return self.window.embed(self.values, np.nan)

    def within(self, window: Window) -> Floats:
        """Return the values in any window of the whole grid."""
        both = self.window.joined(window)
        return window.inside(both).cut(self.window.inside(both).embed(self.values, np.nan))

    def cropped(self) -> "Raster":
        """Return the box as a raster of its own."""
        place = self.place and self.place.moved(*self.window.corner)
        return replace(self, place=place, box=None)


@dataclass(frozen=True, eq=False)
class MapFrame:
    """How units lie on a raster: each is `aggregate` × `aggregate` cells, from cell [0, 0]."""

    has_data: Bools
    aggregate: int
    place: Georeference | None
    is_warped: bool = False

    def placed(self, unit_size: float) -> "MapFrame":
        """Return the frame, put at the origin with units of that size if it has no `place`."""
        cell = unit_size / self.aggregate
        origin = Georeference(0, len(self.has_data) * cell, cell, -cell)
        return replace(self, place=self.place or origin)

    def cells_of(self, units: Window) -> Window:
        """Return the window of cells that makes up a window of units."""
        height, width = self.has_data.shape
        top, left, bottom, right = (edge * self.aggregate for edge in units[:4])
        return Window(top, left, min(bottom, height), min(right, width), (height, width))

    def window(self) -> Window:
        """Return the window of units that holds all cells with data."""
        lines = (np.any(self.has_data, axis=axis) for axis in (1, 0))
        rows, columns = (
            np.logical_or.reduceat(line, np.arange(0, len(line), self.aggregate)) for line in lines
        )
        return Window.spanning(rows, columns)

    def cropped(self, units: Window) -> "MapFrame":
        cells = self.cells_of(units)
        place = self.place and self.place.moved(*cells.corner)
        return MapFrame(cells.cut(self.has_data), self.aggregate, place, self.is_warped)

    def block_sums(self, cells: Array) -> Floats:
        """Return, for each unit, the sum over its cells that have data."""
        values = np.where(self.has_data, cells, 0.0)
        for axis, length in enumerate(self.has_data.shape):
            values = np.add.reduceat(values, np.arange(0, length, self.aggregate), axis)
        return values

    def block_means(self, cells: Array) -> Floats:
        return self.block_sums(cells) / np.maximum(self.block_sums(np.array(1.0)), 1)

    def on_cells(self, units: Array) -> Array:
        """Repeat each unit's value on each of its cells."""
        rows, columns = (np.arange(length) // self.aggregate for length in self.has_data.shape)
        return units[np.ix_(rows, columns)]
