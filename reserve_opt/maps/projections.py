"""Projections: reading them however they are spelled, and what they do to distances."""

import math
import re
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from reserve_opt.arrays import Floats
from reserve_opt.errors import InputError
from reserve_opt.files import read_text
from reserve_opt.maps.frame import Georeference, MapFrame, Window
from reserve_opt.maps.gis import gdal, gdal_errors, gis_module

LONGITUDE_LATITUDE = "EPSG:4326"
WARP_REMEDY = "Add warp = true beside the layers, to put all of them on one square grid in metres."

_GEOCENTRIC = "EPSG:4978"
_LARGEST_DISTORTION = 0.02
_FEET_DIFFER = 1e-5  # A file that says "ft" may mean the survey foot of its projection.
_CODE = re.compile(r"(?:urn:ogc:def:crs:)?(EPSG|ESRI):(?:[\d.]*:)?(\d{1,7})", re.IGNORECASE)
# Without rasterio, these tell degrees from distances.
_DEGREES = re.compile(
    r"\b(GEOGCS|GEO(G|GRAPHIC|D|DETIC)CRS)\s*[\[(]|\+proj=(lon|lat)|^Projection\s+GEOGRAPHIC"
    r"|^EPSG:4\d{3}$",
    re.IGNORECASE | re.MULTILINE,
)
_PROJECTED = re.compile(r"\bPROJ(CS|CRS|ECTEDCRS)\s*[\[(]", re.IGNORECASE)


def with_prj(place: Georeference, prj: Path) -> Georeference:
    """The place in the projection of a .prj file: WKT, ArcInfo's old keys, PROJ's, or a code."""
    text = read_text(prj).strip()
    if not text or gis_module() is None:
        return replace(place, crs=text or None)
    if re.match(r"Projection\s", text, re.IGNORECASE):
        crs, unit = _from_old_keys(text)
        return with_crs(place.scaled(unit), crs or text)
    return with_crs(place, parsed(text) or text)


def with_crs(place: Georeference, crs: str) -> Georeference:
    """Coordinates that state their own unit are converted to the projection's."""
    unit = place.metres and metres_in_unit(crs)
    if place.metres and unit and not math.isclose(place.metres, unit, rel_tol=_FEET_DIFFER):
        place = place.scaled(place.metres / unit)
    return replace(place, crs=crs, metres=None)


def named(text: str) -> str:
    """The WKT of a projection that the user gave."""
    if (crs := parsed(text.strip())) is None:
        raise InputError(f'crs = {text!r} is not known. Give a code, such as "EPSG:32633".')
    return crs


def parsed(text: str) -> str | None:
    """As WKT, if it is understood. Unlike GDAL's own parser, this opens no file or address."""
    with gdal("A projection") as rasterio:
        try:
            if code := _CODE.fullmatch(text):
                return str(rasterio.CRS.from_user_input(f"{code[1].upper()}:{code[2]}").to_wkt())
            if text.startswith("+") and not re.search(r"[/\\]", text):
                return str(rasterio.CRS.from_proj4(text).to_wkt())
            return str(rasterio.CRS.from_wkt(text).to_wkt()) or None
        except gdal_errors():
            return None


def _from_old_keys(text: str) -> tuple[str | None, float]:
    """The WKT, and the size of a unit where that is a second of arc.

    rasterio offers GDAL's reader of these keys only as a part of opening a grid.
    """
    with tempfile.TemporaryDirectory() as folder, gdal("A projection") as rasterio:
        grid = Path(folder, "cell.asc")
        grid.write_text("ncols 1\nnrows 1\nxllcorner 0\nyllcorner 0\ncellsize 1\n0\n")
        grid.with_suffix(".prj").write_text(text, encoding="utf-8")
        try:
            with rasterio.open(grid, driver="AAIGrid") as file:
                return (file.crs.to_wkt() if file.crs else None), file.transform.a
        except gdal_errors():
            return None, 1.0


def is_understood(crs: str | None) -> bool:
    return _known(crs) is not None


def is_on_earth(crs: str | None) -> bool:
    """Whether places in this projection can be converted to longitude and latitude."""
    known = _known(crs)
    return bool(known and (known.is_projected or known.is_geographic))


def is_in_degrees(crs: str | None) -> bool:
    if known := _known(crs):
        return bool(known.is_geographic)
    return bool(crs and _DEGREES.search(crs) and not _PROJECTED.search(crs))


def metres_in_unit(crs: str | None) -> float | None:
    """The length of a projection's unit, if that is known."""
    known = _known(crs)
    return float(known.linear_units_factor[1]) if known and known.is_projected else None


def name_of(crs: str) -> str:
    return str(re.findall(r'"([^"]*)"|$', crs)[0] or "without a name")


def are_same(one: str, other: str) -> bool:
    first = _known(one)
    second = _known(other)
    if one == other or not (first and second):
        return one == other
    with gdal("A projection"):
        return bool(first == second or (first.to_epsg() and first.to_epsg() == second.to_epsg()))


def converted(source: str, target: str, *coordinates: Any) -> Floats:
    """The coordinates of points in another projection. Those outside it are not finite."""
    points = np.broadcast_arrays(*coordinates)
    with gdal("Converting between projections"):
        try:
            moved = gis_module("rasterio.warp").transform(source, target, *map(np.ravel, points))
        except gdal_errors():
            moved = np.full(np.shape(points), np.nan)
    return np.reshape(moved, np.shape(points))


def ground_steps(place: Georeference, rows: Any, columns: Any) -> Floats:
    """The two sides of each of these cells, as vectors in metres, of shape (cells, 3, 2)."""
    assert place.crs
    x, y = place.points(
        np.add.outer(rows, [0.5, 0.5, 0.51]), np.add.outer(columns, [0.5, 0.51, 0.5])
    )
    points = converted(place.crs, _GEOCENTRIC, x, y, 0.0).transpose(1, 0, 2)
    return (points[..., 1:] - points[..., :1]) / 0.01


def distance_doubts(name: str, frame: MapFrame) -> tuple[str, ...]:
    """Say if the cells may not be as long on the ground as the file has them."""
    place = frame.place
    if place is None:
        return ()
    if place.crs is None:
        if place.metres or not _looks_like_degrees(place, frame.has_data.shape):
            return ()
        return (
            f"{name} names no projection, and its coordinates could be degrees. Its cells were "
            f'taken as {place.dx:g} long. If they are degrees, give the layer crs = "EPSG:4326".',
        )
    known = _known(place.crs)
    if not known:
        remedy = (
            'Give the layer a key such as crs = "EPSG:32633".'
            if gis_module()
            else ('To check that, pip install ".[gis]".')
        )
        return (
            f"The projection of {name} was not understood, so its cells were taken as "
            f"{place.dx:g} long on the ground. {remedy}",
        )
    return (
        _distortion(name, frame, place, known.linear_units_factor[1]) if known.is_projected else ()
    )


def _distortion(name: str, frame: MapFrame, place: Georeference, metres: float) -> tuple[str, ...]:
    data = Window.around(frame.has_data)
    rows, columns = np.meshgrid(
        np.linspace(data.top, data.bottom - 1, 3), np.linspace(data.left, data.right - 1, 3)
    )
    steps = ground_steps(place, rows.ravel(), columns.ravel())
    lengths = np.linalg.svd(steps[np.isfinite(steps).all(axis=(1, 2))], compute_uv=False)
    if (abs(lengths / (place.dx * metres) - 1) <= _LARGEST_DISTORTION).all():
        return ()
    shortest = lengths.min()
    longest = lengths.max()
    remedy = "The map is too large for one projection." if frame.is_warped else WARP_REMEDY
    ends = (shortest, longest) if longest > 1.02 * shortest else (longest,)
    span = " to ".join(f"{end:,.0f}" if end >= 20 else f"{end:.3g}" for end in ends)
    return (
        f"The projection of {name} distorts distance: its cells of {place.dx:g} are "
        f"about {span} m on the ground here. {remedy}",
    )


def _looks_like_degrees(place: Georeference, shape: tuple[int, ...]) -> bool:
    """A grid at the origin is more likely one in the model's own units."""
    (west, east), (north, south) = place.points([0, shape[0]], [0, shape[1]])
    fits = west >= -181 and east <= 361 and south >= -91 and north <= 91
    return bool(fits and place.dx < 1 and max(abs(west), abs(south)) > place.dx)


def _known(crs: str | None) -> Any:
    """rasterio's object for this WKT, or None."""
    if not crs or gis_module() is None:
        return None
    with gdal("A projection") as rasterio:
        try:
            return rasterio.CRS.from_wkt(crs)
        except gdal_errors():
            return None
