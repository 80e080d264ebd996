import numpy as np
import pytest
from scipy.io import netcdf_file

import reserve_opt as ro
from tests.maps.writing import PREY, asc, landscape_of, nodata_beside, raster, tif

SEA = np.arange(24).reshape(4, 6) % 6 == 0
PERCENT = np.arange(60, 84).reshape(4, 6)


@pytest.mark.parametrize(
    ("header", "cell"),
    [
        ("-3.4028234663852885981e+38", "-3.402823e+38"),
        ("-3.4e38", "-3.40282347e+38"),
        ("-1.7976931348623157e+308", "-1.79769e+308"),
        ("-1.7e308", "-inf"),
        ("-2147483648", "-2.14748e+09"),
        ("9.969209968386869e+36", "9.96921e+36"),
        ("-99.900001525878906", "-99.9"),
    ],
)
def test_a_marker_in_other_digits_than_its_header(header, cell):
    values = np.where(SEA, cell, PREY.astype(str))
    assert np.array_equal(np.isnan(ro.read_grid(asc("a.asc", values, nodata=header))), SEA)


def test_a_value_near_a_whole_marker_is_data():
    assert ro.read_grid(asc("a.asc", [[9999.0001, 9999, 9998]], nodata="9999"))[0, 0] == 9999.0001


def test_a_mask_a_marker_and_an_alpha_band_all_count():
    values = PREY.astype("float32")
    alpha = np.full((4, 6), 255, "float32")
    shown = np.ones((4, 6), bool)
    values[0, 0] = -1
    alpha[1, 1] = 0
    shown[2, 2] = False
    tif("a.tif", [values, alpha], nodata=-1, alpha="YES", mask=shown)
    assert np.argwhere(np.isnan(ro.read_grid("a.tif"))).tolist() == [[0, 0], [1, 1], [2, 2]]


def test_the_environment_cannot_switch_side_files_off(monkeypatch):
    nodata_beside(tif("a.tif", np.where(SEA, 255, PERCENT).astype("uint8")), 255)
    monkeypatch.setenv("GDAL_DISABLE_READDIR_ON_OPEN", "EMPTY_DIR")
    monkeypatch.setenv("GDAL_PAM_ENABLED", "NO")
    assert np.array_equal(np.isnan(ro.read_grid("a.tif")), SEA)


@pytest.mark.parametrize(
    ("marker", "kind"),
    [
        (255, "uint8"),
        (127, "int8"),
        (65535, "uint16"),
        (32767, "int16"),
        (9999, "f4"),
        (2**31 - 1, "f4"),
        (9999.9, "f8"),
        (1e20, "f4"),
    ],
)
@pytest.mark.parametrize("write", [tif, asc])
def test_an_untagged_marker_draws_a_warning_with_a_key_that_works(marker, kind, write):
    path = write(f"a.{write.__name__}", np.where(SEA, marker, PERCENT).astype(kind))
    layer = {"path": path, "scale": 0.001}
    (caution,) = landscape_of(prey=0.06, cost=layer).cautions
    assert caution.startswith(f"4 cells of {path} hold")
    advised = float(caution.rpartition("nodata = ")[2].rstrip("."))
    mended = landscape_of(prey=0.06, cost=layer | {"nodata": advised})
    assert (mended.cautions, mended.habitat.tolist()) == ((), (~SEA).tolist())


def test_a_layer_that_fills_its_type_draws_none():
    assert landscape_of(prey=tif("a.tif", (PERCENT + 172).astype("uint8"))).cautions == ()


def test_a_picture_draws_a_warning_and_four_bands_of_data_do_not():
    with pytest.warns(ro.AccuracyWarning, match="colour picture, and its red band"):
        ro.read_grid(tif("a.tif", np.stack([PERCENT] * 3).astype("uint8"), photometric="RGB"))
    assert landscape_of(prey={"path": tif("b.tif", [PREY] * 4), "band": 1}).cautions == ()


def test_the_first_of_several_times_draws_a_warning():
    with pytest.warns(ro.AccuracyWarning, match="2 times or levels"):
        ro.read_grid(_two_times())


def _two_times():
    with netcdf_file("a.nc", "w") as file:
        for name, length in {"time": 2, "lat": 4, "lon": 6}.items():
            file.createDimension(name, length)
            file.createVariable(name, "d", (name,))[:] = 10 + 0.1 * np.arange(length)
        file.createVariable("prey", "d", ("time", "lat", "lon"))[:] = PREY
    return "a.nc"


def test_one_of_several_variables_is_chosen_by_name():
    raster("a.nc", [PREY, 2 * PREY])
    with pytest.raises(ro.InputError, match=r"several rasters.* layer: Band1, Band2"):
        ro.read_grid("a.nc")
    assert np.array_equal(ro.read_grid("a.nc", layer="Band2"), 2 * PREY)
    with pytest.raises(ro.InputError, match="has no layer 'Band2'"):
        ro.read_grid(raster("b.nc", PREY), layer="Band2")


WINDOWS_NAN = ["-1.#IND", "1.#QNAN", "-1.#IND00", "1.#QNAN0e+000", "1.#SNAN", "1.#QO", "-nan(ind)"]
WINDOWS_INFINITY = ["1.#INF", "-1.#INF", "-1.#INF00000000000", "1.#INF00e+000", "1.#J", "-Infinity"]


@pytest.mark.parametrize("word", [*WINDOWS_NAN, *WINDOWS_INFINITY, "-1,#INF"])
def test_windows_spellings_mark_the_cells_of_an_ascii_grid(word):
    grid = ro.read_grid(asc("a.asc", [[word, 2], ["-1.#IND", word]], nodata=word))
    np.testing.assert_array_equal(grid, [[np.nan, 2], [np.nan, np.nan]])


@pytest.mark.parametrize("mark", [",", ";", "\t", " "])
@pytest.mark.parametrize("word", [*WINDOWS_NAN, *WINDOWS_INFINITY])
def test_a_margin_of_windows_spellings_is_no_title_and_no_labels(word, mark, folder):
    rows = [[word] * 3, [word, "0.5", "2"], [word, "1", "0.25"]]
    (folder / "a.csv").write_text("\n".join(map(mark.join, rows)))
    nodata = None
    if word in WINDOWS_INFINITY:
        nodata = -np.inf if word[0] == "-" else np.inf
        with pytest.raises(ro.InputError, match=f"line 1 .* nodata = {nodata}"):
            ro.read_grid("a.csv")
    expected = [[np.nan] * 3, [np.nan, 0.5, 2], [np.nan, 1, 0.25]]
    np.testing.assert_array_equal(ro.read_grid("a.csv", nodata=nodata), expected)


def test_an_infinity_that_the_header_does_not_name_is_refused():
    with pytest.raises(ro.InputError, match="prey = inf at row 0, column 1"):
        landscape_of(prey=asc("a.asc", [[1, "1.#INF"]], nodata="-1.#INF"))
