"""Sets a front beside what a practitioner would do: half and half at the richest allowed cell."""

from dataclasses import replace

import numpy as np

from reserve_opt.arrays import Array
from reserve_opt.problems.confirmation import beside, compared
from reserve_opt.problems.solution import Confirmation, Progress, Solution
from reserve_opt.reintroductions.chances import ChanceJudge
from reserve_opt.reintroductions.confirmation import Confirmer
from reserve_opt.reintroductions.continuous.plan_report import featured
from reserve_opt.reintroductions.limits import REMEDY
from reserve_opt.reintroductions.settings import Terms
from reserve_opt.spaces.allocations import Allocation

RULE = "half females and half males at the richest allowed cell"


def pair_at_richest(terms: Terms, most_fee: float = np.inf) -> Allocation:
    """One female and one male at the first time. Among equal cells, it is the most central."""
    space = terms.space
    is_affordable = space.fees <= max(min(most_fee, space.budget / 2), space.fees.min())
    capacity = np.where(is_affordable, terms.land.capacity[terms.allowed], -1)
    richest = np.flatnonzero(capacity == capacity.max())
    places = space.places[richest]
    site = richest[np.square(places - places.mean(axis=0)).sum(axis=1).argmin()]
    amounts = np.zeros((1, space.slots, space.times, 2))
    amounts[0, 0, 0] = 1
    return Allocation(np.full((1, space.slots), site), amounts)


def beside_the_rule(found: Confirmation, confirmer: Confirmer, progress: Progress) -> Confirmation:
    """Where the study seeks a chance, or only a benefit, the rule spends what a plan does.

    Otherwise the rule releases as many animals as it needs.
    """
    judge = confirmer.judge
    terms = judge.terms
    seeks_benefit = "chance" in terms.objectives or not terms.outlays
    is_moot = not featured(found)[1].design["releases"] if found.front else seeks_benefit
    if is_moot:
        return found
    if seeks_benefit:
        number, rival = featured(found)
        matched = "cost" if "cost" in terms.objectives or not terms.outlays else terms.outlays[0]
        X = _matching(terms, matched, (rival.objectives | rival.measures)[matched])
    else:
        X = judge.least_multiple(pair_at_richest(terms))
    (simple,) = confirmer.of_plan(terms.plans(X)[0], progress).shown
    if seeks_benefit:
        objective = "chance" if "chance" in terms.objectives else "abundance"
        rule = compared(RULE, simple, [rival], objective, -1)
        if isinstance(judge, ChanceJudge):
            rule = replace(rule, exceeds_error=judge.are_distinct(rival, simple))
        note = (
            f"With at most the {matched} of design {number}, {RULE} gives {objective} "
            f"{simple.objectives[objective]:.3g}, against {rival.objectives[objective]:.3g}."
        )
        doubt = "" if rule.exceeds_error else " The two cannot be told apart."
        return replace(found, rule_of_thumb=rule, notes=(*found.notes, note + doubt))
    if simple.margin < 0:
        note = f"The simple rule, {RULE}, fails within the limits."
        return replace(found, notes=(*found.notes, note))
    # The rule succeeds, so no limit is at fault.
    found = replace(found, notes=tuple(n for n in found.notes if not n.startswith(REMEDY)))
    return beside(found, RULE, simple, terms.outlays[0], 1, _no_dearer(found, simple, terms))


def _matching(terms: Terms, name: str, value: float) -> Array:
    """As many pairs as that outlay allows, and as can be had."""
    space = terms.space
    pair = pair_at_richest(terms, value / 2 if name == "cost" else np.inf)
    fee = space.fees[pair.sites[0, 0]]
    price = sum(space.prices) or 1e-30
    pairs = min((value - fee) / price if name == "cost" else value, (space.budget - fee) / price)
    pairs = np.clip(pairs, 0, space.times * min(space.most))
    return space.rounded(space.scaled(pair, np.array([pairs])), space.expense)


def _no_dearer(found: Confirmation, simple: Solution, terms: Terms) -> list[Solution]:
    """The plans that are as good as the rule's in the other outlays, or all if there is none."""
    others = terms.outlays[1:]
    front = list(found.front)
    return [
        s for s in front if all(s.objectives[n] <= simple.objectives[n] for n in others)
    ] or front
