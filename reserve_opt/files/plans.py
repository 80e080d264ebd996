"""Reserve plans as files for a GIS, and back."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from reserve_opt.arrays import Array, Bools
from reserve_opt.errors import InputError
from reserve_opt.files.grids import write_grid
from reserve_opt.files.layers import common_place
from reserve_opt.files.rasters import Raster, gis_module, read_raster
from reserve_opt.files.results import write_csv
from reserve_opt.files.text import write_text
from reserve_opt.models.landscape import Landscape
from reserve_opt.models.map_frame import Georeference, MapFrame
from reserve_opt.result import Result

_NO_DATA = 255


def write_plans(directory: Path, landscape: Landscape, result: Result) -> None:
    """Each plan as GeoJSON and, if rasterio is there, as a GeoTIFF on the input's grid."""
    frame = _frame(landscape)
    rows = []
    for number, solution in enumerate(result.front, start=1):
        units = solution.design["units"]
        stem = directory / "plans" / f"plan-{number}"
        stem.parent.mkdir(exist_ok=True)
        shares = solution.contributions or [None] * len(units)  # Unless it was confirmed.
        facts = [
            {"row": row, "column": column, "cost": float(landscape.cost[row, column])}
            | {"locked_in": bool(landscape.locked_in[row, column]), "contribution": share}
            for (row, column), share in zip(units, shares, strict=True)
        ]
        rows += [{"design": number, **fact} for fact in facts]
        write_text(stem.with_suffix(".geojson"), json.dumps(_features(frame, facts)))
        plan = landscape.mask(units).astype(np.uint8)
        _write_geotiff(stem.with_suffix(".tif"), frame, plan, _NO_DATA)
    if rows:
        write_csv(directory / "units.csv", rows)
    if (frequency := result.selection_frequency) is not None:
        write_grid(directory / "selection_frequency.csv", frequency)
        _write_geotiff(directory / "selection_frequency.tif", frame, frequency, np.nan)


def read_plan(path: Path, landscape: Landscape) -> Bools:
    """The units of which at least half is protected, from a grid of the map's cells or units."""
    plan = read_raster(path)
    frame = _frame(landscape)
    if len(wrong := plan.values[~np.isnan(plan.values) & (plan.values != 0) & (plan.values != 1)]):
        raise InputError(f"{path} holds {wrong[0]:g}: a plan has 1 where it protects, and else 0.")
    protected = plan.values == 1
    if plan.values.shape != landscape.shape or frame.aggregate == 1:
        place = landscape.frame.place if landscape.frame else None
        common_place(
            [Raster(Path("the landscape"), np.broadcast_to(0.0, frame.has_data.shape), place), plan]
        )
        protected = frame.block_means(protected) >= 0.5
    if not (protected := protected & landscape.habitat).any():
        raise InputError(
            f"{path} protects no unit of the habitat: mark at least half of one with 1."
        )
    return protected


def _frame(landscape: Landscape) -> MapFrame:
    """A landscape that has no place is put at the origin, in the model's unit of length."""
    frame = landscape.frame or MapFrame(landscape.habitat, 1, None)
    cell = landscape.unit_size / frame.aggregate
    origin = Georeference(0, len(frame.has_data) * cell, cell, -cell)
    return MapFrame(frame.has_data, frame.aggregate, frame.place or origin)


def _write_geotiff(path: Path, frame: MapFrame, units: Array, no_data: float) -> None:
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


def _features(frame: MapFrame, facts: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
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
    return {"type": "FeatureCollection", "features": features}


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
