import sys
from pathlib import Path

import numpy as np
import pytest
import rasterio
from rasterio import CRS, Affine

import reserve_opt as ro
from tests.maps.writing import (
    GRID,
    PREY,
    asc,
    landscape_of,
    netcdf,
    plan_squares,
    raster,
    run,
    study,
    tif,
)

OLD_KEYS = "Projection {}\nDatum WGS84\nSpheroid WGS84\nUnits {}\nZunits NO\nParameters\n"
DEGREES = [
    OLD_KEYS.format("GEOGRAPHIC", "DD"),
    OLD_KEYS.format("GEOGRAPHIC", "DS").replace("\n", "\r\n"),
    CRS.from_epsg(4326).to_wkt(version="WKT1_ESRI"),
    CRS.from_epsg(4326).to_wkt(version="WKT2_2019"),
    CRS.from_epsg(4326).to_wkt(version="WKT2_2015"),
    CRS.from_epsg(4807).to_wkt(),  # In grads.
    CRS.from_user_input("EPSG:4326+5773").to_wkt(),
    "+proj=longlat +datum=WGS84 +no_defs",
    "EPSG:4326",
]


@pytest.mark.parametrize("has_rasterio", [True, False])
@pytest.mark.parametrize("prj", DEGREES, ids=range(len(DEGREES)))
def test_degrees_are_refused_however_they_are_spelled(prj, has_rasterio, monkeypatch, capfd):
    Path("a.PRJ").write_text(prj)
    if not has_rasterio:
        monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(ro.InputError, match=r"a.asc is in degrees.* warp = true"):
        landscape_of(prey=asc("a.asc", PREY, (10.5, 60), 0.1))
    assert capfd.readouterr().err == ""


def test_degrees_that_nothing_names_draw_a_warning_and_the_key_crs_settles_it():
    (caution,) = landscape_of(side=0.1, prey=asc("a.asc", PREY, (10.5, 60), 0.1)).cautions
    assert "could be degrees" in caution
    named = landscape_of(prey={"path": "a.asc", "crs": "EPSG:4326"}, warp=True)
    assert (named.unit_size, named.cautions) == (7900, ())
    with pytest.raises(ro.InputError, match=r"crs = 'http://127.0.0.1/crs' is not known"):
        landscape_of(prey={"path": "a.asc", "crs": "http://127.0.0.1/crs"})


def test_an_old_prj_in_metres_places_the_plans():
    Path("a.prj").write_text(OLD_KEYS.format("UTM\nZone 33", "METERS"))
    result = run(study(prey=asc("a.asc", PREY)))
    assert plan_squares(result)[-1].bounds == pytest.approx(
        (500_500, 4_999_600, 500_600, 4_999_700)
    )


def test_a_prj_that_is_not_understood_is_named():
    Path("a.prj").write_text("the county's own grid")
    assert "was not understood" in landscape_of(prey=asc("a.asc", PREY)).cautions[0]


def test_a_prj_beside_a_tiff_with_a_world_file_counts():
    tif("a.tif", PREY, Affine(0.1, 0, 10, 0, -0.1, 60), None, profile="BASELINE", tfw="YES")
    Path("a.prj").write_text(DEGREES[2])
    with pytest.raises(ro.InputError, match="in degrees"):
        landscape_of(prey="a.tif")


@pytest.mark.parametrize(
    ("crs", "corner", "lengths"),
    [
        ("EPSG:3857", (1_113_195, 8_399_738), "about 50 m"),
        ("EPSG:4087", (1_113_195, 6_679_169), "about 50 to 100 m"),
        ("EPSG:6933", (0, 6_351_420), "about 58 to 173 m"),
        ("EPSG:3857", (0, 1000), None),
        ("EPSG:2263", (1_000_000, 200_000), None),  # In feet.
    ],
)
def test_distortion_is_judged_at_the_maps_own_place(crs, corner, lengths):
    grid = Affine(100, 0, corner[0], 0, -100, corner[1])
    cautions = landscape_of(prey=tif("a.tif", PREY, grid, crs)).cautions
    assert [lengths in caution for caution in cautions] == [True] * bool(lengths)


@pytest.mark.parametrize("axes", [(0,), (1,), (0, 1)])
def test_a_grid_that_runs_backwards_is_turned_and_its_plan_turned_back(axes):
    grid = GRID
    if 0 in axes:
        grid = grid * Affine(1, 0, 0, 0, -1, 9)
    if 1 in axes:
        grid = grid * Affine(-1, 0, 10, 0, 1, 0)
    prey = np.pad(PREY, ((0, 5), (0, 4)), constant_values=np.nan)
    park = np.zeros(prey.shape)
    park[0, 0] = 1
    np.save("park.npy", park)
    path = study({"size": 1}, prey=tif("a.tif", np.flip(prey, axes), grid), locked_in="park.npy")
    result = run(path)
    assert np.array_equal(ro.read_grid("a.tif"), prey, equal_nan=True)
    assert plan_squares(result)[0].centroid.coords[0] == pytest.approx((500_050, 4_999_950), abs=1)
    with rasterio.open(result.directory / "plans" / "plan-1.tif") as plan:
        assert plan.transform == grid
        assert plan.xy(*np.argwhere(plan.read(1) == 1)[0]) == (500_050, 4_999_950)
    assessed = ro.evaluate_plan(path, result.directory / "plans" / "plan-1.tif")
    assert assessed.front[0].design == result.front[0].design


def test_netcdf_axes_in_degrees_are_known_without_a_projection():
    raster("a.nc", PREY, transform=Affine(0.1, 0, 10, 0, -0.1, 60), crs="EPSG:4326")
    data = Path("a.nc").read_bytes()
    Path("a.nc").write_bytes(
        data.replace(b"grid_mapping", b"grid_mappinx")
        .replace(b"crs_wkt", b"crs_wkx")
        .replace(b"spatial_ref", b"spatial_rex")
    )
    with pytest.raises(ro.InputError, match="in degrees"):
        landscape_of(prey="a.nc")


def test_netcdf_axes_without_attributes_are_followed_or_refused():
    x = 500_050 + 100 * np.arange(6)
    y = 4_999_950 - 100 * np.arange(4)
    assert np.array_equal(ro.read_grid(netcdf({"y": y, "x": x}, PREY)), PREY)
    assert np.array_equal(ro.read_grid(netcdf({"y": y[::-1], "x": x}, PREY[::-1])), PREY)
    with pytest.raises(ro.InputError, match="on its side"):
        ro.read_grid(netcdf({"lon": x / 1e5, "lat": y / 1e5}, PREY.T))
    with pytest.raises(ro.InputError, match="evenly spaced"):
        ro.read_grid(netcdf({"lat": [60, 50, 48, 47], "lon": x / 1e5}, PREY))
    marked = netcdf({"y": y, "x": x}, PREY, _FillValue=0.05, missing_value=0.051)
    assert np.isnan(ro.read_grid(marked)).sum() == 2
