"""Lays polygons and points on a map's grid, from any projection or from none.

Locks and a user's plans need `covered_shares`, which rasterizes by supersampling, or the
`positions_of` points. `polygon_values.py` builds on `reprojected_features`, and finds exact areas.
A feature may have several parts, so each part knows its *owner*, the index of its feature.
"""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from reserve_opt.arrays import Array, Bools, Floats, Ints
from reserve_opt.errors import InputError
from reserve_opt.maps import longitudes, projections
from reserve_opt.maps.features import Features
from reserve_opt.maps.frame import Georeference, cells_within
from reserve_opt.maps.gis import affine, gdal, gis_module, shapely

_SAMPLES_A_SIDE = 16  # So a cell's cover is counted in 256ths.
_MOST_SAMPLES = 200_000_000  # Each takes a byte. A larger map gets fewer for each cell.
_PIECES_A_SIDE = 64  # Edges are cut to this share of the map, since they bend when reprojected.
_LARGEST_DEGREES = (540, 90)  # A polygon that starts within 0 to 360 may run on past that.
_LARGEST_COORDINATE = 1e15  # Far beyond the Earth in any unit, and far from overflowing an area.

# Rounding to these decimals of a cell keeps a point on a cell's edge from falling to either side.
_DECIMALS = 6


@dataclass(frozen=True, eq=False)
class Polygons:
    """Shapely's single polygons and points, with their owners and the warnings of reading them.

    Without a `crs`, they are taken to be in the map's coordinates.
    """

    path: Path
    shapes: Array
    crs: str | None
    owners: Ints
    cautions: tuple[str, ...] = ()

    @property
    def is_point(self) -> Bools:
        return np.asarray(shapely.get_dimensions(self.shapes) == 0)


class OnGrid(NamedTuple):
    """The polygons near a map, in its coordinates, and the cells of the points that lie on it.

    Each has its owner, and the fraction of that feature's area or points which it makes up.
    """

    shapes: Array
    owners: Ints
    fractions: Floats
    cells: tuple[Ints, Ints]
    point_owners: Ints
    point_fractions: Floats
    cautions: tuple[str, ...]


def as_polygons(features: Features, cautions: list[str]) -> Polygons:
    """Split features into their parts. Lines are refused, since they cover no land."""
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
    """Return the parts that are not empty, and the index of the shape that each came from."""
    parts, owners = shapely.get_parts(shapes, return_index=True)
    while (shapely.get_type_id(parts) >= shapely.GeometryType.MULTIPOINT).any():
        parts, inner = shapely.get_parts(parts, return_index=True)
        owners = owners[inner]
    is_kept = ~shapely.is_empty(parts)
    return parts[is_kept], owners[is_kept]


def covered_shares(
    polygons: Polygons, place: Georeference | None, shape: tuple[int, ...]
) -> tuple[Floats, tuple[str, ...]]:
    """Return the share of each cell that is covered, and any warnings.

    Polygons are sampled at a lattice of points in each cell. A point covers the whole of its cell.
    """
    placed = reprojected_features(polygons, place, shape)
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


def reprojected_features(
    polygons: Polygons, place: Georeference | None, shape: tuple[int, ...]
) -> OnGrid:
    """Return the polygons and points in the coordinates of the grid with this georeference."""
    name = polygons.path.name
    if place is None:
        raise InputError(
            f"{polygons.path} holds polygons, and no layer has a place on which to lay them. Give "
            "one layer as a GeoTIFF or an ASCII grid."
        )
    is_point = polygons.is_point
    shapes = polygons.shapes[~is_point]
    owners = polygons.owners[~is_point]
    cautions = list(polygons.cautions)
    is_on_earth = projections.is_on_earth(polygons.crs) and projections.is_on_earth(place.crs)
    if len(shapes) and is_on_earth:
        is_beyond = abs(shapely.get_coordinates(shapes)) > _LARGEST_DEGREES
        if projections.is_in_degrees(polygons.crs) and is_beyond.any():
            raise InputError(
                f"{polygons.path} should be in longitude and latitude, but its coordinates are out "
                'of their range. Give the layer its projection, as in crs = "EPSG:32633".'
            )
        shapes, jumps = _unwrapped(shapes, longitudes.world_width(polygons.crs))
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
    if (abs(shapely.get_coordinates(shapes)) > _LARGEST_COORDINATE).any():
        raise InputError(f"{polygons.path} has coordinates beyond any map: export it again.")
    valid = shapely.make_valid(shapes)
    areas = shapely.area(valid)
    feature_areas = np.bincount(owners, areas)
    if len(shapes) and is_on_earth:
        shapes, sources, areas = _reprojected_polygons(valid, str(polygons.crs), place, shape)
        owners = owners[sources]
    fractions = areas / np.maximum(feature_areas[owners], 1e-300)

    cells, is_on_map, point_cautions = _cells_of_points(polygons, place, shape)
    of_points = polygons.owners[is_point]
    point_fractions = 1 / np.bincount(of_points)[of_points]
    points = cells, of_points[is_on_map], point_fractions[is_on_map]
    return OnGrid(shapes, owners, fractions, *points, (*cautions, *point_cautions))


def point_warnings(polygons: Polygons, place: Georeference, has_data: Bools) -> list[str]:
    """Warn if points on the grid lie on cells without data."""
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
    """Return the cells of the points on the grid, which points those are, and any warnings."""
    name = polygons.path.name
    x, y = shapely.get_coordinates(polygons.shapes[polygons.is_point]).T
    positions, cautions = positions_of(x, y, polygons.crs, place, shape, name)
    cells, is_on_map = cells_within(positions, shape)
    if lost := np.count_nonzero(~is_on_map):
        cautions += (f"{lost:,} of the {len(x):,} points of {name} lie off the map's land.",)
    return cells, is_on_map, cautions


def _unwrapped(shapes: Array, width: float | None) -> tuple[Array, int]:
    """Mend the polygons whose edges jump, as from 179.9 to -179.9, and count them.

    Left as they are: a band from -180 to 180, a cap round a pole, and a frame round the world.
    """
    if width is None:
        return shapes, 0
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


def _reprojected_polygons(
    shapes: Array, source: str, place: Georeference, shape: tuple[int, ...]
) -> tuple[Array, Ints, Floats]:
    """Clip polygons to the map and then reproject them, which could fail far from it.

    Returns the pieces, the index of the shape of each, and their areas in the `source` projection.
    """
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
    moved = shapely.transform(
        near, lambda xy: longitudes.onto_map(source, xy[:, 0], xy[:, 1], place, shape).T
    )
    is_placed = np.isfinite(shapely.area(moved))
    kept = np.flatnonzero(areas > 0)[is_placed]
    return moved[is_placed], sources[kept] // len(boxes), areas[kept]


def single_points(features: Features) -> Floats:
    """Return the x and the y of features that must each be one point."""
    for number, shape in enumerate(features.shapes, start=1):
        count = shapely.get_num_coordinates(shape)
        if count == 0:
            fault = "has no point. Give it one, or delete it."
        elif shape.geom_type not in ("Point", "MultiPoint"):
            fault = f"is a {shape.geom_type}. Give a point in its place, such as its centroid."
        elif count > 1:
            fault = f"has {count} points. Make each a feature with its own numbers."
        else:
            continue
        raise InputError(f"{features.path}: feature {number} {fault}")
    return np.asarray(shapely.get_coordinates(features.shapes).T)


def positions_of(
    x: Floats, y: Floats, crs: str | None, place: Georeference, shape: tuple[int, ...], name: str
) -> tuple[Floats, tuple[str, ...]]:
    """Return the fractional row and column of each point of the file `name`, and any warnings.

    A point may lie off the grid, and is NaN if the map's projection has no place for it.
    """
    if not len(x):
        return np.empty((0, 2)), ()
    if projections.is_on_earth(crs) and projections.is_on_earth(place.crs):
        x, y = _reprojected_points(x, y, str(crs), place, shape, name)
        return on_grid(x, y, place), ()
    unknown = "The map" if projections.is_on_earth(crs) else name
    caution = (
        f"{unknown} names no projection, so the points of {name} were taken to be in the map's own "
        "coordinates."
    )
    return on_grid(x, y, place), (caution,)


def on_grid(x: Floats, y: Floats, place: Georeference) -> Floats:
    """Return the fractional row and column of each point in the map's own coordinates."""
    with np.errstate(all="ignore"):
        positions = np.round(place.positions(x, y), _DECIMALS)
    return np.where(np.isfinite(positions), positions, np.nan).T


def _reprojected_points(
    x: Floats, y: Floats, crs: str, place: Georeference, shape: tuple[int, ...], name: str
) -> Floats:
    if projections.is_in_degrees(crs):
        for wrong in np.flatnonzero((abs(x) > 360) | (abs(y) > 90))[:1]:
            raise InputError(
                f"{name} should be in longitude and latitude, but has a point at {x[wrong]:.10g}, "
                f"{y[wrong]:.10g}. Put longitude first, or give its projection, as in "
                'crs = "EPSG:32633".'
            )
    moved = longitudes.onto_map(crs, x, y, place, shape)
    if len(x) > 1 and np.isnan(moved).all():  # One point outside the projection fails them all.
        points = zip(x, y, strict=True)
        return np.transpose([longitudes.onto_map(crs, *each, place, shape) for each in points])
    return moved
