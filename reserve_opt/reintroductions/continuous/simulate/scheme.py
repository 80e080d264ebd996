"""The steps and the layout that the back ends share.

A step is Kraaijevanger's four-stage Runge-Kutta method of third order. Each stage is an Euler step
of half its length, so no number turns negative. Steps are short after a release, while the animals
still stand on one cell.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from reserve_opt.arrays import Array, Bools, Floats, Ints
from reserve_opt.backends.lanes import LANES, aligned_zeros
from reserve_opt.errors import InputError
from reserve_opt.reintroductions.continuous.grid import Land
from reserve_opt.reintroductions.continuous.species import Species
from reserve_opt.reintroductions.plans import ANIMALS, CELL, TIME

# The third stage keeps this share of the state at the start of the step.
KEPT_IN_THIRD_STAGE = 2 / 3
STAGES = 4
# No step carries animals further than one tile.
TILE_ROWS = STAGES
TILE_COLUMNS = LANES
FROM_WEST, FROM_EAST, FROM_NORTH, FROM_SOUTH, LEAVING, HAZARD, CROWDING, LAYERS = range(8)
MAX_STEPS = 200_000

_STABLE_SHARE = 0.9
_GROWTH_IN_A_STEP = 0.2
_FIRST_SHARE = 1 / 8
_LENGTHENING = 0.15  # A step may grow by this share of the time since the last release.
_NO_ROOM = 1e20
_NEGLIGIBLE = 1e-5
_NOTHING = 1e-15


class Steps(NamedTuple):
    """Step i runs from `times[i]` to `times[i + 1]`. Animals are counted at the `recorded` ones."""

    times: Floats
    recorded: Ints

    @property
    def lengths(self) -> Floats:
        return np.diff(self.times)

    def moments_of(self, times: Floats) -> Ints:
        return np.searchsorted(self.times, times)


class Grid(NamedTuple):
    """The land in flat rows of `width`, in single precision, with a barrier all round it.

    A cell gains the share `layers[FROM_WEST]` of the jumps that its western neighbour tries.
    """

    width: int
    origin: int
    tiles_down: int
    tiles_across: int
    layers: Floats
    has_land: Bools  # For each tile.
    places: Ints  # Of the land's cells.
    resident_places: Ints
    residents: Floats


@dataclass(frozen=True, eq=False)
class Dynamics:
    """A species on some land. A share `loss` of each release dies at once.

    Animals are counted in the `years`, of which the last is the horizon.
    """

    species: Species
    land: Land
    years: tuple[float, ...]
    loss: float = 0.0
    step_scale: float = 1.0

    @functools.cached_property
    def longest_step(self) -> float:
        species = self.species
        land = self.land
        births = species.fecundity
        if species.mating == "mass-action":
            births *= species.mating_area * land.capacity.max() / 2
        deaths = np.array(species.mortalities)
        losses = (4 * species.jump_rates(land.side) + deaths * land.hazard.max()).max() + births
        typical_deaths = deaths.max() * np.median(land.hazard[land.is_open])
        rate = max(losses / (2 * _STABLE_SHARE), max(births, typical_deaths) / _GROWTH_IN_A_STEP, 1)
        return float(self.step_scale / rate)

    def check_steps(self) -> None:
        """Refuse rates at which no simulation would end."""
        species = self.species
        land = self.land
        if (count := self.years[-1] / self.longest_step) > MAX_STEPS:
            raise InputError(
                f"These rates need {count:.2g} steps to reach the horizon, and {MAX_STEPS:,} are "
                f"allowed. Check that the dispersal of {max(species.dispersals):g} and the cells "
                f"of {land.side:g} are both in km, not in metres, and that the largest hazard is "
                f"{land.hazard.max():g}. Or raise aggregate."
            )

    def steps(self, release_times: Floats) -> Steps:
        return self._steps_after(tuple(np.union1d(release_times, [0]).tolist()))

    @functools.cached_property
    def _steps_after(self) -> Callable[[tuple[float, ...]], Steps]:
        """Each member of an ensemble has its own cache, so that none pushes out another's."""
        return functools.lru_cache(256)(functools.partial(_steps, self.longest_step, self.years))

    def __getstate__(self) -> dict[str, Any]:
        """A copy works out again what is cached."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @functools.cached_property
    def rates(self) -> Floats:
        """As the kernels take them, for numbers of animals in a cell."""
        species = self.species
        rates = (
            *species.jump_rates(self.land.side),
            *species.mortalities,
            species.fecundity * species.sex_ratio,
            species.fecundity * (1 - species.sex_ratio),
            species.mating_area / self.land.area,
            species.mating == "saturating",
            _NOTHING * self._few_animals,
            _NEGLIGIBLE * self._few_animals,
        )
        return np.array(rates, np.float32)

    @property
    def _few_animals(self) -> float:
        """Far fewer than this in a cell neither count nor find each other."""
        return min(self.land.area / self.species.mating_area, 1)

    @functools.cached_property
    def grid(self) -> Grid:
        land = self.land
        rows, columns = land.shape
        tiles_down = -(-rows // TILE_ROWS)
        tiles_across = -(-columns // TILE_COLUMNS)
        width = (tiles_across + 1) * TILE_COLUMNS
        origin = width + TILE_COLUMNS
        places = (origin + width * np.arange(rows)[:, None] + np.arange(columns)).ravel()
        layers = aligned_zeros(LAYERS, (tiles_down * TILE_ROWS + 2) * width + TILE_COLUMNS)
        shares = jump_shares(land).reshape(4, -1)
        # A jump to the east arrives from the west.
        arrivals = (FROM_EAST, FROM_WEST, FROM_SOUTH, FROM_NORTH)
        for share, arrival, offset in zip(shares, arrivals, (-1, 1, -width, width), strict=True):
            layers[arrival, places + offset] = share
        layers[LEAVING, places] = shares.sum(axis=0) + exit_shares(land).ravel()
        layers[HAZARD, places] = land.hazard.ravel()
        layers[CROWDING, places] = 1 / np.maximum(land.capacity.ravel() * land.area, 1 / _NO_ROOM)
        settled = np.flatnonzero(land.residents.any(axis=0))
        residents = land.residents.reshape(2, -1)[:, settled].T.astype(np.float32, order="C")
        has_land = np.zeros((tiles_down, tiles_across), dtype=bool)
        open_rows, open_columns = np.nonzero(land.is_open)
        has_land[open_rows // TILE_ROWS, open_columns // TILE_COLUMNS] = True
        layout = (width, origin, tiles_down, tiles_across)
        return Grid(*layout, layers, has_land.ravel(), places, places[settled], residents)

    def arrivals(self, steps: Steps, plans: Floats) -> tuple[Ints, Ints, Floats]:
        """Of each release: its place on the grid, its moment, and the animals that survive it."""
        places = self.grid.places[plans[..., CELL].astype(np.int64)]
        animals = (plans[..., ANIMALS] * (1 - self.loss)).astype(np.float32)
        return places, steps.moments_of(plans[..., TIME]), animals


class Course(NamedTuple):
    """The females and males of each plan: by year, and if they were asked for, by cell at the end.

    The shapes are (plans, 2, years) and (plans, 2, cells).
    """

    by_year: Floats
    by_cell: Floats


def empty_course(dynamics: Dynamics, plans: int, with_cells: bool) -> Course:
    cells = dynamics.land.capacity.size if with_cells else 0
    return Course(np.zeros((plans, 2, len(dynamics.years))), np.zeros((plans, 2, cells)))


def whole_years(horizon: float) -> tuple[float, ...]:
    if horizon > MAX_STEPS:
        raise InputError(f"horizon = {horizon:g} is not allowed: it may be {MAX_STEPS:,} years.")
    return (*map(float, range(math.ceil(horizon))), horizon)


def jump_shares(land: Land) -> Floats:
    """Of the jumps that an animal tries to the west, east, north and south, those that it makes."""
    around = np.pad(land.preference, 1)
    there: Array = np.array(
        [around[1:-1, :-2], around[1:-1, 2:], around[:-2, 1:-1], around[2:, 1:-1]]
    )
    return np.asarray(
        np.minimum(there, land.preference) / np.where(land.is_open, land.preference, 1)
    )


def exit_shares(land: Land) -> Floats:
    """The sum of the like shares for the jumps that leave the map over an open edge."""
    made = np.minimum(land.beyond, land.preference).sum(axis=0)
    return np.asarray(made / np.where(land.is_open, land.preference, 1))


def _steps(longest: float, years: tuple[float, ...], release_times: tuple[float, ...]) -> Steps:
    times = [0.0]
    last_release = 0.0
    for end in sorted({*years, *release_times} - {0}):
        while (now := times[-1]) < end:
            wanted = min(_FIRST_SHARE * longest + _LENGTHENING * (now - last_release), longest)
            count = math.ceil((end - now) / wanted * (1 - 1e-9))
            times.append(end if count == 1 else now + (end - now) / count)
        if end in release_times:
            last_release = end
    return Steps(np.array(times), np.searchsorted(times, years))
