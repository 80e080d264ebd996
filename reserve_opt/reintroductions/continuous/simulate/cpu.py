"""The cpu back end: plans are spread over threads, and each runs on the tiles near its animals."""

from reserve_opt.arrays import Floats, Ints
from reserve_opt.backends.compiling import compiled
from reserve_opt.backends.threads import spread
from reserve_opt.reintroductions.continuous.simulate import tiles
from reserve_opt.reintroductions.continuous.simulate.scheme import (
    Course,
    Dynamics,
    Grid,
    Steps,
    empty_course,
)

_MOST_PLANS_IN_A_TASK = 256


def run(dynamics: Dynamics, steps: Steps, plans: Floats, with_cells: bool) -> Course:
    course = empty_course(dynamics, len(plans), with_cells)
    grid = dynamics.grid
    rates = dynamics.rates
    arrivals = dynamics.arrivals(steps, plans)

    def run_part(part: slice) -> None:
        work = tiles.workspace_for(grid, states=3)
        own = (each[part] for each in (*arrivals, *course))
        _run_plans(grid, rates, work, steps.lengths, steps.recorded, *own)

    spread(run_part, len(plans), most=_MOST_PLANS_IN_A_TASK)
    return course


@compiled(nogil=True)
def _run_plans(
    grid: Grid,
    rates: Floats,
    work: tiles.Workspace,
    lengths: Floats,
    recorded: Ints,
    places: Ints,
    moments: Ints,
    animals: Floats,
    by_year: Floats,
    by_cell: Floats,
) -> None:
    for plan in range(len(places)):
        settle(grid, work)
        year = 0
        for moment in range(len(lengths) + 1):
            release(grid, work, moment, places[plan], moments[plan], animals[plan])
            if moment == recorded[year]:
                for sex in range(2):
                    by_year[plan, sex, year] = tiles.count(grid, work, sex)
                year += 1
            if moment < len(lengths):
                tiles.step(grid, rates, work, lengths[moment])
                tiles.follow_animals(grid, rates, work)
        for sex in range(2):
            for cell in range(by_cell.shape[2]):
                by_cell[plan, sex, cell] = work.states[sex, grid.places[cell]]
        tiles.clear(grid, work)


@compiled(nogil=True)
def settle(grid: Grid, work: tiles.Workspace) -> None:
    for number, place in enumerate(grid.resident_places):
        tiles.add(grid, work, place, grid.residents[number])


@compiled(nogil=True)
def release(
    grid: Grid, work: tiles.Workspace, moment: int, places: Ints, moments: Ints, animals: Floats
) -> None:
    """Add those of a plan's releases that are due."""
    for number in range(len(places)):
        if moments[number] == moment:
            tiles.add(grid, work, places[number], animals[number])
