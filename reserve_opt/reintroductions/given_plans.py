"""A plan that was made elsewhere, for `reserve-opt evaluate`, and the limits that it breaks.

Such a plan is simulated as it is, even if it uses more sites, animals or money than are allowed.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from reserve_opt.arrays import Floats
from reserve_opt.problems.solution import Confirmation, Solution
from reserve_opt.reintroductions.plans import ANIMALS, TIME, values_of
from reserve_opt.reintroductions.settings import Settings

_ROUNDING = 1e-9  # A sum that meets a limit exactly may pass it by rounding.
_EVEN_CHANCE = 0.5


@dataclass(frozen=True, eq=False)
class GivenPlan:
    """What a population model has read from a plan's file.

    Attributes:
        releases: One plan of a batch.
        broken_limits: A sentence for each, from `exceeded_limits` and from the model's own checks.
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


def exceeded_limits(plan: Floats, sites: int, cost: float, settings: Settings) -> Iterator[str]:
    """Yield a sentence for each limit that a plan with so many sites and this cost breaks."""
    if sites > settings.sites:
        yield f"The plan uses {sites} sites, and sites = {settings.sites}."
    releases = plan[plan[:, ANIMALS].any(axis=1)]
    for time in np.unique(releases[:, TIME]).tolist():
        if time not in settings.times:
            yield f"The plan releases in year {time:g}, which is not one of the release_times."
        numbers = releases[releases[:, TIME] == time, ANIMALS].sum(axis=0)
        for sex, number, most in zip(("females", "males"), numbers, settings.supply, strict=True):
            if number > most * (1 + _ROUNDING):
                yield f"The plan needs {number:g} {sex} in year {time:g}, and max_{sex} = {most:g}."
    if cost > settings.budget * (1 + _ROUNDING):
        yield f"The plan costs {cost:g}, and budget = {settings.budget:g}."


def _low_chance(solution: Solution) -> Iterator[str]:
    chance = values_of(solution).get("chance", 0)
    # The margin is the chance less `min_chance`, so it equals the chance only if none was set.
    if 0 < chance < _EVEN_CHANCE and solution.margin >= chance:
        yield (
            f"The plan's chance is only {chance:.3g}. It is said to succeed because the study sets "
            "no min_chance, so that any chance above 0 will do."
        )
