"""Release plans in their three forms, what a plan costs, and the limits that it breaks.

- A search sees *variables*: a row of numbers in an `Allocations` space.
- A simulator sees a *batch*: an array of shape (plans, releases, 4). The last axis holds a
  release's location, its time, its females and its males. A release of no animals is padding.
- A user sees a *design*: `{"releases": [...]}`, with a dictionary for each release.

A *location* is the population model's own number for a place, such as a cell or a patch. The
*sites* are those locations that the study allows. A plan that was made elsewhere, for `reserve-opt
evaluate`, is simulated as it is, even if it uses other locations or more than the study allows.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import Any

import numpy as np

from reserve_opt.arrays import Array, Floats, Ints
from reserve_opt.problems.solution import Confirmation, Solution
from reserve_opt.reintroductions.settings import Settings
from reserve_opt.spaces.allocations import Allocations, WholeAllocations
from reserve_opt.spaces.site_layouts import SiteLayout

CELL, TIME, FEMALES, MALES = range(4)  # The last axis of a batch. `CELL` holds the location.
ANIMALS = slice(FEMALES, MALES + 1)

# A search needs an upper bound on a release. Where the user sets none, it is this many times the
# target or the founders, which is far more than a plan worth reporting has.
_MOST_RELEASED = 20
_USUAL_RANGE = (0.25, 10)  # Random plans have these multiples of the founders, a rough estimate.
_MOST_IN_WORDS = 3  # More releases than this do not fit a line of the table.
_ROUNDING = 1e-9  # A sum that meets a limit exactly may pass it by rounding.


def allocations(
    settings: Settings,
    layout: SiteLayout,
    fees: Floats,
    founders: float,
    is_whole: bool = True,
    most_animals: float = math.inf,
) -> Allocations:
    """Return the space in which the plans of a study are searched.

    Args:
        settings: The study's limits.
        layout: The sites.
        fees: What it costs to use each site.
        founders: Roughly how many animals can start a population. It sets the scale of the search.
        is_whole: Whether releases are whole numbers.
        most_animals: The most whole animals of one sex that the model can follow.
    """
    times = len(settings.times)
    founders /= 1 - settings.loss
    plenty = _MOST_RELEASED * max(founders, settings.target / (1 - settings.loss))
    affordable = [settings.budget / price if price else math.inf for price in settings.prices]
    most = np.minimum(settings.supply, affordable)
    if is_whole:
        most = np.floor(np.minimum(most, min(plenty + 10, most_animals / times)) * (1 + 1e-12))
    most[np.isinf(most)] = plenty
    fewest = 2 if is_whole else 0  # A pair.
    high = min(_USUAL_RANGE[1] * max(founders, fewest), times * most.sum()) or 1
    low = min(max(_USUAL_RANGE[0] * founders, fewest), high / 4)
    return (WholeAllocations if is_whole else Allocations)(
        layout=layout,
        fees=fees,
        cohorts=("females", "males"),
        prices=settings.prices,
        most=tuple(most.tolist()),
        slots=settings.sites,
        times=times,
        budget=settings.budget,
        usual=(float(low), float(high)),
    )


@dataclass(frozen=True, eq=False)
class Sites:
    """Converts a study's plans between their forms.

    A design gives a location's number as its "site", unless a subclass names places in another way.

    Attributes:
        settings: The study's keys.
        space: The space of the variables, from `allocations`.
        locations: The location of each of the space's sites, in rising order.
        fees: What it costs to use each location, whether it is allowed or not.
    """

    settings: Settings
    space: Allocations
    locations: Ints
    fees: Floats

    def release_at(self, location: int, amounts: dict[str, float]) -> dict[str, Any]:
        """Return a release of a design: the keys that name its place, and then the `amounts`."""
        return {"site": location, **amounts}

    def location_of(self, release: Mapping[str, Any]) -> int:
        """Return the location that a release of a design names."""
        return int(release["site"])

    def plans(self, X: Array) -> Floats:
        """Return the batch of some rows of variables."""
        sites, amounts = self.space.unpack(X)
        plans = np.empty((*amounts.shape[:3], 4))
        plans[..., CELL] = self.locations[sites, None]
        plans[..., TIME] = self.settings.times
        plans[..., ANIMALS] = amounts
        return in_order(plans.reshape(len(X), self.space.slots * self.space.times, 4))

    def design(self, plan: Floats) -> dict[str, Any]:
        """Return the design of one plan of a batch, with its releases in the order of time."""
        number = int if self.space.has_whole_numbers else float
        releases = [
            self.release_at(int(at), {"time": time, "females": number(f), "males": number(m)})
            for at, time, f, m in in_order(plan[None])[0].tolist()
            if f or m
        ]
        return {"releases": releases}

    def plan_of(self, design: Mapping[str, Any]) -> Floats:
        """Return a design as one plan of a batch. It is the inverse of `design`."""
        rows = [
            (self.location_of(each), each["time"], each["females"], each["males"])
            for each in design["releases"]
        ]
        return np.array(rows or np.zeros((1, 4)), dtype=float)

    def padded_plan_of(self, design: Mapping[str, Any]) -> Floats:
        """Do as `plan_of`, but pad as `plans` does, so that the memory knows the plan again."""
        plan = self.plan_of(design)
        missing = max(self.space.slots * self.space.times - len(plan), 0)
        return np.asarray(in_order(np.pad(plan, ((missing, 0), (0, 0)))[None])[0])

    def variables_of(self, design: Mapping[str, Any]) -> Array | None:
        """Return None if the design has too many sites, or a place or time that is not allowed.

        The amounts are taken as they are, even beyond the supply or the budget.
        """
        space, times = self.space, self.settings.times
        plan = self.plan_of(design)[: len(design["releases"])]
        used, slots = np.unique(plan[:, CELL], return_inverse=True)
        is_allowed = np.isin(used, self.locations).all() and np.isin(plan[:, TIME], times).all()
        if len(used) > space.slots or not is_allowed:
            return None
        sites = np.pad(np.searchsorted(self.locations, used), (0, space.slots - len(used)))
        amounts = np.zeros((space.slots, space.times, 2))
        np.add.at(amounts, (slots, np.searchsorted(times, plan[:, TIME])), plan[:, ANIMALS])
        return np.hstack([space.places[sites], amounts.reshape(space.slots, -1)]).ravel()

    def in_words(self, plan: Floats) -> str:
        return releases_in_words(self.design(plan)["releases"])

    def spent(self, plans: Floats) -> dict[str, Floats]:
        """Return the cost, the females and the males of each plan of a batch."""
        totals = plans[..., ANIMALS].sum(axis=1)
        used = np.sort(np.where(plans[..., ANIMALS].any(axis=2), plans[..., CELL], -1)).astype(int)
        is_first_use = np.diff(used, prepend=-1) > 0  # A location's fee is paid once.
        cost = self.space.expense.of(totals, (self.fees[used] * is_first_use).sum(axis=1))
        females, males = totals.T
        return {"cost": cost, "females": females, "males": males}

    def broken_limits(self, plan: Floats, sites: int, surcharge: float = 0) -> Iterator[str]:
        """Yield a sentence for each limit that a plan breaks, if it uses so many `sites`."""
        settings = self.settings
        cost = self.spent(plan[None])["cost"][0] + surcharge
        if sites > settings.sites:
            yield f"The plan uses {sites} sites, and sites = {settings.sites}."
        releases = plan[plan[:, ANIMALS].any(axis=1)]
        for time in np.unique(releases[:, TIME]).tolist():
            if time not in settings.times:
                yield f"The plan releases in year {time:g}, which is not one of the release_times."
            numbers = releases[releases[:, TIME] == time, ANIMALS].sum(axis=0)
            for sex, n, most in zip(self.space.cohorts, numbers, settings.supply, strict=True):
                if n > most * (1 + _ROUNDING):
                    yield f"The plan needs {n:g} {sex} in year {time:g}, and max_{sex} = {most:g}."
        if cost > settings.budget * (1 + _ROUNDING):
            yield f"The plan costs {cost:g}, and budget = {settings.budget:g}."

    def solution(
        self, plan: Floats, simulated: Mapping[str, float], margin: float, confirmed: bool = True
    ) -> Solution:
        """Return the record of one plan, from its `simulated` values and what it spends."""
        values = {name: each[0] for name, each in self.spent(plan[None]).items()} | dict(simulated)
        objectives = self.settings.objectives
        return Solution(
            objectives={name: float(values[name]) for name in objectives},
            design=self.design(plan),
            status="feasible" if margin >= 0 else "infeasible",
            margin=float(margin),
            measures={name: float(x) for name, x in values.items() if name not in objectives},
            confirmed=confirmed,
        )

    def minimized(self, plans: Floats, benefits: Mapping[str, Floats]) -> Floats:
        """Return a column for each objective, with the signs of the `benefits` turned."""
        values = self.spent(plans) | {name: -each for name, each in benefits.items()}
        return np.transpose([values[name] for name in self.settings.objectives])


@dataclass(frozen=True, eq=False)
class GivenPlan:
    """What a population model has read from a plan's file.

    Attributes:
        releases: One plan of a batch.
        broken_limits: A sentence for each, from `Sites.broken_limits` and the model's own checks.
        warnings: What was doubtful in the file.
        notes: What was ignored without doubt, such as a column of names.
        points: Where the file is more exact than a location, each release's own coordinates.
    """

    releases: Floats
    broken_limits: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    points: Floats | None = None

    def assessed(
        self, found: Confirmation, for_subclass: Callable[[Confirmation], Confirmation]
    ) -> Confirmation:
        """Add what is known of the file to what was `found` by simulating the releases.

        `for_subclass` applies the scores and the words of a user's subclass of the question.
        """
        (solution,) = found.shown
        warnings = (*self.broken_limits, *self.warnings, *_low_chance(solution), *found.warnings)
        found = for_subclass(replace(found, warnings=warnings, broken_limits=self.broken_limits))
        return replace(found, notes=(*self.notes, *found.notes))


def _low_chance(solution: Solution) -> Iterator[str]:
    chance = values_of(solution).get("chance", 0)
    # The margin is the chance less `min_chance`, so it equals the chance only if none was set.
    if 0 < chance < 0.5 and solution.margin >= chance:
        yield (
            f"The plan's chance is only {chance:.3g}. It is said to succeed because the study sets "
            "no min_chance, so that any chance above 0 will do."
        )


def in_order(plans: Floats) -> Floats:
    """Sort each plan's releases by time and then by location, with zeros as padding in front."""
    plans = plans * plans[..., ANIMALS].any(axis=-1, keepdims=True)
    return np.take_along_axis(plans, order_of(plans)[..., None], axis=1)


def order_of(plans: Floats) -> Ints:
    return np.lexsort([plans[..., key] for key in (MALES, FEMALES, CELL, TIME)])


def place_keys(release: Mapping[str, Any]) -> list[str]:
    """Return the keys that name the place of a design's release: those before its amounts."""
    return list(takewhile(lambda key: key not in ("time", "females", "males"), release))


def releases_in_words(releases: Sequence[Mapping[str, Any]]) -> str:
    """Describe the first few releases in one line, such as "20 F + 8 M at [3, 5]"."""
    parts = []
    for each in releases[:_MOST_IN_WORDS]:
        place = ", ".join(str(each[key]) for key in place_keys(each))
        when = f" in year {each['time']:g}" if any(other["time"] for other in releases) else ""
        parts.append(f"{each['females']:,.5g} F + {each['males']:,.5g} M at [{place}]{when}")
    if len(releases) > _MOST_IN_WORDS:
        parts.append(f"{len(releases) - _MOST_IN_WORDS} more")
    return ", ".join(parts) or "none"


def values_of(solution: Solution) -> dict[str, float]:
    """Return a solution's numbers by name, whether they are objectives or not."""
    return solution.objectives | solution.measures
