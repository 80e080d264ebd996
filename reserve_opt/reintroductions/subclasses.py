"""What it takes to confirm and draw the plans of a user's subclass of `Reintroduction`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from reserve_opt.arrays import Array
from reserve_opt.problems.built_in import BuiltInProblem
from reserve_opt.problems.solution import Confirmation, Solution
from reserve_opt.reintroductions.settings import Terms

MOST_CONFIRMED = 20

_NEEDED_TO_DRAW = {"cost", "chance", "chance_low", "chance_high", "replicates"}


def variables_of(releases: Sequence[Mapping[str, Any]], terms: Terms) -> Array | None:
    """None if the plan has too many sites, or a site or a time that the study does not allow.

    The amounts are taken as they are, even beyond the supply or the budget.
    """
    space = terms.space
    places = sorted({(each["row"], each["column"]) for each in releases})
    is_allowed = all((space.places == place).all(axis=1).any() for place in places)
    is_on_time = all(each["time"] in terms.times for each in releases)
    if len(places) > space.slots or not is_allowed or not is_on_time:
        return None
    amounts = np.zeros((space.slots, space.times, 2))
    for each in releases:
        slot = places.index((each["row"], each["column"]))
        amounts[slot, terms.times.index(each["time"])] += each["females"], each["males"]
    unused = [space.places[0]] * (space.slots - len(places))
    return np.hstack([[*places, *unused], amounts.reshape(space.slots, -1)]).ravel()


def seed_for_choice(seed: int) -> int:
    """That of a study whose replicates share nothing with those of a study from this seed."""
    return int(np.random.SeedSequence(seed).spawn(1)[0].generate_state(1, np.uint64)[0])


def cautious(found: Confirmation) -> Confirmation:
    """With the low end of the chance's interval. A plan that passes so should pass afresh too."""
    (solution,) = found.shown
    values = solution.objectives | solution.measures
    values["chance"], drop = values["chance_low"], values["chance"] - values["chance_low"]
    lowered = replace(
        solution,
        objectives={name: values[name] for name in solution.objectives},
        measures={name: values[name] for name in solution.measures},
        margin=solution.margin - drop,
    )
    return Confirmation((lowered,)) if lowered.margin >= 0 else Confirmation((), lowered)


def with_own_measures(found: Confirmation, problem: BuiltInProblem) -> Confirmation:
    """The figures need some of the question's own numbers, which a subclass may not have given."""
    parent = problem._original()

    def filled(solution: Solution) -> Solution:
        values = solution.objectives | solution.measures
        if values.keys() >= (_NEEDED_TO_DRAW if problem.is_noisy else {"cost"}):
            return solution
        x = parent._variables_of(solution.design)
        assert x is not None, "a subclass has scored it"
        confirm_each = parent._confirm_each if solution.confirmed else parent._confirm_each_in_haste
        (own,) = confirm_each(x[None])[0].shown
        # A chance of the subclass's own has no known interval.
        interval = ("chance_low", "chance_high") if "chance" in values else ()
        filler = own.objectives | own.measures | dict.fromkeys(interval, values.get("chance", 0.0))
        return replace(solution, measures=filler | values)

    miss = found.nearest_miss
    return replace(found, front=tuple(map(filled, found.front)), nearest_miss=miss and filled(miss))
