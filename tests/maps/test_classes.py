"""Land cover and other codes, and bands that have names."""

import numpy as np
import pytest
from scipy import ndimage

import reserve_opt as ro
from reserve_opt.studies.study_file import load_study
from tests.maps.writing import (
    PREY,
    habitat_of,
    landscape_of,
    legend_beside,
    netcdf,
    raster,
    run,
    study,
    tif,
)

COVER = np.array([[11, 41, 82, 82, 41, 41]] * 2 + [[41, 82, 41, 41, 0, 22]] * 2, "uint8")
DENSITIES = {"11": 0, "22": 0, "41": 1.0, "82": 0.1}


def cover(**keys):
    return {"path": tif("cover.tif", COVER, nodata=0), **keys}


@pytest.mark.parametrize(
    "keys",
    [
        {"classes": DENSITIES},
        {"classes": {41: 1, 82: 0.1}, "default": 0},
        {"classes": {"41.0": 10, "82": 1, "default": 0}, "scale": 0.1},
    ],
)
def test_each_code_takes_its_value_and_no_data_stays(keys):
    habitat = habitat_of(capacity=cover(**keys))
    expected = [[0, 1, 0.1, 0.1, 1, 1], [1, 0.1, 1, 1, np.nan, 0]]
    np.testing.assert_array_equal(habitat.capacity[1:3], expected)
    assert habitat.cautions == ()


@pytest.mark.parametrize("grid", [{"aggregate": 2}, {"warp": 200}])
def test_values_are_averaged_and_codes_never_are(grid):
    by_hand = np.select([COVER == 41, COVER == 82, COVER == 0], [1, 0.1, np.nan])
    expected = landscape_of(prey=tif("a.tif", by_hand), side=200, **grid)
    assert landscape_of(prey=cover(classes=DENSITIES), side=200, **grid) == expected


def test_a_class_can_be_a_lock_a_price_or_a_barrier():
    landscape = landscape_of(
        prey=cover(classes={"11": np.nan}, default=0.06),
        cost=cover(classes={"82": 5}, default=1),
        locked_out=cover(classes={"22": 1}, default=0),
    )
    assert np.array_equal(landscape.habitat, ~np.isin(COVER, (0, 11)))
    assert np.array_equal(landscape.cost == 5, COVER == 82)
    assert np.array_equal(landscape.locked_out, COVER == 22)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"classes": {"41": 1, "82": 0.1}}, r"holds 11 \(Lake\), 22, which classes does not list"),
        ({"classes": {"Lake": 0}}, r"codes of a raster are numbers.* 11 \(Lake\)"),
        ({"classes": {"41": 1, "041": 2}}, "41 and 041 are the same code"),
        ({"classes": {"41": {"5": 1}}}, "needs quotes"),
        ({"classes": {"41": -1}, "default": 0}, "classes: capacity = -1 is not allowed"),
        ({"default": 0}, "needs classes"),
        ({"column": "a"}, "is a raster, which takes no column"),
    ],
)
def test_classes_that_cannot_serve_are_refused(keys, message):
    layer = cover(**keys)
    legend_beside("cover.tif", {11: "Lake"})
    with pytest.raises(ro.InputError, match=message):
        habitat_of(capacity=layer)


def test_codes_in_a_layer_of_shares_are_refused_with_the_key_that_helps():
    with pytest.raises(ro.InputError, match="give the layer the key classes"):
        landscape_of(prey=0.06, quality=legend_beside(cover()["path"], {11: "Lake"}))


def test_a_default_that_hides_a_slip_is_named():
    (caution,) = habitat_of(capacity=cover(classes={"4": 1}, default=0.1)).cautions
    assert "none of the codes" in caution
    blurred = {"path": tif("a.tif", COVER / 2), "classes": {"41": 1}, "default": 0.1}
    assert "fractions such as 5.5" in habitat_of(capacity=blurred).cautions[0]


def test_a_listed_255_is_no_missing_value():
    layer = {"path": tif("a.tif", np.where(COVER, COVER, 255)), "default": 1}
    assert habitat_of(capacity=layer | {"classes": {"255": 0}}).cautions == ()
    assert "nodata = 255" in habitat_of(capacity=layer | {"classes": {"11": 0}}).cautions[0]


def smooth(seed, bands=1):
    noise = ndimage.gaussian_filter(
        np.random.default_rng(seed).normal(size=(bands, 60, 60)), (0, 3, 3)
    )
    return (noise - noise.min()) / np.ptp(noise)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("name", "make", "warns"),
    [
        ("prey", lambda seed: 1 + smooth(seed, 6).argmax(axis=0), True),
        ("prey", lambda seed: 111 + 7 * smooth(seed, 30).argmax(axis=0), True),
        ("cost", lambda seed: 1 + smooth(seed, 10).argmax(axis=0), True),
        ("prey", lambda seed: np.rint(40 * smooth(seed)[0]), False),
        ("prey", lambda seed: np.rint(100 * smooth(seed)[0]), False),
        ("prey", lambda seed: np.array([0, 1, 10])[smooth(seed, 3).argmax(axis=0)], False),
        ("cost", lambda seed: np.rint(1 + 8 * smooth(seed)[0]), False),
        ("cost", lambda seed: np.random.default_rng(seed).integers(1, 10, (60, 60)), False),
    ],
)
def test_bare_codes_draw_a_warning_and_rounded_quantities_do_not(name, make, warns, seed):
    landscape = landscape_of(**{"prey": 0.06, name: tif("a.tif", make(seed).astype("int16"))})
    assert ["classes = {" in caution for caution in landscape.cautions] == [True] * warns


def test_a_file_that_names_its_classes_draws_a_warning_with_their_names():
    (caution,) = habitat_of(capacity=legend_beside(cover()["path"], {41: "Wood"})).cautions
    assert "11, 22, 41 (Wood), 82" in caution
    axes = {"y": 1e6 - 100 * np.arange(4), "x": 1e6 + 100 * np.arange(6)}
    flags = netcdf(axes, COVER, flag_values=[11, 41], flag_meanings="lake wood")
    assert "11 (lake)" in landscape_of(prey=flags).cautions[0]


@pytest.mark.parametrize("name", ["a.tif", "a.img", "a.grd"])
def test_a_band_is_chosen_by_its_name(name):
    write = tif if name == "a.tif" else raster
    write(name, [PREY, 2 * PREY, 3 * PREY], names=["first", "mean", "vote"])
    (caution,) = landscape_of(prey=name).cautions
    assert "band 1 of 3" in caution
    assert "first, mean, vote" in caution
    assert landscape_of(prey={"path": name, "band": 1}).cautions == ()
    chosen = landscape_of(prey={"path": name, "layer": "mean"})
    assert (chosen.prey.tolist(), chosen.cautions) == ((2 * PREY).tolist(), ())


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"layer": "median"}, "no layer 'median'.*: mean, vote, vote"),
        ({"layer": "vote"}, "Bands 2 and 3 .* both named"),
        ({"layer": "vote", "band": 1}, "is band 2 .* not band 1"),
    ],
)
def test_a_name_that_gives_no_one_band_is_refused(keys, message):
    with pytest.raises(ro.InputError, match=message):
        ro.read_grid(tif("a.tif", [PREY] * 3, names=["mean", "vote", "vote"]), **keys)


@pytest.mark.slow
def test_the_saved_study_gives_the_same_map_and_the_same_warnings():
    tif("bands.tif", [PREY, 2 * PREY], names=["low", "high"])
    path = study(
        prey=cover(classes={"11": np.nan, "41": 0.08}, default=0.05),
        predators={"path": "bands.tif", "layer": "high"},
        cost="bands.tif",
    )
    first = load_study(path, {})
    result = run(path)
    again = load_study(result.directory / "study.toml", {})
    assert again.problem.landscape == first.problem.landscape
    assert any("band 1 of 2" in warning for warning in result.warnings)
    assert any("band 1 of 2" in caution for caution in again.problem.landscape.cautions)
