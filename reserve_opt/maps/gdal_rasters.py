"""Reads GeoTIFF, NetCDF and the other binary rasters through GDAL, for `rasters.py`.

Only formats that hold their own data are opened, so no file can cause a download. `file` is
rasterio's open dataset. The key `layer` names a band, a NetCDF variable or a GeoPackage table.
"""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from reserve_opt.arrays import Array, Bools
from reserve_opt.errors import InputError
from reserve_opt.maps import netcdf, no_data
from reserve_opt.maps.classes import legend_of
from reserve_opt.maps.frame import Georeference, Raster, Window, check_raster_size
from reserve_opt.maps.gis import gdal, gdal_errors
from reserve_opt.maps.projections import with_prj
from reserve_opt.maps.side_files import side_files, staged
from reserve_opt.validation import Tentative, listing

# For each suffix, the format's name and the only drivers that may open it.
FORMATS = {
    ".tif": ("GeoTIFF", ["GTiff"]),
    ".tiff": ("GeoTIFF", ["GTiff"]),
    ".nc": ("NetCDF file", ["netCDF"]),
    ".nc4": ("NetCDF file", ["netCDF"]),
    ".img": ("ERDAS image", ["HFA"]),
    ".grd": ("grid of R or Surfer", ["RRASTER", "GSAG", "GSBG", "GS7BG"]),
    ".gpkg": ("GeoPackage raster", ["GPKG"]),
}

# The default, which can be told from a 1 that the user gave.
FIRST_BAND = Tentative(1)

_WITH_LAYERS = ("netCDF", "GPKG")
_CELLS_AT_ONCE = 4_000_000  # A strip of these takes some tens of MB.
_TIFF_STARTS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def read_with_gdal(path: Path, band: int, layer: str | None, nodata: float | None) -> Raster:
    """Read one band, cropped to its data and with its scale and offset applied. No data is NaN."""
    with _opened(path, layer) as (file, copy):
        check_raster_size(path, *file.shape)
        chosen = _chosen_band(path, file, band, layer)
        band = chosen or 1
        place, place_cautions = _place(path, file, copy)
        if "complex" in (kind := file.dtypes[band - 1]):
            raise InputError(f"{path} holds {kind} values, and a layer needs real numbers.")
        markers = [file.nodatavals[band - 1], nodata, *netcdf.missing_values(file, band)]
        box, was_misread = _box_of_data(file, band, markers)
        stored, missing, _ = _read(file, band, markers, box)
        values = stored.astype(np.float64)
        values[missing] = np.nan
        values *= file.scales[band - 1]
        values += file.offsets[band - 1]
        cautions = (
            *place_cautions,
            *_band_warnings(path, file, band, is_chosen=bool(chosen)),
            *no_data.undeclared_warnings(path.name, stored[~missing]),
        )
        has_palette = file.colorinterp[band - 1].name == "palette"
        legend = legend_of(path, band, file.tags(band))
        return Raster(path, values, place, cautions, was_misread, box, has_palette, legend, chosen)


def _chosen_band(path: Path, file: Any, band: int, layer: str | None) -> int | None:
    """Return the band chosen by number or name, or the only one. Else return None."""
    is_given = not isinstance(band, Tentative)
    if band not in file.indexes:
        raise InputError(f"{path} has no band {band}: choose one from 1 to {file.count}.")
    if layer is None or layer in _own_names(file):
        return int(band) if is_given or len(_bands_of_data(file)) <= 1 else None
    named = [n for n, name in enumerate(file.descriptions, start=1) if name == layer]
    if not named:
        names = _band_names(file) if any(file.descriptions) else ""
        raise _no_such_layer(path, f"has no layer {layer!r}", names)
    if is_given and band not in named:
        raise InputError(
            f"layer = {layer!r} is band {named[0]} of {path}, and not band {band}: remove one key."
        )
    if not is_given and len(named) > 1:
        raise InputError(
            f"Bands {named[0]} and {named[1]} of {path} are both named {layer!r}. Choose one with "
            "the key band."
        )
    return int(band) if is_given else named[0]


def _own_names(file: Any) -> list[str]:
    """Return the names of the open NetCDF variable or GeoPackage table, not of its bands."""
    if file.driver not in _WITH_LAYERS:
        return []
    names = (file.tags(1).get("NETCDF_VARNAME"), file.tags().get("IDENTIFIER"))
    return [file.name.rpartition(":")[2], *filter(None, names)]


def _bands_of_data(file: Any) -> list[int]:
    return [n for n, colour in enumerate(file.colorinterp, start=1) if colour.name != "alpha"]


def _band_names(file: Any) -> str:
    return listing([name[:40] for name in file.descriptions if name])


def _box_of_data(file: Any, band: int, markers: list[float | None]) -> tuple[Window, bool]:
    """Return the window that holds all data, and `Raster.was_misread`.

    The file is read in strips, so that an empty margin takes no memory.
    """
    height, width = file.shape
    rows = np.zeros(height, bool)
    columns = np.zeros(width, bool)
    was_misread = False
    step = max(_CELLS_AT_ONCE // width, 1)
    for top in range(0, height, step):
        strip = Window(top, 0, min(top + step, height), width, file.shape)
        _, missing, is_overlooked = _read(file, band, markers, strip)
        rows[top : strip.bottom] = ~missing.all(axis=1)
        columns |= ~missing.all(axis=0)
        was_misread |= is_overlooked
    return Window.spanning(rows, columns), was_misread


def _read(
    file: Any, band: int, markers: list[float | None], box: Window
) -> tuple[Array, Bools, bool]:
    """Return the stored values, where they are missing, and whether GDAL's mask overlooks any.

    GDAL heeds only one of a mask, a no-data value and an alpha band, and few kinds of alpha.
    """
    window = (box.top, box.bottom), (box.left, box.right)
    stored = file.read(band, window=window)
    masked = (file.read_masks(band, window=window) == 0) | np.isnan(stored)
    missing = masked | no_data.matches(stored, markers)
    for number, colour in enumerate(file.colorinterp, start=1):
        if colour.name == "alpha" and number != band:
            missing |= file.read(number, window=window) == 0
    return stored, missing, bool((missing != masked).any())


def read_mask(path: Path) -> Array:
    """Read a .msk side file, which is a TIFF with 0 where there is no data."""
    data = path.read_bytes()
    if not data.startswith(_TIFF_STARTS):
        raise InputError(f"{path} is no TIFF, as a mask must be. Export it again, or delete it.")
    with gdal(f"Reading {path}") as rasterio:
        try:
            with rasterio.MemoryFile(data) as memory, memory.open(driver="GTiff") as file:
                check_raster_size(path, *file.shape)
                return np.asarray(file.read(1))
        except InputError:
            raise
        except gdal_errors() as error:
            raise InputError(f"{path} is not a readable mask ({error}): export it again.") from None


@contextlib.contextmanager
def _opened(path: Path, layer: str | None) -> Iterator[tuple[Any, Path]]:
    """Yield the open raster, and the path at which GDAL sees it."""
    title, drivers = FORMATS[path.suffix.lower()]
    if mask := side_files(path).get(f"{path.suffix.lower()}.msk"):
        read_mask(mask)  # GDAL would pass over a damaged one, and open any format as one.
    if "netCDF" in drivers:
        netcdf.require_complete(path)
    with gdal(f"Reading {path}") as rasterio, staged(path) as copy:
        try:
            with rasterio.io.DatasetReader(str(copy), driver=drivers) as whole:
                address = _address_of_layer(path, whole, layer) or str(copy)
            with rasterio.io.DatasetReader(address, driver=drivers) as file:
                if file.get_tag_item("OVERVIEW_FILE", "OVERVIEWS"):
                    raise InputError(
                        f"{path} points to another file for its overviews, and only files that "
                        "hold their own data are opened. Export it again, without overviews."
                    )
                yield file, copy
        except InputError:
            raise
        except gdal_errors() as error:
            cause = str(error.__cause__ or error).replace(str(copy), path.name)
            raise InputError(
                f"{path} is not a readable {title} ({cause}): export it again, and keep its side "
                "files with it."
            ) from None


def _address_of_layer(path: Path, file: Any, layer: str | None) -> str | None:
    """Return GDAL's name for the subdataset `layer`, or None if the file itself serves."""
    tags = file.tags(ns="SUBDATASETS")
    addresses = {v.rpartition(":")[2]: v for k, v in tags.items() if k.endswith("_NAME")}
    if file.count and (layer is None or file.driver not in _WITH_LAYERS) and layer not in addresses:
        return None
    if layer in addresses:
        return str(addresses[layer])
    if file.count and not addresses:
        addresses = {file.tags(1).get("NETCDF_VARNAME") or file.tags().get("IDENTIFIER"): None}
        if layer in addresses:
            return None
    wrong = f"has no layer {layer!r}" if layer else "holds several rasters"
    raise _no_such_layer(path, wrong, ", ".join(filter(None, addresses)))


def _no_such_layer(path: Path, wrong: str, names: str) -> InputError:
    if not names:
        remedy = "Remove the key layer, or check the file."
        return InputError(f"{path} holds no raster with a name. {remedy}")
    return InputError(f"{path} {wrong}. Choose one of these with the key layer: {names}.")


def _band_warnings(path: Path, file: Any, band: int, is_chosen: bool) -> Iterator[str]:
    colours = [colour.name for colour in file.colorinterp]
    own = colours[band - 1]
    if own in ("red", "green", "blue") and {"red", "green", "blue"} <= set(colours):
        yield (
            f"{path.name} is a colour picture, and its {own} band is no density or price. Export "
            "the layer's own values, and not a rendered image."
        )
    elif is_chosen:
        return
    elif file.driver == "netCDF":
        yield (
            f"{path.name} holds {file.count} times or levels, and the first was read. The key band "
            "chooses one."
        )
    else:
        names = f" Their names are {_band_names(file)}." if any(file.descriptions) else ""
        keys = "band, or layer with its name" if names else "band"
        yield (
            f"Only band 1 of {len(_bands_of_data(file))} in {path.name} was read.{names} Say which "
            f"you mean with the key {keys}."
        )


def _place(path: Path, file: Any, copy: Path) -> tuple[Georeference | None, list[str]]:
    """Return the file's georeference, if it has one, and any warnings."""
    grid = file.transform
    if grid.b or grid.d or (grid.is_identity and file.gcps[0]):
        raise InputError(
            f"{path} is rotated, or placed by control points: resample it to a north-up grid, as "
            "gdalwarp does."
        )
    if grid.is_identity and file.driver != "netCDF":
        return None, []
    place = Georeference(grid.c, grid.f, grid.a, grid.e, file.crs.to_wkt() if file.crs else None)
    cautions: list[str] = []
    if file.driver == "netCDF":
        place, cautions = netcdf.corrected_georeference(path, file, copy, place)
    prj = side_files(path).get(".prj")
    return with_prj(place, prj) if prj and not place.crs else place, cautions
