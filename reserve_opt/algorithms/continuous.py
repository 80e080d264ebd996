"""pymoo's differential evolution and CMA-ES, for one objective on real variables.

They search the few parameters of a space's `encoding`, scaled to the unit cube, as Optuna's
samplers do. A shape of many cells is thus a problem of a few variables.
"""

from abc import abstractmethod
from typing import Any

import numpy as np
from pymoo.core.algorithm import Algorithm
from pymoo.core.problem import Problem
from pymoo.core.termination import NoTermination
from pymoo.problems.static import StaticProblem

from reserve_opt.algorithms.base import (
    BudgetedSearch,
    PopulationSize,
    require_continuous,
    require_objectives,
)
from reserve_opt.arrays import Array
from reserve_opt.pareto import Batch
from reserve_opt.validation import checked

_SEED_FOR_ZERO = 2**32 - 1  # Given 0, the cma package seeds itself from the clock.


class _EncodedSearch(BudgetedSearch):
    """Drives an inner pymoo algorithm on the unit cube by ask and tell, and decodes its points."""

    DEFAULT_EVALUATIONS = 5000  # Well over a hundred generations at either default `pop_size`.

    @abstractmethod
    def _inner_algorithm(self, variables: int) -> Algorithm: ...

    @property
    def finished(self) -> bool:
        return super().finished or not self._inner.has_next()

    def _setup(self, problem: Any, **kwargs: Any) -> None:
        require_continuous(type(self).__name__, problem)
        require_objectives(type(self).__name__, problem, several=False)
        self._encoding = self.space.encoding()
        size = len(self._encoding.parameters)
        self._cube = Problem(n_var=size, n_ieq_constr=problem.n_constr, xl=0, xu=1)
        self._inner = self._inner_algorithm(size)
        seed = _SEED_FOR_ZERO if self.seed == 0 else self.seed
        self._inner.setup(self._cube, termination=NoTermination(), seed=seed)

    def _propose(self) -> Array:
        is_first = not self._inner.is_initialized
        self._asked = self._inner.ask()
        if self._asked is None:
            return np.empty((0, self.problem.n_var))
        if is_first and self.space.IMPOSES_FIRST_GUESS and self._encoding.guess is not None:
            self._asked[0].X = self._encoding.guessed_shares()
        shares = np.atleast_2d(self._asked.get("X"))
        return self._encoding.designs_at(shares)[: self._evaluations_left]

    def _learn(self, batch: Batch) -> None:
        if len(batch) == len(self._asked):  # Otherwise the budget cut the generation short.
            self._inner.evaluator.eval(StaticProblem(self._cube, F=batch.F, G=batch.G), self._asked)
            self._inner.tell(infills=self._asked)


class DE(_EncodedSearch):
    @checked
    def __init__(self, *, pop_size: PopulationSize = 30) -> None:
        super().__init__()
        self.pop_size = pop_size

    def _inner_algorithm(self, variables: int) -> Algorithm:
        from pymoo.algorithms.soo.nonconvex import de

        return de.DE(pop_size=self.pop_size)


class CMAES(_EncodedSearch):
    @checked
    def __init__(self, *, pop_size: PopulationSize = 16) -> None:
        super().__init__()
        self.pop_size = pop_size

    def _inner_algorithm(self, variables: int) -> Algorithm:
        from pymoo.algorithms.soo.nonconvex import cmaes  # It loads Matplotlib.

        # The first mean `x0` and step size `sigma` are in the unit cube.
        return cmaes.CMAES(x0=np.full(variables, 0.6), sigma=0.2, pop_size=self.pop_size)
