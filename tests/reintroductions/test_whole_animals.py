"""The chain, against the master equation, the limit of large numbers and its other back ends."""

import functools

import numba
import numpy as np
import pytest

import reserve_opt as ro
from reserve_opt.backends import gpu
from reserve_opt.reintroductions.continuous.chain import cuda
from reserve_opt.reintroductions.continuous.chain.scheme import meeting_weights
from tests.backends.host_cupy import HostCupy
from tests.reintroductions.master_equation import expectations
from tests.reintroductions.test_expected_numbers import WANDERER, random_case, simulate, times
from tests.support import EXPECTED, HABITAT, SPECIES, plan_at

CELL = EXPECTED["reintroduction"]["one_cell"]
ONE_CELL = ro.Habitat([[CELL["capacity"]]], cell_size=CELL["cell_size"])


def assert_within_three_errors(values, mean):
    assert abs(values.mean() - mean) < 3 * values.std() / np.sqrt(len(values))


@functools.cache
def master_equation(mating):
    """The species with this kind of mating, and its exact chances and means in the one cell."""
    species = SPECIES.replace(mating=mating, fecundity=1 if mating == "saturating" else 0.6)
    return species, *expectations(species, CELL["capacity"], 10, CELL["horizon"], CELL["target"])


def test_the_master_equation_gives_the_expected_chances():
    _, chances, _ = master_equation("saturating")
    for case in CELL["exact"]:
        assert chances[case["females"], case["males"]] == pytest.approx(case["chance"], abs=2e-6)


@pytest.mark.slow
@pytest.mark.parametrize("mating", ["saturating", "mass-action"])
def test_one_cell_has_the_chances_and_means_of_the_master_equation(mating, backend):
    species, chances, means = master_equation(mating)
    starts = [(case["females"], case["males"]) for case in CELL["exact"]]
    plans = [plan_at(0, 0, *start) for start in starts]
    found = simulate(species, ONE_CELL, plans, CELL["horizon"], backend, replicates=4000).abundance
    for start, animals in zip(starts, found, strict=True):
        assert_within_three_errors(animals >= CELL["target"], chances[start])
        assert_within_three_errors(animals, means[start])


@pytest.mark.slow
def test_large_numbers_tend_to_the_expected_ones():
    def gap(scale):
        species = SPECIES.replace(mating_range=2.5 / np.sqrt(scale))
        habitat = ro.Habitat(scale * HABITAT.capacity, HABITAT.preference, cell_size=2)
        plans = [plan_at(7, 8, 5 * scale, 2 * scale)]
        whole = simulate(species, habitat, plans, 5, replicates=40_000 // scale).abundance.mean()
        return abs(whole / simulate(species, habitat, plans, 5).abundance[0] - 1)

    few, many = map(gap, (1, 400))
    assert few > 0.05
    assert many < 0.01


@pytest.mark.parametrize("seed", range(3))
def test_every_back_end_lives_the_same_lives(seed, backend):
    species, habitat, plan = random_case(seed)
    plans = [times(plan, 5), [], plan[::-1]]
    options = {"replicates": 20, "seed": seed, "loss": 0.2, "maps": True}
    ours, theirs = (
        simulate(species, habitat, plans, 4.5, each, **options) for each in (backend, "cpu")
    )
    for name in ("females", "males", "female_density", "male_density", "occupancy"):
        assert (getattr(ours, name) == getattr(theirs, name)).all()


def test_the_kernel_goes_on_between_launches_and_again_with_more_room(use_cupy, monkeypatch):
    use_cupy(HostCupy())
    monkeypatch.setattr(cuda, "FIRST_CAPACITY", 16)
    monkeypatch.setattr(gpu, "_CELL_STEPS_PER_PROCESSOR", 200_000)
    plans = [plan_at(7, 8, 8, 4), plan_at(7, 8, 140, 40)]
    options = {"replicates": 40, "maps": True}
    ours, theirs = (
        simulate(SPECIES, HABITAT, plans, 3, each, **options) for each in ("cuda", "cpu")
    )
    assert (ours.males == theirs.males).all()
    assert (ours.occupancy == theirs.occupancy).all()


def test_a_replicate_depends_on_its_seed_and_number_alone():
    plans = [plan_at(7, 8, 12, 4), plan_at(2, 2, 90, 30, time=1)]
    both = simulate(SPECIES, HABITAT, plans, 6, replicates=300, seed=7).abundance
    threads = numba.get_num_threads()
    numba.set_num_threads(1)
    alone = simulate(SPECIES, HABITAT, plans[:1], 6, replicates=100, seed=7).abundance
    numba.set_num_threads(threads)
    assert (alone[0] == both[0, :100]).all()
    other = simulate(SPECIES, HABITAT, plans[:1], 6, replicates=300, seed=8).abundance
    assert abs(np.corrcoef(other[0], both[0])[0, 1]) < 0.2


def test_like_plans_have_common_random_numbers():
    plans = [plan_at(7, 8, 12, 4), plan_at(7, 8, 13, 4)]
    assert np.corrcoef(simulate(SPECIES, HABITAT, plans, 10, replicates=500).abundance)[0, 1] > 0.8


def test_released_animals_survive_the_loss_each_by_its_own_draw():
    found = simulate(
        WANDERER, ONE_CELL, [plan_at(0, 0, 40, 0, time=1)], 2, loss=0.25, replicates=4000
    )
    assert not found.females[..., 0].any()
    assert_within_three_errors(found.females[0, :, 1], 30)
    assert found.abundance.var() == pytest.approx(40 * 0.25 * 0.75, rel=0.1)


def test_whole_residents_are_kept_exactly_and_fractions_on_average():
    females = np.array([[0.3, 2, 0.45]])
    habitat = ro.Habitat(1, resident_females=females, resident_males=[[0, 0, 3]], cell_size=1)
    still = WANDERER.replace(female_dispersal=0, male_dispersal=0)
    found = simulate(still, habitat, [[]], 1, replicates=5000, maps=True)
    assert (found.males == 3).all()
    assert found.female_density[0] == pytest.approx(females, abs=0.02)
    assert found.occupancy[0, 0, 1:].tolist() == [1, 1]


def test_single_animals_settle_in_proportion_to_preference():
    preference = np.array([[1, 0.5, 0, 1], [0.25, 1, 0, 1]])
    habitat = ro.Habitat(1, preference, cell_size=2)
    found = simulate(WANDERER, habitat, [plan_at(0, 0, 100, 0)], 10, replicates=400, maps=True)
    expected = 100 * preference * [1, 1, 0, 0] / 2.75
    assert 4 * found.female_density[0] == pytest.approx(expected, rel=0.04)


@pytest.mark.parametrize("side", [0.3, 1, 2.5, 10])
def test_the_weights_of_meeting_sum_to_the_mating_area_on_any_cells(side):
    weights = meeting_weights(2.5, side, (100, 100))
    assert weights.max() <= 1
    assert weights.sum() * side**2 == pytest.approx(np.pi * 2.5**2, rel=1e-4)


def test_a_population_that_outgrows_the_chain_is_refused():
    species = SPECIES.replace(fecundity=6, female_dispersal=0, male_dispersal=0, mating_range=1)
    rich = ro.Habitat([[1e6]], cell_size=2)
    for females in (1000, 200_000):
        with pytest.raises(ro.InputError, match="expected numbers"):
            simulate(species, rich, [plan_at(0, 0, females, 100)], 5, replicates=1)
    with pytest.raises(ro.InputError, match="expected numbers"):
        ro.Reintroduction(species, rich, target=100, horizon=5)


def test_a_female_is_crowded_by_what_the_land_in_her_range_holds():
    """Animals that neither move nor die, so that the rate of the first birth is known."""
    capacity = np.array([[0.0, 3, np.nan], [2, 0, 9]])
    species = SPECIES.replace(
        female_dispersal=0, male_dispersal=0, female_mortality=0, male_mortality=0, mating_range=1.5
    )
    rows, columns = np.indices(capacity.shape)
    weights = np.exp(-(rows**2 + columns**2) / 1.5**2)
    crowd = 2 * weights[0, 1] + weights[1, 1]
    mated = 1 - (1 - weights[0, 1]) ** 2 * (1 - weights[1, 1])
    rate = mated * (1 - crowd / np.nansum(weights * capacity))
    plan = [*plan_at(0, 0, 1, 0), *plan_at(0, 1, 0, 2), *plan_at(1, 1, 0, 1)]
    found = simulate(species, ro.Habitat(capacity, cell_size=1), [plan], 1.5, replicates=20_000)
    assert_within_three_errors(found.abundance[0] == 4, np.exp(-1.5 * rate))


def test_crowding_does_not_depend_on_the_grid_in_scattered_woods():
    woods = 2.0 * (np.random.default_rng(5).random((16, 16)) < 0.3)

    def settled(aggregate):
        habitat = ro.Habitat(woods, cell_size=0.7, aggregate=aggregate)
        plan = plan_at(8 // aggregate, 8 // aggregate, 25, 15)
        return simulate(SPECIES, habitat, [plan], 12, replicates=400).abundance.mean()

    assert settled(1) == pytest.approx(settled(2), rel=0.05)
