"""The simulator of expected numbers, and how its back ends are compared."""

import numpy as np

from reserve_opt.arrays import Floats, Ints
from reserve_opt.backends.auto import Workload
from reserve_opt.backends.choice import Agreement, Backend, Simulator
from reserve_opt.reintroductions.continuous.simulate import cpu, cuda, reference
from reserve_opt.reintroductions.continuous.simulate.sample import sample_dynamics, sample_plans
from reserve_opt.reintroductions.continuous.simulate.scheme import (
    Course,
    Dynamics,
    Steps,
    empty_course,
)
from reserve_opt.reintroductions.plans import ANIMALS, TIME


def run_plans(
    backend: Backend, dynamics: Dynamics, plans: Floats, with_cells: bool = False
) -> Course:
    """A plan's steps follow its own release times, so that the batch changes no result."""
    times = plans[..., TIME] * plans[..., ANIMALS].any(axis=-1)
    if not times.any():
        return backend.run(dynamics, dynamics.steps(np.zeros(1)), plans, with_cells)
    course = empty_course(dynamics, len(plans), with_cells)
    patterns, which = np.unique(np.sort(times), axis=0, return_inverse=True)
    for number, pattern in enumerate(patterns):
        alike = which.ravel() == number
        found = backend.run(dynamics, dynamics.steps(pattern), plans[alike], with_cells)
        course.by_year[alike] = found.by_year
        course.by_cell[alike] = found.by_cell
    return course


def _workload(dynamics: Dynamics, steps: Steps, plans: Floats, with_cells: bool) -> Workload:
    def trial(places: Ints, count: int) -> tuple[Dynamics, Steps, Floats, bool]:
        fewer = Steps(steps.times[: count + 1], np.minimum(steps.recorded, count))
        return dynamics, fewer, plans[places], with_cells

    kind = f"{dynamics.land.capacity.size} cells, {dynamics.years[-1]:g} years"
    kind += ", with maps" * with_cells
    return Workload(kind, len(plans), len(steps.lengths), trial, per_thread=8, per_processor=4)


def _abundances(backend: Backend, count: int) -> Floats:
    course = run_plans(backend, sample_dynamics(), sample_plans(count))
    return np.asarray(course.by_year[..., -1].sum(axis=1))


def _difference(one: Backend, other: Backend, count: int) -> float:
    return float(np.abs(_abundances(one, count) / _abundances(other, count) - 1).max())


SIMULATOR = Simulator(
    name="expected numbers",
    home=f"{__name__}:SIMULATOR",
    reference=Backend("reference", reference.run),
    cpu=Backend("cpu", cpu.run),
    cuda=Backend("cuda", cuda.run),
    kernel=cuda.KERNEL,
    workload=_workload,
    agreement=Agreement(
        quantity="abundance",
        tolerance=1e-3,
        trial=_abundances,
        difference=_difference,
        timed_designs={"reference": 16, "cpu": 4096, "cuda": 16_384},
    ),
)
