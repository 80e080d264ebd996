"""The discretization of the reaction-diffusion equations, which all three back ends share.

The equations give the expected numbers of females and males in each cell of a map. They are solved
by the method of lines. In space, animals jump between the four neighbouring cells, and a jump
towards less preferred land is accepted by the Metropolis rule. In time, a step is the four-stage,
third-order strong-stability-preserving (SSP) Runge-Kutta method of Kraaijevanger (1991). Each stage
is a forward Euler step of half the step's length, so no number turns negative.

Steps are short just after a release, while the animals are still concentrated in one cell.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from reserve_opt.arrays import Bools, Floats, Ints
from reserve_opt.backends.lanes import LANES, aligned_zeros
from reserve_opt.errors import InputError
from reserve_opt.reintroductions.continuous.grid import HabitatGrid
from reserve_opt.reintroductions.continuous.species import Species
from reserve_opt.reintroductions.plans import ANIMALS, CELL, TIME

STAGES = 4
# The third stage is averaged with the state at the start of the step, which has this weight.
THIRD_STAGE_WEIGHT = 2 / 3
# Each stage moves animals by one cell at most, so no step carries them further than one tile.
TILE_ROWS = STAGES
TILE_COLUMNS = LANES
# The rows of `TiledGrid.layers`, and their number.
FROM_WEST, FROM_EAST, FROM_NORTH, FROM_SOUTH, LEAVING, HAZARD, CROWDING, LAYERS = range(8)
# Indices into `Dynamics.rates`. Each of the first three has the females' rate, then the males'.
JUMPS, DEATHS, BIRTHS = 0, 2, 4
MEETING, SATURATES, FLUSH_TO_ZERO, NEGLIGIBLE = range(6, 10)
MAX_STEPS = 200_000  # A study that needs more has most likely mixed up its units.

_CFL_NUMBER = 0.9  # The share of the longest step that is sure to keep every number positive.
_MAX_RATE_TIMES_STEP = 0.2  # This bounds the error in births and deaths where dispersal is slow.
# After a release the step is this share of the longest, plus a share of the time since the release.
_FIRST_STEP_SHARE = 1 / 8
_STEP_GROWTH = 0.15
_MAX_CROWDING = 1e20  # It stands for 1 / 0 in a cell with no capacity, and fits in a float32.
# Two thresholds, in units of `Dynamics._abundance_scale`. The tuned back ends do not extend the
# simulated region for a negligible number, and round a far smaller one to 0, as denormals are slow.
_NEGLIGIBLE = 1e-5
_FLUSH_TO_ZERO = 1e-15


class TimeSteps(NamedTuple):
    """Step i runs from `times[i]` to `times[i + 1]`.

    `recorded` has the indices into `times` at which the animals are counted.
    """

    times: Floats
    recorded: Ints

    @property
    def lengths(self) -> Floats:
        return np.diff(self.times)

    def index_of(self, times: Floats) -> Ints:
        """Return the index of the step that starts at each of these times."""
        return np.searchsorted(self.times, times)


class TiledGrid(NamedTuple):
    """The map as the tuned back ends read it: flat float32 rows, padded with barrier cells.

    An offset is an index into such a row. The map's first cell is at `origin`, and the cell below
    another is `width` further on. A cell receives the share `layers[FROM_WEST]` of the jumps that
    its western neighbour attempts towards it, and likewise for the other directions.
    `layers[LEAVING]` is the sum of the four shares of its own jumps, and `layers[CROWDING]` is the
    inverse of its capacity.
    """

    width: int
    origin: int
    tiles_down: int
    tiles_across: int
    layers: Floats
    is_open: Bools  # Whether each tile has a cell that is no barrier.
    offsets: Ints  # The offset of each cell of the map.
    resident_offsets: Ints
    residents: Floats


@dataclass(frozen=True, eq=False)
class Dynamics:
    """A species on a map, with what both simulators need to run it.

    Animals are counted at the times in `years`, of which the last is the horizon. A share `loss` of
    each release dies at once.
    """

    species: Species
    grid: HabitatGrid
    years: tuple[float, ...]
    loss: float = 0.0

    @functools.cached_property
    def longest_step(self) -> float:
        """The longest time step that is both stable and accurate. It is a year at most."""
        species, grid = self.species, self.grid
        births = species.fecundity
        if species.mating == "mass-action":
            births *= species.mating_area * grid.capacity.max() / 2
        deaths = np.array(species.mortalities)
        losses = (4 * species.jump_rates(grid.side) + deaths * grid.hazard.max()).max() + births
        typical_deaths = deaths.max() * np.median(grid.hazard[grid.is_open])
        for_stability = losses / (2 * _CFL_NUMBER)
        for_accuracy = max(births, typical_deaths) / _MAX_RATE_TIMES_STEP
        return float(1 / max(for_stability, for_accuracy, 1))

    def check_steps(self) -> None:
        """Refuse rates at which no simulation would end."""
        species, grid = self.species, self.grid
        if (count := self.years[-1] / self.longest_step) > MAX_STEPS:
            raise InputError(
                f"These rates need {count:.2g} steps to reach the horizon, and {MAX_STEPS:,} are "
                f"allowed. Check that the dispersal of {max(species.dispersals):g} and the cells "
                f"of {grid.side:g} are both in km, not in metres, and that the largest hazard is "
                f"{grid.hazard.max():g}. Or raise aggregate."
            )

    def steps(self, release_times: Floats) -> TimeSteps:
        """Return time steps that land exactly on each release time and each of the `years`."""
        return self._steps_after(tuple(np.union1d(release_times, [0]).tolist()))

    @functools.cached_property
    def _steps_after(self) -> Callable[[tuple[float, ...]], TimeSteps]:
        """The cache is per instance, so that the members of an ensemble do not evict each other."""
        return functools.lru_cache(256)(functools.partial(_steps, self.longest_step, self.years))

    def __getstate__(self) -> dict[str, Any]:
        """Leave the cached properties out of a pickle or a copy."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @functools.cached_property
    def rates(self) -> Floats:
        """The kernels' parameters, for a state that counts animals per cell and not per km²."""
        species = self.species
        rates = (
            *species.jump_rates(self.grid.side),
            *species.mortalities,
            species.fecundity * species.sex_ratio,
            species.fecundity * (1 - species.sex_ratio),
            species.mating_area / self.grid.area,
            species.mating == "saturating",
            _FLUSH_TO_ZERO * self._abundance_scale,
            _NEGLIGIBLE * self._abundance_scale,
        )
        return np.array(rates, np.float32)

    @property
    def _abundance_scale(self) -> float:
        """The number of males in a cell at which mating becomes likely, or 1 if that is less."""
        return min(self.grid.area / self.species.mating_area, 1)

    @functools.cached_property
    def tiled(self) -> TiledGrid:
        grid = self.grid
        rows, columns = grid.shape
        tiles_down = -(-rows // TILE_ROWS)
        tiles_across = -(-columns // TILE_COLUMNS)
        width = (tiles_across + 1) * TILE_COLUMNS
        origin = width + TILE_COLUMNS
        offsets = (origin + width * np.arange(rows)[:, None] + np.arange(columns)).ravel()
        layers = aligned_zeros(LAYERS, (tiles_down * TILE_ROWS + 2) * width + TILE_COLUMNS)
        shares = jump_shares(grid).reshape(4, -1)
        # A jump to the east arrives from the west.
        arrivals = (FROM_EAST, FROM_WEST, FROM_SOUTH, FROM_NORTH)
        for share, arrival, offset in zip(shares, arrivals, (-1, 1, -width, width), strict=True):
            layers[arrival, offsets + offset] = share
        layers[LEAVING, offsets] = shares.sum(axis=0) + exit_shares(grid).ravel()
        layers[HAZARD, offsets] = grid.hazard.ravel()
        capacities = grid.capacity.ravel() * grid.area
        layers[CROWDING, offsets] = 1 / np.maximum(capacities, 1 / _MAX_CROWDING)
        occupied = np.flatnonzero(grid.residents.any(axis=0))
        residents = grid.residents.reshape(2, -1)[:, occupied].T.astype(np.float32, order="C")
        is_open = np.zeros((tiles_down, tiles_across), dtype=bool)
        open_rows, open_columns = np.nonzero(grid.is_open)
        is_open[open_rows // TILE_ROWS, open_columns // TILE_COLUMNS] = True
        layout = (width, origin, tiles_down, tiles_across)
        return TiledGrid(*layout, layers, is_open.ravel(), offsets, offsets[occupied], residents)

    def kernel_releases(self, steps: TimeSteps, plans: Floats) -> tuple[Ints, Ints, Floats]:
        """Return each release's offset, the index of its step, and its surviving animals."""
        offsets = self.tiled.offsets[plans[..., CELL].astype(np.int64)]
        animals = (plans[..., ANIMALS] * (1 - self.loss)).astype(np.float32)
        return offsets, steps.index_of(plans[..., TIME]), animals


class Abundances(NamedTuple):
    """The expected females and males of each plan.

    `by_year` has the shape (plans, 2, years). `by_cell` is the state at the horizon, in the shape
    (plans, 2, cells), and has no cells unless they were asked for.
    """

    by_year: Floats
    by_cell: Floats


def empty_abundances(dynamics: Dynamics, plans: int, with_cells: bool) -> Abundances:
    cells = dynamics.grid.capacity.size if with_cells else 0
    return Abundances(np.zeros((plans, 2, len(dynamics.years))), np.zeros((plans, 2, cells)))


def whole_years(horizon: float) -> tuple[float, ...]:
    """Return the times 0, 1, 2, ... that come before the horizon, and the horizon itself."""
    if horizon > MAX_STEPS:
        raise InputError(f"horizon = {horizon:g} is not allowed: it may be {MAX_STEPS:,} years.")
    return (*map(float, range(math.ceil(horizon))), horizon)


def jump_shares(grid: HabitatGrid) -> Floats:
    """Return the chance that a jump from each cell is accepted: west, east, north and south.

    It is the Metropolis rule: min(1, preference there / preference here).
    """
    around = np.pad(grid.preference, 1)
    there = [around[1:-1, :-2], around[1:-1, 2:], around[:-2, 1:-1], around[2:, 1:-1]]
    accepted = np.minimum(np.array(there), grid.preference)
    return np.asarray(accepted / np.where(grid.is_open, grid.preference, 1))


def exit_shares(grid: HabitatGrid) -> Floats:
    """Return each cell's sum of those chances over the jumps that cross an open edge of the map."""
    accepted = np.minimum(grid.beyond, grid.preference).sum(axis=0)
    return np.asarray(accepted / np.where(grid.is_open, grid.preference, 1))


def _steps(longest: float, years: tuple[float, ...], release_times: tuple[float, ...]) -> TimeSteps:
    times = [0.0]
    last_release = 0.0
    for end in sorted({*years, *release_times} - {0}):
        while (now := times[-1]) < end:
            wanted = min(_FIRST_STEP_SHARE * longest + _STEP_GROWTH * (now - last_release), longest)
            # The factor keeps a rounding error from adding a step.
            count = math.ceil((end - now) / wanted * (1 - 1e-9))
            times.append(end if count == 1 else now + (end - now) / count)
        if end in release_times:
            last_release = end
    return TimeSteps(np.array(times), np.searchsorted(times, years))
