"""What a question on `Allocations` tells the searches that choose sites."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from reserve_opt.arrays import Array, Floats, Ints
from reserve_opt.spaces.allocations import Allocations, Outlay


@dataclass(frozen=True)
class Replication:
    """How a design is tried where its success is a matter of luck.

    `outcomes` gives each design's first so many replicates, on common random numbers. One succeeds
    at 1 and above. An evaluation stands for `per_evaluation` of them, and a reported design gets
    `replicates`. A design should succeed in the share `needed`, if that is given. With
    `seeks_size`, the mean outcome is an objective and the share that succeeds is not.
    """

    outcomes: Callable[[Array, int], Floats]
    per_evaluation: int
    replicates: int
    needed: float | None
    seeks_size: bool


@dataclass(frozen=True)
class Siting:
    """`outlays` are the objectives to minimize. If it `has_benefit`, others rise with the margin.

    `margins` are smooth, and 0 or more where a design with real amounts succeeds. `worth` is the
    derivative of one design's margin, of shape (times, cohorts, sites). With `trials`, both are
    only guides. Each site has a rough `promise`, and a patch, from which nothing reaches another.

    The rest may be left out. `by_member` gives what designs achieve in each member of an ensemble,
    of shape (designs, members). A member succeeds at 1, and sites that lie far apart add up. Where
    the benefit is the mean of those, `mean_gradient` is the derivative of its logarithm.
    `unlimited` is the space without a budget and supplies, all of whose designs have margins too.
    """

    outlays: Mapping[str, Outlay]
    has_benefit: bool
    promise: Floats
    patches: Ints
    margins: Callable[[Array], Floats]
    worth: Callable[[Array], Floats]
    trials: Replication | None = None
    by_member: Callable[[Array], Floats] | None = None
    mean_gradient: Callable[[Array], Floats] | None = None
    unlimited: Allocations | None = None
