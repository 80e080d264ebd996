"""What a question on `Allocations` tells the searches that choose sites.

`racing` needs a `Replication`, and uses a `Guide` only to choose which designs to simulate.
`site-search` needs a `Guide`, which is then the question's true model. The least that a stochastic
model can give is `Siting({name: space.expense}, has_benefit, Replication(...))`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from reserve_opt.arrays import Array, Floats, Ints
from reserve_opt.spaces.allocations import Allocations, LinearCost


@dataclass(frozen=True)
class Replication:
    """How to simulate designs whose success is random.

    Attributes:
        outcomes: Given designs and any count, it returns the first so many replicates of each, of
            shape (designs, count), on common random numbers. An outcome is 0 or more, such as the
            final population over its target, and is a success at 1 and above. A search pays for
            each replicate once but may ask for it again, so slow ones should be remembered.
        per_evaluation: The number of replicates that one evaluation of the budget stands for.
        replicates: The number that a reported design gets. It sets the default budget.
        min_chance: The share of replicates in which a design must succeed, if there is one.
        maximizes_mean: Whether the benefit is the mean outcome, rather than the share that succeed.
    """

    outcomes: Callable[[Array, int], Floats]
    per_evaluation: int
    replicates: int
    min_chance: float | None = None
    maximizes_mean: bool = False


@dataclass(frozen=True)
class Guide:
    """A deterministic model that is smooth in the amounts, such as that of expected numbers.

    Attributes:
        margins: Given designs with real amounts, it returns a number for each that is 0 or more
            where the design succeeds, such as the logarithm of the population over its target.
        gradient: Given one design, it returns the derivative of its margin by an amount at each
            time, cohort and site, in that shape. Only `site-search` needs it and what follows.
        by_member: Given designs, it returns what they achieve in each member of an ensemble, of
            shape (designs, members). A member succeeds at 1, and sites that lie far apart add up.
        mean_gradient: The gradient of the logarithm of the members' mean, if that is the benefit.
        unlimited: The space without a budget and supplies, all of whose designs have margins too.
    """

    margins: Callable[[Array], Floats]
    gradient: Callable[[Array], Floats] | None = None
    by_member: Callable[[Array], Floats] | None = None
    mean_gradient: Callable[[Array], Floats] | None = None
    unlimited: Allocations | None = None


@dataclass(frozen=True)
class Siting:
    """A question's objectives, and its ways of judging a design.

    Attributes:
        costs: The objectives to minimize, by name. There may be none.
        has_benefit: Whether there is also an objective that rises with success.
        replication: The stochastic model, if success is random.
        guide: The smooth model, if there is one.
        suitability: A rough score for each site, such as its capacity. Higher ones are tried
            first. By default all are equal.
        components: For each site, the number from 0 of its connected part of the map, such as an
            island. Searches propose designs as if those parts did not affect each other,
            and then simulate them. By default each site is a part of its own.
    """

    costs: Mapping[str, LinearCost]
    has_benefit: bool
    replication: Replication | None = None
    guide: Guide | None = None
    suitability: Floats = field(default_factory=lambda: np.empty(0))
    components: Ints = field(default_factory=lambda: np.empty(0, np.int64))

    def with_defaults(self, sites: int) -> Self:
        """Return the record with a suitability and a component for each of so many sites."""
        return replace(
            self,
            suitability=self.suitability if len(self.suitability) else np.zeros(sites),
            components=self.components if len(self.components) else np.arange(sites),
        )
