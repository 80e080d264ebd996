"""Each unit's contribution: the share of a reserve's spillover that would be lost without it.

This is a leave-one-out analysis. A large reserve has too many units to leave out one by one. Units
on a wide lattice hardly affect each other, so they are then left out together, and each is credited
with the loss in the land nearest to it. True leave-one-out runs of a few units give the error.
Here `members` are the indices of the candidates in one reserve, and not members of an ensemble.
"""

import math
from collections.abc import Callable

import numpy as np

from reserve_opt.arrays import Floats, Ints
from reserve_opt.problems.structure import changes_by_place, changes_near, mean_of
from reserve_opt.reserves.scoring import Grid, ReserveScorer

_REACHES_APART = 2.5  # The lattice's spacing in diffusion lengths, over which an effect fades.
_AT_ONCE = 8  # Simulations between two chances for the study to stop.
_CHECKED = 16  # Units that are also left out alone: enough for a rough mean error.
# In cells times steps, for a whole front: some minutes, or less where no objective is simulated.
_AFFORDABLE = 80_000_000_000
_AFFORDABLE_BESIDE_PROXIES = 15_000_000_000


class Contributions:
    """`spillover` simulates rows of candidates on the `grid`, and `pause` lets a study stop."""

    def __init__(
        self,
        scorer: ReserveScorer,
        grid: Grid,
        is_simulated: bool,
        spillover: Callable[[Ints], Floats],
        pause: Callable[[], None],
    ) -> None:
        self._scorer = scorer
        self._grid = grid
        self._spillover = spillover
        self._pause = pause
        self._none = scorer.proxies.none
        self._spacing = math.ceil(_REACHES_APART * scorer.reach())
        allowed = _AFFORDABLE if is_simulated else _AFFORDABLE_BESIDE_PROXIES
        self._affordable_runs = math.inf if scorer.is_small_map else allowed // scorer.work(grid)
        self._runs_per_design = math.inf if scorer.is_small_map else max(self._spacing**2, 100)

    def work(self, designs: int, size: int) -> float:
        """Return the cells times steps that so many designs of about that size will take."""
        runs = min(size, self._runs_per_design)
        if self._affordable_runs < math.inf:
            designs = min(designs, int(self._affordable_runs // max(runs, 1)))
        return designs * runs * self._scorer.work(self._grid)

    def of_all(self, designs: Ints) -> tuple[list[tuple[float, ...]], list[str]]:
        """Return each design's contributions, and notes. Later designs may get none, for time."""
        found: list[tuple[float, ...]] = []
        errors = []
        left = self._affordable_runs
        for members in designs:
            size = int((members < self._none).sum())
            if (runs := min(size, self._runs_per_design)) > left:
                found.append(())
                continue
            left -= runs
            if size > runs:
                shares = self._by_lattice(members[:size])
                checked = np.linspace(0, size - 1, _CHECKED).astype(int)
                errors.append(abs(self._leave_one_out(members, checked) - shares[checked]).mean())
            else:
                shares = self._leave_one_out(members, np.arange(size))
            found.append(tuple(shares.tolist()))
        notes = []
        if errors:
            notes.append(
                f"Contributions are estimates, from leaving out units that lie {self._spacing} "
                f"apart together. On {_CHECKED} units that were left out alone, they were off by "
                f"{max(errors):.1g} on average."
            )
        if () in found:
            notes.append("Some plans have no contributions, which would take too long to find.")
        return found, notes

    def _leave_one_out(self, members: Ints, columns: Ints) -> Floats:
        without = np.tile(members, (len(columns), 1))
        without[np.arange(len(columns)), columns] = self._none
        whole, *rest = self._spillover(np.sort(np.vstack([members, without]), axis=1))
        return 1 - np.array(rest) / whole if whole > 0 else np.zeros(len(columns))

    def _by_lattice(self, members: Ints) -> Floats:
        proxies = self._scorer.proxies
        units = proxies.units[members] - proxies.window.corner
        places = np.argwhere(self._scorer.inhabited)
        (protected,) = proxies.masks(members[None])
        (whole,) = self._scorer.by_unit(protected[None], self._grid, "spillover")[1]
        classes = (units % self._spacing) @ (self._spacing, 1)
        groups = [np.flatnonzero(classes == each) for each in np.unique(classes)]
        losses = np.zeros(len(members))
        for start in range(0, len(groups), _AT_ONCE):
            batch = groups[start : start + _AT_ONCE]
            trials = np.repeat(protected[None], len(batch), axis=0)
            for trial, group in zip(trials, batch, strict=True):
                trial[*units[group].T] = False
            values = self._scorer.by_unit(trials, self._grid, "spillover")[1]
            for group, changes in zip(batch, changes_by_place(whole, values), strict=True):
                losses[group] = -changes_near(units[group], places, changes)
            self._pause()
        outside = np.count_nonzero(~np.isnan(whole))
        losses *= outside / (outside + 1)  # A unit that is left out joins the outside.
        return losses / mean_of(whole) if mean_of(whole) > 0 else np.zeros(len(members))
