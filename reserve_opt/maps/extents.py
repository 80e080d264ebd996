"""Where the rasters of a warped map ended: there the map was cut off, and the land goes on."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from reserve_opt.arrays import Bools, Ints
from reserve_opt.maps import longitudes
from reserve_opt.maps.frame import Georeference

_INSET = 0.01  # Of a cell, so that one which only touches an edge does not reach over it.


class Extent(NamedTuple):
    """The whole grid of a raster as it was read, with any cells that have no data."""

    place: Georeference
    shape: tuple[int, int]


def reach_beyond(extents: Sequence[Extent], place: Georeference, cells: Ints) -> Bools:
    """Which cells of a grid, given as rows of a row and a column, are not inside every extent."""
    corners = _INSET + (1 - 2 * _INSET) * np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
    points = place.points(*(cells[:, None] + corners).reshape(-1, 2).T)
    is_inside = np.ones(4 * len(cells), bool)
    for own, (height, width) in extents if len(cells) else ():
        x, y = points
        if place.crs and own.crs:
            x, y = longitudes.onto_map(place.crs, x, y, own, (height, width))
        rows, columns = (y - own.y) / own.dy, (x - own.x) / own.dx
        is_inside &= (rows >= 0) & (rows <= height) & (columns >= 0) & (columns <= width)
    return np.asarray(~is_inside.reshape(-1, 4).all(axis=1))
