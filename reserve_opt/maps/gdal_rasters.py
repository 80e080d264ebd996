"""The rasters that GDAL reads for us. All hold their own data, so none points to an address."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from reserve_opt.arrays import Array, Bools
from reserve_opt.errors import InputError
from reserve_opt.maps import no_data
from reserve_opt.maps.frame import Georeference, Raster, check_raster_size
from reserve_opt.maps.gis import gdal, gdal_errors
from reserve_opt.maps.projections import with_prj
from reserve_opt.maps.side_files import side_files, staged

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

_TIFF_STARTS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def read_with_gdal(path: Path, band: int, layer: str | None, nodata: float | None) -> Raster:
    with _opened(path, layer) as file:
        check_raster_size(path, *file.shape)
        if band not in file.indexes:
            raise InputError(f"{path} has no band {band}: choose one from 1 to {file.count}.")
        stored = file.read(band)
        if stored.dtype.kind not in "biuf":
            raise InputError(f"{path} holds {stored.dtype} values, and a layer needs real numbers.")
        masked = file.read_masks(band) == 0
        # GDAL heeds only one of a mask, a no-data value and an alpha band, and few kinds of alpha.
        unmasked = no_data.marked(stored, [file.nodatavals[band - 1], nodata]) | _clear(file, band)
        missing = masked | unmasked
        values = stored.astype(np.float64)
        values[missing] = np.nan
        values *= file.scales[band - 1]
        values += file.offsets[band - 1]
        cautions = (
            *_band_doubts(path, file, band),
            *no_data.untagged_doubts(path.name, stored[~missing]),
        )
        was_misread = bool((unmasked & ~masked & ~np.isnan(stored)).any())
        return Raster(path, values, _place(path, file), cautions, was_misread)


def read_mask(path: Path) -> Array:
    """A .msk side file, which is a TIFF with 0 where there is no data."""
    _require_tiff(path)
    with gdal(f"Reading {path}") as rasterio:
        try:
            with (
                rasterio.MemoryFile(path.read_bytes()) as memory,
                memory.open(driver="GTiff") as file,
            ):
                check_raster_size(path, *file.shape)
                return np.asarray(file.read(1))
        except InputError:
            raise
        except gdal_errors() as error:
            raise InputError(f"{path} is not a readable mask ({error}): export it again.") from None


@contextlib.contextmanager
def _opened(path: Path, layer: str | None) -> Iterator[Any]:
    title, drivers = FORMATS[path.suffix.lower()]
    if mask := side_files(path).get(f"{path.suffix.lower()}.msk"):
        read_mask(mask)  # GDAL would pass over a damaged one, and open any format as one.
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
                yield file
        except InputError:
            raise
        except gdal_errors() as error:
            cause = str(error.__cause__ or error).replace(str(copy), path.name)
            raise InputError(
                f"{path} is not a readable {title} ({cause}): export it again, and keep its side "
                "files with it."
            ) from None


def _require_tiff(path: Path) -> None:
    with path.open("rb") as file:
        if file.read(4) not in _TIFF_STARTS:
            raise InputError(
                f"{path} is no TIFF, as a mask must be. Export it again, or delete it."
            )


def _address_of_layer(path: Path, file: Any, layer: str | None) -> str | None:
    """GDAL's name for one of the rasters in a file that holds several."""
    tags = file.tags(ns="SUBDATASETS")
    addresses = {v.rpartition(":")[2]: v for k, v in tags.items() if k.endswith("_NAME")}
    if file.count and layer is None:
        return None
    if layer in addresses:
        return str(addresses[layer])
    if file.count and not addresses:
        addresses = {file.tags(1).get("NETCDF_VARNAME") or file.tags().get("IDENTIFIER"): None}
        if layer in addresses:
            return None
    names = ", ".join(filter(None, addresses))
    if not names:
        raise InputError(
            f"{path} holds no raster with a name. Remove the key layer, or check the file."
        )
    wrong = f"has no layer {layer!r}" if layer else "holds several rasters"
    raise InputError(f"{path} {wrong}. Choose one of these with the key layer: {names}.")


def _clear(file: Any, band: int) -> Bools:
    """Where an alpha band makes the picture wholly transparent."""
    clear = np.zeros(file.shape, bool)
    for number, colour in enumerate(file.colorinterp, start=1):
        if colour.name == "alpha" and number != band:
            clear |= file.read(number) == 0
    return clear


def _band_doubts(path: Path, file: Any, band: int) -> Iterator[str]:
    colours = [colour.name for colour in file.colorinterp]
    own = colours[band - 1]
    if own in ("red", "green", "blue") and {"red", "green", "blue"} <= set(colours):
        yield (
            f"{path.name} is a colour picture, and its {own} band is no density or price. Export "
            "the layer's own values, and not a rendered image."
        )
    elif file.driver == "netCDF" and file.count > 1 and band == 1:
        yield (
            f"{path.name} holds {file.count} times or levels, and the first was read. The key band "
            "chooses another."
        )


def _place(path: Path, file: Any) -> Georeference | None:
    grid = file.transform
    if grid.b or grid.d or (grid.is_identity and file.gcps[0]):
        raise InputError(
            f"{path} is rotated, or placed by control points: resample it to a north-up grid, as "
            "gdalwarp does."
        )
    if grid.is_identity:
        return None
    place = Georeference(grid.c, grid.f, grid.a, grid.e, file.crs.to_wkt() if file.crs else None)
    prj = side_files(path).get(".prj")
    return with_prj(place, prj) if prj and not place.crs else place
