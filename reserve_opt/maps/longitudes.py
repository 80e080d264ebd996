"""Handles the date line (antimeridian), for the readers, the warp and the GeoJSON writer.

In degrees and in cylindrical projections such as Mercator's, x is periodic: a place has many x, one
*world width* apart. Files use any of them, as from -180 to 180 or from 0 to 360.
"""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from reserve_opt.arrays import Floats
from reserve_opt.maps import projections
from reserve_opt.maps.frame import Georeference, Raster

FULL_CIRCLE = 360.0

_SLIVER = 1e-9  # In degrees: a tenth of a millimetre.


@functools.lru_cache(maxsize=32)
def world_width(crs: str | None) -> float | None:
    """Return the period of x, or None if the projection has none.

    A projection counts as cylindrical if it spaces twelve meridians evenly, and alike at two
    latitudes.
    """
    if projections.is_in_degrees(crs):
        return FULL_CIRCLE
    if not (crs and projections.is_on_earth(crs)):
        return None
    meridians = 12
    longitudes = (np.arange(meridians) + 0.5) * FULL_CIRCLE / meridians
    x, _ = projections.converted(projections.LONGITUDE_LATITUDE, crs, longitudes, [[0], [40]])
    if not np.isfinite(x).all():
        return None
    steps = np.diff(np.sort(x))
    is_cylindrical = np.allclose(steps, steps.mean(), rtol=1e-3, atol=0)
    return float(steps.mean() * meridians) if is_cylindrical else None


def nearest_to(centre: float, x: Floats, width: float | None) -> Floats:
    """Move each x by whole world widths, to within half a width of the centre."""
    if width is None:
        return x
    with np.errstate(invalid="ignore"):
        return np.asarray(x - width * np.rint((x - centre) / width))


def spans(x: Floats, width: float | None) -> list[tuple[float, float]]:
    """Return the range of a lattice of x over a map, and its copies whole world widths away."""
    if width is None:
        return [(x.min(), x.max())]
    x = nearest_to(float(x.flat[x.size // 2]), x, width)
    if np.ptp(x) > width / 2:  # The map holds a pole, or much of the world.
        return [(-1.5 * width, 1.5 * width)]
    return [(x.min() + turns * width, x.max() + turns * width) for turns in range(-2, 3)]


def onto_map(crs: str, x: Any, y: Any, place: Georeference, shape: tuple[int, ...]) -> Floats:
    """Convert points from `crs` to a map's own coordinates, which may run past the date line."""
    x, y = projections.converted(crs, str(place.crs), x, y)
    centre = place.x + place.dx * shape[1] / 2
    return np.array([nearest_to(centre, x, world_width(place.crs)), y])


def columns_in_full_circle(place: Georeference) -> int | None:
    """Return the number of columns after which a grid repeats itself, or None."""
    if (width := world_width(place.crs)) is None or not 1 <= width / place.dx < 2**53:
        return None
    return round(width / place.dx)


def joined_across_seam(raster: Raster) -> Raster:
    """If a raster's data lie at both ends of a grid of the world, join the two parts."""
    place = raster.place
    circle = place and columns_in_full_circle(place)
    columns = np.flatnonzero(~np.isnan(raster.values).all(axis=0))
    if not (place and circle and len(columns) > 1):
        return raster
    gaps = np.diff(columns)
    if not circle / 2 < gaps.max() < circle:
        return raster
    first = columns[gaps.argmax() + 1]
    last = columns[gaps.argmax()]
    joined = wrapped_columns(raster.values, np.arange(first, circle + last + 1), circle)
    return replace(raster, values=joined, place=place.moved(0, first))


def wrapped_columns(values: Floats, columns: Any, circle: int) -> Floats:
    """Return these columns, counted modulo `circle`. Those that the grid lacks are NaN."""
    width = values.shape[1]
    own = np.where((columns >= 0) & (columns < width), columns, columns % circle)
    return np.where(own < width, values[:, np.minimum(own, width - 1)], np.nan)


def cut_at_date_line(ring: Floats) -> list[Floats]:
    """Cut a small convex ring of longitudes and latitudes in two at 180°, as RFC 7946 asks."""
    if not np.ptp(ring[:, 0]) > FULL_CIRCLE / 2:
        return [ring]
    eastward = np.column_stack([ring[:, 0] % FULL_CIRCLE, ring[:, 1]])
    if np.ptp(eastward[:, 0]) > FULL_CIRCLE / 2:  # It goes round a pole.
        return [ring]
    parts = [_on_one_side(eastward, -1), _on_one_side(eastward, 1) - [FULL_CIRCLE, 0]]
    return [part for part in parts if len(part) > 3]


def _on_one_side(ring: Floats, side: int) -> Floats:
    """Return the part west (-1) or east (1) of 180°, by Sutherland and Hodgman's clipping."""
    beyond = side * (ring[:, 0] - 180)
    beyond[abs(beyond) < _SLIVER] = 0
    kept = []
    for start, end, first, second in zip(ring, ring[1:], beyond, beyond[1:], strict=False):
        if first >= 0:
            kept.append([start[0] if first else 180, start[1]])
        if first * second < 0:
            kept.append([180, start[1] + (end[1] - start[1]) * first / (first - second)])
    return np.reshape(kept + kept[:1], (-1, 2))
