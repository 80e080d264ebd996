"""Layers in any of the formats that are read, with their place on the map if they have one."""

import importlib
import os
import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from reserve_opt.arrays import Floats
from reserve_opt.errors import InputError
from reserve_opt.files import read_text
from reserve_opt.maps.frame import Georeference
from reserve_opt.maps.text_grids import parse_grid

MAX_RASTER_CELLS = 50_000_000

_ESRI_KEY = re.compile(r"\s*([a-z_]{2,})[\s;]+([-+\d.,e]+|nan)[\s;]*", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Raster:
    path: Path
    values: Floats
    place: Georeference | None = None


def read_grid(path: str | os.PathLike[str], band: int = 1) -> Floats:
    """Read one layer of a map as an array. Its place on the map is left out.

    Args:
        path: A GeoTIFF (which needs rasterio), an ESRI ASCII grid, a `.npy` array, or a text grid
            with one line for each row, as spreadsheets, R and pandas write them.
        band: The band of a GeoTIFF, counted from 1, which is the default.

    Returns:
        An array of shape (rows, columns), with NaN where there is no data.

    Raises:
        InputError: If the file cannot be read, or could be read in two ways.

    Examples:
        >>> from pathlib import Path
        >>> import reserve_opt as ro
        >>> _ = Path("prey.csv").write_text("0.05,0.07\\nNA,0.03\\n")
        >>> ro.read_grid("prey.csv").tolist()
        [[0.05, 0.07], [nan, 0.03]]
    """
    return read_raster(Path(path), band).values


def read_raster(path: Path, band: int = 1) -> Raster:
    if path.suffix.lower() in (".tif", ".tiff"):
        return _read_geotiff(path, band)
    if band != 1:
        raise InputError(f"{path} has no band {band}: only a GeoTIFF has several. Remove band.")
    if path.suffix.lower() == ".npy":
        return _read_npy(path)
    text = read_text(path)
    if re.match(r"\s*n(cols|rows)\b", text, re.IGNORECASE):
        return _read_esri(path, text)
    return Raster(path, parse_grid(text, path))


def gis_module(name: str = "rasterio") -> Any:
    """A module of the optional rasterio, or None."""
    try:
        return importlib.import_module(name)
    except ImportError:
        return None


def _check_size(path: Path, rows: int, columns: int) -> None:
    if not 0 < rows * columns <= MAX_RASTER_CELLS or rows < 0:
        raise InputError(
            f"{path} has {rows:,} × {columns:,} cells, and a raster may have from 1 to "
            f"{MAX_RASTER_CELLS:,}: crop or resample it."
        )


def _read_geotiff(path: Path, band: int) -> Raster:
    if (rasterio := gis_module()) is None:
        raise InputError(f'Reading {path} needs rasterio: pip install ".[gis]" in the clone.')
    if not path.is_file():  # GDAL would also take some paths for web addresses.
        raise InputError(f"{path} cannot be read: there is no such file. Check the path.")
    try:
        with warnings.catch_warnings(action="ignore"), rasterio.open(path, driver="GTiff") as file:
            _check_size(path, *file.shape)
            if band not in file.indexes:
                raise InputError(f"{path} has no band {band}: choose one from 1 to {file.count}.")
            values = file.read(band, masked=True).astype(np.float64).filled(np.nan)
            values = values * file.scales[band - 1] + file.offsets[band - 1]
            grid = file.transform
            crs = file.crs.to_wkt() if file.crs else None
    except rasterio.errors.RasterioError as error:
        raise InputError(f"{path} is not a readable GeoTIFF ({error}): export it again.") from None
    if grid.b or grid.d:
        raise InputError(f"{path} is rotated: resample it to a north-up grid, as gdalwarp does.")
    place = None if grid.is_identity else Georeference(grid.c, grid.f, grid.a, grid.e, crs)
    return Raster(path, values, place)


def _read_npy(path: Path) -> Raster:
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"{path} cannot be read: {error}. Write it with numpy.save.") from None
    if not isinstance(array, np.ndarray) or array.ndim != 2 or array.dtype.kind not in "biuf":
        raise InputError(f"{path} must hold one array of real numbers, in rows and columns.")
    _check_size(path, *array.shape)
    return Raster(path, np.array(array, dtype=np.float64))


def _read_esri(path: Path, text: str) -> Raster:
    lines = [line for line in text.split("\n") if line.strip()]
    header = {}
    try:
        while lines and (found := _ESRI_KEY.fullmatch(lines[0])) and found[1].lower() != "nan":
            header[found[1].lower()] = float(found[2].replace(",", "."))
            del lines[0]
        rows = int(header["nrows"])
        columns = int(header["ncols"])
        place = _esri_place(header, rows, _projection(path))
    except (KeyError, ValueError) as error:
        raise InputError(
            f"{path}: its header lacks or garbles {error}. It needs a line for each of ncols, "
            "nrows, xllcorner, yllcorner and cellsize."
        ) from None
    _check_size(path, rows, columns)
    words = " ".join(lines).replace(",", ".").replace(";", " ").split()
    if len(words) != rows * columns:
        raise InputError(
            f"{path} has {len(words):,} values, and its header promises {rows} × {columns}. "
            "Export it again, with spaces between the values."
        )
    try:
        values = np.array(["nan" if word.upper() == "NA" else word for word in words], dtype=float)
    except ValueError as error:
        raise InputError(f"{path}: {error}. Write a number, or the NODATA_value.") from None
    # A float32 extreme is often printed with other digits in the header than in the cells.
    values[np.isclose(values, header.get("nodata_value", np.nan), rtol=1e-7, atol=0)] = np.nan
    return Raster(path, values.reshape(rows, columns), place)


def _esri_place(header: dict[str, float], rows: int, crs: str | None) -> Georeference:
    dx, dy = (header[key] if key in header else header["cellsize"] for key in ("dx", "dy"))
    if not (dx > 0 and dy > 0):
        raise ValueError("'cellsize'")
    x, y = (
        header[f"{axis}llcenter"] - step / 2
        if f"{axis}llcenter" in header
        else header[f"{axis}llcorner"]
        for axis, step in (("x", dx), ("y", dy))
    )
    return Georeference(x, y + rows * dy, dx, -dy, crs)


def projection_file(path: Path) -> Path | None:
    return next(
        (file for end in (".prj", ".PRJ") if (file := path.with_suffix(end)).is_file()), None
    )


def _projection(path: Path) -> str | None:
    return read_text(file).strip() if (file := projection_file(path)) else None
