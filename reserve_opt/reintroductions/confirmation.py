"""Turns the best plans of a search into the front that is reported, for any population model.

The model's judge chooses and confirms them, its error check estimates their numerical errors, and
both add their notes. If no plan succeeds, a last note says which limits to loosen.

The front is then compared with a *rule of thumb*: pairs of a female and a male, released at once at
the richest site. The model says which site that is, and this module how many pairs.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from reserve_opt.arrays import Array, Floats
from reserve_opt.numerics.coroutines import run_coroutine
from reserve_opt.numerics.roots import least_factors
from reserve_opt.pareto import first_occurrences, ranks
from reserve_opt.problems.confirmation import beside, compared
from reserve_opt.problems.siting import Guide
from reserve_opt.problems.solution import Confirmation, Progress, Solution
from reserve_opt.reintroductions.plans import ANIMALS, CELL, TIME, Sites, values_of
from reserve_opt.reintroductions.population_model import ErrorCheck, PopulationModel
from reserve_opt.reintroductions.settings import BENEFITS
from reserve_opt.spaces.allocations import Allocation, Allocations

_REMEDY = "If no plan succeeds within these limits,"
_BINDING_SHARE = 0.9  # A limit binds from this share on, since a search need not use all of it.
_FEATURED_CHANCE = 0.9

# The tolerance on the logarithm of the least factor on a plan's animals that succeeds. Single
# precision cannot resolve it much more finely.
THRESHOLD_TOLERANCE = 3e-5


@dataclass(frozen=True, eq=False)
class Confirmer:
    """Confirms plans by the model's judge. An `error_check` adds their numerical errors."""

    model: PopulationModel
    error_check: ErrorCheck | None

    def of_search(self, plans: Floats, progress: Progress) -> Confirmation:
        found = self._checked(*self.model.judge.confirm(plans, progress), progress)
        if miss := found.nearest_miss:
            return replace(found, notes=(*found.notes, _remedy(self.model.sites, miss)))
        return found

    def of_plan(
        self, plan: Floats, progress: Progress, points: Floats | None = None
    ) -> Confirmation:
        """Confirm one plan as it is. `points` are those of a `GivenPlan`."""
        solutions, notes = self.model.judge.confirm(plan[None], progress)
        batch_of_points = None if points is None else points[None]
        return self._checked(solutions, notes, progress, plan[None], batch_of_points)

    def in_haste(self, plans: Floats) -> Confirmation:
        solutions, notes = self.model.judge.confirm_in_haste(plans)
        return self._explained(_front_or_miss(solutions), notes, [])

    def seconds(self) -> float:
        """Forecast roughly the time on one core, for a search's plans and the rule of thumb."""
        checking = self.error_check.seconds() if self.error_check else 0
        return self.model.judge.seconds() + self.model.sites.settings.usual_plans * checking

    def _checked(
        self,
        solutions: Sequence[Solution],
        notes: list[str],
        progress: Progress,
        plans: Floats | None = None,
        points: Floats | None = None,
    ) -> Confirmation:
        shown = _front_or_miss(solutions)
        if dropped := len(solutions) - len(shown):
            notes += self.model.judge.notes_on_dropped(dropped)
        if not self.error_check:
            return self._explained(shown, notes, [])
        if plans is None:
            plans = np.array([self.model.sites.padded_plan_of(each.design) for each in shown])
        shown, on_errors, warnings = self.error_check.run(shown, plans, points, progress)
        return self._explained(shown, notes + on_errors, warnings)

    def _explained(
        self, shown: list[Solution], notes: list[str], warnings: list[str]
    ) -> Confirmation:
        model = self.model
        notes = [*model.notes_on_inputs(), *notes]
        if shown[0].margin < 0:
            return Confirmation((), shown[0], tuple(notes), tuple(warnings))
        notes += model.judge.notes_on_front(shown)
        more_notes, more_warnings = model.remarks_on(shown)
        return Confirmation(tuple(shown), None, (*notes, *more_notes), (*warnings, *more_warnings))


def featured(found: Confirmation) -> tuple[int, Solution]:
    """Return the design that is shown in detail, with its number from 1.

    It is the one whose chance is nearest to 90% if that is an objective, and else the cheapest.
    """

    def distance(numbered: tuple[int, Solution]) -> float:
        _, solution = numbered
        if "chance" in solution.objectives:
            return abs(solution.objectives["chance"] - _FEATURED_CHANCE)
        return values_of(solution)["cost"]

    return min(enumerate(found.shown, start=1), key=distance)


def _front_or_miss(solutions: Sequence[Solution]) -> list[Solution]:
    """Return the Pareto front in rising order and without ties, or else the nearest miss."""
    if not (passing := [each for each in solutions if each.margin >= 0]):
        return [max(solutions, key=lambda each: each.margin)]
    values = np.array([list(each.objectives.values()) for each in passing])
    signs = [-1 if name in BENEFITS else 1 for name in passing[0].objectives]
    rows = np.intersect1d(first_occurrences(values), np.flatnonzero(ranks(values * signs) == 0))
    return [passing[row] for row in rows[np.lexsort(values[rows].T[::-1])]]


def _remedy(sites: Sites, miss: Solution) -> str:
    """Return the advice for a study in which no plan succeeds. It names the limits that bind."""
    settings = sites.settings
    if settings.min_chance and miss.measures["chance_high"] >= settings.min_chance:
        return (
            "The nearest miss may well have the chance that was asked for. Raise replicates to "
            "tell, or evaluate it with an animal more."
        )
    plan = sites.plan_of(miss.design)
    used = plan[plan[:, ANIMALS].any(axis=1)]
    at_each_time = [used[used[:, TIME] == time, ANIMALS].sum(axis=0) for time in settings.times]
    is_short = np.max(at_each_time, axis=0) >= _BINDING_SHARE * np.floor(settings.supply)
    steps = [f"raise max_{sex}" for sex in np.compress(is_short, ["females", "males"])]
    if steps:
        steps.append("allow more release_times")
    if values_of(miss)["cost"] + max(settings.prices) >= _BINDING_SHARE * settings.budget:
        steps.append("raise budget")
    if len(np.unique(used[:, CELL])) == settings.sites < len(sites.locations):
        steps.append("allow more sites")
    last = "lower target" if settings.min_chance is None else "lower min_chance or target"
    return f"{_REMEDY} {', '.join(steps)}, or {last}." if steps else f"{_REMEDY} {last}."


# ---- The rule of thumb.


def least_smooth_multiple(
    space: Allocations, pair: Allocation, margins: Callable[[Array], Floats]
) -> Array:
    """Do as `Judge.least_multiple`, by a root search on smooth `margins` of the variables."""

    def scaled(factors: Floats) -> Array:
        return space.designs(space.scaled(pair, factors))

    max_factor = np.minimum(space.largest_factors(pair), space.times * min(space.most) or 1e-9)
    search = least_factors(max_factor, THRESHOLD_TOLERANCE)
    return scaled(run_coroutine(search, lambda request: margins(scaled(request[1])))[0])


def starting_design(model: PopulationModel, guide: Guide | None) -> Array:
    """Return the rule's variables for a search to start from, without simulating any replicate.

    It has the pairs that the guide needs or, without a guide, a total amid the space's usual ones.
    """
    space = model.sites.space
    if guide:
        return least_smooth_multiple(space, _one_pair(model), guide.margins)
    pairs = min(math.sqrt(math.prod(space.usual)) / 2, space.times * min(space.most))
    return space.designs(space.scaled(_one_pair(model), np.array([pairs])))


def beside_the_rule(found: Confirmation, confirmer: Confirmer, progress: Progress) -> Confirmation:
    """Confirm the rule, and add it to what a search `found`."""
    settings = confirmer.model.sites.settings
    if found.front and not featured(found)[1].design["releases"]:
        return found
    if "chance" not in settings.objectives and settings.costs:
        return _at_least_cost(found, confirmer, progress)
    return _at_equal_cost(found, confirmer, progress) if found.front else found


def _at_least_cost(found: Confirmation, confirmer: Confirmer, progress: Progress) -> Confirmation:
    """The rule releases as many pairs as it needs to succeed, and the costs are compared."""
    model = confirmer.model
    X = model.judge.least_multiple(_one_pair(model))
    (simple,) = confirmer.of_plan(model.sites.plans(X)[0], progress).shown
    if simple.margin < 0:
        note = f"The simple rule, {model.RULE}, fails within the limits."
        return replace(found, notes=(*found.notes, note))
    # The rule succeeds, so no limit is at fault even if the search has failed.
    found = replace(found, notes=tuple(n for n in found.notes if not n.startswith(_REMEDY)))
    first, *others = model.sites.settings.costs
    no_dearer = [
        each
        for each in found.front
        if all(each.objectives[n] <= simple.objectives[n] for n in others)
    ]
    return beside(found, model.RULE, simple, first, 1, no_dearer)


def _at_equal_cost(found: Confirmation, confirmer: Confirmer, progress: Progress) -> Confirmation:
    """The rule spends what the featured plan does, and the benefits are compared."""
    model = confirmer.model
    settings = model.sites.settings
    number, rival = featured(found)
    matched = "cost" if "cost" in settings.objectives or not settings.costs else settings.costs[0]
    X = _most_pairs(model, matched, values_of(rival)[matched])
    (simple,) = confirmer.of_plan(model.sites.plans(X)[0], progress).shown
    objective = "chance" if "chance" in settings.objectives else "abundance"
    rule = compared(model.RULE, simple, [rival], objective, -1)
    if (is_distinct := model.judge.are_distinct(rival, simple)) is not None:
        rule = replace(rule, exceeds_error=is_distinct)
    note = (
        f"With at most the {matched} of design {number}, {model.RULE} gives {objective} "
        f"{simple.objectives[objective]:.3g}, against {rival.objectives[objective]:.3g}."
    )
    note += "" if rule.exceeds_error else " The two cannot be told apart."
    return replace(found, rule_of_thumb=rule, notes=(*found.notes, note))


def _most_pairs(model: PopulationModel, name: str, limit: float) -> Array:
    """Return the variables of as many pairs as can be had within a limit on the named cost."""
    space = model.sites.space
    pair = _one_pair(model, limit if name == "cost" else math.inf)
    fee = space.fees[pair.sites[0, 0]]
    price = sum(space.prices) or 1e-30
    pairs = min((limit - fee) / price if name == "cost" else limit, (space.budget - fee) / price)
    pairs = np.clip(pairs, 0, space.times * min(space.most))
    return space.rounded(space.scaled(pair, np.array([pairs])), space.expense)


def _one_pair(model: PopulationModel, money: float = math.inf) -> Allocation:
    """Put a pair at the richest site whose fee leaves half of the money, or else is the lowest."""
    space = model.sites.space
    most_fee = max(min(money, space.budget) / 2, space.fees.min())
    amounts = np.zeros((1, space.slots, space.times, 2))  # Axes: plan, site, time, sex.
    amounts[0, 0, 0] = 1
    site = model.richest_site(space.fees <= most_fee)
    return Allocation(np.full((1, space.slots), site), amounts)
