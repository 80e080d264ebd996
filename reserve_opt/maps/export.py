"""Values on a map's units as files for a GIS: GeoTIFF and GeoJSON."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from reserve_opt.arrays import Array, Floats
from reserve_opt.files import write_text
from reserve_opt.maps import longitudes, projections
from reserve_opt.maps.frame import MapFrame, Window
from reserve_opt.maps.gis import affine, gdal, gis_module


def write_geotiff(
    path: Path, frame: MapFrame, window: Window, units: Array, no_data: float
) -> None:
    """Write a value for each unit of the window on the input's own grid, if rasterio is there."""
    if gis_module() is None or (place := frame.place) is None:
        return
    part = frame.cropped(window)
    cells = np.where(part.has_data, part.on_cells(units), no_data).astype(units.dtype)
    axes = place.flipped_axes
    top, left, bottom, right, (height, width) = frame.cells_of(window).flipped(axes)
    with gdal("Writing a GeoTIFF") as rasterio:
        options = {
            "crs": place.crs if projections.is_understood(place.crs) else None,
            "transform": affine(place.flipped(axes, (height, width))),
            "dtype": cells.dtype,
            "nodata": no_data,
            "compress": "deflate",
        }
        with rasterio.open(path, "w", "GTiff", width, height, 1, **options) as file:
            file.write(np.flip(cells, axes), 1, window=((top, bottom), (left, right)))


def write_geojson(path: Path, frame: MapFrame, facts: Sequence[Mapping[str, Any]]) -> None:
    """A square for each unit. Its facts, which hold its "row" and "column", are its properties."""
    units = np.reshape([(fact["row"], fact["column"]) for fact in facts], (-1, 2))
    is_in_degrees = projections.is_on_earth(frame.place.crs if frame.place else None)
    _write_features(path, facts, [_square(ring, is_in_degrees) for ring in _rings(frame, units)])


def write_points(path: Path, crs: str | None, facts: Sequence[Mapping[str, Any]]) -> None:
    """A GeoJSON point for each of the facts, which hold its "x" and "y" and are its properties."""
    x, y = np.reshape([(fact["x"], fact["y"]) for fact in facts], (-1, 2)).T
    points = _positions(crs, x, y).tolist() if facts else []
    _write_features(path, facts, [{"type": "Point", "coordinates": point} for point in points])


def _write_features(
    path: Path, facts: Sequence[Mapping[str, Any]], geometries: Sequence[Mapping[str, Any]]
) -> None:
    features = [
        {"type": "Feature", "properties": fact, "geometry": geometry}
        for fact, geometry in zip(facts, geometries, strict=True)
    ]
    write_text(path, json.dumps({"type": "FeatureCollection", "features": features}))


def _square(ring: Floats, is_in_degrees: bool) -> dict[str, Any]:
    parts = longitudes.cut_at_date_line(ring) if is_in_degrees else [ring]
    if len(parts) == 1:
        return {"type": "Polygon", "coordinates": [parts[0].tolist()]}
    return {"type": "MultiPolygon", "coordinates": [[part.tolist()] for part in parts]}


def _rings(frame: MapFrame, units: Array) -> Floats:
    """Anticlockwise, as GeoJSON asks."""
    place = frame.place
    assert place is not None
    corners = units[:, None] + [[1, 0], [1, 1], [0, 1], [0, 0], [1, 0]]
    cells = np.minimum(corners * frame.aggregate, frame.has_data.shape)
    return _positions(place.crs, *place.points(cells[..., 0], cells[..., 1]))


def _positions(crs: str | None, x: Floats, y: Floats) -> Floats:
    """In longitude and latitude if the projection is known, as GeoJSON asks."""
    if crs and projections.is_on_earth(crs):
        x, y = projections.converted(crs, projections.LONGITUDE_LATITUDE, x, y)
    return np.stack([x, y], axis=-1).astype(float)
