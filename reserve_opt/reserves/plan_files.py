"""Writes reserve plans as files for a GIS, and reads a plan that was made elsewhere.

A given plan is polygons, points or a raster. It is rasterized onto the planning units by majority,
and a warning says how much of it was lost on the way.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from reserve_opt.arrays import Array, Bools, Floats, Ints
from reserve_opt.errors import InputError
from reserve_opt.maps import longitudes, projections, warping
from reserve_opt.maps.export import write_geojson, write_geotiff
from reserve_opt.maps.features import holds_features
from reserve_opt.maps.frame import Grid, MapFrame, Raster, cells_within
from reserve_opt.maps.gis import shapely
from reserve_opt.maps.layer_files import LayerFile
from reserve_opt.maps.polygons import Polygons, covered_shares, positions_of
from reserve_opt.maps.projections import common_place
from reserve_opt.maps.text_grids import write_grid
from reserve_opt.problems.solution import Confirmation
from reserve_opt.reserves.landscape import Landscape
from reserve_opt.results.storage import MAX_GRID_IN_TEXT
from reserve_opt.results.tables import write_csv

_NO_DATA = 255
_SLIVERS = 0.01  # The share of a plan that may be lost along its edges, without a warning.
_MOST_CENTRES = 100_000  # A sample of so many cells is ample to estimate that share.
_WHY_LEFT_OUT = "Only units of the habitat count, and only if at least half of each is protected."


def write_plans(directory: Path, landscape: Landscape, found: Confirmation) -> None:
    """Write each plan as GeoJSON and, if rasterio is there, as a GeoTIFF on the input's grid."""
    frame = _frame(landscape)
    window = landscape.window
    part = landscape.cropped()
    rows = []
    for number, solution in enumerate(found.front, start=1):
        units = solution.design["units"]
        stem = directory / "plans" / f"plan-{number}"
        stem.parent.mkdir(exist_ok=True)
        shares = solution.contributions or [None] * len(units)  # A plan may have none.
        places = np.subtract(units, window.corner)
        properties = [
            {"row": row, "column": column, "cost": float(part.cost[*place])}
            | {"locked_in": bool(part.locked_in[*place]), "contribution": share}
            for (row, column), place, share in zip(units, places, shares, strict=True)
        ]
        rows += [{"design": number, **unit} for unit in properties]
        write_geojson(stem.with_suffix(".geojson"), frame, properties)
        plan = part.mask(places).astype(np.uint8)
        write_geotiff(stem.with_suffix(".tif"), frame, window, plan, _NO_DATA)
    if rows:
        write_csv(directory / "units.csv", rows)
    if (frequency := found.selection_frequency) is not None:
        if frequency.size <= MAX_GRID_IN_TEXT:
            write_grid(directory / "selection_frequency.csv", frequency)
        inside = window.cut(frequency)
        write_geotiff(directory / "selection_frequency.tif", frame, window, inside, np.nan)


def read_given_plan(path: Path, landscape: Landscape, **keys: Any) -> tuple[Bools, tuple[str, ...]]:
    """Return the units that hold a point or are at least half protected, and any warnings.

    The file holds polygons or points, or a grid of cells or units. `keys` are those of a layer.
    """
    file = LayerFile(path=path.name, **{key: x for key, x in keys.items() if x is not None})
    if holds_features(path, file.layer):
        protected, warnings = _units_under_features(file.chosen_polygons(path), landscape)
    else:
        plan = file.raster(path)
        plan = replace(plan, values=plan.whole(), box=None)
        protected, warnings = _units_of_raster(plan, landscape)
    if not protected.any():
        remedy = "mark at least half of one with 1."
        raise InputError(" ".join([f"{path} protects no unit of the habitat: {remedy}", *warnings]))
    return protected, tuple(warnings)


def _units_under_features(polygons: Polygons, landscape: Landscape) -> tuple[Bools, list[str]]:
    window = landscape.window
    part = _frame(landscape).cropped(window)
    assert part.place is not None
    name = polygons.path.name
    shares, cautions = covered_shares(polygons, part.place, part.has_data.shape)
    x, y = shapely.get_coordinates(shapely.point_on_surface(polygons.shapes)).T
    if projections.is_in_degrees(polygons.crs) and projections.is_on_earth(part.place.crs):
        x = longitudes.nearest_to(0, x, longitudes.FULL_CIRCLE)
    positions, _ = positions_of(x, y, polygons.crs, part.place, part.has_data.shape, name)
    protected = part.block_means(shares) >= 0.5
    _, units = _units_at(positions[polygons.is_point], part)
    protected[units] = True
    protected &= window.cut(landscape.habitat)

    warnings = [*cautions, *_loss_warnings(name, shares, part.on_cells(protected), _SLIVERS)]
    is_counted = _lie_in(protected, positions, part)
    if lost := set(polygons.owners.tolist()) - set(polygons.owners[is_counted].tolist()):
        first = np.argmax(np.isin(polygons.owners, list(lost)))
        warnings.append(
            f"Of the features of {name}, {len(lost):,} went uncounted wholly or in part, such as "
            f"that at {x[first]:.10g}, {y[first]:.10g}. {_WHY_LEFT_OUT}"
        )
    return window.embed(protected, False), warnings


def _units_of_raster(plan: Raster, landscape: Landscape) -> tuple[Bools, list[str]]:
    if len(wrong := plan.values[~np.isnan(plan.values) & (plan.values != 0) & (plan.values != 1)]):
        raise InputError(
            f"{plan.path} holds {wrong[0]:g}: a plan has 1 where it protects, and else 0."
        )
    frame = _frame(landscape)
    name = plan.path.name
    marked = plan.values == 1
    place = landscape.frame.place if landscape.frame else None
    if frame.is_warped and place and plan.place and bool(plan.place.crs) == bool(place.crs):
        shape = frame.has_data.shape
        marks = warping.warp_marks(plan, Grid(place, shape), keep_small=False)
        protected = (frame.block_means(marks > 0) >= 0.5) & landscape.habitat
        centres = np.argwhere(marked)[:: max(marked.sum() // _MOST_CENTRES, 1)] + 0.5
        x, y = plan.place.points(*centres.T)
        positions, _ = positions_of(x, y, plan.place.crs, place, shape, name)
        is_counted = _lie_in(protected, positions, frame)
        warnings = _loss_warnings(name, np.ones(len(centres)), is_counted, _SLIVERS)
    elif marked.shape == landscape.shape and frame.aggregate > 1:
        protected = marked & landscape.habitat
        warnings = _loss_warnings(name, marked, protected, 0)
    else:
        cells = Raster(Path("the landscape"), np.broadcast_to(0.0, frame.has_data.shape), place)
        common_place([cells, plan])
        protected = (frame.block_means(marked) >= 0.5) & landscape.habitat
        warnings = _loss_warnings(name, marked, frame.on_cells(protected), 0)
    return protected, [*plan.cautions, *warnings]


def _units_at(positions: Floats, frame: MapFrame) -> tuple[Bools, tuple[Ints, Ints]]:
    """Return which positions lie on the frame's cells, and the rows and columns of their units."""
    (rows, columns), is_on_map = cells_within(positions, frame.has_data.shape)
    return is_on_map, (rows // frame.aggregate, columns // frame.aggregate)


def _lie_in(protected: Bools, positions: Floats, frame: MapFrame) -> Bools:
    is_inside, units = _units_at(positions, frame)
    is_inside[is_inside] = protected[units]
    return is_inside


def _loss_warnings(name: str, marked: Array, is_counted: Bools, tolerated: float) -> list[str]:
    if (lost := marked[~is_counted].sum()) <= tolerated * marked.sum():
        return []
    share = 100 * lost / marked.sum()
    return [f"{share:.3g}% of what {name} marks was left out. {_WHY_LEFT_OUT}"]


def _frame(landscape: Landscape) -> MapFrame:
    return (landscape.frame or MapFrame(landscape.habitat, 1, None)).placed(landscape.unit_size)
