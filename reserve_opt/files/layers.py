"""Makes a landscape of planning units from rasters that must lie on one grid."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from reserve_opt.arrays import Array, Bools, Floats
from reserve_opt.errors import InputError
from reserve_opt.files.rasters import Raster, gis_module
from reserve_opt.models.landscape import LAYERS, LOCKS, Landscape
from reserve_opt.models.map_frame import Georeference, MapFrame

_ALIGNMENT = 1e-3  # In cells.
_REPROJECT = (
    "Reproject it to square cells in metres, as in gdalwarp -t_srs EPSG:<UTM zone> -tr 100 100."
)


def landscape_of(
    layers: Mapping[str, Raster | Floats], aggregate: int, settings: Mapping[str, Any]
) -> Landscape:
    """A unit is habitat if half its cells have data in every layer, or if it is locked in."""
    rasters = [layer for layer in layers.values() if isinstance(layer, Raster)]
    cells = {
        name: layer.values if isinstance(layer, Raster) else layer for name, layer in layers.items()
    }
    place = common_place(rasters)
    on_cells = Landscape.aligned(cells)
    has_data: Bools = np.logical_and.reduce(
        [~np.isnan(on_cells[n]) for n in LAYERS if n in on_cells]
    )
    frame = MapFrame(has_data, aggregate, place)
    units: dict[str, Any] = {
        name: frame.block_sums(on_cells[name] > 0) > 0 for name in LOCKS if name in on_cells
    }
    _check_locks_have_data(on_cells, has_data)
    habitat = (2 * frame.block_sums(np.array(1.0)) >= aggregate**2) | units.get("locked_in", False)
    for name in (name for name in LAYERS if name in on_cells):
        adds_up = name == "cost" and np.ndim(cells[name]) > 0  # One number is a unit's cost.
        combined = (frame.block_sums if adds_up else frame.block_means)(on_cells[name])
        units[name] = np.where(habitat, combined, np.nan)
    sizes = {**settings, **_unit_size(place, aggregate, settings.get("unit_size"))}
    return Landscape(**units, **sizes).placed(frame, _mismatched_cells(layers, has_data))


def common_place(rasters: list[Raster]) -> Georeference | None:
    """The place that all share. A grid that has none is taken to lie on the others."""
    for other in rasters[1:]:
        if other.values.shape != rasters[0].values.shape:
            shapes = ["{} × {}".format(*raster.values.shape) for raster in (rasters[0], other)]
            raise _mismatch(rasters[0], other, f"they have {shapes[0]} and {shapes[1]} cells")
    placed = [(raster, raster.place) for raster in rasters if raster.place]
    placed.sort(key=lambda pair: pair[1].crs is None)
    for raster, place in placed:
        _check_cells(raster, place)
        if difference := _difference(placed[0][1], place, max(raster.values.shape)):
            raise _mismatch(placed[0][0], raster, difference)
    return placed[0][1] if placed else None


def _check_cells(raster: Raster, place: Georeference) -> None:
    if place.crs and re.match(r"\s*GEO(GCS|GCRS|DCRS)", place.crs):
        raise InputError(f"{raster.path} is in degrees, which are no distances. {_REPROJECT}")
    if not np.isclose(abs(place.dx), abs(place.dy), rtol=1e-4, atol=0):
        sides = f"{abs(place.dx):g} by {abs(place.dy):g}"
        raise InputError(f"{raster.path} has cells of {sides}, which are not square. {_REPROJECT}")


def _difference(one: Georeference, other: Georeference, cells: int) -> str | None:
    if one.crs and other.crs and not _same_projection(one.crs, other.crs):
        names = [re.findall(r'"([^"]*)"|$', crs)[0] for crs in (one.crs, other.crs)]
        return f"they are in the projections {names[0]} and {names[1]}"
    slack = _ALIGNMENT * abs(one.dx)
    if max(abs(one.dx - other.dx), abs(one.dy - other.dy)) * cells > slack:
        return f"their cells are ({one.dx:g}, {one.dy:g}) and ({other.dx:g}, {other.dy:g})"
    if (gap := max(abs(one.x - other.x), abs(one.y - other.y))) > slack:
        return f"their corners are {gap / abs(one.dx):.3g} cells apart"
    return None


def _same_projection(one: str, other: str) -> bool:
    if one == other or (crs := gis_module("rasterio.crs")) is None:
        return one == other
    try:
        first = crs.CRS.from_wkt(one)
        second = crs.CRS.from_wkt(other)
    except ValueError:
        return False
    return bool(first == second or (first.to_epsg() and first.to_epsg() == second.to_epsg()))


def _mismatch(one: Raster, other: Raster, difference: str) -> InputError:
    return InputError(
        f"{one.path} and {other.path} must lie on one grid, but {difference}. "
        "Resample one onto the other."
    )


def _check_locks_have_data(cells: Mapping[str, Array], has_data: Bools) -> None:
    locked = cells.get("locked_in", np.zeros(has_data.shape)) > 0
    if locked.any() and not (locked & has_data).any():
        raise InputError("Every locked_in cell is without data in another layer: check the layers.")


def _unit_size(place: Georeference | None, aggregate: int, given: Any) -> dict[str, float]:
    if place is None:
        return {}
    size = abs(place.dx) * aggregate
    if isinstance(given, int | float) and not np.isclose(given, size, rtol=1e-4, atol=0):
        raise InputError(
            f"unit_size = {given:g} contradicts the map, whose units are {size:g} wide with "
            f"aggregate = {aggregate}. Remove unit_size, and give the model in the map's units."
        )
    return {"unit_size": size}


def _mismatched_cells(layers: Mapping[str, Raster | Floats], has_data: Bools) -> tuple[str, ...]:
    """Say where data were left out because another layer has none."""
    cautions = []
    for name, layer in layers.items():
        if isinstance(layer, Raster) and len(lost := np.argwhere(_holds(name, layer) & ~has_data)):
            cautions.append(
                f"{len(lost):,} cells have data in {layer.path} but none in another layer, such as "
                f"row {lost[0, 0]}, column {lost[0, 1]}. They count as outside the habitat."
            )
    return tuple(cautions)


def _holds(name: str, layer: Raster) -> Bools:
    if name in LOCKS:
        return (layer.values > 0) & (name == "locked_in")
    return ~np.isnan(layer.values)
