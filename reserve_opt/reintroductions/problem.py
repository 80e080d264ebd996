"""The question of where, when and how many animals to release.

`Reintroduction` gives the hooks of a design question. For all biology it asks a population model,
whose protocol is in `population_model.py`.
"""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

import numba
import numpy as np
from pydantic import Field

from reserve_opt.arrays import Array, Floats
from reserve_opt.backends.choice import BackendName
from reserve_opt.errors import InputError
from reserve_opt.pareto import Archive
from reserve_opt.problems import hooks
from reserve_opt.problems.built_in import BuiltInProblem, obeys_subclass, rescorable
from reserve_opt.problems.inputs import Inputs, Table
from reserve_opt.problems.map_inputs import check_ensemble_size
from reserve_opt.problems.siting import Siting
from reserve_opt.problems.solution import (
    Confirmation,
    Progress,
    Solution,
    no_progress,
    with_solutions,
)
from reserve_opt.reintroductions.chances import with_lowest_chance
from reserve_opt.reintroductions.confirmation import Confirmer, beside_the_rule, starting_design
from reserve_opt.reintroductions.continuous.habitat import Habitat
from reserve_opt.reintroductions.continuous.models import ExpectedNumbers, ModelOnGrid, WholeAnimals
from reserve_opt.reintroductions.continuous.species import Species
from reserve_opt.reintroductions.continuous.study_tables import read_tables
from reserve_opt.reintroductions.plans import place_keys, releases_in_words, values_of
from reserve_opt.reintroductions.population_model import Judge, PopulationModel
from reserve_opt.reintroductions.settings import BENEFITS, COSTS, Animals, Loss, Settings
from reserve_opt.spaces.allocations import LinearCost
from reserve_opt.validation import Count, NonNegative, Number, Positive, checked, require_type

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_CONFIRMED = 20  # A subclass's plans are confirmed one by one, each with all its checks.
_DRAWING_SECONDS = 3  # Roughly, for the figures and files apart from their simulations.

_Price = Annotated[NonNegative, Field(le=1e15)]
_Replicates = Annotated[Count, Field(le=1_000_000)]
_Times = Annotated[tuple[NonNegative, ...], Field(min_length=1, max_length=50)]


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
        {**dict.fromkeys(COSTS, "minimize"), **dict.fromkeys(BENEFITS, "maximize")}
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
    # The class of the first argument, `species`, chooses among these.
    POPULATION_MODELS: ClassVar[Mapping[type, type[PopulationModel]]] = {Species: ModelOnGrid}
    SIMULATOR = ExpectedNumbers.simulator
    OTHER_SIMULATORS = (WholeAnimals.simulator,)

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
        release_times: _Times = (0.0,),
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
        self.ensemble = _checked_pairs(ensemble)
        self.target = target
        self.horizon = horizon
        self.sites = sites
        self.release_times = tuple(sorted(release_times))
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
        females, males = (math.inf if most is None else most for most in (max_females, max_males))
        settings = Settings(
            objectives=self._built_in_objectives(objectives),
            seeks_front=len(objectives) > 1,
            target=target,
            horizon=horizon,
            sites=sites,
            times=self.release_times,
            supply=(females, males),
            prices=(female_price, male_price),
            loss=loss,
            budget=budget or math.inf,
            min_chance=min_chance,
            replicates=replicates,
            search_replicates=search_replicates,
            combine=combine,
            backend=backend,
        )
        settings.check()
        models = self.POPULATION_MODELS
        kind = next((kind for kind in models if isinstance(species, kind)), next(iter(models)))
        require_type("species", species, kind)
        self._model = model = models[kind].for_study(species, habitat, self.ensemble, settings)
        self._confirmer = Confirmer(model, model.error_check())
        replication = model.judge.replication()
        self.is_noisy = replication is not None
        self.replicates = replication and replication.replicates
        if model.simulator:
            model.simulator.backend(backend)  # It refuses one that cannot run here.
        self.SIMULATOR = model.simulator  # type: ignore[assignment]
        super().__init__(model.sites.space, objectives)
        self.memory = model.memory

    @classmethod
    def read_tables(cls, tables: Table, folder: Path) -> Inputs:
        return read_tables(tables, folder)

    @classmethod
    def model_corrections(cls, study: Table) -> list[str]:
        """Say why the simulations that version 0.2.0 saved for such a study no longer hold."""
        crowding = "Its rule of crowding for whole animals was wrong."
        return [crowding] if "replicates" in study["problem"] else []

    # ---- For the search.

    @rescorable
    def score(self, X: Array) -> hooks.Scores:
        sites = self._model.sites
        plans = sites.plans(X)
        values, shortfalls = self._model.judge.score(plans)
        return sites.spent(plans) | values, {"success": shortfalls}

    def score_without_simulation(self, X: Array) -> hooks.Columns | None:
        sites = self._model.sites
        return None if sites.settings.benefits else sites.spent(sites.plans(X))

    def siting(self) -> Siting:
        model = self._model
        settings = model.sites.settings
        every = (model.sites.space.expense, LinearCost((1, 0)), LinearCost((0, 1)))
        costs = {name: every[COSTS.index(name)] for name in settings.costs}
        return model.siting(Siting(costs, bool(settings.benefits), model.judge.replication()))

    def simple_designs(self, budget: float = np.inf) -> dict[str, Array]:
        model, space = self._model, self._model.sites.space
        X = starting_design(model, Reintroduction.siting(self).guide)
        return {model.RULE: replace(space, budget=min(space.budget, budget)).repair(X)[0]}

    def new_archive(self) -> Archive:
        own = self._model.judge.new_archive(self.n_obj)
        return super().new_archive() if own is None else own

    def with_seed(self, seed: int) -> Self:
        judge = self._model.judge.with_seed(seed)
        if judge is self._model.judge:
            return self
        return self._with_judge(judge, checks_errors=self._confirmer.error_check is not None)

    def for_ranking(self) -> Self:
        return self._with_judge(self._model.judge, checks_errors=False)

    def _with_judge(self, judge: Judge, checks_errors: bool) -> Self:
        twin = copy.copy(self)
        twin._model = model = copy.copy(self._model)
        model.judge = judge
        twin._confirmer = Confirmer(model, model.error_check() if checks_errors else None)
        return twin

    # ---- For the confirmation.

    @obeys_subclass
    def confirm_front(self, X: Array, progress: Progress) -> Confirmation:
        return self._confirmer.of_search(self._model.sites.plans(X), progress)

    @obeys_subclass
    def confirm_in_haste(self, X: Array) -> Confirmation:
        return self._confirmer.in_haste(self._model.sites.plans(X))

    @obeys_subclass
    def with_rule_of_thumb(
        self, found: Confirmation, may_adopt: bool, progress: Progress
    ) -> Confirmation:
        return beside_the_rule(found, self._confirmer, progress)

    def confirmation_seconds(self) -> float:
        seconds = self._confirmer.seconds() + self._model.report_seconds()
        return _DRAWING_SECONDS + seconds / int(numba.get_num_threads())

    def assess_plan(
        self,
        path: Path,
        progress: Progress = no_progress,
        *,
        layer: str | None = None,
        crs: str | None = None,
    ) -> Confirmation:
        given = self._model.read_plan(path, layer, crs)
        found = self._confirmer.of_plan(given.releases, progress, given.points)
        return given.assessed(found, self._for_subclass)

    # ---- For people.

    def describe(self, x: Array) -> Mapping[str, Any]:
        sites = self._model.sites
        return sites.design(sites.plans(x[None])[0])

    def early_cautions(self) -> list[str]:
        return self._model.early_cautions()

    def cautions(self) -> list[str]:
        return self._model.cautions()

    def describe_inputs(self) -> Mapping[str, str]:
        lines = dict(self._model.describe_inputs())
        if notes := " ".join(self._model.notes_on_inputs()):
            lines["Note"] = notes
        return lines

    @classmethod
    def table_row(cls, solution: Solution) -> Mapping[str, Any]:
        values = values_of(solution)
        shown = ("cost", *solution.objectives, "chance" if "chance" in values else "abundance")
        row: dict[str, Any] = {name: values[name] for name in shown if name in values}
        if "chance" in values:
            # The price of whole animals is exact, so it is shown without its numerical error.
            row |= {name: f"{row[name]:.10g}" for name in COSTS if name in row}
            row["chance"] = f"{values['chance']:.3f}"
        if "chance_low" in values:
            row["95% interval"] = f"{values['chance_low']:.3f} to {values['chance_high']:.3f}"
        if "chance_on_finer_cells" in values:
            row["on finer cells"] = f"{values['chance_on_finer_cells']:.3f}"
        try:
            keys = place_keys(solution.design["releases"][0])
        except (LookupError, TypeError):  # The plan is empty, or in the words of a subclass.
            keys = list(next(iter(cls.POPULATION_MODELS.values())).PLACE_KEYS)
        heading = f"releases [{', '.join(keys)}]"
        return row | cls._design_cells(solution, "releases", heading, releases_in_words)

    def figures(self, found: Confirmation) -> Mapping[str, "Figure"]:
        return self._model.figures(self._to_draw(found))

    def write_files(self, folder: Path, found: Confirmation) -> None:
        self._model.write_files(folder, self._to_draw(found))

    # ---- For a user's subclass. `problems/rescoring.py` explains these hooks.

    def _constraints_at(self, X: Array, margins: Floats) -> hooks.Columns:
        return {"success": -margins}

    def _variables_of(self, design: Mapping[str, Any]) -> Array | None:
        return self._model.sites.variables_of(design)

    def _confirm_each_for_choice(self, X: Array) -> list[Confirmation]:
        other = self._with_judge(self._model.judge.for_choice(), checks_errors=False)
        return list(map(with_lowest_chance, other._confirm_each(X)))

    def _most_confirmed(self) -> int:
        return _MOST_CONFIRMED

    def _has_one_rule_of_thumb(self) -> bool:
        """The simple design has the pairs that the guide needs, and no more."""
        model = self._model
        return self.n_obj == 1 and model.IS_ITS_OWN_GUIDE and not model.sites.settings.benefits

    def _to_draw(self, found: Confirmation) -> Confirmation:
        """Give back the built-in keys and values that the figures read, if a subclass took them."""
        found = self._in_original_words(found)
        return with_solutions(found, self._with_drawn_values) if self._rescoring_hook() else found

    def _with_drawn_values(self, solution: Solution) -> Solution:
        values = values_of(solution)
        if values.keys() >= self._model.judge.DRAWN_VALUES:
            return solution
        x = self._variables_of(solution.design)
        assert x is not None, "a subclass has scored it"
        original = self._original()
        confirm = original._confirm_each if solution.confirmed else original._confirm_each_in_haste
        own = values_of(confirm(x[None])[0].shown[0])
        if "chance" in values:  # A chance of the subclass's own has no known interval.
            own |= dict.fromkeys(("chance_low", "chance_high"), values["chance"])
        return replace(solution, measures=own | values)


def _checked_pairs(ensemble: Sequence[tuple[Any, Any]]) -> tuple[tuple[Any, Any], ...]:
    is_list = isinstance(ensemble, Sequence)
    if not is_list or not all(isinstance(pair, Sequence) and len(pair) == 2 for pair in ensemble):
        raise InputError("ensemble must be a list of pairs, each of a Species and a Habitat.")
    check_ensemble_size(ensemble)
    return tuple((species, habitat) for species, habitat in ensemble)
