"""Points in any projection, or in none, as positions on a map's grid."""

import numpy as np

from reserve_opt.arrays import Floats
from reserve_opt.errors import InputError
from reserve_opt.maps import longitudes, projections
from reserve_opt.maps.features import Features
from reserve_opt.maps.frame import Georeference
from reserve_opt.maps.gis import gis_module

# Rounding to these decimals of a cell keeps a point on a cell's edge from falling to either side.
_DECIMALS = 6


def single_points(features: Features) -> Floats:
    """The x and the y of features that must each be one point."""
    shapely = gis_module("shapely")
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
    """The row and the column of each point of the file `name`, and any cautions.

    Whole numbers are the corners of cells. A point may lie off the grid, and is NaN if the map's
    projection has no place for it.
    """
    if not len(x):
        return np.empty((0, 2)), ()
    if projections.is_on_earth(crs) and projections.is_on_earth(place.crs):
        x, y = _reprojected(x, y, str(crs), place, shape, name)
        return on_grid(x, y, place), ()
    unknown = "The map" if projections.is_on_earth(crs) else name
    caution = (
        f"{unknown} names no projection, so the points of {name} were taken to be in the map's own "
        "coordinates."
    )
    return on_grid(x, y, place), (caution,)


def on_grid(x: Floats, y: Floats, place: Georeference) -> Floats:
    """The positions of points in the map's own coordinates."""
    with np.errstate(all="ignore"):
        positions = np.round([(y - place.y) / place.dy, (x - place.x) / place.dx], _DECIMALS)
    return np.where(np.isfinite(positions), positions, np.nan).T


def _reprojected(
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
