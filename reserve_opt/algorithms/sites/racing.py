"""Chooses sites and whole amounts where success is a matter of luck."""

import math
import time
from typing import Any

import numpy as np

from reserve_opt.algorithms.sites.races.plan import RacePlan, usual_evaluations
from reserve_opt.algorithms.sites.scripts import ScriptedSearch
from reserve_opt.algorithms.sites.trials import FEWEST_REPLICATES, TrialBudget
from reserve_opt.arrays import Array
from reserve_opt.errors import InputError
from reserve_opt.numerics.coroutines import Coroutine
from reserve_opt.problems.any_problem import require_own_score
from reserve_opt.problems.protocols import siting_of

_MOST_USED = 10  # Times the usual evaluations. Longer races than that change nothing.


class Racing(ScriptedSearch):
    """A local search by successive halving, on common random numbers.

    It fits its races to the budget, and has finalists whenever it is stopped. An evaluation stands
    for as many replicates as it does for any other algorithm, and a simulation of the smooth guide
    for one replicate.
    """

    def __init__(self) -> None:
        super().__init__()
        self._plan: RacePlan | None = None
        self._chosen: Array | None = None
        self._is_complete = False

    def _setup(self, problem: Any, **kwargs: Any) -> None:
        require_own_score("racing", problem)
        siting = siting_of(problem)
        if siting is None or siting.replication is None:
            raise InputError(
                "racing needs a question that chooses sites and is judged by replicates, which "
                f"this {type(problem).__name__} is not."
            )

    @property
    def planned_evaluations(self) -> int:
        usual = usual_evaluations(self.space, self._siting)
        return usual if math.isinf(self._budget) else int(min(self._budget, _MOST_USED * usual))

    @property
    def finished(self) -> bool:
        return self._finalists is not None or self._is_cut_short

    @property
    def converged(self) -> bool:
        return self._is_complete

    def finalists(self) -> Array | None:
        return self._plan.best_so_far() if self._plan and self._chosen is None else self._chosen

    def forecast_seconds(self) -> float:
        siting = self._siting
        trials = siting.replication
        portions = self.space.unpack(self.space.sample(8, np.random.default_rng(0)))
        portions.sites[:] = siting.suitability.argmax()
        designs = self.space.designs(portions)
        trials.outcomes(designs[:1], 1)  # Compiles.
        started = time.perf_counter()
        timed = trials.outcomes(designs[1:], FEWEST_REPLICATES).size
        seconds = (time.perf_counter() - started) / timed
        return float(seconds * self.planned_evaluations * trials.per_evaluation)

    def _script(self) -> Coroutine[Array]:
        siting = self._siting
        budget = TrialBudget(siting, self.planned_evaluations)
        self._plan = plan = RacePlan(self.space, siting, budget)
        # The last evaluation stops the script, so the result is kept before that is made.
        self._chosen = yield from plan.run()
        self._is_complete = plan.is_complete
        yield from budget.submit(self._chosen, is_last=True)
        return self._chosen

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_plan": None}
