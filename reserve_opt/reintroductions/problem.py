"""The question of where, when and how many animals to release."""

import copy
import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numba
import numpy as np
from pydantic import Field

from reserve_opt.arrays import Array, Floats
from reserve_opt.backends.choice import BackendName
from reserve_opt.errors import InputError
from reserve_opt.pareto import Archive
from reserve_opt.problems import hooks
from reserve_opt.problems.built_in import BuiltInProblem, obeys_subclass, rescorable
from reserve_opt.problems.confirmation import MAX_FRONT, pareto_front
from reserve_opt.problems.inputs import Inputs, Table
from reserve_opt.problems.map_inputs import check_ensemble_size
from reserve_opt.problems.siting import Guide, Replication, Siting
from reserve_opt.problems.solution import Confirmation, Progress, Solution, no_progress
from reserve_opt.reintroductions import limits, subclasses
from reserve_opt.reintroductions.chances import CHECK, ChanceJudge
from reserve_opt.reintroductions.confirmation import Confirmer
from reserve_opt.reintroductions.continuous import given_plans, plan_files, plan_reading
from reserve_opt.reintroductions.continuous.chain import simulator as whole_animals
from reserve_opt.reintroductions.continuous.expected import ExpectedJudge
from reserve_opt.reintroductions.continuous.feasibility import (
    Prospects,
    check_ensemble,
    early_cautions,
    member_faults,
)
from reserve_opt.reintroductions.continuous.grid import in_one_window
from reserve_opt.reintroductions.continuous.grid_errors import ChanceErrors, ExpectedErrors
from reserve_opt.reintroductions.continuous.habitat import Habitat
from reserve_opt.reintroductions.continuous.plan_report import (
    Outlook,
    featured,
    map_seconds,
    outlook_of,
)
from reserve_opt.reintroductions.continuous.scoring import Expectations, Replicates
from reserve_opt.reintroductions.continuous.simulate import simulator as expected_numbers
from reserve_opt.reintroductions.continuous.simulate.scheme import Dynamics, whole_years
from reserve_opt.reintroductions.continuous.simulation import Loss
from reserve_opt.reintroductions.continuous.species import Species
from reserve_opt.reintroductions.continuous.study_tables import read_scenarios
from reserve_opt.reintroductions.plans import Animals, releases_in_words
from reserve_opt.reintroductions.rule_of_thumb import RULE, beside_the_rule, pair_at_richest
from reserve_opt.reintroductions.settings import BENEFITS, OUTLAYS, Terms
from reserve_opt.spaces.allocations import LinearCost
from reserve_opt.validation import Count, NonNegative, Number, Positive, checked, require_type

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_GUIDING_MEMBERS = 4
_NOISY_FRONTS = 30

_Price = Annotated[NonNegative, Field(le=1e15)]
_Replicates = Annotated[Count, Field(le=1_000_000)]


class Reintroduction(BuiltInProblem):
    """Where, when and how many females and males should be released on a map?

    A plan succeeds if at least `target` animals are alive at the `horizon`. With "chance" among the
    objectives, or with `min_chance`, plans are whole animals, and are judged by replicates of their
    lives. Otherwise they are judged in expected numbers, and must succeed. That suits releases of
    thousands, such as of insects or fish.

    A design is `{"releases": [...]}`. Each release has its "row", "column", "time", "females" and
    "males", and its "x" and "y" if the map has a place. pymoo's variables are, for each site, its
    row and column, and then the females and the males at each release time.

    Args:
        species: The vital rates.
        habitat: The map.
        ensemble: Pairs of a species and a habitat on the same grid, where the inputs are in doubt.
            Each replicate draws one. In expected numbers a plan must succeed in all. By default
            there is none. It may have up to 1,000 members.
        target: The number of animals that counts as success.
        horizon: The year in which they are counted.
        objectives: Any of "cost", "females" and "males", which are minimized, and "chance" and
            "abundance", which are maximized. By default they are cost and chance.
        sites: At most this many cells get releases. By default it is 1.
        release_times: The years in which animals may be released. By default only year 0.
        max_females: How many females can be had at each of those times. By default any number.
        max_males: The same for males.
        female_price: What a female costs, in any currency. By default it is 1.
        male_price: What a male costs. By default it is 1.
        loss: The share of released animals that die at once. By default it is 0.
        budget: The most that a plan may cost, with the costs of its sites. By default no limit.
        min_chance: The least chance of success that a plan must have. By default there is none.
        replicates: How many give a reported chance. By default 10,000 for one objective and 4,000
            for a front, or down to 1,000 where populations are large.
        search_replicates: How many give the chance in one evaluation. By default it is 200.
        combine: Whether an ensemble's expected abundance is the "mean", by default, or the "worst".
        backend: "cpu", "cuda" or the plain "reference". By default, "auto" takes the faster one.

    Raises:
        InputError: If the species cannot grow, the target cannot be reached, or whole animals would
            be too many to follow.

    Examples:
        >>> import reserve_opt as ro
        >>> species = ro.Species(
        ...     fecundity=1, female_mortality=0.2, male_mortality=0.25,
        ...     female_dispersal=4, male_dispersal=5, mating_range=2.5,
        ... )
        >>> habitat = ro.Habitat.generate(seed=1, rows=20, columns=20)
        >>> problem = ro.Reintroduction(
        ...     species, habitat, target=60, horizon=15, objectives=["cost"]
        ... )
        >>> (release,) = ro.solve(problem).front[0].design["releases"]
        >>> round(release["females"]), round(release["males"])
        (15, 4)
    """

    OBJECTIVES = MappingProxyType(
        {**dict.fromkeys(OUTLAYS, "minimize"), **dict.fromkeys(BENEFITS, "maximize")}
    )
    CONSTRAINTS = ("success",)
    TABLES = MappingProxyType({"model": Species, "habitat": Habitat, "ensemble": tuple})
    TEMPLATE = Path(__file__).with_name("reintroduction.toml").read_text(encoding="utf-8")
    LABELS = MappingProxyType(
        {
            "females": "females released",
            "males": "males released",
            "chance": "chance of reaching the target",
            "abundance": "animals at the horizon",
        }
    )
    SIMULATOR = expected_numbers.SIMULATOR
    OTHER_SIMULATORS = (whole_animals.SIMULATOR,)

    @checked
    def __init__(
        self,
        species: Species,
        habitat: Habitat,
        ensemble: Sequence[tuple[Species, Habitat]] = (),
        *,
        target: Annotated[Positive, Field(ge=1e-9, le=1e15)],
        horizon: Annotated[Positive, Field(ge=1e-6)],
        objectives: tuple[str, ...] = ("cost", "chance"),
        sites: Annotated[Count, Field(le=50)] = 1,
        release_times: Annotated[tuple[NonNegative, ...], Field(min_length=1, max_length=50)] = (
            0.0,
        ),
        max_females: Animals | None = None,
        max_males: Animals | None = None,
        female_price: _Price = 1.0,
        male_price: _Price = 1.0,
        loss: Loss = 0.0,
        budget: Positive | None = None,
        min_chance: Annotated[Number, Field(gt=0, lt=1)] | None = None,
        replicates: _Replicates | None = None,
        search_replicates: _Replicates = 200,
        combine: Literal["mean", "worst"] = "mean",
        backend: BackendName = "auto",
    ) -> None:
        self.model = self.species = species
        self.habitat = habitat
        self.ensemble = _checked_ensemble(species, habitat, ensemble)
        self.target = target
        self.horizon = horizon
        self.sites = sites
        self.release_times = limits.checked_times(release_times, horizon)
        self.max_females = max_females
        self.max_males = max_males
        self.female_price = female_price
        self.male_price = male_price
        self.loss = loss
        self.budget = budget
        self.min_chance = min_chance
        self.search_replicates = search_replicates
        self.combine = combine
        self.backend = backend
        objectives = hooks.checked_objectives(type(self), objectives)
        self.is_noisy = "chance" in objectives or min_chance is not None
        if replicates and not self.is_noisy:
            raise InputError(
                f"replicates = {replicates} has no use in expected numbers. Remove it, or add "
                "chance to the objectives, or set min_chance."
            )

        pairs = self.ensemble or ((species, habitat),)
        land, *lands = in_one_window([habitat.land, *(own.land for _, own in pairs)])
        years = whole_years(horizon)
        members = [
            Dynamics(rates, own, years, loss) for (rates, _), own in zip(pairs, lands, strict=True)
        ]
        allowed = limits.allowed_cells(land, members, budget)
        for member in members:
            member.check_steps()
        self._prospects = [
            Prospects(each.species, each.land, allowed, sites, target, horizon, self.is_noisy)
            for each in members
        ]
        sound = limits.first_sound(self._prospects, needs_all=not self.is_noisy)
        needed = [sound] if self.is_noisy else self._prospects
        self._promise = np.mean([each.promise[allowed] for each in needed], axis=0)
        supply = (
            math.inf if max_females is None else max_females,
            math.inf if max_males is None else max_males,
        )
        prices = (female_price, male_price)
        space = limits.space_of(
            sound, land, len(release_times), supply, prices, budget, loss, self.is_noisy
        )
        self._unlimited = limits.space_of(
            sound, land, space.times, (math.inf, math.inf), prices, None, loss, False
        )
        own = self._built_in_objectives(objectives)
        terms = Terms(land, allowed, space, own, target, horizon, self.release_times, supply)
        limits.check_terms(terms, sound)
        self._terms = terms
        self._outlook: tuple[str, Outlook] | None = None
        events = limits.events_in_a_replicate(terms, members, self._promise) if self.is_noisy else 0
        if self.is_noisy:
            self.SIMULATOR = whole_animals.SIMULATOR
            replicates = replicates or limits.affordable_replicates(events, len(objectives))
        self.replicates = replicates
        self.SIMULATOR.backend(backend)
        super().__init__(space, objectives)
        self._members = members
        self._events = events
        self._seed = 1
        self._checks_grid = True

    @property
    def _judge(self) -> ExpectedJudge | ChanceJudge:
        if self.replicates is None:
            return self._expected
        animals = Replicates(self._members, self.backend, self.memory, self._events)
        counts = (self.replicates, self.search_replicates)
        return ChanceJudge(self._terms, animals, self.min_chance, *counts, self._seed)

    @functools.cached_property
    def _expected(self) -> ExpectedJudge:
        """For whole animals it is only a guide, for which a few members will do."""
        step = -(-len(self._members) // _MOST_GUIDING_MEMBERS) if self.is_noisy else 1
        numbers = Expectations(self._members[::step], self.backend, self.memory)
        return ExpectedJudge(self._terms, numbers, self.combine == "worst", self.is_noisy)

    @property
    def _confirmer(self) -> Confirmer:
        judge = self._judge
        errors: ExpectedErrors | ChanceErrors
        if isinstance(judge, ChanceJudge):
            settings = (judge.replicates, self.min_chance, judge.seeds[CHECK])
            errors = ChanceErrors(self._terms, judge.animals, *settings)
        else:
            errors = ExpectedErrors(self._terms, judge.numbers, judge.combined)
        checked = errors if self._checks_grid else None
        return Confirmer(
            judge, checked, self._members, self.min_chance, functools.partial(pareto_front, self)
        )

    @classmethod
    def model_corrections(cls, study: Table) -> list[str]:
        """Why the simulations that version 0.2.0 saved for such a study no longer hold."""
        crowding = "Its rule of crowding for whole animals was wrong."
        return [crowding] if "replicates" in study["problem"] else []

    def for_ranking(self) -> Self:
        twin = copy.copy(self)
        twin._checks_grid = False
        return twin

    @classmethod
    def read_tables(cls, tables: Table, folder: Path) -> Inputs:
        return read_scenarios(tables, folder)

    def with_seed(self, seed: int) -> Self:
        if not self.is_noisy or seed == self._seed:
            return self
        twin = copy.copy(self)
        twin._seed = seed
        return twin

    @rescorable
    def score(self, X: Array) -> hooks.Scores:
        plans = self._terms.plans(X)
        values, shortfalls = self._judge.score(plans)
        return self._terms.spent(plans) | values, {"success": shortfalls}

    def score_without_simulation(self, X: Array) -> hooks.Columns | None:
        return None if self._terms.benefits else self._terms.spent(self._terms.plans(X))

    def siting(self) -> Siting:
        terms = self._terms
        judge = self._judge
        outlays = {
            "cost": terms.space.expense,
            "females": LinearCost((1, 0)),
            "males": LinearCost((0, 1)),
        }
        trials = None
        if isinstance(judge, ChanceJudge):
            counts = (judge.search_replicates, judge.replicates)
            trials = Replication(
                judge.outcomes, *counts, judge.needed, terms.benefits == ["abundance"]
            )
        takes_mean = self.combine == "mean" and len(self._members) > 1
        expected = self._expected
        of_mean = functools.partial(expected.worth, of_mean=True) if takes_mean else None
        return Siting(
            costs={name: outlays[name] for name in terms.outlays},
            has_benefit=bool(terms.benefits),
            replication=trials,
            guide=Guide(
                expected.margins, expected.worth, expected.by_member, of_mean, self._unlimited
            ),
            suitability=self._promise,
            components=terms.land.patches[terms.allowed],
        )

    def simple_designs(self, budget: float = np.inf) -> dict[str, Array]:
        return {
            RULE: self.space.repair(self._expected.least_multiple(pair_at_richest(self._terms)))[0]
        }

    @obeys_subclass
    def with_rule_of_thumb(
        self, found: Confirmation, may_adopt: bool, progress: Progress
    ) -> Confirmation:
        return beside_the_rule(found, self._confirmer, progress)

    def new_archive(self) -> Archive:
        if self.is_noisy:  # The leaders are partly lucky, so many more are kept.
            depth = _NOISY_FRONTS if self.n_obj == 1 else 3
            return Archive(depth=depth, ties=3, misses=5, capacity=MAX_FRONT // 2)
        return super().new_archive()

    @obeys_subclass
    def confirm_in_haste(self, X: Array) -> Confirmation:
        return self._with_notes(self._confirmer.in_haste(self._terms.plans(X)))

    def confirmation_seconds(self) -> float:
        confirmer = self._confirmer
        seconds = confirmer.seconds() + map_seconds(confirmer.judge)
        return 3 + seconds / int(numba.get_num_threads())

    def assess_plan(
        self,
        path: Path,
        progress: Progress = no_progress,
        *,
        layer: str | None = None,
        crs: str | None = None,
    ) -> Confirmation:
        habitats = [self.habitat, *(habitat for _, habitat in self.ensemble)]
        given = plan_reading.read_plan(path, self._terms, habitats, layer, crs)
        points = given_plans.own_points(given, self._terms.land)
        found = self._with_notes(self._confirmer.of_plan(given.releases, progress, points))
        return given_plans.assessed(given, found, self._terms, habitats, self._for_subclass)

    def describe(self, x: Array) -> Mapping[str, Any]:
        return self._terms.design(self._terms.plans(x[None])[0])

    def early_cautions(self) -> list[str]:
        return early_cautions(self._prospects)

    def cautions(self) -> list[str]:
        habitats = [self.habitat, *(habitat for _, habitat in self.ensemble)]
        doubts = [doubt for habitat in habitats for doubt in habitat.cautions]
        return [*dict.fromkeys(doubts), *member_faults(self._prospects), *self.early_cautions()]

    def describe_inputs(self) -> Mapping[str, str]:
        own = self._prospects[0]
        if self.ensemble:
            own = replace(own, species=self.species, land=self._terms.land)
        rates = (f"{k} {v}" if isinstance(v, str) else f"{k} {v:.4g}" for k, v in self.species)
        lines = {"Species": ", ".join(rates), "Habitat": str(self.habitat), **own.facts()}
        if self.ensemble:
            lines["Ensemble"] = f"{len(self.ensemble)} members"
        whole = f"whole animals, with {self.replicates or 0:,} replicates for each reported plan"
        lines["Judged by"] = whole if self.is_noisy else "expected numbers"
        if notes := " ".join(self._notes()):
            lines["Note"] = notes
        return lines

    @classmethod
    def table_row(cls, solution: Solution) -> Mapping[str, Any]:
        values = solution.objectives | solution.measures
        shown = ("cost", *solution.objectives, "chance" if "chance" in values else "abundance")
        row: dict[str, Any] = {name: values[name] for name in shown if name in values}
        if "chance" in values:
            # The price of whole animals is exact, so it is shown without its numerical error.
            row |= {name: f"{row[name]:.10g}" for name in OUTLAYS if name in row}
            row["chance"] = f"{values['chance']:.3f}"
        if "chance_low" in values:
            row["95% interval"] = f"{values['chance_low']:.3f} to {values['chance_high']:.3f}"
        if "chance_on_finer_cells" in values:
            row["on finer cells"] = f"{values['chance_on_finer_cells']:.3f}"
        heading = "releases [row, column]"
        return row | cls._design_cells(solution, "releases", heading, releases_in_words)

    def figures(self, found: Confirmation) -> Mapping[str, "Figure"]:
        from reserve_opt.reintroductions.figures import figures_of  # It loads Matplotlib.

        found = self._to_draw(found)
        return dict(figures_of(found, self._terms, self._outlook_of(found)))

    def write_files(self, folder: Path, found: Confirmation) -> None:
        found = self._to_draw(found)
        plan_files.write_plans(folder, self._terms.land, found)
        if found.shown:
            plan_files.write_outlook(folder, self._terms.land, self._outlook_of(found))

    @obeys_subclass
    def confirm_front(self, X: Array, progress: Progress) -> Confirmation:
        return self._with_notes(self._confirmer.of_search(self._terms.plans(X), progress))

    def _constraints_at(self, X: Array, margins: Floats) -> hooks.Columns:
        return {"success": -margins}

    def _variables_of(self, design: Mapping[str, Any]) -> Array | None:
        return subclasses.variables_of(design["releases"], self._terms)

    def _confirm_each_for_choice(self, X: Array) -> list[Confirmation]:
        other = self.with_seed(subclasses.seed_for_choice(self._seed)).for_ranking()._original()
        object.__setattr__(other, "replicates", -(-(self.replicates or 0) // 2))
        return list(map(subclasses.cautious, other._confirm_each(X)))

    def _most_confirmed(self) -> int:
        return subclasses.MOST_CONFIRMED

    def _has_one_rule_of_thumb(self) -> bool:
        return self.n_obj == 1 and not self.is_noisy and not self._terms.benefits

    def _to_draw(self, found: Confirmation) -> Confirmation:
        found = self._in_original_words(found)
        return subclasses.with_own_measures(found, self) if self._rescoring_hook() else found

    def _with_notes(self, found: Confirmation) -> Confirmation:
        """With what is known of the inputs, in front of what is known of the plans."""
        return replace(found, notes=(*self._notes(), *found.notes))

    def _notes(self) -> list[str]:
        return [*self.habitat.notes, *self._prospects[0].notes()]

    def _outlook_of(self, found: Confirmation) -> Outlook:
        """The files and the figures both need it, and it takes a while."""
        key = repr(featured(found))
        if self._outlook is None or self._outlook[0] != key:
            self._outlook = key, outlook_of(found, self._judge)
        return self._outlook[1]


def _checked_ensemble(
    species: Species, habitat: Habitat, ensemble: Sequence[tuple[Species, Habitat]]
) -> tuple[tuple[Species, Habitat], ...]:
    is_list = isinstance(ensemble, Sequence)
    if not is_list or not all(isinstance(pair, Sequence) and len(pair) == 2 for pair in ensemble):
        raise InputError("ensemble must be a list of pairs, each of a Species and a Habitat.")
    check_ensemble_size(ensemble)
    for rates, own in ((species, habitat), *ensemble):
        require_type("species", rates, Species)
        require_type("habitat", own, Habitat)
    check_ensemble([own.land for _, own in ensemble], habitat.land)
    return tuple((rates, own) for rates, own in ensemble)
