"""What a question on a network of items can tell a search, beyond the scores of whole designs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from reserve_opt.arrays import Bools, Floats, Ints
from reserve_opt.spaces.networks import Sum


@dataclass(frozen=True)
class LocalEffects:
    """An `objective` that adds up over `places`, and that an item changes only within its `reach`.

    `parts` takes choices, which need not keep to the limits, and gives each place's part of the
    objective for each. Its second argument says that the first choice is a valid design, whose
    scores are to be remembered.
    """

    objective: str
    places: Ints
    reach: float
    parts: Callable[[Bools, bool], Floats]


@dataclass(frozen=True)
class Structure:
    """`sums` are the objectives that need no simulation and add up, in their natural signs.

    `priced` names the one that the budget limits. `limits` are further sums, each with the most
    that it may be.
    """

    sums: Mapping[str, Sum]
    priced: str
    limits: Sequence[tuple[Sum, float]]
    local: LocalEffects | None
