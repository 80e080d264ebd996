"""The limits of a study: which plans it allows, and whether any of them could succeed."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from reserve_opt.arrays import Bools, Floats
from reserve_opt.errors import InputError
from reserve_opt.reintroductions.continuous.chain.scheme import EXPECTED_NUMBERS, MAX_ANIMALS
from reserve_opt.reintroductions.continuous.feasibility import Prospects
from reserve_opt.reintroductions.continuous.grid import Land
from reserve_opt.reintroductions.continuous.simulate.scheme import Dynamics
from reserve_opt.reintroductions.continuous.simulate.simulator import SIMULATOR, run_plans
from reserve_opt.reintroductions.plans import ANIMALS, CELL, TIME
from reserve_opt.reintroductions.settings import Terms
from reserve_opt.spaces.allocations import Allocations, WholeAllocations
from reserve_opt.spaces.site_layouts import SiteGrid

REMEDY = "If no plan succeeds within these limits,"

# Without a limit of the user's, a release has at most this many times the target or the founders.
_MOST_RELEASED = 20
_USUAL_RANGE = (0.25, 10)  # Times the founders.
_STRIDE = 1.5  # Times the dispersal.
_MOST_IN_A_STUDY = MAX_ANIMALS // 4
_MOST_MEMBERS_TRIED = 8
_NEAR_A_LIMIT = 0.9  # A search need not spend the last of what it may.
# A population is followed for the longer of these, and taken to stay as it then is.
_STEPS_FOLLOWED = 2000
_LIFETIMES_FOLLOWED = 20
_AFFORDABLE_EVENTS = 6e8  # For the replicates of one reported plan.
_REPLICATES = (10_000, 4000, 2000, 1000)


def checked_times(times: Sequence[float], horizon: float) -> tuple[float, ...]:
    if len(set(times)) < len(times) or max(times) >= horizon:
        raise InputError(
            f"release_times = {list(times)} is not allowed: each must be before horizon = "
            f"{horizon:g}, and come only once. They are years from the start."
        )
    return tuple(sorted(times))


def allowed_cells(land: Land, members: Sequence[Dynamics], budget: float | None) -> Bools:
    allowed = np.logical_and.reduce([land.allowed, *(each.land.is_open for each in members)])
    if not allowed.any():
        raise InputError(
            "No cell of the habitat is allowed for release: mark some with 1 in allowed. If it "
            "holds polygons that are smaller than a cell, lower its threshold."
        )
    cheapest = land.site_cost[allowed].min()
    if budget is not None and cheapest >= budget:
        raise InputError(
            f"budget = {budget:g} leaves nothing for animals, since the cheapest site costs "
            f"{cheapest:g}. Raise it."
        )
    return np.asarray(allowed & (land.site_cost < (budget or math.inf)))


def first_sound(members: Sequence[Prospects], needs_all: bool) -> Prospects:
    """A member in which a plan could succeed."""
    faults = [each.fault() for each in members]
    if all(faults) or (needs_all and any(faults)):
        number, fault = next((n, fault) for n, fault in enumerate(faults) if fault)
        where = f"In member {number + 1} of the ensemble: " if len(members) > 1 else ""
        raise InputError(" ".join([f"{where}{fault}", *members[number].slips()]))
    return members[faults.index(None)]


def space_of(
    prospects: Prospects,
    land: Land,
    times: int,
    supply: tuple[float, float],
    prices: tuple[float, float],
    budget: float | None,
    loss: float,
    is_whole: bool,
) -> Allocations:
    founders = prospects.founders / (1 - loss)
    plenty = _MOST_RELEASED * max(founders, prospects.target / (1 - loss))
    most = np.array(supply, dtype=float)
    if budget is not None:
        most = np.minimum(most, [budget / price if price else math.inf for price in prices])
    if is_whole:
        most = np.floor(np.minimum(most, min(plenty + 10, _MOST_IN_A_STUDY / times)) * (1 + 1e-12))
    most[np.isinf(most)] = plenty
    high = min(_USUAL_RANGE[1] * max(founders, 2 * is_whole), times * most.sum()) or 1
    low = min(max(_USUAL_RANGE[0] * founders, 2 * is_whole), high / 4)
    allowed = prospects.allowed
    stride = max(round(_STRIDE * min(prospects.species.dispersals) / land.side), 2)
    return (WholeAllocations if is_whole else Allocations)(
        layout=SiteGrid(np.argwhere(allowed) + land.window.corner, stride),
        fees=land.site_cost[allowed],
        cohorts=("females", "males"),
        prices=prices,
        most=tuple(most.tolist()),
        slots=prospects.sites,
        times=times,
        budget=budget or math.inf,
        usual=(float(low), float(high)),
    )


def check_terms(terms: Terms, prospects: Prospects) -> None:
    """Refuse limits within which nothing can succeed, and objectives that nothing holds back."""
    space = terms.space
    species = prospects.species
    if not terms.outlays and math.isinf(space.budget) and np.isinf(terms.supply).any():
        raise InputError(
            f"objectives = {list(terms.objectives)} would only ask for ever more animals. Set a "
            "budget, or max_females and max_males, or add cost to the objectives."
        )
    if "cost" in terms.objectives and not any(space.prices):
        raise InputError(
            "female_price and male_price are both 0, so animals are free: set a price."
        )
    females, males = np.multiply(space.most, space.times) + prospects.land.residents.sum(
        axis=(1, 2)
    )
    most = females + males
    if females and males and (species.mating == "mass-action" or terms.is_whole):
        return
    if females and males:
        deaths = species.female_mortality * prospects.land.hazard[prospects.land.is_open].min()
        growth = max(species.sex_ratio * species.fecundity - deaths, 0) * terms.horizon
        births = species.fecundity * terms.horizon * math.exp(min(growth, 100))
        most += females * births
    if most < terms.target:
        sex = 1 if females and not males else 0  # With any male, the births hang on the females.
        is_in_short_supply = terms.supply[sex] < space.most[sex] + 1
        key = f"max_{space.cohorts[sex]}" if is_in_short_supply else "budget"
        longer = ", or lengthen the horizon" if females and males else ""
        raise InputError(
            f"target = {terms.target:g} cannot be reached from at most {females:g} females and "
            f"{males:g} males. Raise {key}{longer}."
        )


def remedy(terms: Terms, miss: Floats, min_chance: float | None) -> str:
    """What to say when no plan succeeds. It names only the limits that hold the nearest `miss`."""
    space = terms.space
    used = miss[miss[:, ANIMALS].any(axis=1)]
    at_each_time = [used[used[:, TIME] == time, ANIMALS].sum(axis=0) for time in terms.times]
    is_short = np.max(at_each_time, axis=0) >= _NEAR_A_LIMIT * np.floor(terms.supply)
    steps = [
        f"raise max_{sex}" for sex, short in zip(space.cohorts, is_short, strict=True) if short
    ]
    if steps:
        steps.append("allow more release_times")
    if terms.spent(miss[None])["cost"][0] + max(space.prices) >= _NEAR_A_LIMIT * space.budget:
        steps.append("raise budget")
    if len(np.unique(used[:, CELL])) == space.slots < len(space.places):
        steps.append("allow more sites")
    steps.append("lower target" if min_chance is None else "lower min_chance or target")
    *others, last = steps
    return f"{REMEDY} {', '.join(others)}{', or ' * bool(others)}{last}."


def events_in_a_replicate(terms: Terms, members: Sequence[Dynamics], promise: Floats) -> float:
    """Roughly, for a generous plan. It refuses a population that is too large to follow."""
    plan = np.array([[[terms.cells[promise.argmax()], terms.times[0], 1, 1]]], dtype=float)
    plan[..., 2:] = np.minimum(
        terms.space.usual[1] / 6, np.multiply(terms.space.most, len(terms.times))
    )
    events = []
    for member in members[:: -(-len(members) // _MOST_MEMBERS_TRIED)]:
        species = member.species
        lifetimes = _LIFETIMES_FOLLOWED * species.lifetime(terms.horizon)
        span = max(_STEPS_FOLLOWED * member.longest_step, lifetimes)
        end = min(terms.times[0] + span, terms.horizon)
        years = tuple(np.linspace(0, end, 11).tolist())
        by_year = run_plans(SIMULATOR.cpu, replace(member, years=years), plan).by_year[0]
        if (peak := max(by_year.sum(axis=0).max(), terms.target)) > _MOST_IN_A_STUDY:
            raise InputError(
                f"The population would reach about {peak:,.0f} animals, and a study can follow "
                f"{_MOST_IN_A_STUDY:,} one by one. {EXPECTED_NUMBERS}"
            )
        rates = (
            4 * species.jump_rates(member.land.side) + species.mortalities + (species.fecundity, 0)
        )
        events.append(rates @ (by_year.mean(axis=1) * end + by_year[:, -1] * (terms.horizon - end)))
    return max(float(np.mean(events)), 100)


def affordable_replicates(events: float, objectives: int) -> int:
    most = _AFFORDABLE_EVENTS / events / (1 if objectives == 1 else 2.5)
    choices = _REPLICATES if objectives == 1 else _REPLICATES[1:]
    return next((count for count in choices if count <= most), choices[-1])
