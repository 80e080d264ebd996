"""Which planning units should be protected?"""

import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from reserve_opt.arrays import Array, Bools, Floats, Ints
from reserve_opt.errors import InputError
from reserve_opt.models.landscape import Landscape
from reserve_opt.models.predator_prey import PredatorPreyModel
from reserve_opt.pareto import Archive, Batch, near_front
from reserve_opt.problems.base import DesignProblem
from reserve_opt.problems.reserve_cautions import cautions
from reserve_opt.problems.reserve_limits import ROUNDING, ReserveLimits
from reserve_opt.problems.reserve_proxies import PROXIES, Proxies
from reserve_opt.problems.reserve_refinement import (
    SCREENED_FRONTS,
    SHORTEST_STEP,
    TIES_COUNTED,
    Ladder,
    Refinement,
)
from reserve_opt.problems.reserve_scoring import SIMULATED, Grid, ReserveScorer, Scenario
from reserve_opt.problems.solution import Confirmation, Progress, no_progress
from reserve_opt.simulate.backends import BackendName
from reserve_opt.simulate.reserve import reserve_statuses
from reserve_opt.validation import Count, Positive, Share, checked, require_type, settings_of

_REMEDY = "Prey died out in every reserve tried. Raise size, managed_growth or stocking_density."
_DEFAULT_SIZE = 4
_NEAR_BEST = 0.02
_MAP_CELLS = 4
_COSTLY_CELL_STEPS = 1_000_000_000
_AFFORDABLE_PROXIES = 50_000_000
_AFFORDABLE_CELL_STEPS = 150_000_000_000


class ReserveDesign(DesignProblem):
    """Protect candidate units so that the prey persist: `size` of them, or any within `budget`.

    The variables number the chosen candidates that are not locked in, row by row. An `ensemble` of
    (model, landscape) pairs is simulated in place of the one pair. `evaluate` screens
    designs with `screening_cells` along a unit's side. `confirm` takes the contenders up to
    `cells_per_unit`, and its numbers are the ones to report.
    """

    MODEL = PredatorPreyModel
    HAS_LANDSCAPE = True
    OBJECTIVES = MappingProxyType(
        {
            **dict.fromkeys(("adjacency", "location", "growth", *SIMULATED), "maximize"),
            **dict.fromkeys(("perimeter", "cost"), "minimize"),
        }
    )

    @checked
    def __init__(
        self,
        model: PredatorPreyModel,
        landscape: Landscape,
        ensemble: Sequence[Scenario] = (),
        *,
        objectives: tuple[str, ...] = ("adjacency", "spillover"),
        size: Count | None = None,
        budget: Positive | None = None,
        contiguous: bool = False,
        combine: Literal["mean", "worst"] = "mean",
        horizon: Positive = 30.0,
        cells_per_unit: Annotated[int, Field(ge=2)] = 12,
        screening_cells: Count = 2,
        screen_persistence: bool | None = None,
        min_growth_share: Share = 0.0,
        backend: BackendName = "auto",
    ) -> None:
        require_type("model", model, PredatorPreyModel)
        require_type("landscape", landscape, Landscape)
        self.model, self.landscape, self.ensemble = model, landscape, tuple(ensemble)
        self.size = size or (None if budget else _DEFAULT_SIZE)
        self.budget, self.contiguous, self.combine, self.horizon = (
            budget,
            contiguous,
            combine,
            horizon,
        )
        scenarios = self.ensemble or ((model, landscape),)
        _check_ensemble(scenarios, landscape)
        self.cells_per_unit, self.screening_cells = cells_per_unit, screening_cells
        self.min_growth_share, self.backend = min_growth_share, backend
        self._simulated_objectives = tuple(name for name in objectives if name in SIMULATED)
        if screen_persistence is None:
            may_die = any(m.inside == "allee" or (land.quality < 1).any() for m, land in scenarios)
            screen_persistence = bool(self._simulated_objectives or may_die)
        self.screen_persistence = screen_persistence
        self._check_settings()
        proxies, locked = Proxies(model, landscape), landscape.locked_in[landscape.candidates]
        self._limits = ReserveLimits(proxies, locked, self.size, budget, contiguous)
        self._scorer = ReserveScorer(proxies, scenarios, combine, horizon, backend)
        self._scorer.work(Grid(cells_per_unit, SHORTEST_STEP))  # Meets the limits before a search.
        self._screening = Grid(screening_cells) if screen_persistence else None
        costly = self._scorer.work(Grid(cells_per_unit)) > _COSTLY_CELL_STEPS
        self._ladder = Ladder(self._screening, cells_per_unit, self._simulated_objectives, costly)
        self._best_growth = np.sort(proxies.unit_growth)[
            -(locked.sum() + self._limits.space.sizes[-1]) :
        ].sum()
        self.affordable_evaluations = _AFFORDABLE_PROXIES
        if self._screening:
            self.affordable_evaluations = _AFFORDABLE_CELL_STEPS // self._scorer.work(
                self._screening
            )
        constraints = ["persists", *["growth"] * bool(min_growth_share), *self._limits.names]
        super().__init__(self._limits.space, objectives, constraints)

    @property
    def simulations(self) -> int:
        """How many runs have been made on any grid, which excludes repeats."""
        return self._scorer.simulations

    def cautions(self) -> Iterator[str]:
        found = (line for pair in self._scorer.scenarios for line in cautions(*pair, self.horizon))
        yield from dict.fromkeys(found)
        yield from self._scorer.resolution_doubts(Grid(self.cells_per_unit))

    def confirmation_seconds(self) -> float:
        trial, designs = (
            Grid(min(self.cells_per_unit, 3)),
            self.space.sample(4, np.random.default_rng(0)),
        )
        self._simulate(designs[:1], Grid(1))  # Compiles.
        started, before = time.perf_counter(), self.simulations
        self._simulate(designs, trial)
        work = max(self.simulations - before, 1) * self._scorer.work(trial)
        rungs = [*self._ladder.rungs(), (Grid(self.cells_per_unit, 1), 1)]
        ahead = sum(depth * self._scorer.work(grid) for grid, depth in rungs)
        points = 1 if self.n_obj == 1 else self.n_var + 1
        return (time.perf_counter() - started) * points * ahead / work

    def prey_at_horizon(self, units: ArrayLike) -> Floats:
        """A map of the prey round these [row, column] units, on a grid fit for a picture."""
        grid = Grid(min(self.cells_per_unit, _MAP_CELLS))
        return self._scorer.final_prey(self.landscape.mask(units), grid)

    def assess(self, protected: Bools, progress: Progress = no_progress) -> Confirmation:
        """Confirm any plan, as a grid of booleans. Each rule that it breaks draws a warning."""
        land = self.landscape
        sizes = {"unit_size": land.unit_size, "candidate_min_prey": land.candidate_min_prey}
        layers = land.prey, land.predators, land.cost, land.quality
        fixed = Landscape(*layers, protected, land.locked_out & ~protected, **sizes)
        free = {
            "size": int(protected.sum()),
            "budget": None,
            "contiguous": False,
            "min_growth_share": 0,
        }
        problem = ReserveDesign(self.model, fixed, self.ensemble, **{**settings_of(self), **free})
        found = problem.confirm(problem.xl, progress)
        broken = {
            "lacks locked-in units": (land.locked_in & ~protected).any(),
            "has units that are no candidates": (protected & ~land.candidates).any(),
            f"does not have {self.size} units": self.size not in (None, protected.sum()),
            "is over the budget": land.cost[protected].sum() > (self.budget or np.inf) * ROUNDING,
            "is not contiguous": self.contiguous
            and problem._limits.pieces(np.zeros((1, 1), dtype=int))[0] > 1,
        }
        faults = (f"The plan {fault}." for fault, is_broken in broken.items() if is_broken)
        warnings = tuple(dict.fromkeys([*faults, *land.cautions, *found.warnings]))
        return replace(found, notes=(), warnings=warnings, selection_frequency=None)

    def new_archive(self) -> Archive:
        return Archive(depth=SCREENED_FRONTS, ties=TIES_COUNTED, misses=SCREENED_FRONTS)

    def _check_settings(self) -> None:
        landscape = self.landscape
        if (size := self.size or 1) > (candidates := landscape.candidates.sum()):
            raise InputError(
                f"size = {size} is more than the {candidates} candidate units, those with "
                f"prey of at least {landscape.candidate_min_prey:g} (the most is "
                f"{np.nanmax(landscape.prey):g}). Lower size or candidate_min_prey."
            )
        if self.size == landscape.habitat.sum():
            raise InputError(
                f"size = {self.size} protects the whole habitat and leaves no outside for prey to "
                "spill into. Lower size."
            )
        if self.screening_cells > self.cells_per_unit:
            raise InputError(
                f"screening_cells = {self.screening_cells} must be at most cells_per_unit = "
                f"{self.cells_per_unit}: the screening grid is the coarse one."
            )
        if self._simulated_objectives and not self.screen_persistence:
            raise InputError(
                "screen_persistence = false needs objectives that are not simulated: "
                f"choose from {', '.join(PROXIES)}, or leave the key out."
            )

    def _score(self, X: Array) -> Batch:
        return self._score_on(X, self._screening)

    def _score_on(self, X: Ints, grid: Grid | None) -> Batch:
        """Without a grid, and for a design that breaks another constraint, nothing is simulated."""
        values: dict[str, Floats] = {name: np.zeros(len(X)) for name in (*SIMULATED, "margin")}
        G, members = np.zeros((len(X), self.n_ieq_constr)), self._limits.members(X)
        G[:, G.shape[1] - len(self._limits.names) :] = self._limits.violations(X)
        if self.min_growth_share and self._best_growth > 0:
            share = self._scorer.proxies.growth(members) / self._best_growth
            G[:, 1] = self.min_growth_share - share - 1e-12
        if grid is not None:
            passing = (G <= 0).all(axis=1)
            for name, column in self._scorer.simulate(members[passing], grid).items():
                values[name][passing] = np.nan_to_num(column)
            # pymoo counts 0 as feasible, and 1 is as bad as a margin gets.
            G[:, 0] = np.where(values["margin"] == 0, 1, -values["margin"])
        values |= self._scorer.proxy_values(members, self.objectives)
        return Batch(X, self._minimized(values), G)

    def _simulate(self, X: Ints, grid: Grid) -> dict[str, Floats]:
        return self._scorer.simulate(self._limits.members(X), grid)

    def _confirm(self, X: Array, progress: Progress) -> Confirmation:
        refined = Refinement(
            self._ladder, self._score_on, self._simulate, self.backend, progress
        ).run(X)
        members = self._limits.members(refined.X)
        values = self._scorer.proxy_values(members, PROXIES) | self._simulate(
            refined.X, refined.grid
        )
        margins = values.pop("margin")
        status = reserve_statuses(margins, values["spillover"])
        solutions = [
            replace(solution, contributions=self._contributions(units))
            for solution, units in zip(
                self._solutions(refined.X, values, status, margins, refined.errors),
                members,
                strict=True,
            )
        ]
        notes, warnings = (
            (f"The map was {self.landscape}.", *refined.notes),
            (*refined.warnings, *self.cautions()),
        )
        if not refined.feasible:
            remedy = (
                _REMEDY if margins[0] <= 0 else "No reserve tried kept to the limits: ease them."
            )
            return Confirmation((), solutions[0], (*notes, remedy), warnings, refined.conclusive)
        front, frequency = self._front_of(solutions), self._selection_frequency(X)
        return Confirmation(front, None, notes, warnings, refined.conclusive, frequency)

    def _contributions(self, members: Ints) -> tuple[float, ...]:
        """Leave out one unit at a time, on the screening grid."""
        none = self._scorer.proxies.none
        without = np.where(np.eye(len(members), dtype=bool), none, members)[members < none]
        designs = np.sort(np.vstack([members, without]), axis=1)
        whole, *rest = self._scorer.simulate(designs, Grid(self.screening_cells))["spillover"]
        return tuple(float(1 - each / whole) if whole > 0 else 0.0 for each in rest)

    def _selection_frequency(self, X: Ints) -> Floats | None:
        screened = self._score(X)
        if not len(screened := screened[screened.violation == 0]):
            return None
        near = self._limits.members(screened.X[near_front(screened.F, _NEAR_BEST)])
        frequency = np.where(self.landscape.habitat, 0.0, np.nan)
        counts = np.bincount(near.ravel(), minlength=self._scorer.proxies.none + 1)
        frequency[self.landscape.candidates] = counts[:-1] / len(near)
        return frequency

    def _describe(self, x: Array) -> dict[str, Any]:
        proxies, (members,) = self._scorer.proxies, self._limits.members(x[None])
        return {"units": proxies.units[members[members < proxies.none]].tolist()}


def _check_ensemble(scenarios: Sequence[Scenario], landscape: Landscape) -> None:
    for number, scenario in enumerate(scenarios, start=1):
        kinds = [type(part) for part in scenario] if isinstance(scenario, tuple | list) else []
        if kinds != [PredatorPreyModel, Landscape]:
            raise InputError(f"Member {number} of the ensemble must be a (model, landscape) pair.")
        other = scenario[1]
        same = (other.shape, other.unit_size) == (landscape.shape, landscape.unit_size)
        if not same or (landscape.candidates & ~other.habitat).any():
            raise InputError(
                f"Member {number} of the ensemble has {other}: it needs the grid of {landscape}, "
                "with data in all of its candidates."
            )
