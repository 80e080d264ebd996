"""Checks that several rasters lie on one grid of square cells."""

import numpy as np

from reserve_opt.errors import InputError
from reserve_opt.maps.frame import Georeference, Raster
from reserve_opt.maps.projections import WARP_REMEDY, are_same, is_in_degrees, name_of

_ALIGNMENT = 1e-3  # In cells.


def common_place(rasters: list[Raster]) -> Georeference | None:
    """The place that all share. A grid that has none is taken to lie on the others."""
    for other in rasters[1:]:
        if other.shape != rasters[0].shape:
            shapes = ["{} × {}".format(*raster.shape) for raster in (rasters[0], other)]
            raise _mismatch(rasters[0], other, f"they have {shapes[0]} and {shapes[1]} cells")
    placed = [(raster, raster.place) for raster in rasters if raster.place]
    placed.sort(key=lambda pair: pair[1].crs is None)  # A place with a projection says more.
    for raster, place in placed:
        _check_cells(raster, place)
        if difference := difference_of(placed[0][1], place, max(raster.shape)):
            raise _mismatch(placed[0][0], raster, difference)
    return placed[0][1] if placed else None


def _check_cells(raster: Raster, place: Georeference) -> None:
    if is_in_degrees(place.crs):
        raise InputError(f"{raster.path} is in degrees, which are no distances. {WARP_REMEDY}")
    if not np.isclose(abs(place.dx), abs(place.dy), rtol=1e-4, atol=0):
        sides = f"{abs(place.dx):g} by {abs(place.dy):g}"
        raise InputError(f"{raster.path} has cells of {sides}, which are not square. {WARP_REMEDY}")


def difference_of(one: Georeference, other: Georeference, cells: int) -> str | None:
    if one.crs and other.crs and not are_same(one.crs, other.crs):
        names = [name_of(crs) for crs in (one.crs, other.crs)]
        return f"they are in the projections {names[0]} and {names[1]}"
    slack = _ALIGNMENT * abs(one.dx)
    if max(abs(one.dx - other.dx), abs(one.dy - other.dy)) * cells > slack:
        return f"their cells are ({one.dx:g}, {one.dy:g}) and ({other.dx:g}, {other.dy:g})"
    if (gap := max(abs(one.x - other.x), abs(one.y - other.y))) > slack:
        return f"their corners are {gap / abs(one.dx):.3g} cells apart"
    return None


def _mismatch(one: Raster, other: Raster, difference: str) -> InputError:
    remedy = WARP_REMEDY if one.place and other.place else "Resample one onto the other."
    return InputError(
        f"{one.path} and {other.path} must lie on one grid, but {difference}. {remedy}"
    )
