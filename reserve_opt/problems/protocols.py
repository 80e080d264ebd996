"""What a question may offer beyond the hooks of `DesignProblem`, each for one search or one step.

A question offers a protocol by having all of its methods, and need not inherit from it. Shared code
never calls those methods directly. It calls the function below each protocol, which takes any pymoo
problem and has a default for one that does not offer it.

Only `HasGradient`, `HasSimpleDesigns` and `WarnsEarly` are in the manual, and so must stay.

What a question knows of its own `score` does not hold for a subclass that overrides `score`, so
such a subclass offers no structure, siting or gradient unless it overrides those too.
"""

from collections.abc import Iterable
from typing import Any, Protocol, Self, runtime_checkable

import numpy as np
from pymoo.core.problem import Problem

from reserve_opt.arrays import Array
from reserve_opt.backends.choice import Simulator
from reserve_opt.pareto import Archive
from reserve_opt.problems import overrides
from reserve_opt.problems.base import DesignProblem
from reserve_opt.problems.confirmation import MAX_FRONT, RUNNER_UP_FRONTS, with_cautions
from reserve_opt.problems.siting import Siting
from reserve_opt.problems.solution import Confirmation, Progress
from reserve_opt.problems.structure import Structure

# Enumerating this many designs takes some minutes, where each takes a fraction of a millisecond.
_AFFORDABLE_EVALUATIONS = 1_000_000


def _offers(problem: Problem, protocol: Any) -> bool:
    """Whether a question has the methods. A plain pymoo problem's may mean something else."""
    return isinstance(problem, DesignProblem) and issubclass(type(problem), protocol)


def _still_holds(problem: Problem, hook: str) -> bool:
    """Whether `hook` is still valid: no subclass has overridden the `score` it was written for."""
    return not overrides.replaced_score(type(problem), hook)


# ---- For the searches.


@runtime_checkable
class HasStructure(Protocol):
    """For `milp` and `parallel-moves`: a question that chooses items of a network."""

    def structure(self) -> Structure:
        """Say which objectives are sums over the items, and which changes are local."""


def structure_of(problem: Problem) -> Structure | None:
    is_known = _offers(problem, HasStructure) and _still_holds(problem, "structure")
    return problem.structure() if is_known else None


@runtime_checkable
class HasSiting(Protocol):
    """For `site-search` and `racing`: a question that puts amounts at sites."""

    def siting(self) -> Siting:
        """Say what a design spends, and how its success can be measured."""


def siting_of(problem: Problem) -> Siting | None:
    is_known = _offers(problem, HasSiting) and _still_holds(problem, "siting")
    return problem.siting().with_defaults(len(problem.space.layout)) if is_known else None


@runtime_checkable
class HasGradient(Protocol):
    """For `gradient`: a question whose `evaluate` gives pymoo's `dF` and `dG` on request.

    Its variables lie from 0 to 1, and it has one objective and one smooth constraint.
    """

    @property
    def has_priced_gradient(self) -> bool:
        """Whether `dF` and `dG` are given, and the objective is linear with positive weights."""


def has_gradient(problem: Problem) -> bool:
    # `_offers` cannot be used, since `issubclass` refuses a protocol that has a property.
    is_known = isinstance(problem, HasGradient) and _still_holds(problem, "has_priced_gradient")
    return is_known and problem.has_priced_gradient


@runtime_checkable
class HasSimpleDesigns(Protocol):
    """A question with rules of thumb, whose designs a search may start from."""

    def simple_designs(self, budget: float = np.inf) -> dict[str, Array]:
        """Give each rule's design by name. A `budget` below the question's own replaces it."""


def simple_designs_of(problem: Problem, budget: float = np.inf) -> dict[str, Array]:
    return problem.simple_designs(budget) if _offers(problem, HasSimpleDesigns) else {}


@runtime_checkable
class ReportsRuleOfThumb(Protocol):
    """A question whose results show what the search gained over the best of its simple designs."""

    def with_rule_of_thumb(
        self, found: Confirmation, may_adopt: bool, progress: Progress
    ) -> Confirmation:
        """Confirm the best simple design, and compare the front in `found` with that design.

        If `may_adopt`, the question may add the simple design to a front that it beats.
        """


def with_rule_of_thumb(
    problem: Problem, found: Confirmation, may_adopt: bool, progress: Progress
) -> Confirmation:
    is_offered = _offers(problem, ReportsRuleOfThumb)
    return problem.with_rule_of_thumb(found, may_adopt, progress) if is_offered else found


def count_probes(problem: Problem, count: int) -> None:
    """Charge a study `count` evaluations for probes: simulations that bypassed `evaluate`."""
    if hasattr(problem, "count_probes"):  # Only a study's proxy of the problem has this method.
        problem.count_probes(count)


def affordable_evaluations(problem: Problem) -> int:
    """The most designs that are enumerated by default. A question may have it as an attribute."""
    return getattr(problem, "affordable_evaluations", _AFFORDABLE_EVALUATIONS)


# ---- For the steps of a study.


@runtime_checkable
class Stochastic(Protocol):
    """A question whose scores may be Monte Carlo estimates. They are if its `is_noisy` is true."""

    def with_seed(self, seed: int) -> Self:
        """Give the question with the random numbers of this seed. It must share the `memory`."""

    def for_ranking(self) -> Self:
        """Give the question for ranking a comparison's runs. `confirm` may skip error checks."""


def is_noisy(problem: Problem) -> bool:
    return _offers(problem, Stochastic) and getattr(problem, "is_noisy", False)


def with_seed(problem: Problem, seed: int) -> Problem:
    return problem.with_seed(seed) if _offers(problem, Stochastic) else problem


def for_ranking(problem: Problem) -> Problem:
    return problem.for_ranking() if _offers(problem, Stochastic) else problem


@runtime_checkable
class HasSlowConfirmation(Protocol):
    """A question whose `confirm_front` simulates for long enough that a study must plan for it."""

    def new_archive(self) -> Archive:
        """Give an empty archive that keeps, from a search, the designs worth confirming."""

    def confirm_in_haste(self, X: Array) -> Confirmation:
        """Do as `confirm_front` does within seconds, for a study that is told to stop."""

    def confirmation_seconds(self) -> float:
        """Forecast roughly how long confirming a front takes."""


def new_archive(problem: Problem) -> Archive:
    if _offers(problem, HasSlowConfirmation):
        archive: Archive = problem.new_archive()
        return archive
    if not isinstance(problem, DesignProblem):
        return Archive()
    return usual_archive(is_rescored=bool(overrides.users_hook(type(problem), "score_carefully")))


def usual_archive(is_rescored: bool) -> Archive:
    """Return an archive of the front. `is_rescored` says that a user's hook will rescore it.

    The hook may reorder designs, so the archive then keeps `depth` successive non-dominated fronts,
    and the `misses` least infeasible designs.
    """
    if is_rescored:
        return Archive(depth=RUNNER_UP_FRONTS, misses=RUNNER_UP_FRONTS, capacity=MAX_FRONT)
    return Archive(capacity=MAX_FRONT)


def confirm_in_haste(problem: DesignProblem, X: Array) -> Confirmation:
    if not _offers(problem, HasSlowConfirmation):
        return problem.confirm(X)
    designs = problem.space.repair(np.array(X, float))
    return with_cautions(problem, problem.confirm_in_haste(designs))


def confirmation_seconds(problem: Problem) -> float:
    if _offers(problem, HasSlowConfirmation):
        return float(problem.confirmation_seconds())
    return usual_confirmation_seconds(problem)


def usual_confirmation_seconds(problem: Problem) -> float:
    """Guess the time to confirm one design, or a front."""
    return 1.0 if problem.n_obj == 1 else 5.0


@runtime_checkable
class WarnsEarly(Protocol):
    """A question with cautions that a user should hear before the search, and not only after."""

    def early_cautions(self) -> Iterable[str]:
        """Give those of the `cautions` that could make the whole search a waste of time."""


def early_cautions(problem: Problem) -> tuple[str, ...]:
    return tuple(problem.early_cautions()) if _offers(problem, WarnsEarly) else ()


def simulator_of(problem: Problem) -> Simulator | None:
    """The simulator whose back ends the question's `backend` chooses among: its `SIMULATOR`."""
    return getattr(problem, "SIMULATOR", None) if isinstance(problem, DesignProblem) else None


def simulators_of(question: type) -> list[Simulator]:
    """Return the `SIMULATOR` of a class, and any `OTHER_SIMULATORS` that an instance may take."""
    every = (getattr(question, "SIMULATOR", None), *getattr(question, "OTHER_SIMULATORS", ()))
    return [simulator for simulator in every if simulator]
