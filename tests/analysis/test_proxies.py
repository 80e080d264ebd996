"""The comparison of proxies, against brute force on the fine grid and expected.json."""

import itertools

import numpy as np
import pytest
from scipy.stats import spearmanr

import reserve_opt as ro
from reserve_opt.analysis import reserves
from reserve_opt.analysis.reserves.proxies import rank_correlation, stratified_sample
from tests.support import LANDSCAPE, RESERVE, SMALL_LANDSCAPE

pytestmark = pytest.mark.filterwarnings("ignore::reserve_opt.AccuracyWarning")

MODEL = ro.PredatorPreyModel()
SMALL = {"size": 3, "horizon": 5, "cells_per_unit": 4}


@pytest.fixture(scope="module")
def small():
    return reserves.compare_proxies(MODEL, SMALL_LANDSCAPE, **SMALL)


def spillover(designs, cells):
    options = {"cells_per_unit": cells, "horizon": 5}
    return ro.simulate_reserves(MODEL, SMALL_LANDSCAPE, designs, **options).spillover


def test_every_design_is_screened_once(small):
    units = np.argwhere(SMALL_LANDSCAPE.candidates)
    assert np.array_equal(small.designs, list(itertools.combinations(units, 3)))
    distances = np.abs(small.designs[:, :, None] - small.designs[:, None]).sum(axis=3)
    assert np.array_equal(small.screened["adjacency"], (distances == 1).sum(axis=(1, 2)))
    assert small.screened["spillover"] == pytest.approx(spillover(small.designs, 2), rel=5e-3)


def test_the_leaders_are_those_of_brute_force_on_the_fine_grid(small):
    fine, location = spillover(small.designs, 4), small.screened["location"]
    assert list(small.classes) == [0, 2, 4]
    for adjacency, shapes in small.classes.items():
        members = small.screened["adjacency"] == adjacency
        favoured = members & (location == location[members].max())
        assert shapes.design_count == members.sum()
        for leader, rivals in ((shapes.best, members), (shapes.best_by_location, favoured)):
            winner = np.where(rivals, fine, 0).argmax()
            assert leader.design["units"] == small.designs[winner].tolist()
            assert leader.objectives["spillover"] == pytest.approx(fine[winner], rel=1e-6)


def test_the_correlations_are_spearmans(small):
    values = small.screened
    for name in ("adjacency", "location", "growth"):
        expected = spearmanr(values[name], values["spillover"]).statistic
        assert small.correlations[name] == pytest.approx(expected)
    apart = values["adjacency"] == 0
    expected = spearmanr(values["location"][apart], values["spillover"][apart]).statistic
    assert small.classes[0].location_correlation == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(5))
def test_a_weight_counts_as_so_many_copies(seed):
    random = np.random.default_rng(seed)
    x, y, copies = random.integers(1, 7, (3, 30))
    expected = spearmanr(x.repeat(copies), y.repeat(copies)).statistic
    assert rank_correlation(x, y, copies) == pytest.approx(expected)
    rows, weights = stratified_sample(x, 3, seed)
    assert np.array_equal(np.bincount(x[rows]), np.bincount(x).clip(max=3))
    assert np.bincount(x[rows], weights) == pytest.approx(np.bincount(x))


def test_a_sample_keeps_the_expected_classes_and_their_best_locations():
    options = {"horizon": 1, "cells_per_unit": 2, "max_per_class": 5}
    found = reserves.compare_proxies(MODEL, LANDSCAPE, **options)
    assert len(found.designs) == 25
    for expected in RESERVE["by_adjacency"]:
        shapes = found.classes[expected["adjacency"]]
        assert shapes.design_count == expected["designs"]
        location = shapes.best_by_location.measures["location"]
        assert location == pytest.approx(expected["best_location"], abs=1e-6)


def test_the_thesis_s_choice_is_best_if_the_sample_has_no_better(small):
    found = reserves.compare_proxies(MODEL, SMALL_LANDSCAPE, max_per_class=1, **SMALL)
    tried = spillover(found.designs, 4)
    for adjacency, shapes in found.classes.items():
        choice = small.classes[adjacency].best_by_location.objectives["spillover"]
        (sampled,) = tried[found.screened["adjacency"] == adjacency]
        assert shapes.best.objectives["spillover"] == pytest.approx(max(choice, sampled), rel=1e-6)


def test_locked_in_units_are_in_every_design():
    layers = SMALL_LANDSCAPE.prey, SMALL_LANDSCAPE.predators
    landscape = ro.Landscape(*layers, locked_in=SMALL_LANDSCAPE.mask([[1, 1]]))
    found = reserves.compare_proxies(MODEL, landscape, size=2, horizon=1, cells_per_unit=2)
    assert len(found.designs) == landscape.candidates.sum() - 1
    assert (found.designs == [1, 1]).all(axis=2).any(axis=1).all()


def test_where_prey_die_out_the_leaders_say_so():
    options = {"size": 2, "horizon": 30, "cells_per_unit": 2}
    with pytest.warns(ro.AccuracyWarning, match="Raise stocking_density"):
        found = reserves.compare_proxies(
            MODEL.replace(inside="allee", stocking_density=0.07), SMALL_LANDSCAPE, **options
        )
    assert not found.screened["persists"].any()
    assert np.isnan(found.correlations["growth"])  # Stocking makes all units alike.
    for shapes in found.classes.values():
        assert shapes.persisting_share == 0
        assert shapes.best.status == shapes.best_by_location.status == "extinct"


@pytest.mark.parametrize(
    ("landscape", "options", "message"),
    [
        (LANDSCAPE, {"size": 16}, r"size = 16, .* gives 6.01e\+8 designs"),
        (SMALL_LANDSCAPE, {"size": 10}, "gives 1 designs"),
        (SMALL_LANDSCAPE, {"size": 11}, "more than the 10 candidate units"),
        (SMALL_LANDSCAPE, {"max_per_class": 0}, "max_per_class = 0"),
        ([[0.05]], {}, "landscape must be a Landscape"),
    ],
)
def test_bad_input_is_explained(landscape, options, message):
    with pytest.raises(ro.InputError, match=message):
        reserves.compare_proxies(MODEL, landscape, **options)
