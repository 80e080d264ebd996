"""Projections (coordinate reference systems), and checks that a grid suits the simulators.

A `crs` is WKT text, or a file's own text if that was not understood. The readers parse it here.
`layers.py` then checks that all layers lie on one grid, whose cells are squares on the ground.
"""

import contextlib
import math
import re
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from reserve_opt.arrays import Floats
from reserve_opt.errors import InputError
from reserve_opt.files import read_text
from reserve_opt.maps.frame import Georeference, MapFrame, Raster, Window
from reserve_opt.maps.gis import gdal, gdal_errors, gis_module

LONGITUDE_LATITUDE = "EPSG:4326"
WARP_REMEDY = "Add warp = true beside the layers, to put all of them on one square grid in metres."

_GEOCENTRIC = "EPSG:4978"
_LARGEST_DISTORTION = 0.02  # Far above that of a UTM zone or a national grid.
_FEET_DIFFER = 1e-5  # A file that says "ft" may mean the survey foot of its projection.
_CODE = re.compile(r"(?:urn:ogc:def:crs:)?(EPSG|ESRI):(?:[\d.]*:)?(\d{1,7})", re.IGNORECASE)
# Without rasterio, these tell degrees from distances.
_DEGREES = re.compile(
    r"\b(GEOGCS|GEO(G|GRAPHIC|D|DETIC)CRS)\s*[\[(]|\+proj=(lon|lat)|^Projection\s+GEOGRAPHIC"
    r"|^EPSG:4\d{3}$",
    re.IGNORECASE | re.MULTILINE,
)
_PROJECTED = re.compile(r"\bPROJ(CS|CRS|ECTEDCRS)\s*[\[(]", re.IGNORECASE)

_ALIGNMENT = 1e-3  # In cells. It forgives corners and cell sizes that were rounded in a file.


def with_prj(place: Georeference, prj: Path) -> Georeference:
    """Add the projection of a .prj file, which holds WKT, ArcInfo's or PROJ's keys, or a code."""
    text = read_text(prj).strip()
    if not text or gis_module() is None:
        return replace(place, crs=text or None)
    if re.match(r"Projection\s", text, re.IGNORECASE):
        crs, unit = _from_arcinfo_keys(text)
        return with_crs(place.scaled(unit), crs or text)
    return with_crs(place, parsed(text) or text)


def with_crs(place: Georeference, crs: str) -> Georeference:
    """Add a projection. Coordinates that state their own unit are converted to its unit."""
    unit = place.metres and metres_in_unit(crs)
    if place.metres and unit and not math.isclose(place.metres, unit, rel_tol=_FEET_DIFFER):
        place = place.scaled(place.metres / unit)
    return replace(place, crs=crs, metres=None)


def named(text: str) -> str:
    """Return the WKT of a projection that the user gave, or refuse it."""
    if (crs := parsed(text.strip())) is None:
        raise InputError(f'crs = {text!r} is not known. Give a code, such as "EPSG:32633".')
    return crs


def parsed(text: str) -> str | None:
    """Return a projection as WKT, or None. Unlike GDAL's parser, this opens no file or address."""
    with gdal("A projection") as rasterio, contextlib.suppress(*gdal_errors()):
        if code := _CODE.fullmatch(text):
            return str(rasterio.CRS.from_user_input(f"{code[1].upper()}:{code[2]}").to_wkt())
        if text.startswith("+") and not re.search(r"[/\\]", text):
            return str(rasterio.CRS.from_proj4(text).to_wkt())
        return str(rasterio.CRS.from_wkt(text).to_wkt()) or None
    return None


def _from_arcinfo_keys(text: str) -> tuple[str | None, float]:
    """Return the WKT of an old .prj file, and the factor from its unit to the WKT's.

    That is 1, but for seconds of arc. rasterio reads these keys only as a part of opening a grid.
    """
    with tempfile.TemporaryDirectory() as folder, gdal("A projection") as rasterio:
        grid = Path(folder, "cell.asc")
        grid.write_text("ncols 1\nnrows 1\nxllcorner 0\nyllcorner 0\ncellsize 1\n0\n")
        grid.with_suffix(".prj").write_text(text, encoding="utf-8")
        with contextlib.suppress(*gdal_errors()), rasterio.open(grid, driver="AAIGrid") as file:
            return (file.crs.to_wkt() if file.crs else None), file.transform.a
    return None, 1.0


def is_understood(crs: str | None) -> bool:
    return _crs_object(crs) is not None


def is_on_earth(crs: str | None) -> bool:
    """Whether places in this projection can be converted to longitude and latitude."""
    known = _crs_object(crs)
    return bool(known and (known.is_projected or known.is_geographic))


def is_in_degrees(crs: str | None) -> bool:
    if known := _crs_object(crs):
        return bool(known.is_geographic)
    return bool(crs and _DEGREES.search(crs) and not _PROJECTED.search(crs))


def metres_in_unit(crs: str | None) -> float | None:
    """Return the length of a projection's unit, if that is known."""
    known = _crs_object(crs)
    return float(known.linear_units_factor[1]) if known and known.is_projected else None


def _name_of(crs: str) -> str:
    return str(re.findall(r'"([^"]*)"|$', crs)[0] or "without a name")


def _are_same(one: str, other: str) -> bool:
    first, second = _crs_object(one), _crs_object(other)
    if one == other or not (first and second):
        return one == other
    with gdal("A projection"):
        return bool(first == second or (first.to_epsg() and first.to_epsg() == second.to_epsg()))


def converted(source: str, target: str, *coordinates: Any) -> Floats:
    """Return the coordinates of points in another projection. Those outside it are not finite."""
    points = np.broadcast_arrays(*coordinates)
    with gdal("Converting between projections"):
        try:
            moved = gis_module("rasterio.warp").transform(source, target, *map(np.ravel, points))
        except gdal_errors():
            moved = np.full(np.shape(points), np.nan)
    return np.reshape(moved, np.shape(points))


def cell_sides_on_ground(place: Georeference, rows: Any, columns: Any) -> Floats:
    """Return the two sides of each cell as geocentric vectors in metres: (cells, 3, 2).

    They are finite differences over a hundredth of a cell.
    """
    assert place.crs
    x, y = place.points(
        np.add.outer(rows, [0.5, 0.5, 0.51]), np.add.outer(columns, [0.5, 0.51, 0.5])
    )
    points = converted(place.crs, _GEOCENTRIC, x, y, 0.0).transpose(1, 0, 2)
    return (points[..., 1:] - points[..., :1]) / 0.01


def distance_warnings(name: str, frame: MapFrame) -> Iterator[str]:
    """Warn if the cells may not be as long on the ground as the file `name` has them."""
    if (place := frame.place) is None:
        return
    if place.crs is None:
        if not place.metres and _looks_like_degrees(place, frame.has_data.shape):
            yield (
                f"{name} names no projection, and its coordinates could be degrees. Its cells were "
                f"taken as {place.dx:g} long. If they are degrees, give the layer "
                'crs = "EPSG:4326".'
            )
    elif not is_understood(place.crs):
        remedy = 'Give the layer a key such as crs = "EPSG:32633".'
        if not gis_module():
            remedy = 'To check that, pip install ".[gis]".'
        yield (
            f"The projection of {name} was not understood, so its cells were taken as "
            f"{place.dx:g} long on the ground. {remedy}"
        )
    elif metres := metres_in_unit(place.crs):
        yield from _distortion(name, frame, place, metres)


def _distortion(name: str, frame: MapFrame, place: Georeference, metres: float) -> Iterator[str]:
    """Warn if a scale factor (an axis of Tissot's indicatrix) is far from 1 on the map."""
    data = Window.around(frame.has_data)
    rows, columns = np.meshgrid(
        np.linspace(data.top, data.bottom - 1, 3), np.linspace(data.left, data.right - 1, 3)
    )
    steps = cell_sides_on_ground(place, rows.ravel(), columns.ravel())
    lengths = np.linalg.svd(steps[np.isfinite(steps).all(axis=(1, 2))], compute_uv=False)
    if (abs(lengths / (place.dx * metres) - 1) <= _LARGEST_DISTORTION).all():
        return
    shortest, longest = lengths.min(), lengths.max()
    remedy = "The map is too large for one projection." if frame.is_warped else WARP_REMEDY
    ends = (shortest, longest) if longest > 1.02 * shortest else (longest,)
    span = " to ".join(f"{end:,.0f}" if end >= 20 else f"{end:.3g}" for end in ends)
    yield (
        f"The projection of {name} distorts distance: its cells of {place.dx:g} are "
        f"about {span} m on the ground here. {remedy}"
    )


def _looks_like_degrees(place: Georeference, shape: tuple[int, ...]) -> bool:
    """Whether the coordinates fit the globe. A grid at the origin is taken as abstract."""
    (west, east), (north, south) = place.points([0, shape[0]], [0, shape[1]])
    fits = west >= -181 and east <= 361 and south >= -91 and north <= 91
    return bool(fits and place.dx < 1 and max(abs(west), abs(south)) > place.dx)


def _crs_object(crs: str | None) -> Any:
    """Return rasterio's object for this WKT, or None if it is not understood."""
    if crs and gis_module():
        with gdal("A projection") as rasterio, contextlib.suppress(*gdal_errors()):
            return rasterio.CRS.from_wkt(crs)
    return None


def common_place(rasters: list[Raster]) -> Georeference | None:
    """Return the georeference that all rasters share, or refuse them. Any may have none."""
    for other in rasters[1:]:
        if other.shape != rasters[0].shape:
            shapes = ["{} × {}".format(*raster.shape) for raster in (rasters[0], other)]
            raise _mismatch(rasters[0], other, f"they have {shapes[0]} and {shapes[1]} cells")
    placed = [(raster, raster.place) for raster in rasters if raster.place]
    placed.sort(key=lambda pair: pair[1].crs is None)  # Those with a projection come first.
    for raster, place in placed:
        _require_square_cells(raster, place)
        if difference := difference_of(placed[0][1], place, max(raster.shape)):
            raise _mismatch(placed[0][0], raster, difference)
    return placed[0][1] if placed else None


def _require_square_cells(raster: Raster, place: Georeference) -> None:
    if is_in_degrees(place.crs):
        raise InputError(f"{raster.path} is in degrees, which are no distances. {WARP_REMEDY}")
    if not np.isclose(abs(place.dx), abs(place.dy), rtol=1e-4, atol=0):
        sides = f"{abs(place.dx):g} by {abs(place.dy):g}"
        raise InputError(f"{raster.path} has cells of {sides}, which are not square. {WARP_REMEDY}")


def difference_of(one: Georeference, other: Georeference, cells: int) -> str | None:
    """Say how two grids of up to `cells` a side differ, or return None if they are one."""
    if one.crs and other.crs and not _are_same(one.crs, other.crs):
        names = [_name_of(crs) for crs in (one.crs, other.crs)]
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
