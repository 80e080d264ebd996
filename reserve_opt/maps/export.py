"""Values on a map's units as files for a GIS: GeoTIFF and GeoJSON."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from reserve_opt.arrays import Array
from reserve_opt.files import write_text
from reserve_opt.maps.frame import Georeference, MapFrame
from reserve_opt.maps.rasters import gis_module


def write_geotiff(path: Path, frame: MapFrame, units: Array, no_data: float) -> None:
    """Write a value for each unit on the raster's own cells, if rasterio is installed."""
    if (rasterio := gis_module()) is None or (place := frame.place) is None:
        return
    cells = np.where(frame.has_data, frame.on_cells(units), no_data).astype(units.dtype)
    grid = rasterio.Affine(place.dx, 0, place.x, 0, place.dy, place.y)
    height, width = cells.shape
    options = {"crs": _crs(place), "transform": grid, "nodata": no_data, "compress": "deflate"}
    with rasterio.open(path, "w", "GTiff", width, height, 1, dtype=cells.dtype, **options) as file:
        file.write(cells, 1)


def _crs(place: Georeference) -> Any:
    crs = gis_module("rasterio.crs")
    try:
        return crs.CRS.from_wkt(place.crs) if crs and place.crs else None
    except ValueError:
        return None


def write_geojson(path: Path, frame: MapFrame, facts: Sequence[Mapping[str, Any]]) -> None:
    """A square for each unit. Its facts, which hold its "row" and "column", are its properties."""
    features = [
        {
            "type": "Feature",
            "properties": fact,
            "geometry": {
                "type": "Polygon",
                "coordinates": [_ring(frame, fact["row"], fact["column"])],
            },
        }
        for fact in facts
    ]
    write_text(path, json.dumps({"type": "FeatureCollection", "features": features}))


def _ring(frame: MapFrame, row: int, column: int) -> list[tuple[float, float]]:
    """Anticlockwise, and in longitude and latitude if the projection is known, as GeoJSON asks."""
    place = frame.place
    assert place is not None
    edges = np.minimum(
        np.array([[row, column], [row + 1, column + 1]]) * frame.aggregate, frame.has_data.shape
    )
    south, north = sorted((place.y + edges[:, 0] * place.dy).tolist())
    west, east = sorted((place.x + edges[:, 1] * place.dx).tolist())
    xs = [west, east, east, west, west]
    ys = [south, south, north, north, south]
    if (crs := _crs(place)) and crs.is_projected:
        xs, ys = gis_module("rasterio.warp").transform(crs, "EPSG:4326", xs, ys)
    return list(zip(xs, ys, strict=True))
