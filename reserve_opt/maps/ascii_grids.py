"""ESRI's ASCII grids. They are read here, so that they need no GIS library."""

import html
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from reserve_opt.arrays import Floats
from reserve_opt.errors import InputError
from reserve_opt.files import read_text
from reserve_opt.maps import no_data
from reserve_opt.maps.frame import Georeference, Raster, check_raster_size
from reserve_opt.maps.gdal_rasters import read_mask
from reserve_opt.maps.legends import legend_of
from reserve_opt.maps.projections import with_prj
from reserve_opt.maps.side_files import side_files
from reserve_opt.maps.text_grids import check_decimal_marks

_KEYS = r"n(?:cols|rows)|[xy]llc(?:orner|enter)|cellsize|d[xy]|nodata_value"
_START = re.compile(rf"\s*+(?:{_KEYS})[\s;]++[-+\d.]", re.IGNORECASE)
_HEADER_LINE = re.compile(
    r"\s*+([a-z_]{2,}+)[\s;]++([-+\d.,e]++|-?nan?|[-+]?inf)[\s;]*+", re.IGNORECASE
)


def is_ascii_grid(text: str) -> bool:
    return bool(_START.match(text) or re.match(r"\s*+n(cols|rows)\b", text, re.IGNORECASE))


def read_ascii_grid(path: Path, text: str, nodata: float | None) -> Raster:
    text = no_data.plainly_spelled(text)
    lines = [(n, line) for n, line in enumerate(text.split("\n"), start=1) if line.strip()]
    try:
        header = _header(lines)
        rows, columns = (_whole_number(header, key) for key in ("nrows", "ncols"))
        place = _place(header, rows)
    except (KeyError, ValueError) as error:
        raise InputError(
            f"{path}: its header lacks or garbles {error}. It needs one line for each of ncols, "
            "nrows, xllcorner, yllcorner and cellsize."
        ) from None
    check_raster_size(path, rows, columns)
    values = _values(path, lines[len(header) :], rows, columns)
    values[no_data.marked(values, [header.get("nodata_value"), nodata])] = np.nan
    return _with_side_files(Raster(path, values, place), place)


def _header(lines: list[tuple[int, str]]) -> dict[str, float]:
    header: dict[str, float] = {}
    for _, line in lines:
        found = _HEADER_LINE.fullmatch(line)
        if not found or (key := found[1].lower()) in ("na", "nan", "inf"):
            break
        if key in header:
            raise ValueError(repr(key))
        header[key] = _number(found[2].replace(",", "."))
    return header


def _number(word: str) -> float:
    if "_" in word:  # Python would pass over it.
        raise ValueError(f"could not convert string to float: {word!r}")
    return np.nan if word.upper() == "NA" else float(word)


def _whole_number(header: dict[str, float], key: str) -> int:
    if not header[key].is_integer():
        raise ValueError(repr(key))
    return int(header[key])


def _place(header: dict[str, float], rows: int) -> Georeference:
    dx, dy = (header[key] if key in header else header["cellsize"] for key in ("dx", "dy"))
    if not (dx > 0 and dy > 0):
        raise ValueError("'cellsize'")
    x, y = (
        header[f"{axis}llcenter"] - step / 2
        if f"{axis}llcenter" in header
        else header[f"{axis}llcorner"]
        for axis, step in (("x", dx), ("y", dy))
    )
    return Georeference(x, y + rows * dy, dx, -dy)


def _values(path: Path, lines: list[tuple[int, str]], rows: int, columns: int) -> Floats:
    split = [
        (n, line.replace(";", " ").replace("\N{MINUS SIGN}", "-").split()) for n, line in lines
    ]
    if (count := sum(len(words) for _, words in split)) != rows * columns:
        raise InputError(
            f"{path} has {count:,} values, and its header promises {rows} × {columns}. "
            "Export it again, with spaces between the values."
        )
    if (
        rows != columns
        and len(split) == columns > 1
        and all(len(words) == rows > 1 for _, words in split)
    ):
        raise InputError(
            f"{path} has {columns} lines of {rows} values, and its header promises {rows} lines of "
            f"{columns}. Swap nrows and ncols."
        )
    try:
        if any("," in line for _, line in lines):
            check_decimal_marks(split, " ")
        numbers = (_number(word.replace(",", ".")) for _, words in split for word in words)
        return np.fromiter(numbers, float, count).reshape(rows, columns)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except ValueError as error:
        raise InputError(f"{path}: {error}. Write a number, or the NODATA_value.") from None


def _with_side_files(raster: Raster, place: Georeference) -> Raster:
    """GDAL's side files can add a no-data value, a scale, a mask and a projection."""
    values = raster.values
    sides = side_files(raster.path)
    suffix = raster.path.suffix.lower()
    hidden = np.zeros(values.shape, bool)
    if notes := sides.get(f"{suffix}.aux.xml"):
        text = read_text(notes)
        marker = _noted(no_data.plainly_spelled(text), "NoDataValue", np.nan)
        hidden = no_data.marked(values, [marker])
        values = values * _noted(text, "Scale", 1) + _noted(text, "Offset", 0)
        if crs := re.search(r"<SRS[^<>]*>([^<]+)<", text):
            place = replace(place, crs=html.unescape(crs[1]))
    if mask := sides.get(f"{suffix}.msk"):
        if (shown := read_mask(mask)).shape != values.shape:
            raise InputError(f"{mask} does not have the shape of its grid: export both again.")
        hidden |= shown == 0
    if prj := sides.get(".prj"):
        place = with_prj(place, prj)
    values = np.where(hidden, np.nan, values)
    legend = legend_of(raster.path, 1, {})
    was_misread = not np.array_equal(values, raster.values, equal_nan=True)
    return replace(raster, values=values, place=place, was_misread=was_misread, legend=legend)


def _noted(text: str, tag: str, default: float) -> float:
    number = r"[-+]?(\d++\.?\d*+(E[-+]?\d++)?|(?a:inf))"
    found = re.search(rf"<{tag}[^<>]*>\s*({number})\s*<", text, re.IGNORECASE)
    return float(found[1]) if found else default
