"""Puts layers from any grids onto one grid of square cells, in a projection that keeps areas.

Each old cell is cut into small pieces, and each piece is shared out among the new cells that it
overlaps, so a sum is kept exactly. GDAL's own "sum" resampling loses some of it at a map's edge.
"""

import itertools
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy import ndimage
from scipy.interpolate import RectBivariateSpline

from reserve_opt.arrays import Bools, Floats
from reserve_opt.errors import InputError
from reserve_opt.maps import longitudes, projections
from reserve_opt.maps.frame import MAX_RASTER_CELLS, Georeference, Raster

_HALF = 0.5 - 1e-6
_NEIGHBOURS = np.ones((3, 3))
_PIECES_ACROSS_A_NEW_CELL = 6
_PIECES_AT_ONCE = 2_000_000
_MOST_PIECES = 4_000_000_000
_KNOTS = 33  # Along each axis. Between these, a cubic spline stands in for the projection.
_LEAST_ROOM = 0.02


@dataclass(frozen=True)
class SquareGrid:
    place: Georeference
    shape: tuple[int, int]


def square_grid(rasters: list[Raster], size: float | None) -> SquareGrid:
    """A grid over the data that all these share. By default its cells are like the first one's."""
    rasters = [longitudes.in_one_piece(rasters[0]), *rasters[1:]]
    crs = _equal_area_projection(rasters[0]) if _place_of(rasters[0]).crs else None
    outlines = np.array([_outline(raster, crs) for raster in rasters])
    west, south = outlines.min(axis=2).max(axis=0)
    east, north = outlines.max(axis=2).min(axis=0)
    if not (west < east and south < north):
        names = " and ".join(str(raster.path) for raster in rasters)
        raise InputError(f"The data of {names} do not overlap. Check their places and projections.")
    _require_finite(rasters[0].path, np.array([west, south, east, north]))
    size = size or _cell_size(rasters[0])
    with np.errstate(over="ignore"):
        rows, columns = np.maximum(np.ceil(np.array([north - south, east - west]) / size - 1e-6), 1)
    if float(rows) * float(columns) > MAX_RASTER_CELLS:
        raise InputError(
            f"warp = {size:g} makes {rows:,.0f} × {columns:,.0f} cells, and a raster may have "
            f"{MAX_RASTER_CELLS:,}. It is the side of a cell in metres: raise it."
        )
    return SquareGrid(
        Georeference(float(west), float(north), size, -size, crs), (int(rows), int(columns))
    )


def warp_layers(
    rasters: Mapping[str, Raster], grid: SquareGrid, amounts: Collection[str], kept: Bools
) -> tuple[dict[str, Raster], dict[str, float]]:
    """The new layers, and the totals of `amounts` over the land that all layers share.

    The `amounts` are summed, and the other layers averaged.

    A new cell has data if all layers cover half of it, or if they touch it and it is `kept`.
    """
    totals = {}
    means = {}
    covers = {}
    for name, raster in rasters.items():
        totals[name], means[name], covers[name] = _summed(raster, grid)
    common = np.min([np.ones(grid.shape), *covers.values()], axis=0)
    has_data = (common >= _HALF) | (kept & (common > 0))
    warped = {}
    shared_totals = {}
    for name, raster in rasters.items():
        if name in amounts:
            on_shared_land = totals[name] * common / np.maximum(covers[name], 1e-300)
            shared_totals[name] = float(on_shared_land.sum())
            values = with_slivers(on_shared_land, common, has_data)
        else:
            values = np.clip(means[name], np.nanmin(raster.values), np.nanmax(raster.values))
        values[~has_data & (covers[name] < _HALF)] = np.nan
        warped[name] = replace(raster, values=values, place=grid.place)
    return warped, shared_totals


def warp_marks(raster: Raster, grid: SquareGrid, keep_small: bool) -> Floats:
    """The share of each new cell that is marked, where that is at least half, and else 0.

    To `keep_small` patches, a new cell also counts if it holds the centre of a marked one.
    """
    marked = raster.values > 0
    _, _, shares = _summed(replace(raster, values=np.where(marked, 1.0, np.nan)), grid)
    is_marked = shares >= _HALF
    if keep_small and marked.any():
        place = _place_of(raster)
        x, y = _moved(place.points(*(np.argwhere(marked).T + 0.5)), place.crs, grid.place.crs)
        is_marked[grid.place.cells_at(x, y, grid.shape)] = True
    return np.where(is_marked, np.maximum(shares, 1e-9), 0)


def with_slivers(amounts: Floats, cover: Floats, has_data: Bools) -> Floats:
    """The amount of a cell that is dropped goes to its neighbours, most to the least covered."""
    room = np.where(has_data, 1 - cover + _LEAST_ROOM, 0)
    room_around = ndimage.convolve(room, _NEIGHBOURS, mode="constant")
    given = np.divide(
        amounts, room_around, np.zeros_like(room), where=~has_data & (room_around > 0)
    )
    return np.asarray(amounts + room * ndimage.convolve(given, _NEIGHBOURS, mode="constant"))


def _summed(raster: Raster, grid: SquareGrid) -> tuple[Floats, Floats, Floats]:
    """For each new cell: the sum of the values, their mean, and the share that they cover."""
    values, place = _under(raster, grid)
    knots = [np.linspace(0, length, _KNOTS) for length in values.shape]
    x, y = _moved(place.points(*np.meshgrid(*knots, indexing="ij")), place.crs, grid.place.crs)
    new_cells = np.array([(y - grid.place.y) / grid.place.dy, (x - grid.place.x) / grid.place.dx])
    _require_finite(raster.path, new_cells)
    splines = [RectBivariateSpline(*knots, each) for each in new_cells]
    sides = [np.hypot(*np.diff(new_cells, axis=axis + 1)).max() / knots[axis][1] for axis in (0, 1)]
    down, along = (math.ceil(_PIECES_ACROSS_A_NEW_CELL * side) for side in sides)

    height, width = values.shape
    if height * down * width * along > _MOST_PIECES:
        raise InputError(f"{raster.path} is too coarse for the warped grid: raise warp.")
    columns = np.arange(width * along + 1) / along
    sums = np.zeros((3, *grid.shape))
    step = max(_PIECES_AT_ONCE // len(columns), 1)
    for top in range(0, height * down, step):
        rows = np.arange(top, min(top + step, height * down) + 1)
        pieces = values[rows[:-1] // down].repeat(along, axis=1)
        corners = np.array([spline(rows / down, columns) for spline in splines])
        _share_out(pieces, corners, sums)
    totals, weighted, cover = sums
    return totals / (down * along), weighted / np.maximum(cover, 1e-300), np.minimum(cover, 1)


def _share_out(pieces: Floats, corners: Floats, sums: Floats) -> None:
    """Add each piece's value, that times its area, and its area, to the cells that it overlaps.

    `corners` are rows and columns of the new grid. A piece is taken as an upright box.
    """
    has_data = ~np.isnan(pieces)
    first = corners[:, :-1, :-1][:, has_data]
    down = corners[:, 1:, :-1][:, has_data] - first
    along = corners[:, :-1, 1:][:, has_data] - first
    areas = abs(down[0] * along[1] - down[1] * along[0])
    amounts = (pieces[has_data], pieces[has_data] * areas, areas)
    sizes = np.hypot(down, along)
    starts = first + (down + along - sizes) / 2
    cells = np.floor(starts).astype(int)
    in_first = np.minimum((cells + 1 - starts) / sizes, 1)
    height, width = sums.shape[1:]
    for below, right in itertools.product((0, 1), repeat=2):
        rows = cells[0] + below
        columns = cells[1] + right
        shares = abs(below - in_first[0]) * abs(right - in_first[1])
        counts = (
            (shares > 1e-9) & (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
        )
        places = (rows * width + columns)[counts]
        for total, amount in zip(sums, amounts, strict=True):
            np.add.at(total.reshape(-1), places, (amount * shares)[counts])


def _under(raster: Raster, grid: SquareGrid) -> tuple[Floats, Georeference]:
    """The part of the raster that lies under the grid."""
    place = _place_of(raster)
    lattice = np.meshgrid(*(np.linspace(0, length, 41) for length in grid.shape))
    x, y = _moved(grid.place.points(*lattice), grid.place.crs, place.crs)
    height, width = raster.values.shape
    turn = longitudes.world_width(place.crs)
    centre = longitudes.nearest_to(place.x + place.dx * width / 2, x[20, 20], turn)
    x = longitudes.nearest_to(float(centre), x, turn)
    cells = np.array([(y - place.y) / place.dy, (x - place.x) / place.dx]).reshape(2, -1)
    _require_finite(raster.path, cells)
    first = np.floor(cells.min(axis=1)).astype(int) - 1
    last = np.ceil(cells.max(axis=1)).astype(int) + 1
    rows = np.arange(max(first[0], 0), min(last[0], height))
    circle = longitudes.columns_round_the_world(place)
    if circle and (first[1] < min(width - circle, 0) or last[1] > max(circle, width)):
        columns = np.arange(first[1], min(last[1], first[1] + circle))  # It takes in both ends.
    else:
        columns = np.arange(max(first[1], 0), min(last[1], width))
    if not (len(rows) and len(columns)):
        return np.full((1, 1), np.nan), grid.place
    values = longitudes.wrapped_columns(raster.values[rows[0] : rows[-1] + 1], columns, circle or 1)
    return values, place.moved(rows[0], columns[0])


def _place_of(raster: Raster) -> Georeference:
    assert raster.place
    return raster.place


def _moved(points: tuple[Floats, Floats], source: str | None, target: str | None) -> Floats:
    return projections.converted(source, target, *points) if source and target else np.array(points)


def _data_cells(raster: Raster) -> tuple[Floats, Floats]:
    """The rows and columns of a lattice over the box that holds the data."""
    has_data = ~np.isnan(raster.values)
    if not has_data.any():
        raise InputError(f"{raster.path} has no cell with data. Check its no-data value.")
    spans = [np.flatnonzero(has_data.any(axis=axis))[[0, -1]] for axis in (1, 0)]
    rows, columns = np.meshgrid(*(np.linspace(first, last + 1, 41) for first, last in spans))
    return rows.ravel(), columns.ravel()


def _outline(raster: Raster, crs: str | None) -> Floats:
    """The x and y of points over the data. One that reaches round the world sets no bounds."""
    place = _place_of(raster)
    points = _moved(place.points(*_data_cells(raster)), place.crs, crs)
    if not np.isfinite(points).all():
        points[:, :2] = -np.inf, np.inf
    return np.where(np.isnan(points), 0, points)


def _centre(raster: Raster) -> tuple[float, float]:
    rows, columns = _data_cells(raster)
    return float(rows.mean()), float(columns.mean())


def _equal_area_projection(raster: Raster) -> str | None:
    """Lambert's azimuthal projection about the data's centre, which also distorts them least."""
    place = _place_of(raster)
    centre = _moved(place.points(*_centre(raster)), place.crs, projections.LONGITUDE_LATITUDE)
    longitude, latitude = centre
    _require_finite(raster.path, np.where(abs(latitude) <= 90, centre, np.nan))
    origin = f"+lat_0={latitude:.3f} +lon_0={(longitude + 180) % 360 - 180:.3f}"
    return projections.parsed(f"+proj=laea {origin} +datum=WGS84 +units=m")


def _cell_size(raster: Raster) -> float:
    """The side of a square with the area of the raster's middle cell, to two digits."""
    place = _place_of(raster)
    area = abs(place.dx * place.dy)
    if place.crs:
        row, column = _centre(raster)
        (sides,) = projections.ground_steps(place, [row - 0.5], [column - 0.5])
        area = float(np.linalg.norm(np.cross(*sides.T)))
    return float(f"{math.sqrt(area):.2g}")


def _require_finite(path: Path, coordinates: Floats) -> None:
    if not np.isfinite(coordinates).all():
        raise InputError(
            f"{path} cannot be warped: its place does not fit its projection, or the map is too "
            "large for one. Check both."
        )


def with_places(rasters: Mapping[str, Raster]) -> dict[str, Raster]:
    """Each raster's box of data, with a place and, if any has a projection, with a projection.

    One that lacks either takes it from a layer on the same grid.
    """
    placed = [raster for raster in rasters.values() if raster.place]
    on_earth = [raster for raster in placed if projections.is_on_earth(_crs_of(raster))]
    if not placed:
        raise InputError("warp needs layers with a place, such as GeoTIFFs. Remove warp.")
    if not on_earth:
        for raster in filter(_crs_of, placed):
            raise InputError(
                f"{raster.path} cannot be warped, since its projection is not understood. Give "
                'the layer a key such as crs = "EPSG:32633", and pip install ".[gis]".'
            )
    known = on_earth or placed
    settled = {}
    for name, raster in rasters.items():
        twins = {_grid_of(other): other.place for other in known if _may_lie_on(raster, other)}
        if raster not in known and len(twins) != 1:
            raise InputError(
                f"{raster.path} cannot be warped, since it lacks a place or a projection, and the "
                "other layers do not tell it. Give it the key crs, or save it as a GeoTIFF."
            )
        settled[name] = raster if raster in known else replace(raster, place=twins.popitem()[1])
        settled[name] = settled[name].cropped()
    return settled


def _crs_of(raster: Raster) -> str | None:
    return raster.place.crs if raster.place else None


def _grid_of(raster: Raster) -> tuple[str, ...]:
    place = raster.place
    return tuple(f"{x:.9g}" for x in (place.x, place.y, place.dx, place.dy)) if place else ()


def _may_lie_on(raster: Raster, other: Raster) -> bool:
    same_shape = raster.shape == other.shape
    return same_shape and _grid_of(raster) in ((), _grid_of(other))
