"""Reserve plans as files for a GIS, and back."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from reserve_opt.arrays import Bools
from reserve_opt.errors import InputError
from reserve_opt.maps import warping
from reserve_opt.maps.alignment import common_place
from reserve_opt.maps.export import write_geojson, write_geotiff
from reserve_opt.maps.frame import MapFrame, Raster
from reserve_opt.maps.polygons import covered_shares, holds_polygons, read_polygons
from reserve_opt.maps.rasters import read_raster
from reserve_opt.maps.text_grids import write_grid
from reserve_opt.problems.solution import Confirmation
from reserve_opt.reserves.landscape import Landscape
from reserve_opt.results.storage import MAX_GRID_IN_TEXT
from reserve_opt.results.tables import write_csv

_NO_DATA = 255


def write_plans(directory: Path, landscape: Landscape, found: Confirmation) -> None:
    """Each plan as GeoJSON and, if rasterio is there, as a GeoTIFF on the input's grid."""
    frame = _frame(landscape)
    window = landscape.window
    part = landscape.cropped()
    rows = []
    for number, solution in enumerate(found.front, start=1):
        units = solution.design["units"]
        stem = directory / "plans" / f"plan-{number}"
        stem.parent.mkdir(exist_ok=True)
        shares = solution.contributions or [None] * len(units)  # Unless it was confirmed.
        places = np.subtract(units, window.corner)
        facts = [
            {"row": row, "column": column, "cost": float(part.cost[*place])}
            | {"locked_in": bool(part.locked_in[*place]), "contribution": share}
            for (row, column), place, share in zip(units, places, shares, strict=True)
        ]
        rows += [{"design": number, **fact} for fact in facts]
        write_geojson(stem.with_suffix(".geojson"), frame, facts)
        plan = part.mask(places).astype(np.uint8)
        write_geotiff(stem.with_suffix(".tif"), frame, window, plan, _NO_DATA)
    if rows:
        write_csv(directory / "units.csv", rows)
    if (frequency := found.selection_frequency) is not None:
        if frequency.size <= MAX_GRID_IN_TEXT:
            write_grid(directory / "selection_frequency.csv", frequency)
        inside = window.cut(frequency)
        write_geotiff(directory / "selection_frequency.tif", frame, window, inside, np.nan)


def read_plan(path: Path, landscape: Landscape) -> Bools:
    """The units of which at least half is protected, from polygons or a grid of cells or units."""
    frame = _frame(landscape)
    if holds_polygons(path, None):
        part = frame.cropped(landscape.window)
        shares, _ = covered_shares(read_polygons(path), part.place, part.has_data.shape)
        protected = landscape.window.embed(part.block_means(shares) >= 0.5, False)
    else:
        protected = _protected_in(read_raster(path), landscape, frame)
    if not (protected := protected & landscape.habitat).any():
        raise InputError(
            f"{path} protects no unit of the habitat: mark at least half of one with 1."
        )
    return protected


def _protected_in(plan: Raster, landscape: Landscape, frame: MapFrame) -> Bools:
    plan = replace(plan, values=plan.whole(), box=None)
    if len(wrong := plan.values[~np.isnan(plan.values) & (plan.values != 0) & (plan.values != 1)]):
        raise InputError(
            f"{plan.path} holds {wrong[0]:g}: a plan has 1 where it protects, and else 0."
        )
    place = landscape.frame.place if landscape.frame else None
    if frame.is_warped and place and plan.place and bool(plan.place.crs) == bool(place.crs):
        grid = warping.SquareGrid(place, frame.has_data.shape)
        return frame.block_means(warping.warp_marks(plan, grid, keep_small=False) > 0) >= 0.5
    if plan.values.shape == landscape.shape and frame.aggregate > 1:
        return np.asarray(plan.values == 1)
    cells = Raster(Path("the landscape"), np.broadcast_to(0.0, frame.has_data.shape), place)
    common_place([cells, plan])
    return frame.block_means(plan.values == 1) >= 0.5


def _frame(landscape: Landscape) -> MapFrame:
    return (landscape.frame or MapFrame(landscape.habitat, 1, None)).placed(landscape.unit_size)
