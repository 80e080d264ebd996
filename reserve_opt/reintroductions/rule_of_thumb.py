"""Compares a front with what a practitioner would do: release pairs at the richest site, at once.

The population model says which site that is. This module says how many pairs the rule releases.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from reserve_opt.arrays import Array, Floats
from reserve_opt.numerics.coroutines import run_coroutine
from reserve_opt.numerics.roots import least_factors
from reserve_opt.problems.confirmation import beside, compared
from reserve_opt.problems.siting import Guide
from reserve_opt.problems.solution import Confirmation, Progress
from reserve_opt.reintroductions.confirmation import REMEDY, Confirmer, featured
from reserve_opt.reintroductions.plans import values_of
from reserve_opt.reintroductions.population_model import PopulationModel
from reserve_opt.spaces.allocations import Allocation, Allocations

# Of a multiple's logarithm. Single precision cannot resolve a threshold much more finely.
THRESHOLD_TOLERANCE = 3e-5


def least_smooth_multiple(
    space: Allocations, pair: Allocation, margins: Callable[[Array], Floats]
) -> Array:
    """Do as `Judge.least_multiple`, by a root search on smooth `margins` of the variables."""

    def scaled(factors: Floats) -> Array:
        return space.designs(space.scaled(pair, factors))

    most = np.minimum(space.largest_factors(pair), space.times * min(space.most) or 1e-9)
    search = least_factors(most, THRESHOLD_TOLERANCE)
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
    found = replace(found, notes=tuple(n for n in found.notes if not n.startswith(REMEDY)))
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
    amounts = np.zeros((1, space.slots, space.times, 2))
    amounts[0, 0, 0] = 1
    site = model.richest_site(space.fees <= most_fee)
    return Allocation(np.full((1, space.slots), site), amounts)
