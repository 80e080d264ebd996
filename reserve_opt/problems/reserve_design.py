"""Which planning units should be protected?"""

from collections.abc import Iterator
from types import MappingProxyType
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from reserve_opt.arrays import Array, Floats, Ints
from reserve_opt.errors import InputError
from reserve_opt.models.landscape import Landscape
from reserve_opt.models.predator_prey import PredatorPreyModel
from reserve_opt.pareto import Archive, Batch
from reserve_opt.problems.base import DesignProblem
from reserve_opt.problems.reserve_proxies import PROXIES
from reserve_opt.problems.reserve_refinement import (
    SCREENED_FRONTS,
    SHORTEST_STEP,
    TIES_COUNTED,
    Ladder,
    Refinement,
)
from reserve_opt.problems.reserve_scoring import SIMULATED, Grid, ReserveScorer
from reserve_opt.problems.solution import Confirmation, Progress
from reserve_opt.simulate.backends import BackendName
from reserve_opt.simulate.reserve import reserve_statuses
from reserve_opt.spaces import Subsets
from reserve_opt.validation import Count, Positive, Share, checked, require_type

_REMEDY = "Prey died out in every reserve tried. Raise size, managed_growth or stocking_density."
_AFFORDABLE_PROXIES = 50_000_000
_AFFORDABLE_CELL_STEPS = 150_000_000_000


class ReserveDesign(DesignProblem):
    """Protect `size` of the landscape's candidate units, so that the prey persist.

    The variables are the numbers of the chosen candidates, counted row by row. `evaluate` screens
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
        *,
        objectives: tuple[str, ...] = ("adjacency", "spillover"),
        size: Count = 4,
        horizon: Positive = 30.0,
        cells_per_unit: Annotated[int, Field(ge=2)] = 12,
        screening_cells: Count = 2,
        screen_persistence: bool | None = None,
        min_growth_share: Share = 0.0,
        backend: BackendName = "auto",
    ) -> None:
        require_type("model", model, PredatorPreyModel)
        require_type("landscape", landscape, Landscape)
        self.model, self.landscape, self.size, self.horizon = model, landscape, size, horizon
        self.cells_per_unit, self.screening_cells = cells_per_unit, screening_cells
        self.min_growth_share, self.backend = min_growth_share, backend
        self._simulated_objectives = tuple(name for name in objectives if name in SIMULATED)
        if screen_persistence is None:
            may_die = model.inside == "allee" or (landscape.quality < 1).any()
            screen_persistence = bool(self._simulated_objectives or may_die)
        self.screen_persistence = screen_persistence
        self._check_settings()
        self._scorer = ReserveScorer(model, landscape, horizon, backend)
        self._scorer.work(Grid(cells_per_unit, SHORTEST_STEP))  # Meets the limits before a search.
        self._screening = Grid(screening_cells) if screen_persistence else None
        self._best_growth = np.sort(self._scorer.proxies.unit_growth)[-size:].sum()
        self.affordable_evaluations = _AFFORDABLE_PROXIES
        if self._screening:
            self.affordable_evaluations = _AFFORDABLE_CELL_STEPS // self._scorer.work(
                self._screening
            )
        constraints = ["persists", "growth"] if min_growth_share else ["persists"]
        super().__init__(Subsets(self._scorer.proxies.units, size), objectives, constraints)

    @property
    def simulations(self) -> int:
        """How many runs have been made on any grid, which excludes repeats."""
        return self._scorer.simulations

    def new_archive(self) -> Archive:
        return Archive(depth=SCREENED_FRONTS, ties=TIES_COUNTED, misses=SCREENED_FRONTS)

    def _check_settings(self) -> None:
        landscape = self.landscape
        if self.size > (candidates := landscape.candidates.sum()):
            raise InputError(
                f"size = {self.size} is more than the {candidates} candidate units, those with "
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
        """Without a grid, and for a design that stage I removes, nothing is simulated."""
        values: dict[str, Floats] = {name: np.zeros(len(X)) for name in (*SIMULATED, "margin")}
        G = np.zeros((len(X), self.n_ieq_constr))
        if self.min_growth_share and self._best_growth > 0:
            share = self._scorer.proxies.growth(X) / self._best_growth
            G[:, 1] = self.min_growth_share - share - 1e-12
        if grid is not None:
            passing = (G <= 0).all(axis=1)
            for name, column in self._scorer.simulate(X[passing], grid).items():
                values[name][passing] = np.nan_to_num(column)
            # pymoo counts 0 as feasible, and 1 is as bad as a margin gets.
            G[:, 0] = np.where(values["margin"] == 0, 1, -values["margin"])
        values |= self._scorer.proxy_values(X, self.objectives)
        return Batch(X, self._minimized(values), G)

    def _confirm(self, X: Array, progress: Progress) -> Confirmation:
        ladder = Ladder(self._screening, self.cells_per_unit, self._simulated_objectives)
        refined = Refinement(ladder, self._score_on, self._scorer, progress).run(X)
        values = self._scorer.proxy_values(refined.X, PROXIES)
        values |= self._scorer.simulate(refined.X, refined.grid)
        margins = values.pop("margin")
        status = reserve_statuses(margins, values["spillover"])
        solutions = self._solutions(refined.X, values, status, margins, refined.errors)
        front = self._front_of(solutions) if refined.feasible else ()
        notes = (f"The map was {self.landscape}.", *refined.notes, *(() if front else (_REMEDY,)))
        warnings = (*refined.warnings, *self._doubts())
        miss = None if front else solutions[0]
        return Confirmation(front, miss, notes, warnings, refined.conclusive)

    def _doubts(self) -> Iterator[str]:
        if (most := np.nanmax(self.landscape.prey)) > 2 * self.model.capacity:
            yield (
                f"Prey start at up to {most:g}, far above capacity = {self.model.capacity:g}. "
                "Check the prey layer's units, and that it holds no labels or coordinates."
            )

    def _describe(self, x: Array) -> dict[str, Any]:
        return {"units": self._scorer.proxies.units[x].tolist()}
