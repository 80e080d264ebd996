"""The terms of a study that both ways of judging share: what a plan costs, and what it must do."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from reserve_opt.arrays import Array, Bools, Floats
from reserve_opt.problems.solution import Solution
from reserve_opt.reintroductions.continuous.grid import Land
from reserve_opt.reintroductions.plans import (
    ANIMALS,
    CELL,
    TIME,
    batch_of,
    in_order,
    releases_in_words,
    releases_of,
)
from reserve_opt.spaces.allocations import Allocations

OUTLAYS = ("cost", "females", "males")
BENEFITS = ("chance", "abundance")


@dataclass(frozen=True, eq=False)
class Terms:
    """`supply` is how many females and males can be had at each time. It may be infinite."""

    land: Land
    allowed: Bools
    space: Allocations
    objectives: tuple[str, ...]
    target: float
    horizon: float
    times: tuple[float, ...]
    supply: tuple[float, float]

    @property
    def is_whole(self) -> bool:
        return self.space.has_whole_numbers

    @property
    def cells(self) -> Array:
        """Those of the space's sites."""
        return np.flatnonzero(self.allowed)

    @property
    def outlays(self) -> list[str]:
        return [name for name in self.objectives if name in OUTLAYS]

    @property
    def benefits(self) -> list[str]:
        return [name for name in self.objectives if name in BENEFITS]

    def plans(self, X: Array) -> Floats:
        """The batch of some designs of the space."""
        sites, amounts = self.space.unpack(X)
        plans = np.empty((*amounts.shape[:3], 4))
        plans[..., CELL] = self.land.cells_at(*self.space.places[sites].transpose(2, 0, 1))[
            ..., None
        ]
        plans[..., TIME] = self.times
        plans[..., ANIMALS] = amounts
        return in_order(plans.reshape(len(X), self.space.slots * len(self.times), 4))

    def plan_of(self, solution: Solution) -> Floats:
        return np.asarray(batch_of([solution.design], self.land, self.horizon, self.is_whole)[0])

    def padded(self, plan: Floats) -> Floats:
        """As `plans` would give it, so that its simulations are remembered."""
        missing = self.space.slots * len(self.times) - len(plan)
        return np.asarray(in_order(np.pad(plan, ((max(missing, 0), 0), (0, 0)))[None])[0])

    def in_words(self, plan: Floats) -> str:
        return releases_in_words(self.design(plan)["releases"])

    def design(self, plan: Floats) -> dict[str, Any]:
        return {"releases": releases_of(plan, self.land, self.is_whole)}

    def spent(self, plans: Floats) -> dict[str, Floats]:
        """Each of the `OUTLAYS`."""
        females, males = plans[..., ANIMALS].sum(axis=1).T
        cells = np.sort(np.where(plans[..., ANIMALS].any(axis=2), plans[..., CELL], -1)).astype(int)
        is_new = np.diff(cells, prepend=-1) > 0
        fees = (self.land.site_cost.ravel()[cells] * is_new).sum(axis=1)
        female_price, male_price = self.space.prices
        cost = female_price * females + male_price * males + fees
        return {"cost": cost, "females": females, "males": males}

    def solution(
        self, plan: Floats, found: Mapping[str, float], margin: float, **more: Any
    ) -> Solution:
        values = {name: each[0] for name, each in self.spent(plan[None]).items()} | dict(found)
        return Solution(
            objectives={name: float(values[name]) for name in self.objectives},
            design=self.design(plan),
            status="feasible" if margin >= 0 else "infeasible",
            margin=float(margin),
            measures={n: float(value) for n, value in values.items() if n not in self.objectives},
            **more,
        )
