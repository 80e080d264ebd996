"""Every reported plan is checked on finer cells, and a change that matters draws a warning."""

import re

import numpy as np
import pytest

import reserve_opt as ro
from reserve_opt.reintroductions.continuous.grid_refinement import finer_grid
from reserve_opt.reintroductions.continuous.simulate.scheme import Dynamics, whole_years
from tests.reintroductions.test_expected_numbers import simulate
from tests.support import SPECIES, plan_at

pytestmark = pytest.mark.filterwarnings("ignore::reserve_opt.AccuracyWarning")

WOODS = np.random.default_rng(3).random((24, 24)) < 0.35


def woods(aggregate):
    """Animals keep to scattered woods, which slows them far more than blocks can show."""
    return ro.Habitat(1.6 * WOODS, np.where(WOODS, 1, 0.02), cell_size=0.75, aggregate=aggregate)


def grid_warnings(found):
    return [warning for warning in found.warnings if "hangs on the grid" in warning]


@pytest.mark.slow
def test_a_chance_that_blocks_distort_is_given_on_the_rasters_own_cells():
    problem = ro.Reintroduction(SPECIES, woods(4), target=22, horizon=12, replicates=1000)
    found = problem.confirm([3, 3, 9, 5])
    (solution,) = found.front
    own_cells = simulate(SPECIES, woods(1), [plan_at(14, 14, 9, 5)], 12, replicates=1000)
    truth = (own_cells.abundance >= 22).mean()
    finer = solution.measures["chance_on_finer_cells"]
    assert finer == pytest.approx(truth, abs=3 * np.sqrt(0.5 / 1000))
    assert solution.numerical_error["chance"] == abs(finer - solution.objectives["chance"]) > 0.08
    (warning,) = grid_warnings(found)
    assert re.search(rf"own cells of 0.75 km it is {finer:.3f} .*aggregate = 1", warning)

    # With the cost's error taken off, the plan has about its reported chance on those cells.
    share = 1 - solution.numerical_error["cost"] / 14
    fewer = plan_at(14, 14, round(9 * share), round(5 * share))
    chance = (simulate(SPECIES, woods(1), [fewer], 12, replicates=1000).abundance >= 22).mean()
    assert chance == pytest.approx(solution.objectives["chance"], abs=0.06)


@pytest.mark.parametrize("aggregate", [1, 2])
def test_even_land_draws_no_warning(aggregate):
    cells = 8 * aggregate
    habitat = ro.Habitat(np.full((cells, cells), 0.5), cell_size=2 / aggregate, aggregate=aggregate)
    problem = ro.Reintroduction(SPECIES, habitat, target=25, horizon=8, replicates=400)
    found = problem.confirm([[4, 4, females, 5] for females in (8, 14, 20)])
    assert not grid_warnings(found)
    assert max(each.numerical_error["chance"] for each in found.front) < 0.1


def test_the_cost_on_finer_cells_is_the_least_that_succeeds_on_the_rasters_own():
    problem = ro.Reintroduction(SPECIES, woods(3), target=30, horizon=12, objectives=["cost"])
    result = ro.solve(problem)
    (best,) = result.front
    (release,) = best.design["releases"]
    factor = best.measures["cost_on_finer_cells"] / best.objectives["cost"]
    place = (3 * release["row"] + 1, 3 * release["column"] + 1)
    plans = [
        plan_at(*place, *(factor * share * release[sex] for sex in ("females", "males")))
        for share in (0.999, 1.001)
    ]
    fewer, more = simulate(SPECIES, woods(1), plans, 12, "reference").abundance
    assert fewer < 30 < more
    assert best.numerical_error["cost"] >= abs(factor - 1) * best.objectives["cost"]
    assert "own cells" in grid_warnings(result)[0]


def test_a_plan_for_a_fast_species_that_fails_on_finer_cells_says_so():
    insect = ro.Species(
        fecundity=120,
        female_mortality=30,
        male_mortality=40,
        female_dispersal=0.5,
        male_dispersal=0.7,
        mating_range=0.01,
    )
    habitat = ro.Habitat(np.full((6, 6), 1e6), cell_size=0.05)
    problem = ro.Reintroduction(insect, habitat, target=10_000, horizon=1, objectives=["cost"])
    assert re.search("half the side.* the plan fails", grid_warnings(ro.solve(problem))[0])


@pytest.mark.parametrize("seed", range(8))
def test_a_plan_keeps_its_animals_and_lands_on_no_barrier(seed):
    random = np.random.default_rng(seed)
    capacity = np.where(random.random((17, 23)) < 0.4, np.nan, 1)
    allowed = random.random(capacity.shape) < 0.3
    grid = ro.Habitat(capacity, allowed=allowed, cell_size=1, aggregate=seed % 5 + 1).grid
    finer = finer_grid(grid, [Dynamics(SPECIES, grid, whole_years(1))], random.uniform(1, 6))
    (fine,) = (member.grid for member in finer.members)
    assert fine.side <= grid.side / 2
    assert fine.capacity.sum() * fine.area == pytest.approx(grid.capacity.sum() * grid.area)
    cells = np.flatnonzero(grid.is_open)
    plans = np.array([[[cell, 0, 3, 2]] for cell in cells], dtype=float)
    for shared in (False, True):
        moved = finer.plans(plans, shared=shared)
        assert (moved[..., 2:].sum(axis=1) == (3, 2)).all()
        assert fine.is_open.ravel()[moved[..., 0].astype(int)].all()
        here = np.array([grid.row_and_column(cell) for cell in cells]) + 0.5
        there = np.array([fine.row_and_column(cell) for cell in moved[:, 0, 0]]) + 0.5
        assert np.abs(here * grid.side - there * fine.side).max() <= grid.side


def test_the_worst_member_decides_whether_a_plan_fails_on_finer_cells():
    squares = 3.0 * (np.indices((16, 16)).sum(axis=0) % 2)
    habitat = ro.Habitat(squares, cell_size=0.5, aggregate=2)
    ensemble = [(SPECIES.replace(fecundity=fecundity), habitat) for fecundity in (1.2, 3)]
    problem = ro.Reintroduction(
        SPECIES, habitat, ensemble, target=40, horizon=8, objectives=["cost"]
    )
    found = problem.confirm([4, 4, 8, 3])
    assert found.front[0].measures["worst_abundance_on_finer_cells"] < 40
    assert re.search("fails.* in the worst member", grid_warnings(found)[0])
