"""Confirms the best designs of a search by grid refinement, with fewer designs on each finer grid.

This is multi-fidelity screening. A coarse grid ranks designs almost as the fine one does, but its
values are a few percent low and its verdicts are not final. So each grid hands its first few Pareto
fronts and its nearest misses to the next. On the finest grid the time step is then halved until the
results settle. Only those numbers are reported, with errors from Richardson extrapolation.

`GridSchedule` chooses the grids that a map can afford, and `Refinement` takes designs through them.
*Work* is counted in cells times time steps. Two cores take from one to five seconds for 10⁹.
The *leaders* are the feasible designs on the first few fronts, and `depth` is how many fronts.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from reserve_opt.arrays import Floats, Ints
from reserve_opt.pareto import Batch, hypervolume_subset, places_among_ties, ranks, spread_out
from reserve_opt.problems.confirmation import MAX_FRONT
from reserve_opt.problems.solution import Progress
from reserve_opt.reserves.scoring import SIMULATED, Grid, ReserveScorer
from reserve_opt.reserves.simulate.scheme import MAX_CELLS

USUAL_CELLS = 12  # Along a unit's side. With the default model, errors are then 1 to 2%.
SCREENED_FRONTS = 48  # So many fronts of a search are kept, since its grid ranks designs worst.
TIES_COUNTED = 100  # A search keeps so many equal designs, so that a note can say how many tie.
SHORTEST_STEP = 0.25  # As a `Grid.step_scale`.
METHOD = "The best designs were then simulated"  # The note on the method is known by these words.

_CELL_CHOICES = (USUAL_CELLS, 8, 6, 4, 3, 2)  # A large map gets the first of these that it affords.
_LARGE_PLAN = 30  # In units. The best plans of this size differ too little to refine many.
_COSTLY_RUN = 1_000_000_000  # The work of some seconds.
_AFFORDABLE = 100_000_000_000  # The work of some minutes.
_RUNS_A_DESIGN = 3  # In work: a run with the doubled step counts 1, and one with the usual step 2.
# A large map's front gets at least enough points to show its shape, whatever they cost.
_LEAST_POINTS = 12
_MOST_SIMULATED_POINTS = 24
# The fronts that each grid receives, by the number of grids. Finer grids reorder fewer designs.
_FINE_FRONTS = 2
_FRONTS_BY_LEVELS = {
    1: [SCREENED_FRONTS],
    2: [SCREENED_FRONTS, 4],
    3: [SCREENED_FRONTS, 10, _FINE_FRONTS],
}
_REPLACEMENT_ROUNDS = 5  # Bounds the time spent where the leaders keep dying on a finer grid.
# By step scale. Once a step is short, halving it cuts its error about sixfold, so the first halving
# may move a result more and still leave it within half a percent.
_STEP_TOLERANCE = {2.0: 0.0, 1.0: 0.02, 0.5: 0.005, SHORTEST_STEP: 0.005}
_LARGE_ERROR = 0.05  # A relative error above this draws a warning.
_NEGLIGIBLE = {"spillover": 1e-12, "recovered_area": 1e-3}  # Floors under a relative error's base.


def affordable_cells(scorer: ReserveScorer, is_simulated: bool) -> int:
    """Return the most cells a unit at which a front and a simple plan take only some minutes.

    Where no objective is simulated, that grid only checks persistence, and gets a quarter of the
    time. A single plan gets no finer grid than a front, since its time step is halved more often.
    """
    if scorer.is_small_map:
        return USUAL_CELLS
    allowed = _AFFORDABLE / (_RUNS_A_DESIGN * (1 + _LEAST_POINTS)) / (1 if is_simulated else 4)
    units = math.prod(scorer.proxies.window.shape)
    for cells in _CELL_CHOICES:
        if units * cells**2 <= MAX_CELLS and scorer.work(Grid(cells)) <= allowed:
            return cells
    return _CELL_CHOICES[-1]


@dataclass(frozen=True)
class GridSchedule:
    """The grids from the search's own, if it simulates at all, to the `fine` cells a unit.

    Where a fine run `is_costly`, half as many fronts go on to each grid. A study `is_large` if its
    map is, and its runs are costly or its plans large. Its best designs differ in a few units of
    hundreds, so only a few are refined, and no ties. The front has at most `most_points`.
    """

    screening: Grid | None
    fine: int
    simulated_objectives: tuple[str, ...]
    is_costly: bool
    is_large: bool = False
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
        if scorer.is_small_map or not (is_costly or largest_plan >= _LARGE_PLAN):
            return cls(screening, fine, simulated, is_costly)
        max_points = _MOST_SIMULATED_POINTS if simulated else MAX_FRONT
        points = int(np.clip(_AFFORDABLE // (_RUNS_A_DESIGN * work), _LEAST_POINTS, max_points))
        return cls(screening, fine, simulated, is_costly, True, points if objectives > 1 else 1)

    @property
    def ties(self) -> int:
        """How many designs are confirmed for one point of the front."""
        return 1 if self.is_large else 4

    def levels(self) -> list[tuple[Grid, int]]:
        """Return each grid, with the number of fronts that it receives from the one before."""
        if self.screening is None or self.screening.cells == self.fine:
            return [(Grid(self.fine), 1)]
        if self.is_large:
            compares_leaders = self.simulated_objectives and self.most_points == 1
            return [(Grid(self.fine), _FINE_FRONTS if compares_leaders else 1)]
        sizes = {self.fine // 3, self.fine // 2, self.fine}
        grids = [Grid(cells) for cells in sorted(sizes) if cells > self.screening.cells]
        if not self.simulated_objectives:
            return [(grid, 1 if grid.cells == self.fine else _FINE_FRONTS) for grid in grids]
        depths = [
            depth // 2 if self.is_costly else depth for depth in _FRONTS_BY_LEVELS[len(grids)]
        ]
        return list(zip(grids, depths, strict=True))

    def work(self, scorer: ReserveScorer) -> int:
        """Return roughly the work of refining one point of the front."""
        levels = [*self.levels(), (Grid(self.fine, 1), 1), (Grid(self.fine // 2), 1)]
        return sum(depth * scorer.work(grid) for grid, depth in levels)


@dataclass(frozen=True)
class Refined:
    """The front `X` on the fine grid or, if nothing is `feasible` there, the nearest miss.

    It is not `conclusive` if the leaders kept dying on a finer grid, and untried designs remain.
    """

    X: Ints
    feasible: bool
    conclusive: bool
    grid: Grid
    errors: dict[str, Floats]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


class Refinement:
    """One pass from the screening grid to the fine one.

    `score` gives the objectives and constraints of designs on a grid, and `simulate` their
    simulated quantities by name. Both remember their simulations, so asking again costs nothing.
    """

    def __init__(
        self,
        schedule: GridSchedule,
        score: Callable[[Ints, Grid | None, Progress | None], Batch],
        simulate: Callable[[Ints, Grid], dict[str, Floats]],
        progress: Progress,
    ) -> None:
        self._schedule = schedule
        self._score = score
        self._progress = progress
        self._simulate = simulate
        self._steps: list[str] = []
        self._warnings: list[str] = []
        self._conclusive = True

    def run(self, X: Ints) -> Refined:
        """Score the best of `X` on each finer grid, then halve the step until results settle."""
        fine = self._schedule.fine
        screened = pool = self._score(X, self._schedule.screening, None)
        for grid, depth in self._schedule.levels():
            pool = self._promote(pool, grid, depth)
        grid = Grid(fine)
        change = np.inf
        while change > _STEP_TOLERANCE[grid.step_scale] and grid.step_scale > SHORTEST_STEP:
            grid = Grid(fine, grid.step_scale / 2)
            pool = self._promote(pool, grid, depth=1, misses=int(pool.violation.all()))
            change = self._relative(self._step_errors(pool.X, grid), pool.X, grid)
        if change > _STEP_TOLERANCE[grid.step_scale]:
            self._warnings.append(
                f"The last halving of the time step still moved a result by {change:.1%}. "
                "That is part of its numerical error."
            )
        leaders = _leaders(pool, 1, self._schedule)
        X = pool.X[leaders if len(leaders) else _nearest_misses(pool, 1)]
        errors = self._errors(X, grid)
        self._warn_of_inaccuracy(screened, X, grid, self._relative(errors, X, grid))
        coarse = self._schedule.screening
        search = f"screened designs at {coarse}" if coarse else "simulated nothing"
        method = (
            f"The search {search}. {METHOD}: {'; '.join(self._steps)}. "
            "The reported numbers come from the last of these."
        )
        notes = (method, *_tie_notes(screened, self._schedule))
        return Refined(
            X, len(leaders) > 0, self._conclusive, grid, errors, notes, tuple(self._warnings)
        )

    def _promote(self, pool: Batch, grid: Grid, depth: int, misses: int | None = None) -> Batch:
        """Score the first `depth` fronts and the nearest `misses` on a finer grid.

        A leader whose prey die out there is replaced by the next best design.
        """
        tried = _nearest_misses(pool, depth if misses is None else misses)
        surviving = np.arange(len(pool))
        for _ in range(_REPLACEMENT_ROUNDS):
            leaders = surviving[_leaders(pool[surviving], depth, self._schedule)]
            tried = np.union1d(tried, leaders)
            finer = self._score(pool.X[tried], grid, self._progress)
            dead = np.intersect1d(leaders, tried[finer.violation > 0])
            if not len(dead):
                break
            surviving = np.setdiff1d(surviving, dead)
        self._note_step(pool[tried], finer, grid, gave_up=len(dead) > 0)
        return finer

    def _note_step(self, before: Batch, after: Batch, grid: Grid, gave_up: bool) -> None:
        """Record a grid for the note on the method, and warn if it changed any verdict."""
        self._steps.append(f"{len(after)} at {grid}")
        died = int(((before.violation == 0) & (after.violation > 0)).sum())
        revived = int(((before.violation > 0) & (after.violation == 0)).sum())
        self._conclusive &= not gave_up
        if died and self._schedule.screening is None:
            self._warnings.append(
                f"The search simulated nothing, and {died} of its {len(after)} best designs died "
                f"out at {grid}. {self._remedy()}"
            )
        elif died or revived:
            self._warnings.append(
                f"The grids disagree: of {len(after)} designs re-simulated at "
                f"{grid}, {died} that had passed died out and {revived} that had died "
                "out persisted. The finest grid decided, but the search may have passed over "
                f"good designs. {self._remedy()}"
            )

    def _remedy(self) -> str:
        if self._schedule.screening is None:
            return "Set screen_persistence = true to simulate every design."
        if self._schedule.screening.cells == self._schedule.fine:  # It cannot exceed the fine grid.
            return "Raise screening_cells and cells_per_unit to be sure."
        return "Raise screening_cells to be sure."

    def _differences(self, X: Ints, one: Grid, other: Grid) -> dict[str, Floats]:
        first, second = (self._simulate(X, grid) for grid in (one, other))
        return {name: np.abs(first[name] - second[name]) for name in SIMULATED}

    def _step_errors(self, X: Ints, grid: Grid) -> dict[str, Floats]:
        return self._differences(X, grid, Grid(grid.cells, 2 * grid.step_scale))

    def _errors(self, X: Ints, grid: Grid) -> dict[str, Floats]:
        """Return Richardson's error estimate in space plus that in time, both at first order."""
        fine = grid.cells
        half = grid.cells // 2
        # Two grids can agree by chance, so a coarser pair is used too, and the larger error counts.
        pairs = [(fine, half), (half, half // 2)] if half >= 4 else [(fine, half)]
        changes = [
            (self._differences(X, Grid(a), Grid(b)), a * b / (a - b) / fine) for a, b in pairs
        ]
        time = self._step_errors(X, grid)
        return {
            name: np.max([change[name] * factor for change, factor in changes], axis=0) + time[name]
            for name in SIMULATED
        }

    def _relative(self, errors: dict[str, Floats], X: Ints, grid: Grid) -> float:
        """Return the largest relative error in spillover or in a simulated objective."""
        values = self._simulate(X, grid)
        names = {"spillover", *self._schedule.simulated_objectives}
        shares = [errors[name] / np.maximum(values[name], _NEGLIGIBLE[name]) for name in names]
        return float(np.nan_to_num(shares).max())

    def _warn_of_inaccuracy(self, screened: Batch, X: Ints, grid: Grid, error: float) -> None:
        if error > _LARGE_ERROR:
            self._warnings.append(
                f"The numerical error is up to {error:.0%}. Raise cells_per_unit."
            )
        margins = [self._simulate(X, g)["margin"] for g in (grid, Grid(grid.cells // 2))]
        if flips := int(((margins[0] > 0) != (margins[1] > 0)).sum()):
            self._warnings.append(
                f"{flips} of the reported designs get the opposite verdict at {grid.cells // 2} "
                "cells a unit, so a finer grid may reverse it again. Raise cells_per_unit."
            )
        passed = screened[screened.violation == 0]
        keys = {x.tobytes() for x in X}
        reported = np.array([x.tobytes() in keys for x in passed.X], dtype=bool)
        rank = ranks(passed.F)[reported].max(initial=0) + 1
        depth = self._schedule.levels()[0][1]
        if self._schedule.simulated_objectives and rank > depth / 2 > 1:
            self._warnings.append(
                f"A reported design came only on front {rank} of the screening, and only the first "
                f"{depth} were re-simulated: a better one may be missing. " + self._remedy()
            )


def _leaders(pool: Batch, depth: int, schedule: GridSchedule) -> Ints:
    """Return the rows of the feasible designs on the first `depth` fronts. One front is thinned."""
    rows = np.flatnonzero(pool.violation == 0)
    rows = rows[ranks(pool.F[rows]) < depth]
    rows = rows[places_among_ties(pool.F[rows]) < schedule.ties]
    if depth > 1:
        return rows
    subsample = hypervolume_subset if schedule.is_large else spread_out
    return rows[subsample(pool.F[rows], schedule.most_points)]


def _nearest_misses(pool: Batch, count: int) -> Ints:
    rows = np.flatnonzero(pool.violation > 0)
    return rows[np.argsort(pool.violation[rows], kind="stable")[:count]]


def _tie_notes(screened: Batch, schedule: GridSchedule) -> list[str]:
    F = screened.F[screened.violation == 0]
    places = places_among_ties(F[ranks(F) == 0])
    notes = []
    if (tied := places.max(initial=0) + 1) > schedule.ties > 1:
        notes.append(
            f"{'At least ' if tied >= TIES_COUNTED else ''}{tied} designs tie on one point of the "
            f"front. Up to {schedule.ties} are reported for each point."
        )
    if (places < schedule.ties).sum() > schedule.most_points:
        notes.append(
            f"The front is a sample of at most {schedule.most_points} evenly spread designs."
        )
    return notes
