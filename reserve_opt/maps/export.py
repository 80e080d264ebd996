"""Writes a question's plans and maps for a GIS, as GeoTIFF and GeoJSON."""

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


def write_geojson(path: Path, frame: MapFrame, properties: Sequence[Mapping[str, Any]]) -> None:
    """Write a square for each unit, whose `properties` include its "row" and "column"."""
    place = frame.place
    assert place is not None
    units = np.reshape([(each["row"], each["column"]) for each in properties], (-1, 2))
    # A closed outline runs anticlockwise, as GeoJSON asks.
    corners = units[:, None] + [[1, 0], [1, 1], [0, 1], [0, 0], [1, 0]]
    cells = np.minimum(corners * frame.aggregate, frame.has_data.shape)
    rings = _positions(place.crs, *place.points(cells[..., 0], cells[..., 1]))
    is_in_degrees = projections.is_on_earth(place.crs)
    _write_features(path, properties, [_square(ring, is_in_degrees) for ring in rings])


def write_points(path: Path, crs: str | None, properties: Sequence[Mapping[str, Any]]) -> None:
    """Write a GeoJSON point for each of the `properties`, which include its "x" and "y"."""
    x, y = np.reshape([(each["x"], each["y"]) for each in properties], (-1, 2)).T
    points = _positions(crs, x, y).tolist() if properties else []
    _write_features(path, properties, [{"type": "Point", "coordinates": point} for point in points])


def _write_features(
    path: Path, properties: Sequence[Mapping[str, Any]], geometries: Sequence[Mapping[str, Any]]
) -> None:
    features = [
        {"type": "Feature", "properties": each, "geometry": geometry}
        for each, geometry in zip(properties, geometries, strict=True)
    ]
    write_text(path, json.dumps({"type": "FeatureCollection", "features": features}))


def _square(ring: Floats, is_in_degrees: bool) -> dict[str, Any]:
    parts = longitudes.cut_at_date_line(ring) if is_in_degrees else [ring]
    if len(parts) == 1:
        return {"type": "Polygon", "coordinates": [parts[0].tolist()]}
    return {"type": "MultiPolygon", "coordinates": [[part.tolist()] for part in parts]}


def _positions(crs: str | None, x: Floats, y: Floats) -> Floats:
    """Return (x, y) pairs, as longitude and latitude if the projection is known."""
    if crs and projections.is_on_earth(crs):
        x, y = projections.converted(crs, projections.LONGITUDE_LATITUDE, x, y)
    return np.stack([x, y], axis=-1).astype(float)
