"""The two population models of a `Species` in a `Habitat`, as `Reintroduction` sees them.

`WholeAnimals` is a Markov chain in continuous time, and `ExpectedNumbers` its deterministic
counterpart, a reaction–diffusion model. They share their grid, their checks and their files.
"""

import math
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from reserve_opt.arrays import Bools
from reserve_opt.errors import InputError
from reserve_opt.problems.memory import Memory
from reserve_opt.problems.siting import Siting
from reserve_opt.problems.solution import Confirmation, Solution
from reserve_opt.reintroductions.chances import ChanceJudge
from reserve_opt.reintroductions.confirmation import featured
from reserve_opt.reintroductions.continuous import feasibility, plan_report, whole_animals
from reserve_opt.reintroductions.continuous.chain import simulator as chain
from reserve_opt.reintroductions.continuous.expected import Expectations, ExpectedJudge, abundances
from reserve_opt.reintroductions.continuous.given_plans import PlanOnRaster
from reserve_opt.reintroductions.continuous.grid import HabitatGrid, in_one_window
from reserve_opt.reintroductions.continuous.grid_refinement import ChanceErrors, ExpectedErrors
from reserve_opt.reintroductions.continuous.habitat import Habitat
from reserve_opt.reintroductions.continuous.plan_reading import read_plan
from reserve_opt.reintroductions.continuous.plan_report import PlanReport
from reserve_opt.reintroductions.continuous.simulate import simulator as expected_numbers
from reserve_opt.reintroductions.continuous.simulate.scheme import Dynamics, whole_years
from reserve_opt.reintroductions.continuous.sites import GridSites
from reserve_opt.reintroductions.continuous.species import Species
from reserve_opt.reintroductions.plans import allocations
from reserve_opt.reintroductions.population_model import PopulationModel
from reserve_opt.reintroductions.settings import Settings
from reserve_opt.spaces.site_layouts import SiteGrid
from reserve_opt.validation import require_type

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Ensemble = Sequence[tuple[Species, Habitat]]

_MOST_GUIDING_MEMBERS = 4  # A guide only proposes plans, and each member costs a simulation.
_LONG_MOVE = 1.5  # Times the dispersal. Sites that are nearer than this give much the same result.


class ModelOnGrid(PopulationModel):
    """Its `members` are those of the ensemble or, if there is none, the study's own inputs."""

    RULE = "half females and half males at the richest allowed cell"
    PLACE_KEYS = ("row", "column")
    sites: GridSites
    _expected: ExpectedJudge

    @classmethod
    def for_study(cls, *inputs: Any) -> PopulationModel:
        """Only whole animals have a chance, so a study that asks for one gets them."""
        settings: Settings = inputs[-1]
        if settings.replicates and not settings.asks_for_chance:
            raise InputError(
                f"replicates = {settings.replicates} has no use in expected numbers. Remove it, or "
                "add chance to the objectives, or set min_chance."
            )
        return (WholeAnimals if settings.asks_for_chance else ExpectedNumbers)(*inputs)

    def __init__(
        self, species: Species, habitat: Habitat, ensemble: Ensemble, settings: Settings
    ) -> None:
        is_whole = settings.asks_for_chance
        self.memory = Memory()
        self._species = species
        self._habitats = [habitat, *(own for _, own in ensemble)]
        grid, self.members = _members_on_one_grid(species, habitat, ensemble, settings)
        allowed = _allowed_cells(grid, self.members, settings.budget)
        for member in self.members:
            member.check_steps()
        self._feasibility = [
            feasibility.Feasibility(each.species, each.grid, allowed, settings)
            for each in self.members
        ]
        # Expected numbers must succeed in every member. Whole animals have a chance if one will do.
        viable = feasibility.first_viable(self._feasibility, needs_all=not is_whole)
        needed = [viable] if is_whole else self._feasibility
        self._suitability = np.mean([each.suitability[allowed] for each in needed], axis=0)

        stride = max(round(_LONG_MOVE * min(viable.species.dispersals) / grid.side), 2)
        layout = SiteGrid(np.argwhere(allowed) + grid.window.corner, stride)
        scale = layout, grid.site_cost[allowed], viable.founders
        space = allocations(settings, *scale, is_whole, whole_animals.MOST_IN_A_STUDY)
        viable.check_supply(space)
        no_limits = replace(settings, supply=(math.inf, math.inf), budget=math.inf)
        self._unlimited = allocations(no_limits, *scale, is_whole=False)
        locations, fees = np.flatnonzero(allowed), grid.site_cost.ravel()
        self.sites = GridSites(settings, space, locations, fees, grid, allowed)
        self._last_report: tuple[str, PlanReport] | None = None
        self._make_judges(settings)

    @abstractmethod
    def _make_judges(self, settings: Settings) -> None:
        """Set `judge`, and `_expected`, which gives the guide."""

    def richest_site(self, is_affordable: Bools) -> int:
        """Of cells with equal capacity, return the most central."""
        capacity = np.where(is_affordable, self.sites.grid.capacity[self.sites.allowed], -1)
        richest = np.flatnonzero(capacity == capacity.max())
        places = self.sites.space.places[richest]
        return int(richest[np.square(places - places.mean(axis=0)).sum(axis=1).argmin()])

    def read_plan(self, path: Path, layer: str | None, crs: str | None) -> PlanOnRaster:
        return read_plan(path, self.sites, self._habitats, layer, crs)

    def siting(self, plain: Siting) -> Siting:
        return replace(
            plain,
            guide=self._expected.guide(self._unlimited, has_ensemble=len(self.members) > 1),
            suitability=self._suitability,
            components=self.sites.grid.components[self.sites.allowed],
        )

    def describe_inputs(self) -> dict[str, str]:
        own = self._feasibility[0]
        if members := len(self._habitats) - 1:
            own = replace(own, species=self._species, grid=self.sites.grid)
        rates = (f"{k} {v}" if isinstance(v, str) else f"{k} {v:.4g}" for k, v in self._species)
        lines = {"Species": ", ".join(rates), "Habitat": str(self._habitats[0]), **own.facts()}
        return lines | {"Ensemble": f"{members} members"} if members else lines

    def early_cautions(self) -> list[str]:
        return feasibility.early_cautions(self._feasibility)

    def cautions(self) -> list[str]:
        of_maps = dict.fromkeys(text for habitat in self._habitats for text in habitat.cautions)
        return [*of_maps, *feasibility.hopeless_members(self._feasibility), *self.early_cautions()]

    def notes_on_inputs(self) -> list[str]:
        return [*self._habitats[0].notes, *self._feasibility[0].notes()]

    def remarks_on(self, front: Sequence[Solution]) -> tuple[list[str], list[str]]:
        first = self.members[0]
        notes = _notes_on_edges(front, self.sites.grid, first.species)
        return [*notes], [*_warnings_of_stocking(front, self.sites, first)]

    def write_files(self, folder: Path, found: Confirmation) -> None:
        plan_report.write_plans(folder, self.sites.grid, found)
        if found.shown:
            self._report(found).write(folder, self.sites.grid)

    def _report(self, found: Confirmation) -> PlanReport:
        """The files and the figures both need it and it is slow, so the last one is kept."""
        number, solution = featured(found)
        key = repr((number, solution))
        if self._last_report is None or self._last_report[0] != key:
            self._last_report = key, self._new_report(number, solution)
        return self._last_report[1]

    @abstractmethod
    def _new_report(self, number: int, solution: Solution) -> PlanReport: ...


class ExpectedNumbers(ModelOnGrid):
    """The deterministic population model: reaction–diffusion equations on a map."""

    IS_ITS_OWN_GUIDE = True
    simulator = expected_numbers.SIMULATOR
    judge: ExpectedJudge

    def _make_judges(self, settings: Settings) -> None:
        numbers = Expectations(self.members, settings.backend, self.memory)
        self.judge = self._expected = ExpectedJudge(self.sites, numbers)

    def error_check(self) -> ExpectedErrors:
        return ExpectedErrors(self.sites, self.judge)

    def describe_inputs(self) -> dict[str, str]:
        return super().describe_inputs() | {"Judged by": "expected numbers"}

    def figures(self, found: Confirmation) -> Mapping[str, "Figure"]:
        from reserve_opt.reintroductions.continuous import figures  # It loads Matplotlib.

        return dict(figures.of_expected_numbers(found, self.sites, self._report(found)))

    def report_seconds(self) -> float:
        return plan_report.seconds_in_expected_numbers(self.sites, self.judge.numbers)

    def _new_report(self, number: int, solution: Solution) -> PlanReport:
        return plan_report.in_expected_numbers(number, solution, self.sites, self.judge.numbers)


class WholeAnimals(ModelOnGrid):
    """Expected numbers are its smooth guide."""

    simulator = chain.SIMULATOR
    judge: ChanceJudge

    def _make_judges(self, settings: Settings) -> None:
        members, best_site = self.members, int(self._suitability.argmax())
        events = whole_animals.events_in_a_replicate(self.sites, members, best_site)
        source = whole_animals.chain_replicates(members, settings.backend, self.memory, events)
        affordable = whole_animals.affordable_replicates(events, settings.seeks_front)
        self.judge = ChanceJudge(self.sites, source, settings.replicates or affordable)
        guiding = members[:: -(-len(members) // _MOST_GUIDING_MEMBERS)]
        numbers = Expectations(guiding, settings.backend, self.memory)
        self._expected = ExpectedJudge(self.sites, numbers, is_only_a_guide=True)

    def error_check(self) -> ChanceErrors:
        return ChanceErrors(self.sites, self.judge, self.members)

    def describe_inputs(self) -> dict[str, str]:
        way = f"whole animals, with {self.judge.replicates:,} replicates for each reported plan"
        return super().describe_inputs() | {"Judged by": way}

    def figures(self, found: Confirmation) -> Mapping[str, "Figure"]:
        from reserve_opt.reintroductions.continuous import figures  # It loads Matplotlib.

        return dict(figures.of_whole_animals(found, self.sites, self._report(found)))

    def report_seconds(self) -> float:
        return plan_report.seconds_with_whole_animals(self.judge)

    def _new_report(self, number: int, solution: Solution) -> PlanReport:
        return plan_report.with_whole_animals(
            number, solution, self.sites, self.judge, self.members
        )


def _members_on_one_grid(
    species: Species, habitat: Habitat, ensemble: Ensemble, settings: Settings
) -> tuple[HabitatGrid, list[Dynamics]]:
    """Return the study's own grid and the members, all in one window."""
    for rates, own in ((species, habitat), *ensemble):
        require_type("species", rates, Species)
        require_type("habitat", own, Habitat)
    for number, (_, own) in enumerate(ensemble, start=1):
        _require_same_grid(number, own.grid, habitat.grid)
    pairs = ensemble or ((species, habitat),)
    grid, *grids = in_one_window([habitat.grid, *(own.grid for _, own in pairs)])
    years = whole_years(settings.horizon)
    on_grids = zip(pairs, grids, strict=True)
    return grid, [Dynamics(rates, own, years, settings.loss) for (rates, _), own in on_grids]


def _require_same_grid(number: int, grid: HabitatGrid, own: HabitatGrid) -> None:
    here, there = own.frame.place, grid.frame.place
    is_shifted = (
        here and there and math.dist((here.x, here.y), (there.x, there.y)) > abs(here.dx) / 1000
    )
    if is_shifted or grid.window.whole != own.window.whole or not math.isclose(grid.side, own.side):
        raise InputError(
            f"Member {number} of the ensemble has {grid.window.whole} cells of {grid.side:g} km, "
            f"and the habitat {own.window.whole} of {own.side:g} km"
            f"{', in another place' if is_shifted else ''}. Give all the same grid."
        )


def _allowed_cells(grid: HabitatGrid, members: Sequence[Dynamics], budget: float) -> Bools:
    """Mark the cells that the user allows, that no member closes, and that the budget can pay."""
    allowed = np.logical_and.reduce([grid.allowed, *(each.grid.is_open for each in members)])
    if not allowed.any():
        raise InputError(
            "No cell of the habitat is allowed for release: mark some with 1 in allowed. If it "
            "holds polygons that are smaller than a cell, lower its threshold."
        )
    if (cheapest := grid.site_cost[allowed].min()) >= budget:
        raise InputError(
            f"budget = {budget:g} leaves nothing for animals, since the cheapest site costs "
            f"{cheapest:g}. Raise it."
        )
    return np.asarray(allowed & (grid.site_cost < budget))


def _warnings_of_stocking(
    front: Sequence[Solution], sites: GridSites, member: Dynamics
) -> Iterator[str]:
    """Name the plans whose released animals would meet most of the target without breeding."""
    barren = [replace(member, species=member.species.replace(fecundity=0))]
    numbers = []
    for number, solution in enumerate(front, start=1):
        plans = np.multiply.outer([1, 0], sites.plan_of(solution.design))
        with_plan, without = abundances(barren, "cpu", plans)[:, 0]
        if with_plan - without > sites.settings.target / 2:
            numbers.append(str(number))
    if numbers:
        which = f"design {', '.join(numbers)}" if len(front) > 1 else "this design"
        yield (
            f"In {which}, survivors of the release make up over half of the target, so it may be "
            "met without a population that lasts. Lengthen the horizon."
        )


def _notes_on_edges(
    front: Sequence[Solution], grid: HabitatGrid, species: Species
) -> Iterator[str]:
    """Name a site near a closed edge, which holds animals together and so attracts a search."""
    if grid.source.edges == "open":
        return
    cells = np.argwhere(grid.is_open) + grid.window.corner
    at_edge = cells[((cells == 0) | (cells == np.subtract(grid.window.whole, 1))).any(axis=1)]
    sites = {(r["row"], r["column"]) for each in front for r in each.design["releases"]}
    for site in sorted(sites) if len(at_edge) and len(cells) > 1 else ():
        if grid.side * np.hypot(*(at_edge - site).T).min() <= max(species.dispersals):
            yield (
                f"{list(site)} is near the edge of the raster, which no animal crosses. If the "
                "land goes on there, animals would wander off and more would be needed: set "
                'edges = "open", or use a wider map.'
            )
            return
