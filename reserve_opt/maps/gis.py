"""The optional GIS libraries, and the settings under which GDAL works for us."""

import contextlib
import importlib
import warnings
from collections.abc import Iterator
from typing import Any

from reserve_opt.errors import InputError
from reserve_opt.maps.frame import Georeference

# The user's own environment may switch side files off, and a layer would then be misread.
_SETTINGS: dict[str, Any] = {
    "GDAL_DISABLE_READDIR_ON_OPEN": "FALSE",
    "GDAL_PAM_ENABLED": "YES",
    "GDAL_NETCDF_ASSUME_LONGLAT": "YES",
    "GDAL_NETCDF_IGNORE_XY_AXIS_NAME_CHECKS": "YES",
    "GDAL_CACHEMAX": 64 * 2**20,
    "CPL_VSIL_CURL_ALLOWED_FILENAME": "none",
}


def gis_module(name: str = "rasterio") -> Any:
    """A module of the extra "gis", or None."""
    try:
        return importlib.import_module(name)
    except ImportError:
        return None


def required_module(name: str, purpose: str) -> Any:
    if (module := gis_module(name)) is None:
        package = name.partition(".")[0]
        raise InputError(f'{purpose} needs {package}: pip install ".[gis]" in the clone.')
    return module


@contextlib.contextmanager
def gdal(purpose: str) -> Iterator[Any]:
    """rasterio, with our settings. Inside the block, GDAL prints nothing of its own."""
    rasterio = required_module("rasterio", purpose)
    with warnings.catch_warnings(action="ignore"), rasterio.Env(**_SETTINGS):
        yield rasterio


def gdal_errors() -> tuple[type[Exception], ...]:
    """They have no common base."""
    return (
        gis_module("rasterio.errors").RasterioError,
        gis_module("rasterio._err").CPLE_BaseError,
        ValueError,
    )


def affine(place: Georeference) -> Any:
    return gis_module().Affine(place.dx, 0, place.x, 0, place.dy, place.y)
