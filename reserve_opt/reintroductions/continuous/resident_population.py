"""What a population does once it fills a habitat: how many animals last, and how far they move.

Each cell's own steady density can be far off, since animals wander into land that feeds none. So
these figures are simulated, with a bounded amount of work whatever the map and the horizon.
"""

from dataclasses import dataclass, replace

import numpy as np

from reserve_opt.arrays import Floats
from reserve_opt.reintroductions.continuous.chain import simulator as whole_animals
from reserve_opt.reintroductions.continuous.chain.scheme import chain_of
from reserve_opt.reintroductions.continuous.grid import HabitatGrid
from reserve_opt.reintroductions.continuous.simulate import simulator as expected_numbers
from reserve_opt.reintroductions.continuous.simulate.scheme import Dynamics
from reserve_opt.reintroductions.continuous.species import Species

_NO_RELEASE = np.zeros((1, 1, 4))
_LIFETIMES = 60  # Near its limit, a population can take dozens of them to die out.
_LIFETIMES_OF_WHOLE_ANIMALS = 10  # Enough to settle. Any of their populations dies out in the end.
_NEGLIGIBLE = 0.01  # Animals.
_STEADY = 0.002  # The share by which a settled population may still change in a lifetime.
# Each of these is about a second of work.
_MOST_CELL_STEPS = 3e8
_MOST_STEPS = 20_000
_MOST_EVENTS = 3e7
_MOST_JUMPS = 4000
_REPLICATES = (4, 100)  # The fewest and the most.
_MOST_FOLLOWED = 20_000
_WALKERS = 2000  # They give the distance to about 1%.


@dataclass(frozen=True)
class Sustained:
    """The `animals` that a habitat sustains. Unless it `is_steady`, they were still changing.

    Whole animals die out with some `risk` within so many `years`, even from a full habitat. Where
    most replicates do, it sustains none.
    """

    animals: float
    is_steady: bool = True
    risk: float = 0.0
    years: float = 0.0

    @property
    def risk_in_words(self) -> str:
        return f"dies out within {self.years:.3g} years in {self.risk:.0%} of replicates"

    def __str__(self) -> str:
        if self.animals < 1:
            return "no animals"
        return f"{'about' if self.is_steady else 'very roughly'} {self.animals:,.0f} animals"


def filled(grid: HabitatGrid, settled: Floats) -> Floats:
    """The `settled` animals of each cell, and as many as would wander into the poorer ones."""
    components = grid.components.ravel()
    pressure = settled / np.where(grid.is_open, grid.preference, 1)
    weights = np.maximum(np.bincount(components, settled.ravel()), 1e-300)
    usual = np.bincount(components, (settled * pressure).ravel()) / weights
    return np.asarray(np.maximum(settled, usual[grid.components] * grid.preference))


def steady_state(
    species: Species, grid: HabitatGrid, full: Floats, lifetime: float
) -> tuple[Floats, bool]:
    """The expected animals that remain of those in each cell, and whether they have settled."""
    animals = _by_sex(species, full)
    step = Dynamics(species, grid, (1.0,)).longest_step
    most_years = min(_LIFETIMES * lifetime, step * min(_MOST_CELL_STEPS / full.size, _MOST_STEPS))
    years = 0.0
    while animals.any() and years < most_years:
        span = min(max(years, 3 * lifetime), most_years - years)
        last = min(lifetime, span / 2)
        dynamics = Dynamics(species, replace(grid, residents=animals), (span - last, span))
        course = expected_numbers.run_plans(
            expected_numbers.SIMULATOR.cpu, dynamics, _NO_RELEASE, with_cells=True
        )
        animals = course.by_cell[0].reshape(2, *grid.shape)
        before, now = course.by_year[0].sum(axis=0)
        years += span
        if abs(now - before) <= _STEADY * last / lifetime * now or now < _NEGLIGIBLE:
            return animals.sum(axis=0), True
    return animals.sum(axis=0), not animals.any()


def sustained_whole_animals(
    species: Species, grid: HabitatGrid, full: Floats, lifetime: float
) -> Sustained | None:
    """From so many whole animals in each cell. None if they are too many to follow."""
    years = _LIFETIMES_OF_WHOLE_ANIMALS * lifetime
    residents = _by_sex(species, full)
    dynamics = Dynamics(species, replace(grid, residents=residents), (years,))
    events = years * np.vdot(chain_of(dynamics).total_rates.T, residents)
    count = min(int(_MOST_EVENTS / max(events, 1)), _REPLICATES[1])
    if count < _REPLICATES[0] or full.sum() > _MOST_FOLLOWED:
        return None
    engine = whole_animals.SIMULATOR.cpu
    numbers = np.arange(count)[None]
    fates = whole_animals.run_replicates(engine, [dynamics], _NO_RELEASE, 1, numbers)
    left = fates.by_year[0, ..., -1].sum(axis=1)
    risk = float((left == 0).mean())
    return Sustained(float(left[left > 0].mean()) if risk <= 0.5 else 0, risk=risk, years=years)


def yearly_displacement(dispersal: float, preference: Floats, starts: Floats, side: float) -> float:
    """The root mean square, in km, for walkers who start in proportion to `starts`."""
    jumps = (dispersal / side) ** 2
    # A walk that is too long to follow is taken to go on as it began.
    years = min(_MOST_JUMPS / jumps, 1) if jumps else 1
    random = np.random.default_rng(1)
    liking = np.pad(preference, 1).ravel()
    width = preference.shape[1] + 2
    running = np.pad(starts, 1).ravel().cumsum()
    first = cells = np.searchsorted(running, running[-1] * (np.arange(_WALKERS) + 0.5) / _WALKERS)
    tries = random.poisson(jumps * years, _WALKERS)
    for done in range(tries.max()):
        there = cells + random.choice([-1, 1, -width, width], _WALKERS)
        goes = (random.random(_WALKERS) * liking[cells] < liking[there]) & (done < tries)
        cells = np.where(goes, there, cells)
    moved = np.subtract(np.divmod(cells, width), np.divmod(first, width))
    return float(side * np.sqrt(np.square(moved).sum(axis=0).mean() / years))


def _by_sex(species: Species, animals: Floats) -> Floats:
    return np.multiply.outer([1 - species.male_share, species.male_share], animals)
