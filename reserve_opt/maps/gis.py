"""Imports the optional GIS libraries on demand, and sets GDAL up for the readers and writers."""

import contextlib
import importlib
import warnings
from collections.abc import Iterator
from typing import Any

from reserve_opt.errors import InputError
from reserve_opt.maps.frame import Georeference

# These override the user's environment, under which a layer could be misread. They switch side
# files on, accept NetCDF axes of any name, bound GDAL's cache, and forbid downloads.
_SETTINGS: dict[str, Any] = {
    "GDAL_DISABLE_READDIR_ON_OPEN": "FALSE",
    "GDAL_PAM_ENABLED": "YES",
    "GDAL_NETCDF_ASSUME_LONGLAT": "YES",
    "GDAL_NETCDF_IGNORE_XY_AXIS_NAME_CHECKS": "YES",
    "GDAL_CACHEMAX": 64 * 2**20,
    "CPL_VSIL_CURL_ALLOWED_FILENAME": "none",
}


def gis_module(name: str = "rasterio") -> Any:
    """Import a module of the extra "gis", or return None if it is not installed."""
    try:
        return importlib.import_module(name)
    except ImportError:
        return None


class _Shapely:
    """Stands for the module shapely, which is imported only when features are read."""

    def __getattr__(self, name: str) -> Any:
        return getattr(importlib.import_module("shapely"), name)


shapely = _Shapely()


def required_module(name: str, purpose: str) -> Any:
    if (module := gis_module(name)) is None:
        package = name.partition(".")[0]
        raise InputError(f'{purpose} needs {package}: pip install ".[gis]" in the clone.')
    return module


@contextlib.contextmanager
def gdal(purpose: str) -> Iterator[Any]:
    """Yield rasterio, with our settings and GDAL silenced. `purpose` is named if it is missing."""
    rasterio = required_module("rasterio", purpose)
    with warnings.catch_warnings(action="ignore"), rasterio.Env(**_SETTINGS):
        yield rasterio


def gdal_errors() -> tuple[type[Exception], ...]:
    """Return the exceptions that rasterio raises for a bad file. They have no common base."""
    return (
        gis_module("rasterio.errors").RasterioError,
        gis_module("rasterio._err").CPLE_BaseError,
        ValueError,
    )


def affine(place: Georeference) -> Any:
    return gis_module().Affine(place.dx, 0, place.x, 0, place.dy, place.y)
