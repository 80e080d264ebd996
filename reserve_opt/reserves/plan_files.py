"""Reserve plans as files for a GIS, and back."""

from pathlib import Path

import numpy as np

from reserve_opt.arrays import Bools
from reserve_opt.errors import InputError
from reserve_opt.maps.export import write_geojson, write_geotiff
from reserve_opt.maps.frame import Georeference, MapFrame
from reserve_opt.maps.layers import common_place
from reserve_opt.maps.rasters import Raster, read_raster
from reserve_opt.maps.text_grids import write_grid
from reserve_opt.problems.solution import Confirmation
from reserve_opt.reserves.landscape import Landscape
from reserve_opt.results.tables import write_csv

_NO_DATA = 255


def write_plans(directory: Path, landscape: Landscape, found: Confirmation) -> None:
    """Each plan as GeoJSON and, if rasterio is there, as a GeoTIFF on the input's grid."""
    frame = _frame(landscape)
    rows = []
    for number, solution in enumerate(found.front, start=1):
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
        write_geojson(stem.with_suffix(".geojson"), frame, facts)
        plan = landscape.mask(units).astype(np.uint8)
        write_geotiff(stem.with_suffix(".tif"), frame, plan, _NO_DATA)
    if rows:
        write_csv(directory / "units.csv", rows)
    if (frequency := found.selection_frequency) is not None:
        write_grid(directory / "selection_frequency.csv", frequency)
        write_geotiff(directory / "selection_frequency.tif", frame, frequency, np.nan)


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
