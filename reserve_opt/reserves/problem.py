"""`ReserveDesign`, the question of which planning units to fence against predators (Hu, 2025).

This file holds the hooks that searches and studies call, and joins their parts. limits.py makes the
space of designs. A search scores them by proxies.py and, on a coarse *screening* grid, by
scoring.py. refinement.py then confirms the best on finer grids. A design's *members* are the
numbers of all its candidate units, the locked-in ones included.
"""

import functools
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from reserve_opt.arrays import Array, Bools, Floats, Ints
from reserve_opt.backends.choice import BackendName
from reserve_opt.errors import InputError
from reserve_opt.maps.frame import Window
from reserve_opt.pareto import Archive, Batch, near_front
from reserve_opt.problems.any_problem import has_users_score
from reserve_opt.problems.base import study_keys
from reserve_opt.problems.built_in import BuiltInProblem, obeys_subclass, rescorable
from reserve_opt.problems.confirmation import (
    MAX_FRONT,
    beside,
    compared,
    pareto_front,
    solutions_of,
)
from reserve_opt.problems.hooks import Scores, minimized, search_scores, valid_designs
from reserve_opt.problems.inputs import Inputs, Table
from reserve_opt.problems.solution import Confirmation, Progress, Solution, no_progress
from reserve_opt.problems.structure import LocalEffects, Structure
from reserve_opt.reserves.contributions import Contributions
from reserve_opt.reserves.inputs import check_ensemble, check_size, input_warnings, read_scenarios
from reserve_opt.reserves.landscape import Landscape
from reserve_opt.reserves.limits import ReserveLimits, joining_in_words
from reserve_opt.reserves.model import PredatorPreyModel
from reserve_opt.reserves.plan_files import read_given_plan, write_plans
from reserve_opt.reserves.proxies import PROXIES, Proxies
from reserve_opt.reserves.refinement import (
    METHOD,
    SCREENED_FRONTS,
    SHORTEST_STEP,
    TIES_COUNTED,
    USUAL_CELLS,
    GridSchedule,
    Refined,
    Refinement,
    affordable_cells,
)
from reserve_opt.reserves.scoring import SIMULATED, Grid, ReserveScorer, Scenario
from reserve_opt.reserves.simple_plans import simple_plans
from reserve_opt.reserves.simulate.simulator import SIMULATOR, reserve_statuses
from reserve_opt.validation import Count, Positive, Share, Tentative, checked, require_type

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NO_LIMITS = {"budget": None, "contiguous": False, "min_growth_share": 0}
_DEFAULT_CELLS = Tentative(USUAL_CELLS)  # Unlike a user's own 12, it is lowered on a large map.
_DEFAULT_SIZE = 4  # As in Hu (2025).
# A plan is compared with a simple one in the first of these that is among its objectives.
_COMPARED_FIRST = (*SIMULATED, "growth", "location", "adjacency", "perimeter", "cost")
_NEAR_BEST = 0.02  # Designs this near to the front count in the selection frequency.
_LONGEST_LIST = 44  # In characters, for the terminal's table. The files always list every unit.
_MAP_CELLS = 4  # Cells a unit in the figure of the prey, which need not be exact.
_AFFORDABLE_MAPS = 5_000_000_000  # In cells times steps: some seconds for that figure.
# By default a study enumerates its designs if that takes only some minutes.
_AFFORDABLE_PROXIES = 50_000_000
_AFFORDABLE_CELL_STEPS = 150_000_000_000
# Rough figures for `confirmation_seconds`.
_USUAL_POINTS = 20
_SIMPLE_PLANS_AND_MAPS = 12
_SECONDS_TO_WRITE_A_UNIT = 3e-5


class ReserveDesign(BuiltInProblem):
    """The question of which planning units to fence, so that prey persist and spill out.

    The variables number the chosen candidates that are not locked in, row by row. A design has the
    key `units`, with a row and a column for each. A search screens designs on a coarse grid.
    `confirm` takes the best of them up to the fine one, and its numbers are the ones to report. In
    a study file this is `kind = "reserve"`.

    Args:
        model: The prey and their predators.
        landscape: The map, with its prices and locks.
        ensemble: Pairs of a model and a landscape, to simulate in place of those two where the
            rates are uncertain. Prey must persist in each. By default there are none.
        objectives: Any of "spillover", "recovered_area", "adjacency", "location" and "growth",
            which are maximized, and "perimeter" and "cost", which are minimized. By default they
            are adjacency and spillover.
        size: The number of units to protect. By default it is 4 or, under a budget, any number.
        budget: The most that the units may cost together. By default there is no limit.
        contiguous: Whether the reserve must be one piece, joined along sides. By default it need
            not.
        combine: How an ensemble's simulated objectives become one: "mean", the default, or "worst".
        horizon: The simulated time, over which spillover is averaged. By default it is 30.
        cells_per_unit: The cells along a unit's side, for the reported numbers. By default it is
            12 or, on a map too large for that, the most that takes a few minutes.
        screening_cells: The same for the search. By default it is 2.
        screen_persistence: Whether the search simulates every design. By default it does if an
            objective needs that, or if prey might die out in a reserve.
        min_growth_share: Keeps only designs with this share of the best possible growth. By default
            0.
        backend: The simulator of the search: "cpu", "cuda", "reference", or by default "auto",
            which takes a GPU where it is faster.

    Raises:
        InputError: If an argument is out of range, or no reserve can keep to the limits.

    Examples:
        >>> import reserve_opt as ro
        >>> landscape = ro.Landscape.generate(seed=3, rows=4, columns=5)
        >>> problem = ro.ReserveDesign(ro.PredatorPreyModel(), landscape, size=2, horizon=2)
        >>> [solution.objectives["adjacency"] for solution in ro.solve(problem).front]
        [0.0, 2.0]
    """

    OBJECTIVES = MappingProxyType(
        {
            **dict.fromkeys(("adjacency", "location", "growth", *SIMULATED), "maximize"),
            **dict.fromkeys(("perimeter", "cost"), "minimize"),
        }
    )
    MODEL = PredatorPreyModel
    TABLES = MappingProxyType({"model": MODEL, "landscape": Landscape, "ensemble": tuple})
    TEMPLATE = Path(__file__).with_name("reserve.toml").read_text(encoding="utf-8")
    LABELS = MappingProxyType(
        {
            "adjacency": "adjacency (touching pairs × 2)",
            "location": "location score",
            "growth": "prey in the reserve at t = 1",
            "spillover": "spillover (mean prey density outside)",
            "recovered_area": "recovered share of the outside",
            "perimeter": "fence length",
        }
    )
    SIMULATOR = SIMULATOR
    SEARCH_NOTE = "For reserves they come from the screening grid. "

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
        cells_per_unit: Annotated[int, Field(ge=2)] = _DEFAULT_CELLS,
        screening_cells: Count = 2,
        screen_persistence: bool | None = None,
        min_growth_share: Share = 0.0,
        backend: BackendName = "auto",
    ) -> None:
        require_type("model", model, PredatorPreyModel)
        require_type("landscape", landscape, Landscape)
        self.model = model
        self.landscape = landscape
        self.ensemble = tuple(ensemble)
        self.size = size or (None if budget else _DEFAULT_SIZE)
        self.budget = budget
        self.contiguous = contiguous
        self.min_growth_share = min_growth_share
        self.combine = combine
        self.horizon = horizon
        self.backend = backend
        self.screening_cells = screening_cells
        scenarios = self.ensemble or ((model, landscape),)
        check_ensemble(scenarios, landscape)
        # Units keep their rows and columns on the whole grid, but all work is done in this window.
        window = functools.reduce(Window.joined, (s[1].window for s in scenarios), landscape.window)
        scenarios = tuple((rates, land.cropped(window)) for rates, land in scenarios)
        self._window = window
        self._cropped = landscape.cropped(window)
        self._simple_designs: dict[float, dict[str, Array]] = {}
        check_size(self.size, self._cropped)
        simulated = tuple(name for name in objectives if name in SIMULATED)
        if screen_persistence is None:
            may_die = any(m.inside == "allee" or (land.quality < 1).any() for m, land in scenarios)
            # An objective that a subclass has added may build on the simulated ones.
            is_added = not set(objectives) <= set(ReserveDesign.OBJECTIVES)
            screen_persistence = bool(simulated or may_die or is_added)
        self.screen_persistence = screen_persistence
        proxies = self._proxies = Proxies(model, landscape, window)
        self._limits = ReserveLimits(proxies, self.size, budget, contiguous, min_growth_share)
        scorer = self._scorer = ReserveScorer(proxies, scenarios, combine, horizon, backend)
        self._affordable_cells = affordable_cells(scorer, bool(simulated))
        if isinstance(cells_per_unit, Tentative):
            cells_per_unit = min(max(self._affordable_cells, screening_cells), USUAL_CELLS)
        self.cells_per_unit = cells_per_unit
        if screening_cells > cells_per_unit:
            raise InputError(
                f"screening_cells = {screening_cells} must be at most cells_per_unit = "
                f"{cells_per_unit}: the screening grid is the coarse one."
            )
        if simulated and not screen_persistence:
            raise InputError(
                "screen_persistence = false needs objectives that are not simulated: "
                f"choose from {', '.join(PROXIES)}, or leave the key out."
            )
        scorer.work(Grid(cells_per_unit, SHORTEST_STEP))  # Refuses a grid that is too large, early.
        screening = Grid(screening_cells) if screen_persistence else None
        self._screening = screening
        self._schedule = GridSchedule.of(
            scorer, screening, cells_per_unit, simulated, len(objectives), self._limits.most_units
        )
        cells = screening_cells if self._schedule.is_large else min(cells_per_unit, _MAP_CELLS)
        self._map_grid = Grid(cells)
        self.affordable_evaluations = (
            _AFFORDABLE_CELL_STEPS // scorer.work(screening) if screening else _AFFORDABLE_PROXIES
        )
        super().__init__(self._limits.space, objectives, ["persists", *self._limits.names])

    # ---- The inputs.

    @classmethod
    def read_tables(cls, tables: Table, folder: Path) -> Inputs:
        return read_scenarios(cls.MODEL, tables, folder)

    @classmethod
    def model_corrections(cls, study: Table) -> list[str]:
        """Say why a search that version 0.2.0 saved for this study cannot be resumed as it was."""
        joins_parks = study["problem"].get("contiguous") and "locked_in" in study["landscape"]
        return ["It joined locked-in units by dearer paths."] if joins_parks else []

    def describe_inputs(self) -> dict[str, str]:
        lines = {"Model": str(self.model), "Landscape": self.landscape.describe()}
        if (network := self._limits.space.network).must_join_locks:
            lines["Locks"] = joining_in_words(network)
        if notes := " ".join(self._map_notes()):
            lines["Map"] = notes
        return lines

    def cautions(self) -> Iterator[str]:
        """Warn of inputs that make little ecological sense, and of a grid that is too coarse."""
        scenarios = self._scorer.scenarios
        found = (line for pair in scenarios for line in input_warnings(*pair, self.horizon))
        yield from dict.fromkeys([*self.landscape.cautions, *found])
        yield from self._scorer.resolution_warnings(Grid(self.cells_per_unit))

    def _map_notes(self) -> Iterator[str]:
        yield from self.landscape.notes
        if self.cells_per_unit == self._affordable_cells < USUAL_CELLS:
            work = (USUAL_CELLS / self.cells_per_unit) ** 4
            yield (
                f"The fine grid has {self.cells_per_unit} cells a unit, which suits a map of this "
                f"size: {USUAL_CELLS} would take {work:,.0f} times the work. The numerical errors "
                "are those of this grid. cells_per_unit sets another."
            )

    # ---- For the search.

    @rescorable
    def score(self, X: Array) -> Scores:
        every = (*PROXIES, *(SIMULATED if self._screening else ()))  # A subclass may build on any.
        names = every if has_users_score(self) else self.objectives
        return self._values_on(X, self._screening, names)

    def _score_on(self, X: Ints, grid: Grid | None, progress: Progress | None = None) -> Batch:
        values, G = self._values_on(X, grid, self.objectives, progress)
        return Batch(X, minimized(self, values), G)

    def _values_on(
        self, X: Ints, grid: Grid | None, names: Sequence[str], progress: Progress | None = None
    ) -> tuple[dict[str, Floats], Floats]:
        """Return the named values and the constraints.

        Without a grid, and for a design that breaks a limit, nothing is simulated.
        """
        values: dict[str, Floats] = {name: np.zeros(len(X)) for name in (*SIMULATED, "margin")}
        G = np.column_stack([np.zeros(len(X)), self._limits.constraints(X)])
        members = self._limits.members(X)
        if grid is not None:
            passing = (G <= 0).all(axis=1)
            for name, column in self._outcomes(members[passing], grid, progress).items():
                values[name][passing] = np.nan_to_num(column)
            G[:, 0] = _persistence_constraint(values["margin"])
        values |= self._proxies.values(members, names)
        return {name: values[name] for name in names}, G

    def _simulate(self, X: Ints, grid: Grid) -> dict[str, Floats]:
        return self._outcomes(self._limits.members(X), grid)

    def _outcomes(
        self, members: Ints, grid: Grid, progress: Progress | None = None
    ) -> dict[str, Floats]:
        if report := progress and functools.partial(progress, f"Confirming at {grid}"):
            report(0, len(members))
        rows = self.memory.look_up(self._scorer.simulation(grid), members, report)
        return dict(zip((*SIMULATED, "margin"), rows.T, strict=True))

    def structure(self) -> Structure:
        local = None
        if simulated := self._schedule.simulated_objectives:
            places = np.argwhere(self._scorer.inhabited) + self._window.corner
            values = functools.partial(self._by_unit, name=simulated[0])
            local = LocalEffects(simulated[0], places, self._scorer.reach(), values)
        return Structure(self._proxies.sums(), "cost", self._limits.linear_limits(), local)

    def _by_unit(self, chosen: Bools, remember_first: bool, name: str) -> Floats:
        """Return a simulated quantity in each unit, as `LocalEffects` asks for it."""
        grid = Grid(self.screening_cells)
        protected = np.zeros((len(chosen), *self._window.shape), bool)
        protected[:, self._cropped.candidates] = chosen
        rows, values = self._scorer.by_unit(protected, grid, name)
        self.memory.simulations += len(chosen)
        if remember_first:
            (members,) = self._limits.members(self._limits.space.design(chosen[0])[None])
            self.memory.note(self._scorer.simulation(grid), members, rows[0])
        return values

    def simple_designs(self, budget: float = np.inf) -> dict[str, Array]:
        space = self._limits.space
        if budget not in self._simple_designs:
            plans = simple_plans(space.network, self._proxies.unit_growth[:-1], budget)
            self._simple_designs[budget] = {name: space.design(x) for name, x in plans.items()}
        return self._simple_designs[budget]

    def new_archive(self) -> Archive:
        if self._schedule.is_large:  # Its designs take much memory, and few of them are refined.
            depth = SCREENED_FRONTS if self.n_obj == 1 else 1
            return Archive(depth=depth, misses=2, capacity=2 * MAX_FRONT)
        return Archive(depth=SCREENED_FRONTS, ties=TIES_COUNTED, misses=SCREENED_FRONTS)

    # ---- Confirming.

    @obeys_subclass
    def confirm_front(self, X: Array, progress: Progress) -> Confirmation:
        refined = self._refine(X, progress)
        solutions = self._solutions_on(refined.X, refined.grid, refined.errors)
        best_first = np.argsort([-(s.objectives | s.measures)["spillover"] for s in solutions])
        members = self._limits.members(refined.X[best_first])
        shares, contribution_notes = self._contributions().of_all(members)
        for row, contributions in zip(best_first, shares, strict=True):
            solutions[row] = replace(solutions[row], contributions=contributions)
        about_the_map = (f"The map was {self.landscape}.", *self._map_notes())
        notes = (*about_the_map, *refined.notes, *contribution_notes)
        warnings = refined.warnings
        if not refined.feasible:
            limits = self._limits
            breaks_limits = (limits.constraints(refined.X) > 0).any()
            remedy = limits.advice_on_limits() if breaks_limits else limits.advice_on_persistence()
            return Confirmation((), solutions[0], (*notes, remedy), warnings, refined.conclusive)
        front = pareto_front(self, solutions)
        frequency = self._selection_frequency(X)
        return Confirmation(front, None, notes, warnings, refined.conclusive, frequency)

    def _refine(self, X: Ints, progress: Progress) -> Refined:
        return Refinement(self._schedule, self._score_on, self._simulate, progress).run(X)

    def _solutions_on(self, X: Ints, grid: Grid, errors: dict[str, Floats]) -> list[Solution]:
        members = self._limits.members(X)
        values = self._proxies.values(members) | self._outcomes(members, grid)
        margins = values.pop("margin")
        status = reserve_statuses(margins, values["spillover"])
        return solutions_of(self, X, values, status, margins, errors)

    def _contributions(self) -> Contributions:
        grid = Grid(self.screening_cells)
        return Contributions(
            self._scorer,
            grid,
            bool(self._schedule.simulated_objectives),
            lambda members: self._outcomes(members, grid)["spillover"],
            self.memory.pause,
        )

    def _selection_frequency(self, X: Ints) -> Floats | None:
        """Map the share of the near-best designs that protect each unit."""
        screened = search_scores(self, X)
        if not len(screened := screened[screened.violation == 0]):
            return None
        near = self._limits.members(screened.X[near_front(screened.F, _NEAR_BEST)])
        frequency = np.where(self._cropped.habitat, 0.0, np.nan)
        counts = np.bincount(near.ravel(), minlength=self._proxies.none + 1)
        frequency[self._cropped.candidates] = counts[:-1] / len(near)
        return self._window.embed(frequency, np.nan)

    @obeys_subclass
    def confirm_in_haste(self, X: Array) -> Confirmation:
        """Give the screening grid's numbers as unconfirmed, since the fine grid takes minutes."""
        grid = Grid(self.screening_cells)
        leaders = Archive(capacity=max(self._schedule.most_points // 2, 1))
        leaders.add(search_scores(self, X))
        best = self._score_on(leaders.best.X, grid)
        solutions = [replace(s, confirmed=False) for s in self._solutions_on(best.X, grid, {})]
        front = pareto_front(self, list(itertools.compress(solutions, best.violation == 0)))
        warning = (
            f"These designs are not confirmed: their numbers come from {grid}, are usually a few "
            "percent low, and have no error estimate. Do not publish them."
        )
        return Confirmation(front, None if front else solutions[0], (), (warning,))

    def confirmation_seconds(self) -> float:
        schedule = self._schedule
        size = self._limits.most_units
        points = 1 if self.n_obj == 1 else min(size + 1, schedule.most_points, _USUAL_POINTS)
        fine = (points + schedule.is_large) * schedule.work(self._scorer)
        coarse = self._contributions().work(points, size if self.size else size // 2)
        coarse += _SIMPLE_PLANS_AND_MAPS * self._scorer.work(Grid(self.screening_cells))
        return (
            fine * self._scorer.seconds_per_work(Grid(self.cells_per_unit))
            + coarse * self._scorer.seconds_per_work(Grid(self.screening_cells))
            + points * size * _SECONDS_TO_WRITE_A_UNIT
        )

    @obeys_subclass
    def with_rule_of_thumb(
        self, found: Confirmation, may_adopt: bool, progress: Progress
    ) -> Confirmation:
        if not (designs := self.simple_designs()):
            return found
        progress("Simulating the simple plans", 0, None)
        objective = min(self.objectives, key=_COMPARED_FIRST.index)
        column = self.objectives.index(objective)
        X = np.array(list(designs.values()))
        # Where only persistence needs a simulation, the first plan that persists is the best.
        screened = self._score_on(X, Grid(self.screening_cells) if objective in SIMULATED else None)
        order = np.lexsort((screened.F[:, column], screened.violation))
        for best in order[: max(np.count_nonzero(screened.violation == 0), 1)]:
            refined = self._refine(X[[best]], no_progress)
            if refined.feasible:
                break
        else:
            return replace(found, notes=("No plan by a simple rule is feasible.", *found.notes))
        (simple,) = self._solutions_on(refined.X, refined.grid, refined.errors)
        name = list(designs)[best]
        aim = objective, self.signs[column]
        if may_adopt and (not found.front or compared(name, simple, found.front, *aim).gain < 0):
            advice = self._limits.advice_on_limits(), self._limits.advice_on_persistence()
            notes = tuple(note for note in found.notes if note not in advice)
            front = pareto_front(self, [*found.front, simple])
            found = replace(found, front=front, nearest_miss=None, notes=notes)
        return beside(found, name, simple, *aim)

    def assess_plan(
        self,
        path: Path,
        progress: Progress = no_progress,
        *,
        column: str | None = None,
        layer: str | None = None,
        band: int | None = None,
        crs: str | None = None,
    ) -> Confirmation:
        keys = {"column": column, "layer": layer, "band": band, "crs": crs}
        protected, of_reading = read_given_plan(path, self.landscape, **keys)
        found = self.assess(protected, progress)
        return replace(found, warnings=(*found.warnings, *of_reading))

    def assess(self, protected: Bools, progress: Progress = no_progress) -> Confirmation:
        """Confirm any plan, given as a grid of booleans. Each limit that it breaks is a warning.

        The plan need not be a design of this question. So it is confirmed by another question,
        without limits, in which it is locked in and is the only design.
        """
        locked = self.landscape.with_only(protected)
        settings = {key: getattr(self, key) for key in study_keys(ReserveDesign).model_fields}
        settings |= {**_NO_LIMITS, "size": int(protected.sum())}
        settings["objectives"] = self._built_in_objectives(self.objectives)
        fixed = ReserveDesign(self.model, locked, self.ensemble, **settings)
        found = fixed.confirm_front(valid_designs(fixed, fixed.xl), progress)
        faults = self._limits.broken_by(fixed._proxies)
        warnings = tuple(dict.fromkeys([*faults, *found.warnings]))
        notes = tuple(note for note in found.notes if "contributions" in note.lower())
        found = replace(found, notes=notes, warnings=warnings, selection_frequency=None)
        found = replace(found, broken_limits=tuple(faults))
        return self._for_subclass(found, self._constraints_without_limits)

    # ---- For a subclass with its own scores: see `BuiltInProblem`.

    def _constraints_at(self, X: Array, margins: Floats) -> Floats:
        return np.column_stack([_persistence_constraint(margins), self._limits.constraints(X)])

    def _constraints_without_limits(self, X: Array, margins: Floats) -> Floats:
        """A given plan's broken limits are named in its warnings, and do not make it fail."""
        G = self._constraints_at(X, margins)
        G[:, 1:] = np.minimum(G[:, 1:], 0)
        return G

    def _variables_of(self, design: Mapping[str, Any]) -> Array | None:
        space = self._limits.space
        x = space.design(self._mask(design["units"])[self._cropped.candidates])
        is_same = self.describe(x)["units"] == design["units"]
        return x if is_same and len(design["units"]) in space.network.sizes else None

    def _confirm_each(self, X: Array) -> list[Confirmation]:
        # Every design passes through these grids, and one batch is quicker than many single runs.
        for grid in (*(grid for grid, _ in self._schedule.levels()), Grid(self.cells_per_unit, 1)):
            self._simulate(X, grid)
        # The note on the method would describe a single design, and not the study.
        return [
            replace(each, notes=tuple(note for note in each.notes if METHOD not in note))
            for each in super()._confirm_each(X)
        ]

    def _most_confirmed(self) -> int:
        most = self._schedule.most_points
        return max(min(most, _USUAL_POINTS) if self._schedule.is_costly else most, 2)

    # ---- Showing results.

    def describe(self, x: Array) -> dict[str, Any]:
        (members,) = self._limits.members(x[None])
        return {"units": self._proxies.units[members[members < self._proxies.none]].tolist()}

    @classmethod
    def table_row(cls, solution: Solution) -> Mapping[str, Any]:
        known = solution.measures
        measures: dict[str, Any] = {k: known[k] for k in ("spillover", "cost") if k in known}
        if "gap" in known:  # It is rounded up, since it is a bound.
            measures["gap"] = f"{np.ceil(known['gap'] * 1e5) / 1e5:.3%}"
        design = cls._design_cells(solution, "units", "units", _units_in_words)
        return {**solution.objectives, **measures, **design}

    def figures(self, found: Confirmation) -> dict[str, "Figure"]:
        from reserve_opt.reserves import figures  # It loads Matplotlib.

        found = self._in_original_words(found)
        threshold = self.model.allee_threshold
        most_maps = max(_AFFORDABLE_MAPS // self._scorer.work(self._map_grid), 1)
        drawn = {
            "designs": figures.designs_figure(self.landscape, found),
            "prey": figures.prey_figure(
                found, self.prey_at_horizon, self._window, self.horizon, threshold, most_maps
            ),
        }
        if (frequency := found.selection_frequency) is not None:
            drawn["selection_frequency"] = figures.frequency_figure(frequency, self._window)
        return drawn

    def prey_at_horizon(self, units: ArrayLike) -> Floats:
        """Map the final prey round these [row, column] `units`, in the habitat's bounding box."""
        return self._scorer.final_prey(self._mask(units), self._map_grid)

    def _mask(self, units: ArrayLike) -> Bools:
        """Mark these [row, column] `units` in the window."""
        return self._window.cut(self.landscape.mask(units))

    def write_files(self, folder: Path, found: Confirmation) -> None:
        write_plans(folder, self.landscape, self._in_original_words(found))


def _persistence_constraint(margins: Floats) -> Floats:
    """Turn margins into a constraint. A margin of 0 is undecided, so it gets the worst value, 1."""
    return np.where(margins == 0, 1, -margins)


def _units_in_words(units: Sequence[Sequence[int]]) -> str:
    text = " ".join(f"[{row}, {column}]" for row, column in units[:_LONGEST_LIST])
    return text if len(text) <= _LONGEST_LIST else f"{len(units):,} units"
