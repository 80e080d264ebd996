"""An animal that jumps off a raster with open edges is lost. No data stays a barrier."""

from pathlib import Path

import numpy as np
import pytest
import rasterio
from scipy.linalg import expm

import reserve_opt as ro
from reserve_opt.reintroductions.continuous.simulate import adjoint
from reserve_opt.reintroductions.continuous.simulate.scheme import Dynamics, whole_years
from reserve_opt.studies.study_file import load_study
from tests.maps.writing import tif
from tests.reintroductions.test_expected_numbers import WANDERER, simulate
from tests.reintroductions.test_whole_animals import assert_within_three_errors
from tests.support import REINTRODUCTION_STUDY, SPECIES, plan_at

PREFERENCE = np.array([[1, 0.5, np.nan, 1], [0.25, 1, 1, 0], [np.nan, 1, 0.5, 1]])


def share_that_stays(preference, start, jump_rate, years):
    """From the generator of one animal's walk."""
    liking = np.nan_to_num(preference)
    rates = np.zeros((*liking.shape, *liking.shape))
    for here in map(tuple, np.argwhere(liking)):
        for step in ((0, 1), (0, -1), (1, 0), (-1, 0)):
            there = tuple(np.add(here, step))
            is_inside = all(0 <= at < end for at, end in zip(there, liking.shape, strict=True))
            rate = jump_rate * (min(1, liking[there] / liking[here]) if is_inside else 1)
            rates[here][here] -= rate
            if is_inside:
                rates[here][there] += rate
    moves = expm(years * rates.reshape(liking.size, liking.size))
    return moves[np.ravel_multi_index(start, liking.shape)].sum()


def test_each_back_end_loses_the_animals_that_the_walk_loses(backend):
    habitat = ro.Habitat(1, PREFERENCE, cell_size=3, edges="open")
    plans = [plan_at(1, 1, 20, 0)]
    stays = 20 * share_that_stays(PREFERENCE, (1, 1), WANDERER.female_dispersal**2 / 36, 3)
    assert 2 < stays < 18
    assert simulate(WANDERER, habitat, plans, 3, backend).abundance == pytest.approx(stays, 1e-3)
    whole = simulate(WANDERER, habitat, plans, 3, backend, replicates=1000).abundance
    assert_within_three_errors(whole[0], stays)


@pytest.mark.parametrize("aggregate", [1, 2, 3])
def test_no_animal_leaves_an_island(aggregate):
    island = np.pad(np.ones((5, 6)), 1, constant_values=np.nan)
    habitat = ro.Habitat(island, cell_size=1, aggregate=aggregate, edges="open")
    assert simulate(WANDERER, habitat, [plan_at(1, 1, 6, 4)], 5).abundance == pytest.approx(10)


def test_finer_cells_tend_to_the_survival_of_diffusion_in_a_square():
    """Each side's first mode decays at D (π / L)², where L runs between the cells outside."""
    for cells in (8, 16):
        habitat = ro.Habitat(np.ones((cells, cells)), cell_size=16 / cells, edges="open")
        females = simulate(WANDERER, habitat, [plan_at(cells // 2, cells // 2, 1, 0)], 12).females
        rate = 2 * WANDERER.female_dispersal**2 / 4 * (np.pi / (16 + 16 / cells)) ** 2
        assert np.log(females[0, -2] / females[0, -1]) == pytest.approx(rate, rel=0.015)


def test_halved_cells_have_the_open_edges_of_a_raster_of_twice_the_cells():
    halved = ro.Habitat(1, PREFERENCE, cell_size=2, edges="open").grid.halved()
    twice = ro.Habitat(1, np.kron(PREFERENCE, np.ones((2, 2))), cell_size=1, edges="open").grid
    assert (halved.beyond == twice.beyond).all()


def test_the_adjoint_counts_the_animals_that_leave():
    habitat = ro.Habitat(1, PREFERENCE, cell_size=3, edges="open")
    dynamics = Dynamics(SPECIES, habitat.grid, whole_years(3))
    slope = adjoint.gradient(dynamics, np.array([[5, 0, 4.0, 2]]), np.zeros(1))[1][0, 0, 5]
    plans = [plan_at(1, 1, females, 2) for females in (3.99, 4.01)]
    fewer, more = simulate(SPECIES, habitat, plans, 3, "reference").abundance
    assert slope == pytest.approx((more - fewer) / 0.02, rel=1e-3)


def test_a_study_is_closed_unless_it_says_otherwise(folder):
    Path("study.toml").write_text(REINTRODUCTION_STUDY)
    assert load_study(Path("study.toml"), {}).problem.habitat.edges == "closed"
    opened = load_study(Path("study.toml"), {"habitat.edges": "open"})
    assert opened.resolved["habitat"]["edges"] == opened.problem.habitat.edges == "open"
    with pytest.raises(ro.InputError, match=r"edges.*wide.*open"):
        load_study(Path("study.toml"), {"habitat.edges": "wide"})


def test_a_warped_map_is_open_where_its_raster_ended_and_closed_at_its_coast(folder):
    """So far north, a box of degrees becomes a wedge with no data beside it."""
    land = np.ones((30, 30), np.float32)
    land[:, :5] = np.nan
    tif("land.tif", land, rasterio.Affine(0.4, 0, 10, 0, -0.1, 72), "EPSG:4326", nodata=np.nan)
    Path("study.toml").write_text(REINTRODUCTION_STUDY)
    table = {"capacity": "land.tif", "warp": 10_000, "aggregate": 1, "edges": "open"}
    warped = load_study(Path("study.toml"), {"habitat": table}).problem.habitat.grid
    west, east, north, south = warped.beyond
    assert not warped.is_open.all()
    rows, columns = (np.flatnonzero(warped.is_open.any(axis=axis)) for axis in (1, 0))
    assert east.any(axis=1)[rows].all()
    assert north.any(axis=0)[columns[5:]].all()
    assert south.any(axis=0)[columns[5:]].all()
    assert not west[rows[2:-2]].any()
