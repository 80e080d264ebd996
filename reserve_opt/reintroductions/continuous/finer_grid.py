"""A study on finer cells, against which each reported plan is checked (grid refinement).

Blocks average away the patches of a raster, which halving those blocks would not bring back. So the
finer cells are made from the raster's own, and only those are ever halved.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from reserve_opt.arrays import Floats, Ints
from reserve_opt.reintroductions.continuous.grid import MAX_CELLS, HabitatGrid, in_one_window
from reserve_opt.reintroductions.continuous.simulate.scheme import Dynamics
from reserve_opt.reintroductions.plans import ANIMALS, CELL

_ASIDE = 1e-6  # Of a cell: enough to put a point that lies on a border into one of its cells.


@dataclass(frozen=True, eq=False)
class FinerGrid:
    """`members` are the study's, on cells that are `ratio` times smaller than those of `coarse`."""

    coarse: HabitatGrid
    members: tuple[Dynamics, ...]
    ratio: float

    def plans(self, plans: Floats, points: Floats | None = None, shared: bool = False) -> Floats:
        """The same releases, at their `points` on the raster, which by default are their blocks'.

        If a release is `shared`, the cells that meet at its point each get a part of it.
        """
        if points is None:
            points = self.coarse.release_points(plans[..., CELL].astype(np.int64))
        places = points * self.ratio / self.coarse.frame.aggregate
        shifts = [(1, 1), (1, -1), (-1, 1), (-1, -1)] if shared else [(1, 1)]
        parts = np.tile(plans, (1, len(shifts), 1))
        parts[..., ANIMALS] /= len(shifts)
        places = np.hstack([places + _ASIDE * np.array(shift) for shift in shifts])
        is_used = parts[..., ANIMALS].any(axis=-1)
        parts[..., CELL] = 0
        parts[is_used, CELL] = self._open_cells(places[is_used])
        return parts

    def _open_cells(self, places: Floats) -> Ints:
        """The cell of each place or, if that is a barrier in any member, the nearest open one."""
        grid = self.members[0].land
        barriers = sum(1 * ~member.land.is_open for member in self.members)
        is_usable = barriers == np.min(barriers)
        places = places - grid.window.corner
        cells = np.clip(places.astype(np.int64), 0, np.subtract(grid.shape, 1))
        for row in np.flatnonzero(~is_usable[*cells.T]):
            usable = np.argwhere(is_usable)
            cells[row] = usable[np.square(usable + 0.5 - places[row]).sum(axis=1).argmin()]
        return np.asarray(np.ravel_multi_index(tuple(cells.T), grid.shape))

    def __str__(self) -> str:
        size = f"{self.coarse.side / self.ratio:.4g} km"
        if self.aggregate is None:
            return f"cells of half the side, {size}"
        if self.aggregate == 1:
            return f"the raster's own cells of {size}"
        return f"blocks of {size}"

    @property
    def aggregate(self) -> int | None:
        """The one that would give a study these cells, if there is one."""
        aggregate = self.members[0].land.frame.aggregate
        return aggregate if aggregate < self.coarse.frame.aggregate else None

    @property
    def remedy(self) -> str:
        if self.aggregate:
            return f"Set aggregate = {self.aggregate} to search on those."
        return "Use a finer raster, or warp this one to smaller cells."


def finer_grid(coarse: HabitatGrid, members: Sequence[Dynamics], most_ratio: float) -> FinerGrid:
    """Cells that are up to `most_ratio` times smaller, but always at least twice."""
    aggregate = coarse.frame.aggregate
    grids = list(dict.fromkeys(member.land for member in members))
    if aggregate == 1 or any(grid.frame.aggregate != aggregate for grid in grids):
        ratio = 2.0
        finer = [grid.halved() for grid in grids]
    else:
        most_ratio = min(most_ratio, math.sqrt(MAX_CELLS / coarse.capacity.size / len(grids)))
        smaller = min(math.ceil(aggregate / most_ratio), aggregate // 2)
        ratio = aggregate / smaller
        finer = in_one_window([grid.in_blocks(smaller) for grid in grids])
    refined = dict(zip(grids, finer, strict=True))
    on_finer = (replace(each, land=refined[each.land]) for each in members)
    return FinerGrid(coarse, tuple(on_finer), ratio)
