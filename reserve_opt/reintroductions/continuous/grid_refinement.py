"""Estimates the numerical error of reported plans by grid refinement, and warns where it matters.

Each plan is simulated again on finer cells. For expected numbers, Richardson extrapolation turns
the change into an error. For whole animals the change itself is the error.

Blocks average away the patches of a raster, which halving those blocks would not bring back. So the
finer cells are made from the raster's own, and only those are ever halved.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logit

from reserve_opt.arrays import Floats, Ints
from reserve_opt.problems.solution import Progress, Solution
from reserve_opt.reintroductions.chances import CHECK, ChanceJudge, Replicates
from reserve_opt.reintroductions.confirmation import THRESHOLD_TOLERANCE
from reserve_opt.reintroductions.continuous.expected import (
    ExpectedJudge,
    least_multiples,
    margins_of,
    multiplied,
)
from reserve_opt.reintroductions.continuous.grid import MAX_CELLS, HabitatGrid, in_one_window
from reserve_opt.reintroductions.continuous.simulate.scheme import Dynamics
from reserve_opt.reintroductions.continuous.sites import GridSites
from reserve_opt.reintroductions.continuous.whole_animals import on_finer_cells
from reserve_opt.reintroductions.plans import ANIMALS, CELL, values_of
from reserve_opt.reintroductions.settings import BENEFITS, Settings

_NUDGE = 1e-6  # A shift in cells, which puts a point on a border into one of the cells beside it.

_PHASE = "Checking on finer cells"

# A larger change gets a warning. On even land, cells of half the dispersal change far less.
_LARGE_CHANGE_IN_CHANCE = 0.03
_LARGE_CHANGE_IN_ANIMALS = 0.05
_LARGE_CHANGE_IN_ABUNDANCE = 0.15
# A change is significant beyond so many standard errors, so that noise alone seldom draws a warning
# for any of a front's dozen plans.
_CLEAR = 3.0

# The work that one plan's check may take: for a plan of a front, and for a single plan.
_SECONDS_OF_REPLICATES = (1.5, 8.0)
_SECONDS_OF_A_SIMULATION = (0.1, 0.5)
_MOST_REPLICATES = (1000, 4000)
_FEWEST_REPLICATES = 200  # With fewer, a change of 0.1 could hide in the noise.
_SECOND_LOOK = 4  # The plan that changed most gets this many times the replicates: half the noise.
_MULTIPLE = 1.4  # The finite-difference factor on a plan's animals, large enough to beat the noise.

_AT_THRESHOLD = 0.01  # A plan that would fail with this share fewer is one that only just succeeds.
_MOST_MULTIPLE = 100.0  # A plan that needs more times its animals gets no error for its cost.
_SEARCH_ERROR = 1e-4  # The search finds a threshold to within this share.

# The names of the measures that a check adds.
CHANCE, ABUNDANCE, COST = (f"{name}_on_finer_cells" for name in ("chance", "abundance", "cost"))
REPLICATES = "replicates_on_finer_cells"
WORST = "worst_abundance_on_finer_cells"


@dataclass(frozen=True, eq=False)
class FinerGrid:
    """`members` are the study's, on cells that are `ratio` times smaller than those of `coarse`."""

    coarse: HabitatGrid
    members: tuple[Dynamics, ...]
    ratio: float

    def plans(self, plans: Floats, points: Floats | None = None, shared: bool = False) -> Floats:
        """Move a batch to the finer cells, by its `points` on the raster or else by its blocks'.

        If a release is `shared`, the cells that meet at its point each get a part of it.
        """
        if points is None:
            points = self.coarse.release_points(plans[..., CELL].astype(np.int64))
        places = points * self.ratio / self.coarse.frame.aggregate
        shifts = [(1, 1), (1, -1), (-1, 1), (-1, -1)] if shared else [(1, 1)]
        parts = np.tile(plans, (1, len(shifts), 1))
        parts[..., ANIMALS] /= len(shifts)
        places = np.hstack([places + _NUDGE * np.array(shift) for shift in shifts])
        is_used = parts[..., ANIMALS].any(axis=-1)
        parts[..., CELL] = 0
        parts[is_used, CELL] = self._open_cells(places[is_used])
        return parts

    def _open_cells(self, places: Floats) -> Ints:
        """Return the cell of each place or, if any member closes that, the nearest open one."""
        grid = self.members[0].grid
        barriers = sum(1 * ~member.grid.is_open for member in self.members)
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
            return f"cells of half the side ({size})"
        if self.aggregate == 1:
            return f"the raster's own cells of {size}"
        return f"blocks of {size}"

    @property
    def aggregate(self) -> int | None:
        """The `aggregate` that would give a study these cells, if there is one."""
        aggregate = self.members[0].grid.frame.aggregate
        return aggregate if aggregate < self.coarse.frame.aggregate else None

    @property
    def remedy(self) -> str:
        if self.aggregate:
            return f"Set aggregate = {self.aggregate} to search on those."
        return "Use a finer raster, or warp this one to smaller cells."


def finer_grid(coarse: HabitatGrid, members: Sequence[Dynamics], most_ratio: float) -> FinerGrid:
    """Make cells that are up to `most_ratio` times smaller, but always at least twice."""
    aggregate = coarse.frame.aggregate
    grids = list(dict.fromkeys(member.grid for member in members))
    if aggregate == 1 or any(grid.frame.aggregate != aggregate for grid in grids):
        ratio = 2.0
        finer = [grid.halved() for grid in grids]
    else:
        most_ratio = min(most_ratio, math.sqrt(MAX_CELLS / coarse.capacity.size / len(grids)))
        smaller = min(math.ceil(aggregate / most_ratio), aggregate // 2)
        ratio = aggregate / smaller
        finer = in_one_window([grid.in_blocks(smaller) for grid in grids])
    refined = dict(zip(grids, finer, strict=True))
    on_finer = (replace(each, grid=refined[each.grid]) for each in members)
    return FinerGrid(coarse, tuple(on_finer), ratio)


@dataclass(frozen=True, eq=False)
class ChanceErrors:
    """The check of whole animals. Two grids cannot share random numbers, so a change is noisy."""

    sites: GridSites
    judge: ChanceJudge
    members: Sequence[Dynamics]

    @functools.cached_property
    def finer(self) -> FinerGrid:
        # The jumps grow with the square of the ratio, and make most of the events.
        replicates = self._affordable_seconds / self.judge.source.seconds
        most_ratio = math.sqrt(replicates / min(_FEWEST_REPLICATES, self.judge.replicates))
        return finer_grid(self.sites.grid, self.members, most_ratio)

    def run(
        self, shown: Sequence[Solution], plans: Floats, points: Floats | None, progress: Progress
    ) -> tuple[list[Solution], list[str], list[str]]:
        """Return the solutions with their numerical errors, the notes and the warnings."""
        progress(_PHASE, 0, None)
        settings = self.sites.settings
        finer = on_finer_cells(self.judge.source, self.finer.members, self.finer.ratio)
        moved = self.finer.plans(plans, points)

        def checked(row: int, count: int, is_thorough: bool) -> Solution:
            animals = finer.abundances(moved[[row]], self.judge.seeds[CHECK], count)
            measures = shown[row].measures | {
                CHANCE: float((animals >= settings.target).mean()),
                ABUNDANCE: float(animals.mean()),
                REPLICATES: float(count),
            }
            solution = replace(shown[row], measures=measures)
            # The coarse slope is far cheaper, but can be a third off where the change is large.
            on_grid = (finer, moved[row]) if is_thorough else (self.judge.source, plans[row])
            share = self._change_in_animals(solution, *on_grid)
            errors = {name: abs(_change(solution, name)) for name in BENEFITS}
            # A count of whole animals is in doubt only where the search has minimized it.
            costs = _cost_errors(settings, plans[row], share)
            errors |= {n: costs[n] for n in ("cost", *settings.costs) if n in costs}
            return replace(solution, numerical_error=errors)

        found = [checked(row, self._count, is_thorough=False) for row in range(len(plans))]
        worst = max(range(len(found)), key=lambda row: abs(_change(found[row])))
        if abs(_change(found[worst])) > _LARGE_CHANGE_IN_CHANCE:
            count = min(_SECOND_LOOK * self._count, self.judge.replicates)
            found[worst] = checked(worst, count, is_thorough=True)
        fewest = min(each.measures[REPLICATES] for each in found)
        # This is two standard errors of the difference, at even odds.
        noise = math.sqrt(1 / fewest + 1 / self.judge.replicates)
        note = (
            f"Numerical errors are the changes on {self.finer}, from at least {fewest:,.0f} "
            f"replicates there. Luck alone can change a chance by up to {noise:.2g}. A plan's cost "
            "is exact: its error is what it would take to keep the chance on those cells."
        )
        return found, [note], [*self._warnings(found)]

    def _warnings(self, shown: Sequence[Solution]) -> Iterator[str]:
        settings = self.sites.settings
        parts = []
        for number, solution in enumerate(shown, start=1):
            if self._matters(solution):
                finer = solution.measures[CHANCE]
                whose = f" for design {number}" if len(shown) > 1 else ""
                if settings.min_chance and (finer >= settings.min_chance) != (solution.margin >= 0):
                    whose += f" ({'below' if solution.margin >= 0 else 'enough for'} min_chance)"
                parts.append(f"{finer:.3f} in place of {finer - _change(solution):.3f}{whose}")
        if parts:
            yield (
                f"The chance hangs on the grid. On {self.finer} it is {', '.join(parts)}. "
                f"{self.finer.remedy}"
            )
        if "abundance" in settings.objectives:
            share = max(
                abs(_change(each, "abundance")) / max(each.objectives["abundance"], settings.target)
                for each in shown
            )
            if share > _LARGE_CHANGE_IN_ABUNDANCE:
                yield (
                    f"The abundance hangs on the grid. On {self.finer} it changes by up to "
                    f"{share:.0%}. {self.finer.remedy}"
                )

    def seconds(self) -> float:
        """A plan takes some multiple of its replicates, since its slope is measured too."""
        return min(self._affordable_seconds, 8 * self._most_replicates * self.judge.source.seconds)

    @property
    def _affordable_seconds(self) -> float:
        return _SECONDS_OF_REPLICATES[self.sites.settings.has_one_objective]

    @property
    def _most_replicates(self) -> int:
        return min(_MOST_REPLICATES[self.sites.settings.has_one_objective], self.judge.replicates)

    @property
    def _count(self) -> int:
        """The replicates of each plan on the finer grid."""
        affordable = self._affordable_seconds / self.judge.source.seconds / self.finer.ratio**2
        hundreds = max(int(affordable) // 100 * 100, _FEWEST_REPLICATES)
        return min(hundreds, self._most_replicates)

    def _matters(self, solution: Solution) -> bool:
        """Whether the chance changes much and clearly, or clearly falls below `min_chance`."""
        finer = solution.measures[CHANCE]
        count = solution.measures[REPLICATES]
        reported = solution.measures["replicates"]
        change = _change(solution)
        pooled = finer - change * reported / (reported + count)
        error = math.sqrt(pooled * (1 - pooled) * (1 / count + 1 / reported))
        if abs(change) > max(_LARGE_CHANGE_IN_CHANCE, _CLEAR * error):
            return True
        min_chance = self.sites.settings.min_chance
        if min_chance is None or solution.margin < 0:
            return False
        return finer < min_chance - _CLEAR * math.sqrt(min_chance * (1 - min_chance) / count)

    def _change_in_animals(self, solution: Solution, source: Replicates, plan: Floats) -> float:
        """Return the share by which the plan would change to keep its chance on the finer grid.

        The log odds of success are about linear in the logarithm of the animals. Their slope is a
        finite difference on the grid of `source`. If it is not positive, the share is NaN.
        """
        can_shrink = (plan[:, ANIMALS] >= _MULTIPLE / (_MULTIPLE - 1)).any()
        factors = (1 / _MULTIPLE, 1) if _change(solution) >= 0 and can_shrink else (1, _MULTIPLE)
        plans = multiplied(np.array([plan, plan]), np.array(factors))
        plans[..., ANIMALS] = np.ceil(plans[..., ANIMALS])
        fewer, more = plans[..., ANIMALS].sum(axis=(1, 2))
        animals = source.abundances(plans, self.judge.seeds[CHECK], self._count)
        chances = (animals >= self.sites.settings.target).mean(axis=1)
        if chances[1] <= chances[0]:
            return math.nan
        slope = np.diff(_log_odds(chances, self._count))[0] / math.log(more / fewer)
        finer = solution.measures[CHANCE]
        odds = _log_odds(np.array([finer, finer - _change(solution)]), self._count)
        return abs(math.expm1(min(np.diff(odds)[0] / slope, math.log(_MOST_MULTIPLE))))


@dataclass(frozen=True, eq=False)
class ExpectedErrors:
    """The check of expected numbers."""

    sites: GridSites
    judge: ExpectedJudge

    @functools.cached_property
    def finer(self) -> FinerGrid:
        # The cells and the steps each grow with the square of the ratio.
        seconds = _SECONDS_OF_A_SIMULATION[self.sites.settings.has_one_objective]
        most_ratio = (seconds / self.judge.numbers.seconds("cpu")) ** 0.25
        return finer_grid(self.sites.grid, self.judge.numbers.members, most_ratio)

    def run(
        self, shown: Sequence[Solution], plans: Floats, points: Floats | None, progress: Progress
    ) -> tuple[list[Solution], list[str], list[str]]:
        """Return the solutions with their numerical errors, the notes and the warnings.

        A plan that only just succeeds also gets an error for its cost, from the least multiple of
        its animals that succeeds on each grid.
        """
        progress(_PHASE, 0, None)
        settings = self.sites.settings
        moved = self.finer.plans(plans, points, shared=True)
        refined = functools.partial(self.judge.numbers.on_finer_cells, self.finer.members)
        by_member = refined(moved)
        factors = np.full((2, len(plans)), np.nan)  # Rows: the coarse grid, and the finer.
        if len(rows := self._at_threshold(plans)):
            factors[0, rows] = self._least_multiples(self.judge.numbers.quick, plans[rows])
            factors[1, rows] = self._least_multiples(refined, moved[rows])
        found = []
        rest = self.judge.combined(by_member), by_member.min(axis=1), *factors
        for solution, plan, abundance, worst, coarse, fine in zip(shown, plans, *rest, strict=True):
            values = values_of(solution)
            measures = solution.measures | {ABUNDANCE: float(abundance)}
            if by_member.shape[1] > 1:
                measures[WORST] = float(worst)
            errors = {"abundance": float(abs(abundance - values["abundance"]) / self._removed)}
            share = abs(fine - coarse) / self._removed + _SEARCH_ERROR
            errors |= _cost_errors(settings, plan, share)
            if np.isfinite(share):
                animals = np.dot(settings.prices, plan[:, ANIMALS].sum(axis=0))
                measures[COST] = float(values["cost"] + (fine - 1) * animals)
            found.append(replace(solution, measures=measures, numerical_error=errors))
        note = f"Numerical errors are estimated from the change on {self.finer}."
        return found, [note], [*self._warnings(found)]

    def _warnings(self, shown: Sequence[Solution]) -> Iterator[str]:
        every = enumerate(map(self._large_change, shown), start=1)
        if changes := {number: change for number, change in every if change}:
            first, *others = changes
            plan = f"design {first}" if len(shown) > 1 else "the plan"
            also = f" So it is with {len(others)} more of the designs." if others else ""
            yield (
                f"The answer hangs on the grid. On {self.finer}, {plan} {changes[first]}.{also} "
                f"{self.finer.remedy}"
            )

    def seconds(self) -> float:
        """A plan takes about six simulations on cells of half the side, at 16 times the work."""
        return 100 * self.judge.numbers.seconds("cpu")

    def _large_change(self, solution: Solution) -> str | None:
        """Say what the plan does on the finer grid, if that is worth a warning."""
        values = values_of(solution)
        target = self.sites.settings.target
        if "abundance" in solution.objectives:
            before, after = values["abundance"], values[ABUNDANCE]
            if abs(after - before) > _LARGE_CHANGE_IN_ABUNDANCE * max(before, target):
                return f"gives {after:,.4g} animals in place of {before:,.4g}"
        # The worst member of an ensemble decides the verdict.
        coarse = target * math.exp(solution.margin)
        finer = values.get(WORST, values[ABUNDANCE])
        gives = f"gives {finer:,.4g} animals in place of {coarse:,.4g}"
        gives += " in the worst member" * (WORST in values)
        if finer < target <= coarse:
            gives = f"fails: it {gives}"
        if COST in values:  # It only just succeeds, so any change at all may turn its verdict.
            animals = values["females"] + values["males"]
            errors = solution.numerical_error
            share = (errors["females"] + errors["males"]) * self._removed / animals
            if share > _LARGE_CHANGE_IN_ANIMALS or finer < target / 2:
                change = values[COST] - values["cost"]
                way = "higher" if change > 0 else "lower"
                return f"{gives}, and would just succeed at a cost that is {abs(change):,.4g} {way}"
            return None
        has_turned = (finer < target) != (coarse < target)
        return gives if has_turned and abs(finer - target) > _AT_THRESHOLD * target else None

    @functools.cached_property
    def _removed(self) -> float:
        """The share of the error that the finer grid removes.

        The scheme is of second order on even land, and of first where preference changes or animals
        leave the map.
        """
        grids = (member.grid for member in self.finer.members)
        is_even = all(np.ptp(grid.preference[grid.is_open]) == 0 for grid in grids)
        has_exits = self.sites.grid.beyond.any()
        return float(1 - self.finer.ratio ** -(2 if is_even and not has_exits else 1))

    def _at_threshold(self, plans: Floats) -> Ints:
        """Return the rows of those plans whose cost is set by the need to succeed."""
        settings = self.sites.settings
        if settings.benefits:
            return np.empty(0, np.int64)
        near = (multiplied(plans, np.full(len(plans), 1 + s * _AT_THRESHOLD)) for s in (-1, 1))
        fewer, more = (margins_of(self.judge.numbers.quick(each), settings.target) for each in near)
        return np.flatnonzero((fewer < 0) & (more >= 0))

    def _least_multiples(self, simulate: Callable[[Floats], Floats], plans: Floats) -> Floats:
        """The result is NaN for a plan of which no multiple succeeds."""
        target, most = self.sites.settings.target, np.full(len(plans), _MOST_MULTIPLE)
        factors, margins = least_multiples(simulate, plans, target, most, THRESHOLD_TOLERANCE)
        return np.where(margins >= 0, factors, np.nan)


def _change(solution: Solution, name: str = "chance") -> float:
    values = values_of(solution)
    return values[f"{name}_on_finer_cells"] - values[name]


def _log_odds(chances: Floats, count: int) -> Floats:
    """Return the empirical logit, which adds half a success and half a failure to stay finite."""
    return np.asarray(logit((chances * count + 0.5) / (count + 1)))


def _cost_errors(settings: Settings, plan: Floats, share: float) -> dict[str, float]:
    """Return the errors of a plan whose animals are uncertain by this share, unless that is NaN."""
    if not np.isfinite(share):
        return {}
    females, males = (share * plan[:, ANIMALS].sum(axis=0)).tolist()
    cost = float(np.dot(settings.prices, (females, males)))
    return {"cost": cost, "females": females, "males": males}
