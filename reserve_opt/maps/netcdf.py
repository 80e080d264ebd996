"""Checks and corrects GDAL's reading of a NetCDF file, for `gdal_rasters.py`.

NetCDF gives a grid's place by coordinate variables (axes). GDAL takes the last dimension for x,
looks only at the ends of an axis, and mostly overlooks its unit. So the axes are read again here.
`file` is rasterio's open dataset, and `copy` is the path at which GDAL sees it.
"""

import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from reserve_opt.arrays import Array, Floats
from reserve_opt.errors import InputError
from reserve_opt.maps import projections
from reserve_opt.maps.frame import Georeference
from reserve_opt.maps.gis import gdal_errors, gis_module
from reserve_opt.maps.longitudes import FULL_CIRCLE

_NORTHWARD = ("y", "lat", "latitude", "northing", "north", "rlat")
_EASTWARD = ("x", "lon", "longitude", "easting", "east", "rlon", "long")
_METRES_IN = {
    r"m|met(er|re)s?": 1.0,
    r"kms?|kilo_?met(er|re)s?": 1000.0,
    r"cm|centimet(er|re)s?": 0.01,
    r"ft|f(oo|ee)t|international_f(oo|ee)t": 0.3048,
    r"us_survey_f(oo|ee)t|us-ft": 1200 / 3937,
    r"mi|miles?": 1609.344,
}
_LARGEST_UNEVENNESS = 0.02  # In cells. A Gaussian grid of latitudes has about 0.01.

# For each version of the format, the bytes of a count and those of an offset.
_WIDTHS = {b"CDF\x01": (4, 4), b"CDF\x02": (4, 8), b"CDF\x05": (8, 8)}
_TYPE_SIZES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), start=1))


class _Axis(NamedTuple):
    """A coordinate variable. `metres` is the length of its unit, if it states one."""

    name: str
    values: Array
    units: str
    metres: float | None


def missing_values(file: Any, band: int) -> list[float]:
    """Return the values of `missing_value`, which GDAL ignores if there is a `_FillValue`."""
    text = file.tags(band).get("missing_value", "")
    return [float(word) for word in re.findall(r"[-+]?\d+\.?\d*(?:[eE][-+]?\d+)?", text)]


def corrected_georeference(
    path: Path, file: Any, copy: Path, place: Georeference
) -> tuple[Georeference, list[str]]:
    """Return GDAL's `place`, checked against the axes and corrected, and any warnings."""
    if file.transform.is_identity:
        raise InputError(
            f"{path} has no evenly spaced coordinates for its rows and columns, so it does not say "
            "where north is. Add them as variables, or resample it to a GeoTIFF."
        )
    tags = file.tags()
    along, down = place.points(np.arange(file.height) + 0.5, np.arange(file.width) + 0.5)
    axes = _axes(tags, copy, (along, down))
    for axis in (axis for axis in axes if axis.name.lower() in _NORTHWARD):
        if _fits(axis, along) and not _fits(axis, down):
            raise InputError(
                f"{path} has {axis.name} as its last dimension, so its map would be read on its "
                f"side. Transpose it, so that {axis.name} comes before the eastward dimension."
            )
    x = next((axis for axis in axes if _fits(axis, along)), None)
    y = next((axis for axis in axes if _fits(axis, down) and axis is not x), None)
    if x and _jumps_round_the_world(x, place):
        x, place = _unwrapped(x, place)
    for axis in filter(None, (x, y)):
        _require_even(path, axis)
    if x and y and (x.metres or y.metres):
        return _in_stated_unit(path, tags, place, x, y)
    is_stated = any(key.endswith("#grid_mapping") for key in tags)
    is_stated |= any(map(_is_angle, filter(None, (x, y))))
    if is_stated or not projections.is_in_degrees(place.crs):
        return place, []
    return place, [
        f"{path.name} names no projection and no unit, so its coordinates were taken as degrees. "
        "If they are not, give its axes the attribute units."
    ]


def _axes(tags: dict[str, str], copy: Path, centres: tuple[Floats, Floats]) -> list[_Axis]:
    """Read the axes. GDAL names only those with attributes, so the usual names are tried too."""
    tagged = dict.fromkeys(key.partition("#")[0] for key in tags if re.match(r"\w+#", key))
    others = {"NC_GLOBAL", *re.findall(r"\w+", tags.get("NETCDF_DIM_EXTRA", ""))}
    axes = [axis for name in tagged if name not in others and (axis := _axis(copy, name))]
    if all(any(_fits(axis, each) for axis in axes) for each in centres):
        return axes
    words = (*_EASTWARD, *_NORTHWARD)
    usual = dict.fromkeys(name for word in words for name in (word, word.upper(), word.title()))
    return axes + [axis for name in usual if name not in tagged and (axis := _axis(copy, name))]


def _axis(copy: Path, name: str) -> _Axis | None:
    try:
        with gis_module().open(f'NETCDF:"{copy}":{name}', driver="netCDF") as variable:
            if variable.height != 1 or variable.count != 1 or "complex" in variable.dtypes[0]:
                return None
            units = variable.tags(1).get("units", "").strip().lower()
            return _Axis(name, variable.read(1).ravel(), units, _metres_in(units))
    except gdal_errors():
        return None


def _metres_in(units: str) -> float | None:
    """Return the length of a unit such as "ft" or "100 km", if it is known."""
    for pattern, metres in _METRES_IN.items():
        if found := re.fullmatch(rf"(?:([1-9]\d{{0,9}}) ?)?(?:{pattern})", units):
            return int(found[1] or 1) * metres
    return None


def _is_angle(axis: _Axis) -> bool:
    return axis.units.startswith("deg") or axis.name.lower().startswith(("lon", "lat"))


def _fits(axis: _Axis, centres: Floats) -> bool:
    """Whether an axis has the ends of these cell centres, which GDAL may have put in metres."""
    if len(axis.values) != len(centres) or len(centres) < 2:
        return False
    ends = np.sort(axis.values[[0, -1]].astype(float))
    slack = 0.6 * abs(centres[1] - centres[0])  # A little over half a cell.
    spellings = (ends, ends * (axis.metres or 1), ends - FULL_CIRCLE)
    return any(np.allclose(each, np.sort(centres[[0, -1]]), 0, slack) for each in spellings)


def _jumps_round_the_world(x: _Axis, place: Georeference) -> bool:
    values = x.values.astype(float)
    is_longitude = projections.is_in_degrees(place.crs) if place.crs else _is_angle(x)
    if x.metres or not is_longitude or not abs(values).max() <= FULL_CIRCLE:
        return False
    return np.count_nonzero(abs(np.diff(values)) > FULL_CIRCLE / 2) == 1


def _unwrapped(x: _Axis, place: Georeference) -> tuple[_Axis, Georeference]:
    """Mend longitudes that jump, as from 179.9 to -179.9, which GDAL spreads round the world."""
    values = np.unwrap(x.values.astype(float), period=FULL_CIRCLE)
    step = float(values[-1] - values[0]) / (len(values) - 1)
    crs = place.crs or projections.parsed(projections.LONGITUDE_LATITUDE)
    place = replace(place, x=float(values[0]) - step / 2, dx=step, crs=crs)
    return x._replace(values=values.astype(x.values.dtype)), place


def _require_even(path: Path, axis: _Axis) -> None:
    values = axis.values.astype(float)
    even, step = np.linspace(values[0], values[-1], len(values), retstep=True)
    rounding = float(np.spacing(abs(axis.values).max())) if axis.values.dtype.kind == "f" else 0
    for digits in range(6):  # They may have been written with few decimals.
        if 10.0**-digits <= abs(step) / 8 and np.allclose(values, values.round(digits), 1e-7, 0):
            rounding += 10.0**-digits
            break
    if not abs(values - even).max() <= _LARGEST_UNEVENNESS * abs(step) + rounding:
        steps = abs(np.diff(values))
        raise InputError(
            f"The coordinates {axis.name} of {path} are not evenly spaced: their steps run from "
            f"{steps.min():g} to {steps.max():g}. Resample it to a regular grid."
        )


def _in_stated_unit(
    path: Path, tags: dict[str, str], place: Georeference, x: _Axis, y: _Axis
) -> tuple[Georeference, list[str]]:
    """Give the georeference the unit of length that the axes state, with any warning."""
    if x.metres and y.metres and x.metres != y.metres:
        raise InputError(
            f"{path} has {x.name} in {x.units} and {y.name} in {y.units}: give both in one unit."
        )
    metres = x.metres or y.metres or 1
    attributes = {key.partition("#")[2]: value for key, value in tags.items()}
    if place.crs is None or projections.is_in_degrees(place.crs):  # GDAL's guess, from their range.
        return replace(place, crs=None, metres=metres), []
    if metres == 1 and "GeoTransform" in attributes:  # GDAL once wrote "m" for feet too.
        return place, []
    step = abs(float(x.values[-1]) - float(x.values[0])) / (len(x.values) - 1)
    if np.isclose(abs(place.dx), step, rtol=0.4):  # Else GDAL has converted them.
        place = projections.with_crs(replace(place, metres=metres), place.crs)
    offsets = (attributes.get(key, "0") for key in ("false_easting", "false_northing"))
    has_wkt = bool({"crs_wkt", "spatial_ref"} & set(attributes))
    if metres == 1 or has_wkt or not any(offset.strip("-0.") for offset in offsets):
        return place, []
    return place, [
        f"{path.name} has axes in {x.units or y.units}, but its false easting and northing were "
        "taken as metres. If they are not, give the layer the key crs."
    ]


def require_complete(path: Path) -> None:
    """Refuse a classic NetCDF file that is shorter than its header says.

    The NetCDF library believes every count in a header, and so can fill the memory. It also reads
    the missing end of a file as zeros. NetCDF-4 has checks of its own.
    """
    with path.open("rb") as file:
        if not (widths := _WIDTHS.get(file.read(4))):
            return
        try:
            _Header(file, path.stat().st_size, *widths).check()
        except (EOFError, LookupError):
            raise InputError(
                f"{path} is not a readable NetCDF file, since it is damaged or cut short: copy or "
                "export it again."
            ) from None


class _Header:
    """Walks through a classic header: its dimensions, its attributes and its variables."""

    def __init__(self, file: BinaryIO, size: int, count_width: int, offset_width: int) -> None:
        self._file = file
        self._size = size
        self._count_width = count_width
        self._offset_width = offset_width

    def check(self) -> None:
        records = self._count()
        if records == 256**self._count_width - 1:  # A stream does not say how many it has.
            records = 0
        lengths = []
        for _ in self._list():
            self._skip(self._count())
            lengths.append(self._count() or records)
        self._skip_attributes()
        for _ in self._list():
            self._skip(self._count())
            cells = math.prod([lengths[self._count()] for _ in range(self._count())])
            self._skip_attributes()
            size = cells * _TYPE_SIZES[self._number(4)]
            self._count()
            if self._number(self._offset_width) + size > self._size and size:
                raise EOFError

    def _skip_attributes(self) -> None:
        for _ in self._list():
            self._skip(self._count())
            self._skip(_TYPE_SIZES[self._number(4)] * self._count())

    def _list(self) -> range:
        self._number(4)  # Its tag.
        return range(self._count())

    def _count(self) -> int:
        return self._number(self._count_width)

    def _number(self, width: int) -> int:
        if len(data := self._file.read(width)) < width:
            raise EOFError
        return int.from_bytes(data, "big")

    def _skip(self, size: int) -> None:
        """Skip an item, which is padded to a multiple of four bytes."""
        if (end := self._file.tell() + size + -size % 4) > self._size:
            raise EOFError
        self._file.seek(end)
