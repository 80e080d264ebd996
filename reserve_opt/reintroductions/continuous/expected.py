"""Judges plans by the deterministic reaction–diffusion model of expected numbers.

A plan succeeds if it reaches the target in every member of the ensemble. Its margin is the
logarithm of the worst member's abundance over the target, and the margin's gradient comes from the
adjoint. The search runs in single precision, and the reference back end confirms in double.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from reserve_opt.arrays import Array, Floats, Ints
from reserve_opt.numerics.coroutines import run_coroutine
from reserve_opt.numerics.roots import least_factors
from reserve_opt.pareto import ranks, spread_out
from reserve_opt.problems.memory import BatchProgress, Memory, Simulation
from reserve_opt.problems.siting import Guide
from reserve_opt.problems.solution import Progress, Solution
from reserve_opt.reintroductions.confirmation import least_smooth_multiple
from reserve_opt.reintroductions.continuous.simulate import adjoint
from reserve_opt.reintroductions.continuous.simulate.scheme import STAGES, Dynamics
from reserve_opt.reintroductions.continuous.simulate.simulator import SIMULATOR, run_plans
from reserve_opt.reintroductions.plans import ANIMALS, Sites
from reserve_opt.reintroductions.population_model import Judge
from reserve_opt.spaces.allocations import Allocation, Allocations

# So that its plans still succeed in double precision, the search simulates this share fewer animals
# than a plan releases, and asks for a margin a little above 0.
_SAFETY_IN_ANIMALS = 5e-5
_SAFETY_IN_MARGIN = 2e-5
_FEWEST_ANIMALS = 1e-30  # It keeps the logarithm of an extinct population finite.
_MOST_CONFIRMED = 40  # Enough to draw a front. Each takes a run of the slow reference back end.
# The gradient is that of a soft minimum over the members. With this power, a member with 5% more
# animals than the worst has under a tenth of its weight.
_SOFT_MINIMUM_POWER = 50
# Rough times for one cell and one stage. They size batches, forecasts and the checks' grids.
_SECONDS_FOR_A_CELL = {"reference": 2e-8, "cpu": 5e-10}
_USUAL_CELLS = 8000  # The tuned back end skips empty land, so a larger map costs little more.


class Expectations:
    """Abundances at the horizon, of shape (plans, members), of which none is simulated twice.

    Checkpoints hold them under the names that are given to `_look_up`.
    """

    def __init__(self, members: Sequence[Dynamics], backend: str, memory: Memory) -> None:
        self.members = tuple(members)
        self.backend = backend
        self._memory = memory
        self._with_safety = tuple(
            replace(each, loss=1 - (1 - each.loss) * (1 - _SAFETY_IN_ANIMALS)) for each in members
        )

    def for_search(self, plans: Floats) -> Floats:
        return self._look_up("expected", self._with_safety, self.backend, plans)

    def quick(self, plans: Floats) -> Floats:
        return self._look_up("quick", self.members, "cpu", plans)

    def confirmed(self, plans: Floats, told: BatchProgress) -> Floats:
        return self._look_up("confirmed", self.members, "reference", plans, told)

    def on_finer_cells(self, members: Sequence[Dynamics], plans: Floats) -> Floats:
        """Both the members and the plans are those of the finer grid."""
        return self._look_up(f"on cells of {members[0].grid.side:g}", members, "cpu", plans)

    def gradients(self, plan: Floats, times: Floats) -> tuple[Floats, Floats]:
        """Return each member's abundance, and its gradient of shape (members, times, 2, cells)."""
        found = (adjoint.gradient(each, plan, times) for each in self._with_safety)
        animals, gradients = zip(*found, strict=True)
        return np.array(animals), np.array(gradients)

    def seconds(self, backend: str) -> float:
        """Forecast roughly the time of one plan on one core."""
        return _seconds(self.members, backend)

    def _look_up(
        self,
        name: str,
        members: Sequence[Dynamics],
        backend: str,
        plans: Floats,
        told: BatchProgress = None,
    ) -> Floats:
        run = functools.partial(abundances, members, backend)
        seconds = _seconds(members, backend)
        is_a_check = members is not self._with_safety
        simulation = Simulation(
            name, run, len(members), seconds, backend, SIMULATOR, is_a_check=is_a_check
        )
        return self._memory.look_up(simulation, plans.reshape(len(plans), 4 * plans.shape[1]), told)


def abundances(members: Sequence[Dynamics], backend: str, plans: Floats) -> Floats:
    """Simulate without the memory. Each plan may also be flattened."""
    engine = SIMULATOR.backend(backend)
    plans = plans.reshape(len(plans), -1, 4)
    runs = (run_plans(engine, each, plans) for each in members)
    return np.transpose([run.by_year[..., -1].sum(axis=1) for run in runs])


def margins_of(by_member: Floats, target: float) -> Floats:
    """Return the logarithm of the worst member's abundance over the target."""
    return np.asarray(np.log(np.maximum(by_member.min(axis=1) / target, _FEWEST_ANIMALS)))


def multiplied(plans: Floats, factors: Floats) -> Floats:
    plans = plans.copy()
    plans[..., ANIMALS] *= factors[:, None, None]
    return plans


def least_multiples(
    simulate: Callable[[Floats], Floats],
    plans: Floats,
    target: float,
    most: Floats,
    tolerance: float,
    estimates: bool = False,
) -> tuple[Floats, Floats]:
    """Return the least factor on each plan's animals that reaches the target, and its margin.

    The last three arguments are those of the root search `least_factors`.
    """

    def margins(request: tuple[Ints, Floats]) -> Floats:
        rows, factors = request
        return margins_of(simulate(multiplied(plans[rows], factors)), target)

    return run_coroutine(least_factors(most, tolerance, estimates), margins)


def _seconds(members: Sequence[Dynamics], backend: str) -> float:
    stages = STAGES * sum(each.years[-1] / each.longest_step for each in members)
    cells = members[0].grid.capacity.size
    if backend == "reference":
        return stages * (cells + 2000) * _SECONDS_FOR_A_CELL[backend]
    return stages * min(cells + 200, _USUAL_CELLS) * _SECONDS_FOR_A_CELL["cpu"]


@dataclass(frozen=True, eq=False)
class ExpectedJudge(Judge):
    """If it `is_only_a_guide` for whole animals, the members' mean takes the place of the worst."""

    sites: Sites
    numbers: Expectations
    is_only_a_guide: bool = False

    def score(self, plans: Floats) -> tuple[dict[str, Floats], Floats]:
        by_member = self.numbers.for_search(plans)
        return {"abundance": self.combined(by_member)}, _SAFETY_IN_MARGIN - self._margins(by_member)

    def guide(self, unlimited: Allocations, has_ensemble: bool) -> Guide:
        takes_mean = has_ensemble and self.sites.settings.combine == "mean"
        of_mean = functools.partial(self._gradient, of_mean=True) if takes_mean else None
        return Guide(self._search_margins, self._gradient, self._by_member, of_mean, unlimited)

    def confirm(self, plans: Floats, progress: Progress) -> tuple[list[Solution], list[str]]:
        plans = self._worth_confirming(plans)
        by_member = self.numbers.confirmed(plans, functools.partial(progress, "Confirming"))
        note = (
            "These are expected numbers, confirmed by the reference back end. With few animals, a "
            "plan that only just succeeds in expected numbers often fails by chance: add chance to "
            "the objectives, or set min_chance."
        )
        return self._solutions(plans, by_member, confirmed=True), [note]

    def confirm_in_haste(self, plans: Floats) -> tuple[list[Solution], list[str]]:
        plans = self._worth_confirming(plans)
        note = "These are expected numbers from the cpu back end, and are not confirmed."
        return self._solutions(plans, self.numbers.quick(plans), confirmed=False), [note]

    def least_multiple(self, pair: Allocation) -> Array:
        return least_smooth_multiple(self.sites.space, pair, self._search_margins)

    def seconds(self) -> float:
        return self.sites.settings.usual_plans * self.numbers.seconds("reference")

    def combined(self, by_member: Floats) -> Floats:
        """Return the members' abundances as one, as the study's `combine` asks."""
        takes_worst = self.sites.settings.combine == "worst"
        return np.asarray(by_member.min(axis=1) if takes_worst else by_member.mean(axis=1))

    def _margins(self, by_member: Floats) -> Floats:
        if self.is_only_a_guide:
            by_member = by_member.mean(axis=1, keepdims=True)
        return margins_of(by_member, self.sites.settings.target)

    def _search_margins(self, X: Array) -> Floats:
        return -self.score(self.sites.plans(X))[1]

    def _by_member(self, X: Array) -> Floats:
        return self.numbers.for_search(self.sites.plans(X)) / self.sites.settings.target

    def _gradient(self, x: Array, of_mean: bool = False) -> Floats:
        """Return the derivative of one design's margin, of shape (times, 2, sites)."""
        sites = self.sites
        times = np.array(sites.settings.times)
        animals, gradients = self.numbers.gradients(sites.plans(x[None])[0], times)
        animals = np.maximum(animals, _FEWEST_ANIMALS)
        power = 0 if of_mean or self.is_only_a_guide else _SOFT_MINIMUM_POWER
        weights = (animals.min() / animals) ** power
        return np.tensordot(weights / (weights @ animals), gradients[..., sites.locations], 1)

    def _worth_confirming(self, plans: Floats) -> Floats:
        """Return the front by the tuned back end or, if all plans fail, the nearest miss."""
        if len(plans) <= 1:
            return plans
        by_member = self.numbers.quick(plans)
        margins = self._margins(by_member)
        if not len(passing := np.flatnonzero(margins >= -_SAFETY_IN_MARGIN)):
            return plans[[margins.argmax()]]
        F = self.sites.minimized(plans, {"abundance": self.combined(by_member)})[passing]
        # If some plan may fail in double precision, the second front is confirmed too.
        last_rank = int(margins[passing].min() < _SAFETY_IN_MARGIN)
        leading = np.flatnonzero(ranks(F) <= last_rank)
        return plans[passing[leading[spread_out(F[leading], _MOST_CONFIRMED)]]]

    def _solutions(self, plans: Floats, by_member: Floats, confirmed: bool) -> list[Solution]:
        found = zip(plans, self.combined(by_member), self._margins(by_member), strict=True)
        return [
            self.sites.solution(plan, {"abundance": abundance}, margin, confirmed)
            for plan, abundance, margin in found
        ]
