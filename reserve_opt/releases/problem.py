"""`ReleaseProblem`, the base of the two questions on a ring (Molnár et al., 2013).

Both ask for the cheapest release that persists, and differ only in how their variables give the
density profiles. The constraint is the smooth margin of simulate/margin.py. A search uses a fast
back end. `confirm_front` then runs the reference back end, and slightly enlarges any release that
only just fails there, since an optimum lies right at the threshold.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from pydantic import Field

from reserve_opt.arrays import Array, Bools, Floats
from reserve_opt.backends.verdicts import Status
from reserve_opt.errors import InputError
from reserve_opt.pareto import spread_out
from reserve_opt.problems.built_in import BuiltInProblem, obeys_subclass, rescorable
from reserve_opt.problems.confirmation import MAX_FRONT, pareto_front, solutions_of
from reserve_opt.problems.hooks import Scores, search_scores
from reserve_opt.problems.memory import Simulation
from reserve_opt.problems.solution import Confirmation, Progress, Solution, design_columns
from reserve_opt.releases.model import TwoSexModel
from reserve_opt.releases.simulate.margin import calibration
from reserve_opt.releases.simulate.ring import (
    RING_TOLERANCE,
    longer_ring,
    persist_on_longer_ring,
    ring_effect,
)
from reserve_opt.releases.simulate.scheme import check_resolution, default_max_time, slowest_front
from reserve_opt.releases.simulate.simulator import SIMULATOR, ReleaseOutcome, run_releases
from reserve_opt.spaces.base import Space
from reserve_opt.validation import Number, require_type

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Loss = Annotated[Number, Field(ge=0, lt=1)]

# The search keeps this far from the threshold, which is about what the back ends differ by.
SEARCH_MARGIN = 2e-4
# A confirmed release still persists after its numbers are rounded to six digits.
_CONFIRMED_MARGIN = 2e-5
# A release that fails by more than this is not enlarged: the back ends differ by far less.
_LARGEST_SHORTFALL = 5e-3
_OVERSHOOT = 1.5  # A margin is only about the share of animals to spare, so enlarge by more.
_ENLARGEMENTS = 4  # Bounds the runs for a release that more animals do not help.
_CONFIRMED_AT_ONCE = 8  # Enough to share among threads, and few enough to show progress.
_MANY_UNDECIDED = 0.02  # A larger share of undecided runs draws a warning.
_SECONDS_EACH = 3e-5  # A typical time for one run, by which a study sizes its batches.
_CONFIRMED = "Each release was confirmed by the reference back end."


class ReleaseProblem(BuiltInProblem, ABC):
    """The best release that persists after the share `loss` of it has died."""

    OBJECTIVES = MappingProxyType(
        dict.fromkeys(("cost", "females", "males", "restoration_time"), "minimize")
    )
    CONSTRAINTS = ("persists",)
    MODEL = TwoSexModel
    LABELS = MappingProxyType(
        {
            "females": "females released (density × length)",
            "males": "males released (density × length)",
            "restoration_time": "restoration time",
        }
    )
    SIMULATOR = SIMULATOR

    def __init__(
        self,
        model: TwoSexModel,
        objectives: Sequence[str],
        loss: float,
        female_price: float,
        male_price: float,
        backend: str,
    ) -> None:
        require_type("model", model, TwoSexModel)
        SIMULATOR.backend(backend)
        check_resolution(model)
        _check_fronts_advance(model)
        self.model = model
        self.loss = loss
        self.backend = backend
        self.female_price = female_price
        self.male_price = male_price
        self._max_time = default_max_time(model)
        # Searches start from a cluster that is just long enough.
        length = 1.01 * calibration(model).critical_length
        super().__init__(self._space(length), objectives)
        self._search_simulation = Simulation(
            "release", self._search_rows, 3, _SECONDS_EACH, backend, SIMULATOR
        )

    @rescorable
    def score(self, X: Array) -> Scores:
        margin, time, _ = self.memory.look_up(self._search_simulation, X).T
        return {**self._sizes(X), "restoration_time": time}, SEARCH_MARGIN - margin

    def _constraints_at(self, X: Array, margins: Floats) -> Floats:
        return np.where(margins == 0, 1.0, -margins)  # An undecided release does not persist.

    def score_without_simulation(self, X: Array) -> dict[str, Floats] | None:
        return None if "restoration_time" in self.objectives else self._sizes(X)

    @classmethod
    def table_row(cls, solution: Solution) -> Mapping[str, Any]:
        sizes = {k: v for k, v in solution.measures.items() if k in ("cost", "females", "males")}
        return {**solution.objectives, **sizes, **design_columns(solution)}

    def figures(self, found: Confirmation) -> dict[str, "Figure"]:
        from reserve_opt.releases.figures import designs_figure  # It loads Matplotlib.

        found = self._in_original_words(found)
        return {"designs": designs_figure(self.model, found, self._profiles_of)}

    @abstractmethod
    def _female_variables(self) -> Bools:
        """Mark the variables that belong to the females."""

    @abstractmethod
    def _space(self, length: float) -> Space:
        """Make the space of the variables, given a cluster length that persists without loss."""

    @abstractmethod
    def _profiles(self, X: Array) -> tuple[Floats, Floats]:
        """Return the female and the male densities, with one row for each design."""

    @abstractmethod
    def _animals(self, X: Array) -> tuple[Floats, Floats]:
        """Return the females and the males that are released: the integrals of `_profiles`."""

    def _profiles_of(self, design: Mapping[str, Any]) -> Floats:
        """Return the female and male densities of a described design, of shape (2, cells)."""
        return np.vstack(self._profiles(np.array([self._variables_of(design)])))

    def _sizes(self, X: Array) -> dict[str, Floats]:
        females, males = self._animals(X)
        cost = self.female_price * females + self.male_price * males
        return {"cost": cost, "females": females, "males": males}

    def _simulate(self, X: Array, backend: str) -> ReleaseOutcome:
        females, males = self._profiles(X)
        if self.loss:
            females = females * (1 - self.loss)
            males = males * (1 - self.loss)
        return run_releases(self.model, females, males, backend, self._max_time)

    def _search_rows(self, X: Array) -> Floats:
        """Return each design's margin, its restoration time, and 1 if it is undecided."""
        outcome = self._simulate(X, self.backend)
        # Optimizers need finite objectives, so "never" becomes the time limit.
        time = np.fmin(outcome.restoration_time, self._max_time)
        return np.array([outcome.margin, time, outcome.status == Status.UNDECIDED]).T

    @obeys_subclass
    def confirm_front(self, X: Array, progress: Progress) -> Confirmation:
        notes = []
        if len(X) > MAX_FRONT:
            archive = self.new_archive()
            archive.add(search_scores(self, X))
            X = archive.best.X[spread_out(archive.best.F, MAX_FRONT)]
            notes.append(f"The front is a sample of at most {MAX_FRONT} evenly spread releases.")
        solutions: list[Solution] = []
        for first in range(0, len(X), _CONFIRMED_AT_ONCE):
            progress("Confirming", first, len(X))
            solutions += self._confirmed_solutions(X[first : first + _CONFIRMED_AT_ONCE])
        progress("Confirming", len(X), len(X))
        front = pareto_front(self, [solution for solution in solutions if solution.margin > 0])
        miss = None if front else max(solutions, key=lambda solution: solution.margin, default=None)
        notes.insert(0, _CONFIRMED if front else self._remedy())
        return Confirmation(front, miss, tuple(notes), tuple(self._warnings(X)))

    def _confirm_each(self, X: Array) -> list[Confirmation]:
        warnings = tuple(self._warnings(X))
        return [
            Confirmation((each,), None, (_CONFIRMED,), warnings)
            if each.margin > 0
            else Confirmation((), each, (self._remedy(),), warnings)
            for each in self._confirmed_solutions(X, enlargements=0)
        ]

    _confirm_each_in_haste = _confirm_each

    def _enlarged_after_failing(self, X: Array, shortfalls: Floats) -> Array:
        """Enlarge both sexes, and each sex alone, since a subclass may have capped the other."""
        is_near = shortfalls < _LARGEST_SHORTFALL
        growth = _OVERSHOOT * shortfalls[is_near, None] + _CONFIRMED_MARGIN
        is_female = self._female_variables()
        weights = (1, 3 * is_female, 3 * ~is_female)
        return np.vstack([self._enlarged(X[is_near], 1 + growth * each) for each in weights])

    def _remedy(self) -> str:
        ways = ", or ".join(self._ways_to_persist())
        return "No release that was tried persists." + (f" {ways.capitalize()}." if ways else "")

    def _ways_to_persist(self) -> list[str]:
        """List the changes to the study that could still help."""
        return ["lower loss"] if self.loss else []

    def _warnings(self, X: Array) -> Iterator[str]:
        undecided = self.memory.remembered(self._search_simulation)[:, -1]
        if undecided.sum() > _MANY_UNDECIDED * len(undecided):
            yield (
                f"{undecided.mean():.0%} of the releases were still undecided at t = "
                f"{self._max_time:.3g}, and the search avoided them. Cheaper ones may persist."
            )
        # `cautions` tries only equal clusters at the stable densities. Others can be far wider.
        if not ring_effect(self.model) and len(X := X[search_scores(self, X).violation == 0]):
            larger = self._enlarged(X, np.full((len(X), 1), 1 + RING_TOLERANCE))
            surviving = (1 - self.loss) * np.array(self._profiles(larger))
            if not persist_on_longer_ring(self.model, surviving):
                effect = f"a reported release needs over {RING_TOLERANCE:.0%} more animals"
                yield self._ring_warning(effect)

    def cautions(self) -> Iterator[str]:
        """Warn if the results depend on the length of the ring."""
        if change := ring_effect(self.model):
            yield self._ring_warning(f"the critical length changes by {change:+.1%}")

    def _ring_warning(self, effect: str) -> str:
        return (
            "These results depend on the size of the habitat: on a ring of "
            f"{longer_ring(self.model).habitat_length:g}, {effect}. If you mean a large habitat, "
            "raise habitat_length and habitat_cells."
        )

    def _confirmed_solutions(self, X: Array, enlargements: int = _ENLARGEMENTS) -> list[Solution]:
        """Run the reference back end. A release that only just fails is enlarged and run again."""
        outcome = self._simulate(X, "reference")
        values = {**self._sizes(X), "restoration_time": outcome.restoration_time}
        shortfall = _CONFIRMED_MARGIN - outcome.margin
        # A release that persisted in the search is always enlarged, however far it falls short.
        passed = search_scores(self, X).violation == 0
        shortfall[passed] = shortfall[passed].clip(max=_LARGEST_SHORTFALL / 2)
        again = (shortfall > 0) & (shortfall < _LARGEST_SHORTFALL) & (enlargements > 0)
        solutions = solutions_of(self, X, values, outcome.status, outcome.margin)
        solutions = list(itertools.compress(solutions, ~again))
        if again.any():
            growth = 1 + _OVERSHOOT * shortfall[again, None] + _CONFIRMED_MARGIN
            larger = self._enlarged(X[again], growth)
            solutions += self._confirmed_solutions(larger, enlargements - 1)
        return solutions

    def _enlarged(self, X: Array, growth: Floats) -> Array:
        return self.space.repair(X * growth)


def _check_fronts_advance(model: TwoSexModel) -> None:
    """Refuse a model whose travelling waves retreat or stall, since no local release spreads."""
    speed = model.front_speed
    if np.isnan(speed):
        retreats = calibration(model).critical_length > model.habitat_length / 2
    else:
        retreats = speed < slowest_front(model)
    if retreats:
        limit = " (with like sexes, below 1/18 = 0.0556)" if model.is_symmetric else ""
        nearer = "" if model.is_symmetric else f", or move sex_ratio to {model.best_sex_ratio:.3f}"
        motion = "all but stand still" if speed > 1e-12 else "retreat"
        raise InputError(
            f"With sex_ratio = {model.sex_ratio:g} and mortalities {model.female_mortality:g} and "
            f"{model.male_mortality:g}, the population's fronts {motion} (speed {speed:.3g}), so "
            f"no local release can restore the habitat. Lower the mortalities{limit}{nearer}."
        )
