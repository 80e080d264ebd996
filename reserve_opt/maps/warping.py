"""Puts layers from any grids onto one grid of square cells, in a projection that keeps areas.

Everything rests on GDAL's "sum" resampling, which shares each old cell out among the new ones by
the areas of their overlaps.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy import ndimage

from reserve_opt.arrays import Bools, Floats
from reserve_opt.errors import InputError
from reserve_opt.maps import projections
from reserve_opt.maps.frame import MAX_RASTER_CELLS, Georeference, Raster
from reserve_opt.maps.gis import affine, gdal, gdal_errors, gis_module

_PLANE = 'LOCAL_CS["plane",UNIT["metre",1]]'  # GDAL needs a projection, even where there is none.
_HALF = 0.5 - 1e-6
_NEIGHBOURS = np.ones((3, 3))
_LEAST_ROOM = 0.02


@dataclass(frozen=True)
class SquareGrid:
    place: Georeference
    shape: tuple[int, int]


def square_grid(rasters: list[Raster], size: float | None) -> SquareGrid:
    """A grid over the data that all these share. By default its cells are like the first one's."""
    places = [_place_of(raster) for raster in rasters]
    crs = _equal_area_projection(rasters[0]) if places[0].crs else None
    outlines = np.array([_outline(raster, crs) for raster in rasters])
    west, south = outlines.min(axis=2).max(axis=0)
    east, north = outlines.max(axis=2).min(axis=0)
    if not (west < east and south < north):
        names = " and ".join(str(raster.path) for raster in rasters)
        raise InputError(f"The data of {names} do not overlap. Check their places and projections.")
    size = size or _cell_size(rasters[0])
    rows, columns = (max(math.ceil(span / size - 1e-6), 1) for span in (north - south, east - west))
    if rows * columns > MAX_RASTER_CELLS:
        raise InputError(
            f"warp = {size:g} makes {rows:,} × {columns:,} cells, and a raster may have "
            f"{MAX_RASTER_CELLS:,}. It is the side of a cell in metres: raise it."
        )
    return SquareGrid(Georeference(float(west), float(north), size, -size, crs), (rows, columns))


def warp_layers(
    rasters: Mapping[str, Raster], grid: SquareGrid, amounts: Collection[str], kept: Bools
) -> dict[str, Raster]:
    """`amounts` are summed, and the other layers averaged.

    A new cell has data if all layers cover half of it, or if they touch it and it is `kept`.
    """
    totals = {}
    counts = {}
    covers = {}
    for name, raster in rasters.items():
        totals[name], counts[name], covers[name] = _summed(raster, grid)
    common = np.min(list(covers.values()), axis=0)
    has_data = (common >= _HALF) | (kept & (common > 0))
    warped = {}
    for name, raster in rasters.items():
        if name in amounts:
            own_share = common / np.maximum(covers[name], 1e-300)
            values = _with_slivers(totals[name] * own_share, common, has_data)
        else:
            means = totals[name] / np.maximum(counts[name], 1e-300)
            values = np.clip(means, np.nanmin(raster.values), np.nanmax(raster.values))
        values[~has_data & (covers[name] < _HALF)] = np.nan
        warped[name] = replace(raster, values=values, place=grid.place)
    return warped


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
        cells = np.floor([(y - grid.place.y) / grid.place.dy, (x - grid.place.x) / grid.place.dx])
        on_grid = ((cells.T >= 0) & (grid.shape > cells.T)).all(axis=1)
        is_marked[*cells[:, on_grid].astype(int)] = True
    return np.where(is_marked, np.maximum(shares, 1e-9), 0)


def _with_slivers(amounts: Floats, cover: Floats, has_data: Bools) -> Floats:
    """The amount of a cell that is dropped goes to its neighbours, most to the least covered."""
    room = np.where(has_data, 1 - cover + _LEAST_ROOM, 0)
    room_around = ndimage.convolve(room, _NEIGHBOURS, mode="constant")
    given = np.divide(
        amounts, room_around, np.zeros_like(room), where=~has_data & (room_around > 0)
    )
    return np.asarray(amounts + room * ndimage.convolve(given, _NEIGHBOURS, mode="constant"))


def _summed(raster: Raster, grid: SquareGrid) -> tuple[Floats, Floats, Floats]:
    """For each new cell: the sum of the values, their number, and the share that they cover."""
    values, place = _under(raster, grid)
    has_data = ~np.isnan(values)
    old = np.stack([np.nan_to_num(values), has_data, np.ones(values.shape)])
    new = np.zeros((3, *grid.shape))
    with gdal("warp") as rasterio:
        try:
            gis_module("rasterio.warp").reproject(
                old,
                new,
                src_transform=affine(place),
                src_crs=place.crs or _PLANE,
                dst_transform=affine(grid.place),
                dst_crs=grid.place.crs or _PLANE,
                resampling=rasterio.enums.Resampling.sum,
                warp_mem_limit=1 + 2 * (old.nbytes + new.nbytes) // 2**20,
            )
        except gdal_errors() as error:
            raise InputError(
                f"{raster.path} cannot be warped ({error}). Check its place."
            ) from None
    totals, counts, cells = new
    return totals, counts, np.minimum(counts / np.maximum(cells, 1e-300), 1)


def _under(raster: Raster, grid: SquareGrid) -> tuple[Floats, Georeference]:
    """The raster cut or widened to what lies under the grid, so that its edge counts as no data."""
    place = _place_of(raster)
    lattice = np.meshgrid(*(np.linspace(0, length, 41) for length in grid.shape))
    x, y = _moved(grid.place.points(*lattice), grid.place.crs, place.crs)
    if projections.is_in_degrees(place.crs):  # Its longitudes may run past 180.
        middle = place.x + place.dx * raster.values.shape[1] / 2
        x = (x - middle + 180) % 360 - 180 + middle
    cells = np.array([(y - place.y) / place.dy, (x - place.x) / place.dx]).reshape(2, -1)
    _require_finite(raster.path, cells)
    first = np.floor(cells.min(axis=1)).astype(int) - 2
    last = np.ceil(cells.max(axis=1)).astype(int) + 2
    if math.prod((last - first).tolist()) > 2 * MAX_RASTER_CELLS:
        raise InputError(
            f"{raster.path} is too fine for the warped grid: resample it, or lower warp."
        )
    values = np.full(last - first, np.nan)
    start = np.clip(first, 0, raster.values.shape)
    end = np.clip(last, 0, raster.values.shape)
    if (start < end).all():
        values[*map(slice, start - first, end - first)] = raster.values[*map(slice, start, end)]
    return values, place.moved(*first)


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
    """Each raster with a place and, if any has a projection, with a projection.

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
    return settled


def _crs_of(raster: Raster) -> str | None:
    return raster.place.crs if raster.place else None


def _grid_of(raster: Raster) -> tuple[str, ...]:
    place = raster.place
    return tuple(f"{x:.9g}" for x in (place.x, place.y, place.dx, place.dy)) if place else ()


def _may_lie_on(raster: Raster, other: Raster) -> bool:
    same_shape = raster.values.shape == other.values.shape
    return same_shape and _grid_of(raster) in ((), _grid_of(other))
