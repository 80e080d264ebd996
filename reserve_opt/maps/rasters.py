"""Reads one raster of any format, and turns it so that north is at the top.

`read_raster` picks the reader. NumPy arrays and ESRI's ASCII grids are read here, so that they need
no GIS library. Delimited text goes to `text_grids.py`, and the rest to `gdal_rasters.py`.
"""

import html
import os
import re
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from reserve_opt.arrays import Floats
from reserve_opt.errors import AccuracyWarning, InputError
from reserve_opt.files import read_text, require_file
from reserve_opt.maps import no_data
from reserve_opt.maps.classes import legend_of
from reserve_opt.maps.frame import Georeference, Raster, check_raster_size
from reserve_opt.maps.gdal_rasters import FIRST_BAND, FORMATS, read_mask, read_with_gdal
from reserve_opt.maps.projections import with_prj
from reserve_opt.maps.side_files import side_files
from reserve_opt.maps.text_grids import check_decimal_marks, parse_grid
from reserve_opt.validation import checked

_READABLE = "a GeoTIFF, NetCDF, .img, .grd, GeoPackage, ASCII grid, .npy or CSV file"

_ASCII_KEYS = r"n(?:cols|rows)|[xy]llc(?:orner|enter)|cellsize|d[xy]|nodata_value"
_ASCII_START = re.compile(rf"\s*+(?:{_ASCII_KEYS})[\s;]++[-+\d.]", re.IGNORECASE)
_HEADER_LINE = re.compile(
    r"\s*+([a-z_]{2,}+)[\s;]++([-+\d.,e]++|-?nan?|[-+]?inf)[\s;]*+", re.IGNORECASE
)


@checked
def read_grid(
    path: str | os.PathLike[str],
    band: int = FIRST_BAND,
    *,
    layer: str | None = None,
    nodata: float | None = None,
) -> Floats:
    """Read one layer of a map as an array, with north at the top. Its place is left out.

    Args:
        path: An ESRI ASCII grid, a `.npy` array, or a text grid with one line for each row, as
            spreadsheets, R and pandas write them. With rasterio, also a GeoTIFF, a NetCDF file, an
            ERDAS `.img`, R's `.grd` or a GeoPackage raster.
        band: The band, counted from 1, which is the default.
        layer: The name of a band, a NetCDF variable or a GeoPackage table, if the file has several.
        nodata: A value that means no data, besides any that the file names. By default none does.

    Returns:
        An array of shape (rows, columns), with NaN where there is no data.

    Raises:
        InputError: If the file cannot be read, or could be read in two ways.

    Warns:
        AccuracyWarning: If a value looks like an untagged no-data value, the file is a picture, or
            it has several bands and none was chosen.

    Examples:
        >>> from pathlib import Path
        >>> import reserve_opt as ro
        >>> _ = Path("prey.csv").write_text("0.05,0.07\\nNA,0.03\\n")
        >>> ro.read_grid("prey.csv").tolist()
        [[0.05, 0.07], [nan, 0.03]]
    """
    raster = read_raster(Path(path), band, layer, nodata)
    for caution in raster.cautions:
        warnings.warn(caution, AccuracyWarning, stacklevel=3)
    return raster.whole()


def read_raster(
    path: Path, band: int = FIRST_BAND, layer: str | None = None, nodata: float | None = None
) -> Raster:
    """Read one layer from a raster, .npy or text file, with north up and NaN for no data."""
    require_file(path)
    suffix = path.suffix.lower()
    if suffix in FORMATS and not _starts_as_text_grid(path):
        return _north_up(read_with_gdal(path, band, layer, nodata))
    if band != 1 or layer is not None:
        key, value = ("band", band) if band != 1 else ("layer", layer)
        raise InputError(f"{path} has no {key} {value}: it holds only one grid. Remove {key}.")
    raster = _read_npy(path) if suffix == ".npy" else _read_text(path, nodata)
    values = raster.values
    values[no_data.matches(values, [nodata])] = np.nan
    cautions = no_data.undeclared_warnings(path.name, values[~np.isnan(values)])
    return _north_up(replace(raster, cautions=cautions))


def _starts_as_text_grid(path: Path) -> bool:
    """Whether a file is a text or ASCII grid, which some programs save as .grd."""
    with path.open("rb") as file:
        start = file.read(100).decode("utf-8-sig", "replace")
    return _is_ascii_grid(start) or bool(re.match(r"\s*[-+.\d]", start))


def _read_text(path: Path, nodata: float | None) -> Raster:
    try:
        text = read_text(path)
    except InputError as error:
        raise InputError(f"{error} A layer is {_READABLE}.") from None
    if _is_ascii_grid(text):
        return _read_ascii_grid(path, text, nodata)
    if text.lstrip().startswith(("<", "{")):
        raise InputError(
            f"{path} is XML or JSON, and a layer must hold its own grid of values: {_READABLE}."
        )
    return Raster(path, parse_grid(text, path, nodata))


def _read_npy(path: Path) -> Raster:
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except Exception as error:  # A damaged header raises many kinds.
        raise InputError(f"{path} cannot be read: {error}. Write it with numpy.save.") from None
    if not isinstance(array, np.ndarray) or array.ndim != 2 or array.dtype.kind not in "biuf":
        raise InputError(f"{path} must hold one array of real numbers, in rows and columns.")
    check_raster_size(path, *array.shape)
    return Raster(path, np.array(array, dtype=np.float64))


def _north_up(raster: Raster) -> Raster:
    if (place := raster.place) is None:
        return raster
    sizes = (place.x, place.y, place.dx, place.dy)
    if not (np.isfinite(sizes).all() and place.dx and place.dy):
        raise InputError(
            f"{raster.path} has its corner at {sizes[:2]} and cells of {sizes[2:]}. These must be "
            "finite, and the cells not 0: export it again."
        )
    axes = tuple(axis for axis, wrong in enumerate((place.dy > 0, place.dx < 0)) if wrong)
    if not axes:
        return raster
    return replace(
        raster,
        values=np.flip(raster.values, axes),
        place=place.flipped(axes, raster.shape),
        box=raster.window.flipped(axes),
        was_misread=True,
    )


def _is_ascii_grid(text: str) -> bool:
    return bool(_ASCII_START.match(text) or re.match(r"\s*+n(cols|rows)\b", text, re.IGNORECASE))


def _read_ascii_grid(path: Path, text: str, nodata: float | None) -> Raster:
    text = no_data.with_plain_nan_and_inf(text)
    lines = [(n, line) for n, line in enumerate(text.split("\n"), start=1) if line.strip()]
    try:
        header = _ascii_header(lines)
        for key in (key for key in ("nrows", "ncols") if not header[key].is_integer()):
            raise ValueError(repr(key))
        rows, columns = int(header["nrows"]), int(header["ncols"])
        place = _ascii_place(header, rows)
    except (KeyError, ValueError) as error:
        raise InputError(
            f"{path}: its header lacks or garbles {error}. It needs one line for each of ncols, "
            "nrows, xllcorner, yllcorner and cellsize."
        ) from None
    check_raster_size(path, rows, columns)
    values = _ascii_values(path, lines[len(header) :], rows, columns)
    values[no_data.matches(values, [header.get("nodata_value"), nodata])] = np.nan
    return _with_side_files(path, values, place)


def _ascii_header(lines: list[tuple[int, str]]) -> dict[str, float]:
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
    if "_" in word:  # Python's float would ignore it.
        raise ValueError(f"could not convert string to float: {word!r}")
    return np.nan if word.upper() == "NA" else float(word)


def _ascii_place(header: dict[str, float], rows: int) -> Georeference:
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


def _ascii_values(path: Path, lines: list[tuple[int, str]], rows: int, columns: int) -> Floats:
    split = [
        (n, line.replace(";", " ").replace("\N{MINUS SIGN}", "-").split()) for n, line in lines
    ]
    if (count := sum(len(words) for _, words in split)) != rows * columns:
        raise InputError(
            f"{path} has {count:,} values, and its header promises {rows} × {columns}. "
            "Export it again, with spaces between the values."
        )
    if rows != columns == len(split) > 1 and all(len(words) == rows > 1 for _, words in split):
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


def _with_side_files(path: Path, stored: Floats, place: Georeference) -> Raster:
    """Apply an ASCII grid's side files: a no-data value, a scale, a mask and a projection."""
    values = stored
    sides = side_files(path)
    suffix = path.suffix.lower()
    hidden = np.zeros(values.shape, bool)
    if notes := sides.get(f"{suffix}.aux.xml"):
        text = read_text(notes)
        marker = _xml_number(no_data.with_plain_nan_and_inf(text), "NoDataValue", np.nan)
        hidden = no_data.matches(values, [marker])
        values = values * _xml_number(text, "Scale", 1) + _xml_number(text, "Offset", 0)
        if crs := re.search(r"<SRS[^<>]*>([^<]+)<", text):
            place = replace(place, crs=html.unescape(crs[1]))
    if mask := sides.get(f"{suffix}.msk"):
        if (shown := read_mask(mask)).shape != values.shape:
            raise InputError(f"{mask} does not have the shape of its grid: export both again.")
        hidden |= shown == 0
    if prj := sides.get(".prj"):
        place = with_prj(place, prj)
    values = np.where(hidden, np.nan, values)
    was_misread = not np.array_equal(values, stored, equal_nan=True)
    return Raster(path, values, place, was_misread=was_misread, legend=legend_of(path, 1, {}))


def _xml_number(text: str, tag: str, default: float) -> float:
    number = r"[-+]?(\d++\.?\d*+(E[-+]?\d++)?|(?a:inf))"
    found = re.search(rf"<{tag}[^<>]*>\s*({number})\s*<", text, re.IGNORECASE)
    return float(found[1]) if found else default
