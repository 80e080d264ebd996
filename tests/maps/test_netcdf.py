"""The unit and the spacing of a NetCDF file's axes, and files that are damaged."""

import numpy as np
import pytest
import rasterio
from scipy.io import netcdf_file

import reserve_opt as ro
from reserve_opt.maps.rasters import read_raster
from tests.maps.writing import PREY, UTM, landscape_of, netcdf, raster, tif

X = 500_050 + 100.0 * np.arange(6)
Y = 4_999_950 - 100.0 * np.arange(4)
BY_PARAMETERS = {
    "grid_mapping_name": "transverse_mercator",
    "longitude_of_central_meridian": 15,
    "latitude_of_projection_origin": 0,
    "scale_factor_at_central_meridian": 0.9996,
    "false_easting": 500_000,
    "false_northing": 0,
}


def wkt(crs=UTM):
    return {"crs_wkt": rasterio.CRS.from_string(crs).to_wkt()}


@pytest.mark.parametrize(
    ("units", "metres", "mapping", "keys"),
    [
        ("km", 1000, wkt(), {}),
        ("Kilometres", 1000, wkt(), {}),
        ("100 km", 1e5, wkt(), {}),
        ("ft", 0.3048, wkt(), {}),
        ("m", 1, wkt(), {}),
        ("km", 1000, BY_PARAMETERS, {}),
        ("kilometers", 1000, BY_PARAMETERS, {}),
        ("km", 1000, None, {"crs": UTM}),
        ("km", 1000, wkt("EPSG:32632"), {"crs": UTM}),
    ],
)
def test_axes_in_any_unit_lie_on_the_same_ground(units, metres, mapping, keys):
    netcdf({"y": Y / metres, "x": X / metres}, PREY, units, mapping)
    landscape = landscape_of(prey={"path": "a.nc", **keys}, cost=tif("b.tif", PREY))
    assert landscape.unit_size == pytest.approx(100)
    assert np.array_equal(landscape.prey, PREY)
    assert any("false easting" in each for each in landscape.cautions) == (mapping is BY_PARAMETERS)


def test_a_projection_in_km_needs_no_conversion(folder):
    netcdf({"y": Y / 1000, "x": X / 1000}, PREY, "km", wkt("+proj=utm +zone=33 +units=km"))
    assert read_raster(folder / "a.nc").place.dx == pytest.approx(0.1)


def test_small_distances_are_not_taken_for_degrees(folder):
    axes = {"y": 2.0 * np.arange(4), "x": 2.0 * np.arange(6)}
    netcdf(axes, PREY, "km")
    place = read_raster(folder / "a.nc").place
    assert (place.crs, place.dx, place.metres) == (None, 2, 1000)
    with pytest.warns(ro.AccuracyWarning, match="taken as degrees"):
        ro.read_grid(netcdf(axes))


@pytest.mark.parametrize("units", [None, "m"])
@pytest.mark.parametrize(
    "axes",
    [
        {"y": Y, "x": X + np.array([0, 0, 30, 0, 0, 0])},
        {"y": Y - np.array([0, 0, 50, 50]), "x": X},
        {"lat": [10, 10.1, 10.23, 10.3], "lon": X / 1e4},
    ],
)
def test_uneven_axes_are_refused(axes, units):
    with pytest.raises(ro.InputError, match="evenly spaced"):
        ro.read_grid(netcdf(axes, PREY, units))


@pytest.mark.parametrize(("kind", "step", "digits"), [("f", 1 / 7200, 12), ("d", 1 / 120, 3)])
def test_rounded_axes_are_even(kind, step, digits):
    axes = {"lat": [61, 60], "lon": np.round(170 + step * np.arange(13), digits)}
    assert ro.read_grid(netcdf(axes, 1, kind=kind)).shape == (2, 13)


@pytest.mark.parametrize(
    ("lon", "west"), [([177, 178, 179, -180, -179, -178], 176.5), ([357, 358, 359, 0, 1, 2], 356.5)]
)
def test_longitudes_may_jump_round_the_world(lon, west, folder):
    found = read_raster(folder / netcdf({"lat": -16.0 - np.arange(4), "lon": lon}))
    assert (found.place.x, found.place.dx) == (west, 1)
    assert np.array_equal(found.values, PREY)


@pytest.mark.parametrize("form", ["NC", "NC2"])
@pytest.mark.parametrize(
    "damage",
    [lambda data: data[:-8], lambda data: data.replace(b"\0\0\0\5Band1", b"\x7f\0\0\5Band1")],
)
def test_a_file_that_lacks_what_its_header_promises_is_refused(form, damage, folder):
    path = folder / raster("a.nc", PREY, {"FORMAT": form})
    assert np.array_equal(ro.read_grid(path), PREY)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(ro.InputError, match="damaged or cut short"):
        ro.read_grid(path)


def test_times_may_be_the_dimension_that_grows():
    with netcdf_file("a.nc", "w") as file:
        for name, values in {"time": [0, 1, 5, 6], "y": Y, "x": X}.items():
            file.createDimension(name, None if name == "time" else len(values))
            file.createVariable(name, "d", (name,))[:] = values
        file.createVariable("prey", "d", ("time", "y", "x"))[:] = [n * PREY for n in range(4)]
    assert np.array_equal(ro.read_grid("a.nc", 3), 2 * PREY)
