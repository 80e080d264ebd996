"""Where the planning units of a map lie on the raster that they were made from."""

from dataclasses import dataclass

import numpy as np

from reserve_opt.arrays import Array, Bools, Floats


@dataclass(frozen=True)
class Georeference:
    """The outer corner of cell [0, 0], the signed steps along a row and a column, and the WKT."""

    x: float
    y: float
    dx: float
    dy: float
    crs: str | None = None


@dataclass(frozen=True, eq=False)
class MapFrame:
    """Units are blocks of `aggregate` × `aggregate` cells, counted from the raster's first."""

    has_data: Bools
    aggregate: int
    place: Georeference | None

    def block_sums(self, cells: Array) -> Floats:
        """The sum over each unit's cells that have data."""
        values = np.where(self.has_data, cells, 0.0)
        for axis, length in enumerate(self.has_data.shape):
            values = np.add.reduceat(values, np.arange(0, length, self.aggregate), axis)
        return values

    def block_means(self, cells: Array) -> Floats:
        return self.block_sums(cells) / np.maximum(self.block_sums(np.array(1.0)), 1)

    def on_cells(self, units: Array) -> Array:
        """A value for each unit as one for each cell of the raster."""
        rows, columns = (np.arange(length) // self.aggregate for length in self.has_data.shape)
        return units[np.ix_(rows, columns)]
