"""Polygons and points laid on a map's grid, as the share of each cell that they cover."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from reserve_opt.arrays import Array, Bools, Floats, Ints
from reserve_opt.errors import InputError
from reserve_opt.maps import longitudes, projections
from reserve_opt.maps.classes import Classes
from reserve_opt.maps.columns import choice_doubts, chosen_by
from reserve_opt.maps.features import Features, read_features
from reserve_opt.maps.frame import Georeference
from reserve_opt.maps.gis import affine, gdal, gis_module
from reserve_opt.maps.points import positions_of

_SAMPLES_A_SIDE = 16
_MOST_SAMPLES = 200_000_000
_PIECES_A_SIDE = 64  # A straight edge bends in another projection.
_LARGEST_DEGREES = (540, 90)  # A polygon that starts within 0 to 360 may run on past that.
_LARGEST_COORDINATE = 1e15


@dataclass(frozen=True, eq=False)
class Polygons:
    """Shapely's single polygons and points, and the number of the feature that each is part of.

    Without a `crs`, they are taken to be in the map's coordinates.
    """

    path: Path
    shapes: Array
    crs: str | None
    owners: Ints
    cautions: tuple[str, ...] = ()

    @property
    def is_point(self) -> Bools:
        return np.asarray(gis_module("shapely").get_dimensions(self.shapes) == 0)


class Placed(NamedTuple):
    """The polygons near a map, in its coordinates, and the cells of the points that lie on it.

    Each has the number of its feature, and the fraction of that feature which it makes up.
    """

    shapes: Array
    owners: Ints
    fractions: Floats
    cells: tuple[Ints, Ints]
    point_owners: Ints
    point_fractions: Floats
    cautions: tuple[str, ...]


def read_polygons(
    path: Path,
    layer: str | None = None,
    column: str | None = None,
    classes: Classes | None = None,
    nodata: float | None = None,
) -> Polygons:
    """All of them, or those that a column chooses."""
    features = read_features(path, layer)
    if column is None:
        return parts_of(features, choice_doubts(features))
    chosen, cautions = chosen_by(features, column, classes, nodata)
    return parts_of(replace(features, shapes=features.shapes[chosen]), cautions)


def parts_of(features: Features, cautions: list[str]) -> Polygons:
    shapely = gis_module("shapely")
    path = features.path
    parts, owners = single_parts(features.shapes)
    for part in parts[shapely.get_dimensions(parts) == 1][:1]:
        raise InputError(
            f"{path} holds a {part.geom_type}, which covers no land. Keep only polygons and "
            "points, or give lines a buffer."
        )
    if shapeless := len(features.shapes) - len(np.unique(owners)):
        cautions = [*cautions, f"{shapeless:,} features of {path.name} have no shape to count."]
    return Polygons(path, parts, features.crs, owners, tuple(cautions))


def single_parts(shapes: Array) -> tuple[Array, Ints]:
    """The parts that are not empty, and the index of the shape that each came from."""
    shapely = gis_module("shapely")
    parts, owners = shapely.get_parts(shapes, return_index=True)
    while (shapely.get_type_id(parts) >= shapely.GeometryType.MULTIPOINT).any():
        parts, inner = shapely.get_parts(parts, return_index=True)
        owners = owners[inner]
    is_kept = ~shapely.is_empty(parts)
    return parts[is_kept], owners[is_kept]


def covered_shares(
    polygons: Polygons, place: Georeference | None, shape: tuple[int, ...]
) -> tuple[Floats, tuple[str, ...]]:
    """The share of each cell that is covered, from a lattice of points in it, and any cautions.

    A point covers the whole of its cell.
    """
    placed = placed_on(polygons, place, shape)
    assert place is not None
    shapes = placed.shapes
    side = int(np.clip(math.isqrt(_MOST_SAMPLES // math.prod(shape)) // 2 * 2, 2, _SAMPLES_A_SIDE))
    inside = np.zeros((shape[0] * side, shape[1] * side), np.uint8)
    with gdal(f"Reading {polygons.path}") as rasterio:
        if len(shapes):
            lattice = affine(place) * rasterio.Affine.scale(1 / side)
            gis_module("rasterio.features").rasterize(shapes, out=inside, transform=lattice)
    shares = inside.reshape(shape[0], side, shape[1], side).sum(axis=(1, 3)) / side**2
    # A polygon may be so small that it falls between the points.
    shapely = gis_module("shapely")
    x, y = shapely.get_coordinates(shapely.point_on_surface(shapes)).T
    touched = place.cells_at(x, y, shape)
    shares[touched] = np.maximum(shares[touched], 1e-9)
    shares[placed.cells] = 1
    require_on_map(polygons, shares)
    return shares, placed.cautions


def require_on_map(polygons: Polygons, shares: Array) -> None:
    if len(polygons.shapes) and not shares.any():
        kind = "point" if polygons.is_point.all() else "polygon"
        raise InputError(
            f"No {kind} of {polygons.path} lies on the map's land. Check the projections of both, "
            "and that longitude comes before latitude. Or leave the layer out."
        )


def placed_on(polygons: Polygons, place: Georeference | None, shape: tuple[int, ...]) -> Placed:
    name = polygons.path.name
    if place is None:
        raise InputError(
            f"{polygons.path} holds polygons, and no layer has a place on which to lay them. Give "
            "one layer as a GeoTIFF or an ASCII grid."
        )
    shapely = gis_module("shapely")
    is_point = polygons.is_point
    shapes = polygons.shapes[~is_point]
    owners = polygons.owners[~is_point]
    cautions = list(polygons.cautions)
    is_on_earth = projections.is_on_earth(polygons.crs) and projections.is_on_earth(place.crs)
    if len(shapes) and is_on_earth:
        _require_in_range(polygons, shapes)
        shapes, jumps = _the_short_way(shapes, longitudes.world_width(polygons.crs))
        if jumps:
            cautions.append(
                f"{jumps:,} polygons of {name} jump from one side of the date line to the other, "
                "and were taken to cross it. If they go the long way round, add vertices to them."
            )
    elif len(shapes):
        unknown = "The map" if projections.is_on_earth(polygons.crs) else name
        cautions.append(
            f"{unknown} names no projection, so the polygons of {name} were taken to be in the "
            "map's own coordinates. If they are not, give that layer the key crs."
        )
    wholes = np.bincount(owners, shapely.area(valid := _valid(polygons, shapes)))
    if len(shapes) and is_on_earth:
        shapes, sources, areas = _reprojected(valid, str(polygons.crs), place, shape)
        owners = owners[sources]
    else:
        areas = shapely.area(valid)
    fractions = areas / np.maximum(wholes[owners], 1e-300)

    cells, is_on_map, doubts = _cells_of_points(polygons, place, shape)
    of_points = polygons.owners[is_point]
    point_fractions = 1 / np.bincount(of_points)[of_points]
    points = cells, of_points[is_on_map], point_fractions[is_on_map]
    return Placed(shapes, owners, fractions, *points, (*cautions, *doubts))


def point_doubts(polygons: Polygons, place: Georeference, has_data: Bools) -> list[str]:
    """Say if points on the grid lie on cells without data."""
    cells, _, _ = _cells_of_points(polygons, place, has_data.shape)
    if not (lost := ~has_data[cells]).any():
        return []
    row, column = (axis[lost][0] for axis in cells)
    return [
        f"{lost.sum():,} points of {polygons.path.name} lie on cells without data, such as row "
        f"{row}, column {column}, and were left out. Move them onto the habitat."
    ]


def _cells_of_points(
    polygons: Polygons, place: Georeference, shape: tuple[int, ...]
) -> tuple[tuple[Ints, Ints], Bools, tuple[str, ...]]:
    """The cells of those that lie on the grid, which those are, and any cautions."""
    name = polygons.path.name
    x, y = gis_module("shapely").get_coordinates(polygons.shapes[polygons.is_point]).T
    positions, cautions = positions_of(x, y, polygons.crs, place, shape, name)
    cells = np.floor(positions)
    is_on_map = np.asarray(((cells >= 0) & (cells < shape)).all(axis=1))
    if lost := np.count_nonzero(~is_on_map):
        cautions += (f"{lost:,} of the {len(x):,} points of {name} lie off the map's land.",)
    rows, columns = cells[is_on_map].astype(np.int64).T
    return (rows, columns), is_on_map, cautions


def _require_in_range(polygons: Polygons, shapes: Array) -> None:
    is_beyond = abs(gis_module("shapely").get_coordinates(shapes)) > _LARGEST_DEGREES
    if projections.is_in_degrees(polygons.crs) and is_beyond.any():
        raise InputError(
            f"{polygons.path} should be in longitude and latitude, but its coordinates are out of "
            'their range. Give the layer its projection, as in crs = "EPSG:32633".'
        )


def _valid(polygons: Polygons, shapes: Array) -> Array:
    shapely = gis_module("shapely")
    if (abs(shapely.get_coordinates(shapes)) > _LARGEST_COORDINATE).any():
        raise InputError(f"{polygons.path} has coordinates beyond any map: export it again.")
    return np.asarray(shapely.make_valid(shapes))


def _the_short_way(shapes: Array, width: float | None) -> tuple[Array, int]:
    """Mend the polygons whose edges jump, as from 179.9 to -179.9, and count them.

    Left as they are: a band from -180 to 180, a cap round a pole, and a frame round the world.
    """
    if width is None:
        return shapes, 0
    shapely = gis_module("shapely")
    west, south, east, north = shapely.bounds(shapes).T
    mended = shapes.copy()
    count = 0
    for index in np.flatnonzero((east - west > width / 2) & (north - south < width / 4)):
        outer, *holes = map(shapely.get_coordinates, shapely.get_rings(shapes[index]))
        steps = abs(np.diff(outer[:, 0]))
        outer[:, 0] = np.unwrap(outer[:, 0], period=width)
        is_closed = abs(outer[-1, 0] - outer[0, 0]) < width / 2
        if is_closed and ((steps > width / 2) & (steps < width * (1 - 1e-9))).any():
            centre = outer[:, 0].min() + np.ptp(outer[:, 0]) / 2
            for hole in holes:
                hole[:, 0] = longitudes.nearest_to(centre, hole[:, 0], width)
            outer[-1] = outer[0]
            mended[index] = shapely.polygons(outer, list(map(shapely.linearrings, holes)) or None)
            count += 1
    return mended, count


def _reprojected(
    shapes: Array, source: str, place: Georeference, shape: tuple[int, ...]
) -> tuple[Array, Ints, Floats]:
    """The parts near the map, in its projection. Those far away may have no place in it.

    With them come the indices of their shapes, and their areas in the source's projection.
    """
    shapely = gis_module("shapely")
    rows, columns = np.meshgrid(*(np.linspace(-1, length + 1, 21) for length in shape))
    x, y = projections.converted(str(place.crs), source, *place.points(rows, columns))
    if not (np.isfinite([x, y]).all() and np.ptp(y)):
        return shapes[:0], np.zeros(0, np.int64), np.zeros(0)
    boxes = [
        shapely.box(west, y.min(), east, y.max())
        for west, east in longitudes.spans(x, longitudes.world_width(source))
    ]
    near, sources = single_parts(shapely.intersection(shapes[:, None], boxes).ravel())
    areas = shapely.area(near)
    near = shapely.segmentize(near[areas > 0], np.ptp(y) / _PIECES_A_SIDE)

    def onto_map(points: Any) -> Floats:
        return longitudes.onto_map(source, points[:, 0], points[:, 1], place, shape).T

    moved = shapely.transform(near, onto_map)
    is_placed = np.isfinite(shapely.area(moved))
    kept = np.flatnonzero(areas > 0)[is_placed]
    return moved[is_placed], sources[kept] // len(boxes), areas[kept]
