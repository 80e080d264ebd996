"""One raster in any of the formats that are read, with north at the top."""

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
from reserve_opt.maps.ascii_grids import is_ascii_grid, read_ascii_grid
from reserve_opt.maps.frame import Raster, check_raster_size
from reserve_opt.maps.gdal_rasters import FIRST_BAND, FORMATS, read_with_gdal
from reserve_opt.maps.text_grids import parse_grid
from reserve_opt.validation import checked

_READABLE = "a GeoTIFF, NetCDF, .img, .grd, GeoPackage, ASCII grid, .npy or CSV file"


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
    require_file(path)
    suffix = path.suffix.lower()
    if suffix in FORMATS and not _starts_as_text_grid(path):
        return _north_up(read_with_gdal(path, band, layer, nodata))
    if band != 1 or layer is not None:
        key = "band" if band != 1 else "layer"
        value = band if band != 1 else layer
        raise InputError(f"{path} has no {key} {value}: it holds only one grid. Remove {key}.")
    raster = _read_npy(path) if suffix == ".npy" else _read_text(path, nodata)
    values = raster.values
    values[no_data.marked(values, [nodata])] = np.nan
    cautions = no_data.untagged_doubts(path.name, values[~np.isnan(values)])
    return _north_up(replace(raster, cautions=cautions))


def _starts_as_text_grid(path: Path) -> bool:
    """Some programs give such a grid the suffix .grd."""
    with path.open("rb") as file:
        start = file.read(100).decode("utf-8-sig", "replace")
    return is_ascii_grid(start) or bool(re.match(r"\s*[-+.\d]", start))


def _read_text(path: Path, nodata: float | None) -> Raster:
    try:
        text = read_text(path)
    except InputError as error:
        raise InputError(f"{error} A layer is {_READABLE}.") from None
    if is_ascii_grid(text):
        return read_ascii_grid(path, text, nodata)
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
