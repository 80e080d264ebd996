"""The entry to the simulator of expected numbers, which solves reaction-diffusion equations.

`run_plans` runs a batch on one back end. `SIMULATOR` holds the three back ends, with the trials by
which "auto" times them and by which a GPU is checked against the cpu.
"""

import functools

import numpy as np

from reserve_opt.arrays import Floats, Ints
from reserve_opt.backends.auto import Workload
from reserve_opt.backends.choice import Agreement, Backend, Simulator
from reserve_opt.reintroductions.continuous.habitat import Habitat
from reserve_opt.reintroductions.continuous.simulate import cpu, cuda, reference, scheme
from reserve_opt.reintroductions.continuous.simulate.scheme import Abundances, Dynamics, TimeSteps
from reserve_opt.reintroductions.continuous.species import Species
from reserve_opt.reintroductions.plans import ANIMALS, CELL, TIME


def run_plans(
    backend: Backend, dynamics: Dynamics, plans: Floats, with_cells: bool = False
) -> Abundances:
    """Simulate an array of (plans, releases, 4), and keep the final maps if `with_cells`.

    Plans are grouped by their release times, and each group gets its own time steps. So a plan's
    result does not depend on the rest of the batch.
    """
    times = plans[..., TIME] * plans[..., ANIMALS].any(axis=-1)
    if not times.any():
        return backend.run(dynamics, dynamics.steps(np.zeros(1)), plans, with_cells)
    result = scheme.empty_abundances(dynamics, len(plans), with_cells)
    patterns, which = np.unique(np.sort(times), axis=0, return_inverse=True)
    for number, pattern in enumerate(patterns):
        group = which.ravel() == number
        found = backend.run(dynamics, dynamics.steps(pattern), plans[group], with_cells)
        result.by_year[group] = found.by_year
        result.by_cell[group] = found.by_cell
    return result


def _workload(dynamics: Dynamics, steps: TimeSteps, plans: Floats, with_cells: bool) -> Workload:
    """Describe a batch for timing. A trial runs some of its plans over its first steps."""

    def trial(indices: Ints, count: int) -> tuple[Dynamics, TimeSteps, Floats, bool]:
        first_steps = TimeSteps(steps.times[: count + 1], np.minimum(steps.recorded, count))
        return dynamics, first_steps, plans[indices], with_cells

    kind = f"{dynamics.grid.capacity.size} cells, {dynamics.years[-1]:g} years"
    kind += ", with maps" * with_cells
    return Workload(kind, len(plans), len(steps.lengths), trial, per_thread=8, per_processor=4)


@functools.cache
def sample_dynamics() -> Dynamics:
    """Return the small fixed case on which one back end is compared with another."""
    species = Species(
        fecundity=1,
        female_mortality=0.2,
        male_mortality=0.25,
        female_dispersal=4,
        male_dispersal=5,
        mating_range=2.5,
    )
    grid = Habitat.generate(seed=1, rows=18, columns=24).grid
    return Dynamics(species, grid, scheme.whole_years(4.0), loss=0.1)


def sample_plans(count: int) -> Floats:
    """Return fixed plans for that case, each with two releases of whole animals a year apart."""
    random = np.random.default_rng(1)
    plans = np.zeros((count, 2, 4))
    plans[..., CELL] = random.choice(np.flatnonzero(sample_dynamics().grid.is_open), (count, 2))
    plans[..., TIME] = 0, 1
    plans[..., ANIMALS] = random.integers(5, 25, (count, 2, 2))
    return plans


def _abundances(backend: Backend, count: int) -> Floats:
    result = run_plans(backend, sample_dynamics(), sample_plans(count))
    return np.asarray(result.by_year[..., -1].sum(axis=1))


def _difference(one: Backend, other: Backend, count: int) -> float:
    """Return the largest relative difference in abundance between two back ends."""
    return float(np.abs(_abundances(one, count) / _abundances(other, count) - 1).max())


_AGREEMENT = Agreement(
    quantity="abundance",
    tolerance=1e-3,
    trial=_abundances,
    difference=_difference,
    timed_designs={"reference": 16, "cpu": 4096, "cuda": 16_384},
)
SIMULATOR = Simulator("expected numbers", __name__, (reference, cpu, cuda), _AGREEMENT, _workload)
