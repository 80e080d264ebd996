"""Takes the contenders of a coarse search up to the fine grid, fewer at each step.

A coarse grid ranks designs almost as the fine one does, but its values are a few percent low and
its verdicts are not final. So each grid hands its best few fronts and its nearest misses to the
next, and only the last one's numbers are reported.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from reserve_opt.arrays import Floats, Ints
from reserve_opt.pareto import Batch, hypervolume_subset, places_among_ties, ranks, spread_out
from reserve_opt.problems.solution import Progress
from reserve_opt.reserves.ladder import Ladder
from reserve_opt.reserves.scoring import SIMULATED, Grid

TIES_COUNTED = 100
SHORTEST_STEP = 0.25

METHOD = "The contenders were then simulated"

_REPLACEMENT_ROUNDS = 5
# By step scale. Once a step is short, halving it cuts its error about sixfold, so the first halving
# may move a result more and still leave it within half a percent.
_STEP_TOLERANCE = {2.0: 0.0, 1.0: 0.02, 0.5: 0.005, SHORTEST_STEP: 0.005}
_LARGE_ERROR = 0.05
_NEGLIGIBLE = {"spillover": 1e-12, "recovered_area": 1e-3}


@dataclass(frozen=True)
class Refined:
    """The front on the fine grid or, if nothing is `feasible` there, the nearest miss."""

    X: Ints
    feasible: bool
    conclusive: bool
    grid: Grid
    errors: dict[str, Floats]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


class Refinement:
    """One climb from the screening grid to the fine one."""

    def __init__(
        self,
        ladder: Ladder,
        score: Callable[[Ints, Grid | None, Progress | None], Batch],
        simulate: Callable[[Ints, Grid], dict[str, Floats]],
        progress: Progress,
    ) -> None:
        self._ladder = ladder
        self._score = score
        self._progress = progress
        self._values = simulate
        self._steps: list[str] = []
        self._warnings: list[str] = []
        self._conclusive = True

    def run(self, X: Ints) -> Refined:
        fine = self._ladder.fine
        screened = pool = self._score(X, self._ladder.screening, None)
        for grid, depth in self._ladder.rungs():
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
        leaders = _leaders(pool, 1, self._ladder)
        X = pool.X[leaders if len(leaders) else _nearest_misses(pool, 1)]
        errors = self._errors(X, grid)
        self._warn_of_doubts(screened, X, grid, self._relative(errors, X, grid))
        notes = (*self._method_notes(), *_tie_notes(screened, self._ladder))
        return Refined(
            X, len(leaders) > 0, self._conclusive, grid, errors, notes, tuple(self._warnings)
        )

    def _promote(self, pool: Batch, grid: Grid, depth: int, misses: int | None = None) -> Batch:
        """Simulate the leaders on a finer grid. Those that die there give way to the next."""
        tried = _nearest_misses(pool, depth if misses is None else misses)
        standing = np.arange(len(pool))
        for _ in range(_REPLACEMENT_ROUNDS):
            leaders = standing[_leaders(pool[standing], depth, self._ladder)]
            tried = np.union1d(tried, leaders)
            finer = self._simulate(pool.X[tried], grid)
            dead = np.intersect1d(leaders, tried[finer.violation > 0])
            if not len(dead):
                break
            standing = np.setdiff1d(standing, dead)
        self._note_step(pool[tried], finer, grid, gave_up=len(dead) > 0)
        return finer

    def _simulate(self, X: Ints, grid: Grid) -> Batch:
        return self._score(X, grid, self._progress)

    def _note_step(self, before: Batch, after: Batch, grid: Grid, gave_up: bool) -> None:
        self._steps.append(f"{len(after)} at {grid}")
        died = int(((before.violation == 0) & (after.violation > 0)).sum())
        revived = int(((before.violation > 0) & (after.violation == 0)).sum())
        self._conclusive &= not gave_up
        if died and self._ladder.screening is None:
            self._warnings.append(
                f"The search simulated nothing, and {died} of its {len(after)} best designs died "
                f"out at {grid}. {self._remedy()}"
            )
        elif died or revived:
            self._warnings.append(
                f"The grids disagree: of {len(after)} contenders re-simulated at "
                f"{grid}, {died} that had passed died out and {revived} that had died "
                "out persisted. The finest grid decided, but the search may have passed over "
                f"good designs. {self._remedy()}"
            )

    def _remedy(self) -> str:
        if self._ladder.screening is None:
            return "Set screen_persistence = true to simulate every design."
        if self._ladder.screening.cells == self._ladder.fine:  # It may not be the finer one.
            return "Raise screening_cells and cells_per_unit to be sure."
        return "Raise screening_cells to be sure."

    def _differences(self, X: Ints, one: Grid, other: Grid) -> dict[str, Floats]:
        first, second = (self._values(X, grid) for grid in (one, other))
        return {name: np.abs(first[name] - second[name]) for name in SIMULATED}

    def _step_errors(self, X: Ints, grid: Grid) -> dict[str, Floats]:
        return self._differences(X, grid, Grid(grid.cells, 2 * grid.step_scale))

    def _errors(self, X: Ints, grid: Grid) -> dict[str, Floats]:
        """Richardson's estimate in space plus that in time, both taken as first order."""
        fine = grid.cells
        half = grid.cells // 2
        # Two grids can agree by chance, so a coarser pair gives a second opinion.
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
        """The largest error in spillover or in a simulated objective, as a share of its value."""
        values = self._values(X, grid)
        names = {"spillover", *self._ladder.simulated_objectives}
        shares = [errors[name] / np.maximum(values[name], _NEGLIGIBLE[name]) for name in names]
        return float(np.nan_to_num(shares).max())

    def _warn_of_doubts(self, screened: Batch, X: Ints, grid: Grid, error: float) -> None:
        if error > _LARGE_ERROR:
            self._warnings.append(
                f"The numerical error is up to {error:.0%}. Raise cells_per_unit."
            )
        margins = [self._values(X, g)["margin"] for g in (grid, Grid(grid.cells // 2))]
        if flips := int(((margins[0] > 0) != (margins[1] > 0)).sum()):
            self._warnings.append(
                f"{flips} of the reported designs get the opposite verdict at {grid.cells // 2} "
                "cells a unit, so a finer grid may reverse it again. Raise cells_per_unit."
            )
        passed = screened[screened.violation == 0]
        keys = {x.tobytes() for x in X}
        reported = np.array([x.tobytes() in keys for x in passed.X], dtype=bool)
        rank = ranks(passed.F)[reported].max(initial=0) + 1
        depth = self._ladder.rungs()[0][1]
        if self._ladder.simulated_objectives and rank > depth / 2 > 1:
            self._warnings.append(
                f"A reported design came only on front {rank} of the screening, and only the first "
                f"{depth} were re-simulated: a better one may be missing. " + self._remedy()
            )

    def _method_notes(self) -> list[str]:
        grid = self._ladder.screening
        search = f"screened designs at {grid.cells} cells a unit" if grid else "simulated nothing"
        return [
            f"The search {search}. {METHOD}: {'; '.join(self._steps)}. "
            "The reported numbers come from the last of these."
        ]


def _leaders(pool: Batch, depth: int, ladder: Ladder) -> Ints:
    """The feasible designs on the first `depth` fronts."""
    rows = np.flatnonzero(pool.violation == 0)
    rows = rows[ranks(pool.F[rows]) < depth]
    rows = rows[places_among_ties(pool.F[rows]) < ladder.ties]
    if depth > 1:
        return rows
    thin = hypervolume_subset if ladder.is_lean else spread_out
    return rows[thin(pool.F[rows], ladder.most_points)]


def _nearest_misses(pool: Batch, count: int) -> Ints:
    rows = np.flatnonzero(pool.violation > 0)
    return rows[np.argsort(pool.violation[rows], kind="stable")[:count]]


def _tie_notes(screened: Batch, ladder: Ladder) -> list[str]:
    F = screened.F[screened.violation == 0]
    places = places_among_ties(F[ranks(F) == 0])
    notes = []
    if (most := places.max(initial=0) + 1) > ladder.ties > 1:
        notes.append(
            f"{'At least ' if most >= TIES_COUNTED else ''}{most} designs tie on one point of the "
            f"front. Up to {ladder.ties} are reported for each point."
        )
    if (places < ladder.ties).sum() > ladder.most_points:
        notes.append(
            f"The front is a sample of at most {ladder.most_points} evenly spread designs."
        )
    return notes
