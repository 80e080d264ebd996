"""What GDAL leaves open in a NetCDF file: the way that its axes run, and a second marker."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from reserve_opt.errors import InputError
from reserve_opt.maps.gis import gdal_errors, gis_module

_NORTHWARD = ("y", "lat", "latitude", "northing", "north", "rlat")


def missing_values(file: Any, band: int) -> list[float]:
    """GDAL takes `missing_value` only if there is no `_FillValue`."""
    text = file.tags(band).get("missing_value", "")
    return [float(word) for word in re.findall(r"[-+]?\d+\.?\d*(?:[eE][-+]?\d+)?", text)]


def check_axes(path: Path, file: Any, copy: Path) -> None:
    """GDAL takes the last dimension for x, and without coordinates it guesses where north is."""
    grid = file.transform
    if grid.is_identity:
        raise InputError(
            f"{path} has no evenly spaced coordinates for its rows and columns, so it does not say "
            "where north is. Add them as variables, or resample it to a GeoTIFF."
        )
    along = grid.c + grid.a * (np.arange(file.width) + 0.5)
    down = grid.f + grid.e * (np.arange(file.height) + 0.5)
    for name in (
        spelling for word in _NORTHWARD for spelling in (word, word.upper(), word.title())
    ):
        values = _variable(copy, name)
        if _are_same(values, along, grid.a) and not _are_same(values, down, grid.e):
            raise InputError(
                f"{path} has {name} as its last dimension, so its map would be read on its side. "
                f"Transpose it, so that {name} comes before the eastward dimension."
            )


def _variable(copy: Path, name: str) -> Any:
    try:
        with gis_module().open(f'NETCDF:"{copy}":{name}', driver="netCDF") as variable:
            return variable.read(1).ravel() if variable.height == 1 else []
    except gdal_errors():
        return []


def _are_same(values: Any, centres: Any, step: float) -> bool:
    return len(values) == len(centres) and np.allclose(
        np.sort(values), np.sort(centres), rtol=0, atol=abs(step) / 4
    )
