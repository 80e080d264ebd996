"""The equations, against theory, independent solvers and each other's back ends."""

import numpy as np
import pytest
from scipy import integrate

import reserve_opt as ro
from reserve_opt.backends import gpu
from reserve_opt.reintroductions.continuous.simulate import adjoint
from reserve_opt.reintroductions.continuous.simulate.scheme import Dynamics
from reserve_opt.reintroductions.continuous.simulate.simulator import SIMULATOR, run_plans
from reserve_opt.reintroductions.continuous.sites import batch_of
from tests.backends.host_cupy import HostCupy
from tests.support import EXPECTED, HABITAT, SPECIES, critical_length, plan_at, symmetric

PLANES = EXPECTED["reintroduction"]["plane"]
WANDERER = SPECIES.replace(fecundity=0, female_mortality=0, male_mortality=0)


def simulate(species, habitat, plans, horizon, backend="cpu", **options):
    return ro.simulate_reintroductions(
        species, habitat, plans, horizon=horizon, backend=backend, **options
    )


def random_case(seed):
    """With barriers, hazards, residents and two release times."""
    random = np.random.default_rng(seed)
    species = ro.Species(
        fecundity=random.uniform(0.8, 2),
        sex_ratio=random.uniform(0.35, 0.65),
        female_mortality=random.uniform(0.05, 0.3),
        male_mortality=random.uniform(0.05, 0.4),
        female_dispersal=random.uniform(2, 4),
        male_dispersal=random.uniform(2, 5),
        mating_range=random.uniform(1, 2),
        mating=["saturating", "mass-action"][seed % 2],
    )
    shape = (random.integers(5, 12), random.integers(10, 22))
    preference = random.uniform(0.2, 1, shape) * (random.random(shape) > 0.1)
    preference[2, 3] = preference[4, 8] = 1
    layers = (random.uniform(0, 2, shape), preference, random.uniform(0.5, 2, shape))
    habitat = ro.Habitat(*layers, resident_males=0.3 * (preference > 0.97), cell_size=1.8)
    return species, habitat, plan_at(2, 3, 4, 2) + plan_at(4, 8, 3, 1, time=1.3)


def times(plan, factor):
    return [each | {sex: factor * each[sex] for sex in ("females", "males")} for each in plan]


def on_the_plane(case, cell_size, animals, backend):
    """The map is wide enough that its edge is not felt."""
    half = round(15 * case["species"]["female_dispersal"] / cell_size)
    habitat = ro.Habitat(np.full((2 * half + 1,) * 2, case["capacity"]), cell_size=cell_size)
    plans = [plan_at(half, half, each / 2, each / 2) for each in animals]
    return simulate(
        ro.Species(**case["species"]), habitat, plans, case["horizon"], backend
    ).abundance


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "cell_size", "backend"),
    [
        *((case, size, "cpu") for case in PLANES for size in case["animals_by_cell_size"]),
        *((case, next(iter(case["animals_by_cell_size"])), "reference") for case in PLANES),
    ],
)
def test_the_animals_needed_on_a_plane_are_within_a_thousandth(case, cell_size, backend):
    needed = case["animals_by_cell_size"][cell_size]
    fewer, more = on_the_plane(case, float(cell_size), [0.999 * needed, 1.001 * needed], backend)
    assert fewer < case["target"] < more


@pytest.mark.parametrize("seed", range(4))
def test_the_course_is_that_of_an_independent_solver(seed):
    species, habitat, plan = random_case(seed)
    w = habitat.preference
    area = habitat.cell_size**2
    cells = list(map(tuple, np.argwhere(w > 0)))
    jumps = np.zeros((len(cells), len(cells)))
    for i, (row, column) in enumerate(cells):
        for there in {(row - 1, column), (row + 1, column), (row, column - 1), (row, column + 1)}:
            if there in cells:
                jumps[cells.index(there), i] = min(1, w[there] / w[row, column]) / area / 4
    jumps -= np.diag(jumps.sum(axis=0))

    def change(_, state):
        F, M = state.reshape(2, -1)
        met = np.pi * species.mating_range**2 * M
        mated = met if species.mating == "mass-action" else 1 - np.exp(-met)
        B = species.fecundity * F * mated * np.maximum(1 - (F + M) / habitat.capacity[w > 0], 0)
        h = habitat.hazard[w > 0]
        dF = species.female_dispersal**2 * jumps @ F - species.female_mortality * h * F
        dM = species.male_dispersal**2 * jumps @ M - species.male_mortality * h * M
        return np.append(dF + species.sex_ratio * B, dM + (1 - species.sex_ratio) * B)

    state = np.array([np.zeros(len(cells)), habitat.resident_males[w > 0] / area])
    for release, end in zip(plan, (1.3, 8), strict=True):
        cell = cells.index((release["row"], release["column"]))
        state[:, cell] += 0.9 * np.array([release["females"], release["males"]]) / area
        solved = integrate.solve_ivp(
            change, (release["time"], end), state.ravel(), rtol=1e-7, atol=1e-10
        )
        state = solved.y[:, -1].reshape(2, -1)
    found = simulate(species, habitat, [plan], 8, "reference", loss=0.1, maps=True)
    assert found.abundance[0] == pytest.approx(area * state.sum(), rel=1e-3)
    assert found.male_density[0][w > 0] == pytest.approx(state[1], rel=2e-3, abs=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_every_back_end_needs_the_same_animals(seed, backend):
    species, habitat, plan = random_case(seed)
    target = simulate(species, habitat, [plan], 6, "reference").abundance[0]
    fewer, more = simulate(
        species, habitat, [times(plan, 0.9995), times(plan, 1.0005)], 6, backend
    ).abundance
    assert fewer < target < more


def test_the_kernel_goes_on_from_launch_to_launch_and_part_to_part(use_cupy, monkeypatch):
    species, habitat, plan = random_case(1)
    plans = [times(plan, factor) for factor in range(6)]
    cupy = use_cupy(HostCupy(memory=200_000))
    monkeypatch.setattr(gpu, "_CELL_STEPS_PER_PROCESSOR", 20_000)
    ours, theirs = (
        simulate(species, habitat, plans, 2, each, maps=True) for each in ("cuda", "cpu")
    )
    assert len(cupy.launches) > 20
    assert ours.females == pytest.approx(theirs.females, rel=1e-4)
    assert ours.male_density == pytest.approx(theirs.male_density, rel=1e-3, abs=1e-7)


def test_animals_are_conserved_and_settle_in_proportion_to_preference(backend):
    preference = np.random.default_rng(1).uniform(0.3, 1, (3, 4))
    habitat = ro.Habitat(1, preference, cell_size=2)
    found = simulate(WANDERER, habitat, [plan_at(0, 0, 30, 10)], 30, backend, maps=True)
    assert found.females[0] == pytest.approx(30, rel=1e-4)
    assert 4 * found.male_density[0] == pytest.approx(10 * preference / preference.sum(), rel=1e-3)


def test_the_mean_squared_displacement_is_the_square_of_the_dispersal(backend):
    habitat = ro.Habitat(np.ones((45, 45)), cell_size=2)
    found = simulate(WANDERER, habitat, [plan_at(22, 22, 1, 1)], 3, backend, maps=True)
    squares = np.square(2 * (np.indices((45, 45)) - 22)).sum(axis=0)
    assert 4 * (found.female_density[0] * squares).sum() == pytest.approx(3 * 4**2, rel=1e-4)
    assert 4 * (found.male_density[0] * squares).sum() == pytest.approx(3 * 5**2, rel=1e-4)


def test_it_is_of_second_order_in_space():
    def abundance(cells):
        x = (np.arange(cells) + 0.5) / cells
        bump = np.outer(*[1 + np.cos(np.pi * x)] * 2) / cells**2
        habitat = ro.Habitat(
            1, resident_females=20 * bump, resident_males=15 * bump, cell_size=24 / cells
        )
        return simulate(SPECIES, habitat, [[]], 4, "reference").abundance[0]

    coarse, middle, fine = map(abundance, (6, 12, 24))
    assert (coarse - middle) / (middle - fine) == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize("wall", [0, np.nan])
def test_nothing_crosses_a_barrier(wall, backend):
    preference = np.where(np.eye(8), wall, 1)
    habitat = ro.Habitat(1, preference, cell_size=2)
    found = simulate(SPECIES, habitat, [plan_at(2, 3, 30, 10)], 5, backend, maps=True)
    assert not np.tril(found.female_density[0]).any()
    assert found.female_density[0][np.triu_indices(8, 1)].all()


@pytest.mark.parametrize("turn", [np.flipud, np.fliplr, np.transpose])
def test_a_turned_map_gives_the_same(turn, backend):
    rows, columns = (turn(each) for each in np.indices(HABITAT.shape))
    ((row, column),) = np.argwhere((rows == 7) & (columns == 8))
    turned = ro.Habitat(turn(HABITAT.capacity), turn(HABITAT.preference), cell_size=2)
    one = simulate(SPECIES, HABITAT, [plan_at(7, 8, 20, 5)], 4, backend, maps=True)
    other = simulate(SPECIES, turned, [plan_at(row, column, 20, 5)], 4, backend, maps=True)
    assert other.male_density[0] == pytest.approx(turn(one.male_density[0]), rel=1e-4)


def test_under_mass_action_a_strip_has_the_threshold_of_the_ring():
    model = symmetric(0.04)
    rates = dict.fromkeys(("female_mortality", "male_mortality"), 0.04)
    rates |= dict.fromkeys(("female_dispersal", "male_dispersal"), 2)
    species = ro.Species(fecundity=1, mating_range=np.pi**-0.5, mating="mass-action", **rates)
    side = 0.5

    def growth(length):
        """The strip is half of the ring, which is symmetric about the cluster's middle."""
        covered = np.clip(length / 2 / side - np.arange(100), 0, 1)[None]
        start = covered * model.stable_state.females * side**2
        strip = ro.Habitat(1, resident_females=start, resident_males=start, cell_size=side)
        return simulate(species, strip, [[]], 800).abundance[0] - 2 * start.sum()

    length = critical_length(model)
    assert growth(0.995 * length) < 0 < growth(1.005 * length)


def test_the_cpu_follows_animals_over_a_wide_map_and_forgets_them():
    habitat = ro.Habitat.generate(seed=1, rows=40, columns=120)
    (west, east) = np.argwhere(habitat.capacity[20] > 1)[[0, -1], 0]
    plans = [plan_at(20, west, 60, 30) + plan_at(20, east, 40, 20, time=2), plan_at(20, west, 9, 4)]
    ours, theirs = (
        simulate(SPECIES, habitat, plans, 10, each).males for each in ("cpu", "reference")
    )
    assert ours == pytest.approx(theirs, rel=1e-4)
    assert (simulate(SPECIES, habitat, plans[1:], 10).males == ours[1:]).all()


@pytest.mark.parametrize("seed", range(2))
def test_the_adjoint_matches_finite_differences(seed, monkeypatch):
    species, habitat, plan = random_case(seed)
    grid = habitat.grid
    dynamics = Dynamics(species, grid, (5.0,), loss=0.2)
    (releases,) = batch_of([plan], grid, 5, is_whole=False)
    on_one_tape = adjoint.gradient(dynamics, releases, np.array([0, 1.3]))
    monkeypatch.setattr(adjoint, "_MAX_TAPE_BYTES", 1)
    with_checkpoints = adjoint.gradient(dynamics, releases, np.array([0, 1.3]))

    times, sexes = [0, 1, 1, 0], [0, 0, 1, 1]
    cells = [*np.random.default_rng(1).choice(np.flatnonzero(grid.is_open), 3), int(releases[0, 0])]
    plans = np.tile(np.vstack([releases, np.zeros(4)]), (5, 1, 1))
    for perturbed, time, sex, cell in zip(plans[1:], times, sexes, cells, strict=True):
        perturbed[2, [0, 1, 2 + sex]] = cell, 1.3 * time, 1e-6
    found = run_plans(SIMULATOR.reference, dynamics, plans).by_year[..., -1].sum(axis=1)
    differences = (found[1:] - found[0]) / 1e-6
    for abundance, gradient in (on_one_tape, with_checkpoints):
        assert abundance == pytest.approx(found[0], rel=1e-4)
        assert gradient[times, sexes, cells] == pytest.approx(differences, rel=1e-3, abs=1e-4)
