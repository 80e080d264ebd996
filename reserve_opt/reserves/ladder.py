"""How much confirmation a map can afford: the fine grid, and how many designs climb to it."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from reserve_opt.problems.confirmation import MAX_FRONT
from reserve_opt.reserves.scoring import Grid, ReserveScorer
from reserve_opt.reserves.simulate.scheme import MAX_CELLS

USUAL_CELLS = 12
SCREENED_FRONTS = 48

_SMALL_MAP = 400  # Units. Up to this, a study keeps the usual grid and the whole ladder.
_LARGE_PLAN = 30
_COARSER_CELLS = (USUAL_CELLS, 8, 6, 4, 3, 2)
# In cells times steps. Two cores take from one to five seconds for 10^9.
_COSTLY_RUN = 1_000_000_000
_AFFORDABLE = 100_000_000_000
_RUNS_A_DESIGN = 3  # One with the doubled step, and one of twice the work with the usual step.
_LEAST_POINTS = 12
_MOST_SIMULATED_POINTS = 24

_FINE_FRONTS = 2
_FRONTS_BY_RUNGS = {
    1: [SCREENED_FRONTS],
    2: [SCREENED_FRONTS, 4],
    3: [SCREENED_FRONTS, 10, _FINE_FRONTS],
}


def is_small_map(scorer: ReserveScorer) -> bool:
    return all(land.habitat.sum() <= _SMALL_MAP for _, land in scorer.scenarios)


def affordable_cells(scorer: ReserveScorer, is_simulated: bool) -> int:
    """The finest grid on which the reported designs and a simple plan take some minutes at most.

    Where no objective is simulated, that grid only checks persistence, and gets less. A single plan
    gets no more than a front does, since its time step is halved more often.
    """
    if is_small_map(scorer):
        return USUAL_CELLS
    allowed = _AFFORDABLE / (_RUNS_A_DESIGN * (1 + _LEAST_POINTS)) / (1 if is_simulated else 4)
    units = math.prod(scorer.proxies.window.shape)
    for cells in _COARSER_CELLS:
        if units * cells**2 <= MAX_CELLS and scorer.work(Grid(cells)) <= allowed:
            return cells
    return _COARSER_CELLS[-1]


@dataclass(frozen=True)
class Ladder:
    """The grids from the search's own, if it simulates at all, to the fine one.

    Where a fine run `is_costly`, half as many fronts climb. On a large map the ladder `is_lean`:
    the contenders there differ in a few units of hundreds, so only a few climb, and no ties.
    """

    screening: Grid | None
    fine: int
    simulated_objectives: tuple[str, ...]
    is_costly: bool
    is_lean: bool = False
    most_points: int = MAX_FRONT

    @classmethod
    def of(
        cls,
        scorer: ReserveScorer,
        screening: Grid | None,
        fine: int,
        simulated: tuple[str, ...],
        objectives: int,
        largest_plan: int,
    ) -> Self:
        work = scorer.work(Grid(fine))
        is_costly = work > _COSTLY_RUN
        if is_small_map(scorer) or not (is_costly or largest_plan >= _LARGE_PLAN):
            return cls(screening, fine, simulated, is_costly)
        most = _MOST_SIMULATED_POINTS if simulated else MAX_FRONT
        points = int(np.clip(_AFFORDABLE // (_RUNS_A_DESIGN * work), _LEAST_POINTS, most))
        return cls(screening, fine, simulated, is_costly, True, points if objectives > 1 else 1)

    @property
    def ties(self) -> int:
        """How many designs are confirmed for one point of the front."""
        return 1 if self.is_lean else 4

    def rungs(self) -> list[tuple[Grid, int]]:
        """Each grid, and how many fronts of the one before it receives."""
        if self.screening is None or self.screening.cells == self.fine:
            return [(Grid(self.fine), 1)]
        if self.is_lean:
            has_a_choice = self.simulated_objectives and self.most_points == 1
            return [(Grid(self.fine), _FINE_FRONTS if has_a_choice else 1)]
        sizes = {self.fine // 3, self.fine // 2, self.fine}
        grids = [Grid(cells) for cells in sorted(sizes) if cells > self.screening.cells]
        if not self.simulated_objectives:
            return [(grid, 1 if grid.cells == self.fine else _FINE_FRONTS) for grid in grids]
        depths = [depth // 2 if self.is_costly else depth for depth in _FRONTS_BY_RUNGS[len(grids)]]
        return list(zip(grids, depths, strict=True))

    def work(self, scorer: ReserveScorer) -> int:
        """Cells times steps, roughly, for one point of the front to climb."""
        rungs = [*self.rungs(), (Grid(self.fine, 1), 1), (Grid(self.fine // 2), 1)]
        return sum(depth * scorer.work(grid) for grid, depth in rungs)
