"""Warps layers from any grids onto one grid of square cells, in an equal-area projection.

This is conservative remapping. Each old cell is cut into small pieces, and each piece is shared out
among the new cells that it overlaps, so a sum is kept exactly. `layers.py` uses it for the key
`warp`. A *cover* is the share of a new cell that lies on old cells with data.

GDAL's "sum" resampling keeps a sum too, given an exact transformer, and is more accurate. But its
values differ from ours in nearly every cell, and a results folder keeps only a digest of its warped
layers. So a stopped study can be resumed only by this same arithmetic.
"""

import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage
from scipy.interpolate import RectBivariateSpline

from reserve_opt.arrays import Bools, Floats, Ints
from reserve_opt.errors import InputError
from reserve_opt.maps import longitudes, projections
from reserve_opt.maps.frame import HALF, MAX_RASTER_CELLS, Georeference, Grid, Raster

_NEIGHBOURS = np.ones((3, 3))
_PIECES_ACROSS_A_NEW_CELL = 6  # More would be more exact, but the time grows with the square.
_PIECES_AT_ONCE = 2_000_000  # These take some hundreds of MB.
_MOST_PIECES = 4_000_000_000  # More would take many minutes.
_KNOTS = 33  # Along each axis. Between these, a cubic spline stands in for the projection.
_LATTICE = 41  # The points along each axis that trace an outline. Odd, so that one is the centre.
_LEAST_ROOM = 0.02  # Added to each weight in `redistribute_dropped`, so that none is 0.

_INSET = 0.01  # Corners move in by this share of a cell, so that touching an edge is not crossing.


def square_grid(rasters: list[Raster], size: float | None) -> Grid:
    """Return a grid over the data that all rasters share, with cells of side `size`.

    By default, a cell has the area of one of the first raster's.
    """
    rasters = [longitudes.joined_across_seam(rasters[0]), *rasters[1:]]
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
    place = Georeference(float(west), float(north), size, -size, crs)
    return Grid(place, (int(rows), int(columns)))


def warp_layers(
    rasters: Mapping[str, Raster], grid: Grid, amounts: Collection[str], kept: Bools
) -> tuple[dict[str, Raster], dict[str, float]]:
    """Return the warped layers, and the totals of `amounts` over the land that all share.

    The layers named in `amounts` are summed, and the others averaged. A new cell has data if all
    layers cover half of it, or if they all touch it and it is `kept`.
    """
    totals, means, covers = {}, {}, {}
    for name, raster in rasters.items():
        totals[name], means[name], covers[name] = _remapped(raster, grid)
    common = np.min([np.ones(grid.shape), *covers.values()], axis=0)
    has_data = (common >= HALF) | (kept & (common > 0))
    warped, shared_totals = {}, {}
    for name, raster in rasters.items():
        if name in amounts:
            on_shared_land = totals[name] * common / np.maximum(covers[name], 1e-300)
            shared_totals[name] = float(on_shared_land.sum())
            values = redistribute_dropped(on_shared_land, common, has_data)
        else:
            values = np.clip(means[name], np.nanmin(raster.values), np.nanmax(raster.values))
        values[~has_data & (covers[name] < HALF)] = np.nan
        warped[name] = replace(raster, values=values, place=grid.place)
    return warped, shared_totals


def warp_marks(raster: Raster, grid: Grid, keep_small: bool) -> Floats:
    """Warp a mask: return the marked share of each new cell where that is half or more, else 0.

    To `keep_small` patches, a new cell also counts if it holds the centre of a marked one.
    """
    marked = raster.values > 0
    _, _, shares = _remapped(replace(raster, values=np.where(marked, 1.0, np.nan)), grid)
    is_marked = shares >= HALF
    if keep_small and marked.any():
        place = _place_of(raster)
        x, y = _converted(place.points(*(np.argwhere(marked).T + 0.5)), place.crs, grid.place.crs)
        is_marked[grid.place.cells_at(x, y, grid.shape)] = True
    return np.where(is_marked, np.maximum(shares, 1e-9), 0)


def redistribute_dropped(amounts: Floats, cover: Floats, has_data: Bools) -> Floats:
    """Share each no-data cell's amount among its neighbours, weighted by their uncovered parts."""
    room = np.where(has_data, 1 - cover + _LEAST_ROOM, 0)
    room_around = ndimage.convolve(room, _NEIGHBOURS, mode="constant")
    given = np.divide(
        amounts, room_around, np.zeros_like(room), where=~has_data & (room_around > 0)
    )
    return np.asarray(amounts + room * ndimage.convolve(given, _NEIGHBOURS, mode="constant"))


def _remapped(raster: Raster, grid: Grid) -> tuple[Floats, Floats, Floats]:
    """Return, for each new cell, the sum of the values, their mean by area, and the cover."""
    values, place = _part_under(raster, grid)
    knots = [np.linspace(0, length, _KNOTS) for length in values.shape]
    x, y = _converted(place.points(*np.meshgrid(*knots, indexing="ij")), place.crs, grid.place.crs)
    new_cells = grid.place.positions(x, y)
    _require_finite(raster.path, new_cells)
    splines = [RectBivariateSpline(*knots, each) for each in new_cells]
    sides = [np.hypot(*np.diff(new_cells, axis=axis + 1)).max() / knots[axis][1] for axis in (0, 1)]
    down, along = (math.ceil(_PIECES_ACROSS_A_NEW_CELL * side) for side in sides)

    height, width = values.shape
    if height * down * width * along > _MOST_PIECES:
        raise InputError(f"{raster.path} is too coarse for the warped grid: raise warp.")
    columns = np.arange(width * along + 1) / along
    sums = np.zeros((3, *grid.shape))  # By new cell: values, values times areas, and areas.
    step = max(_PIECES_AT_ONCE // len(columns), 1)
    for top in range(0, height * down, step):
        rows = np.arange(top, min(top + step, height * down) + 1)
        pieces = values[rows[:-1] // down].repeat(along, axis=1)
        corners = np.array([spline(rows / down, columns) for spline in splines])
        _share_out(pieces, corners, sums)
    totals, weighted, cover = sums
    return totals / (down * along), weighted / np.maximum(cover, 1e-300), np.minimum(cover, 1)


def _share_out(pieces: Floats, corners: Floats, sums: Floats) -> None:
    """Add each piece's value, that times its area, and its area, to the `sums` of the new cells.

    `corners` are the pieces' corners, in rows and columns of the new grid. A piece is taken as an
    upright box, which overlaps at most 2 × 2 cells.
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
        overlaps = abs(below - in_first[0]) * abs(right - in_first[1])
        is_counted = (
            (overlaps > 1e-9) & (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
        )
        flat_cells = (rows * width + columns)[is_counted]
        for total, amount in zip(sums, amounts, strict=True):
            np.add.at(total.reshape(-1), flat_cells, (amount * overlaps)[is_counted])


def _part_under(raster: Raster, grid: Grid) -> tuple[Floats, Georeference]:
    """Return the values and the georeference of the part of a raster under the grid."""
    place = _place_of(raster)
    lattice = np.meshgrid(*(np.linspace(0, length, _LATTICE) for length in grid.shape))
    x, y = _converted(grid.place.points(*lattice), grid.place.crs, place.crs)
    height, width = raster.values.shape
    period = longitudes.world_width(place.crs)
    centre = longitudes.nearest_to(place.x + place.dx * width / 2, x.flat[x.size // 2], period)
    x = longitudes.nearest_to(float(centre), x, period)
    cells = place.positions(x, y).reshape(2, -1)
    _require_finite(raster.path, cells)
    first = np.floor(cells.min(axis=1)).astype(int) - 1
    last = np.ceil(cells.max(axis=1)).astype(int) + 1
    rows = np.arange(max(first[0], 0), min(last[0], height))
    circle = longitudes.columns_in_full_circle(place)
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


def _converted(points: tuple[Floats, Floats], source: str | None, target: str | None) -> Floats:
    return projections.converted(source, target, *points) if source and target else np.array(points)


def _data_lattice(raster: Raster) -> tuple[Floats, Floats]:
    """Return the rows and columns of a lattice over the box that holds the data."""
    has_data = ~np.isnan(raster.values)
    if not has_data.any():
        raise InputError(f"{raster.path} has no cell with data. Check its no-data value.")
    spans = [np.flatnonzero(has_data.any(axis=axis))[[0, -1]] for axis in (1, 0)]
    rows, columns = np.meshgrid(*(np.linspace(first, last + 1, _LATTICE) for first, last in spans))
    return rows.ravel(), columns.ravel()


def _outline(raster: Raster, crs: str | None) -> Floats:
    """Return the x and y of that lattice in `crs`, with infinite bounds if some do not convert."""
    place = _place_of(raster)
    points = _converted(place.points(*_data_lattice(raster)), place.crs, crs)
    if not np.isfinite(points).all():
        points[:, :2] = -np.inf, np.inf
    return np.where(np.isnan(points), 0, points)


def _centre(raster: Raster) -> tuple[float, float]:
    rows, columns = _data_lattice(raster)
    return float(rows.mean()), float(columns.mean())


def _equal_area_projection(raster: Raster) -> str | None:
    """Return Lambert's azimuthal equal-area projection about the data's centre."""
    place = _place_of(raster)
    centre = _converted(place.points(*_centre(raster)), place.crs, projections.LONGITUDE_LATITUDE)
    longitude, latitude = centre
    _require_finite(raster.path, np.where(abs(latitude) <= 90, centre, np.nan))
    origin = f"+lat_0={latitude:.3f} +lon_0={(longitude + 180) % 360 - 180:.3f}"
    return projections.parsed(f"+proj=laea {origin} +datum=WGS84 +units=m")


def _cell_size(raster: Raster) -> float:
    """Return the side of a square with the area of the raster's middle cell, to two digits."""
    place = _place_of(raster)
    area = abs(place.dx * place.dy)
    if place.crs:
        row, column = _centre(raster)
        (sides,) = projections.cell_sides_on_ground(place, [row - 0.5], [column - 0.5])
        area = float(np.linalg.norm(np.cross(*sides.T)))
    return float(f"{math.sqrt(area):.2g}")


def _require_finite(path: Path, coordinates: Floats) -> None:
    if not np.isfinite(coordinates).all():
        raise InputError(
            f"{path} cannot be warped: its place does not fit its projection, or the map is too "
            "large for one. Check both."
        )


def georeferenced(rasters: Mapping[str, Raster]) -> dict[str, Raster]:
    """Crop each raster to its data. One that lacks a place or a projection takes another's.

    Exactly one of the others' grids must match it: in shape, and in any corner and cell size.
    """
    placed = [raster for raster in rasters.values() if raster.place]
    on_earth = [raster for raster in placed if projections.is_on_earth(_place_of(raster).crs)]
    if not placed:
        raise InputError("warp needs layers with a place, such as GeoTIFFs. Remove warp.")
    if not on_earth:
        for raster in (raster for raster in placed if _place_of(raster).crs):
            raise InputError(
                f"{raster.path} cannot be warped, since its projection is not understood. Give "
                'the layer a key such as crs = "EPSG:32633", and pip install ".[gis]".'
            )
    known = on_earth or placed
    settled = {}
    for name, raster in rasters.items():
        same_grid = {
            _grid_of(other): other.place
            for other in known
            if other.shape == raster.shape and _grid_of(raster) in ((), _grid_of(other))
        }
        if raster not in known and len(same_grid) != 1:
            raise InputError(
                f"{raster.path} cannot be warped, since it lacks a place or a projection, and the "
                "other layers do not tell it. Give it the key crs, or save it as a GeoTIFF."
            )
        settled[name] = raster if raster in known else replace(raster, place=same_grid.popitem()[1])
        settled[name] = settled[name].cropped()
    return settled


def _grid_of(raster: Raster) -> tuple[str, ...]:
    place = raster.place
    return tuple(f"{x:.9g}" for x in (place.x, place.y, place.dx, place.dy)) if place else ()


def reach_beyond(extents: Sequence[Grid], place: Georeference, cells: Ints) -> Bools:
    """Find which of a grid's cells, as (row, column) pairs, stick out of any source's extent.

    There the warped map was cut off, and the land goes on.
    """
    corners = _INSET + (1 - 2 * _INSET) * np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
    points = place.points(*(cells[:, None] + corners).reshape(-1, 2).T)
    is_inside = np.ones(4 * len(cells), bool)
    for own, (height, width) in extents if len(cells) else ():
        x, y = points
        if place.crs and own.crs:
            x, y = longitudes.onto_map(place.crs, x, y, own, (height, width))
        rows, columns = own.positions(x, y)
        is_inside &= (rows >= 0) & (rows <= height) & (columns >= 0) & (columns <= width)
    return np.asarray(~is_inside.reshape(-1, 4).all(axis=1))
