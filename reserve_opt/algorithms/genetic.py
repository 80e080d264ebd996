"""pymoo's genetic algorithms, with operators that suit the problem's space."""

from typing import Any, ClassVar, Self

from pymoo.algorithms.base.genetic import GeneticAlgorithm
from pymoo.algorithms.moo import nsga2, sms
from pymoo.algorithms.soo.nonconvex import ga
from pymoo.core.population import Population
from pymoo.termination.max_eval import MaximumFunctionCallTermination

from reserve_opt.algorithms.base import PopulationSize, require_objectives
from reserve_opt.algorithms.operators import operators
from reserve_opt.arrays import State
from reserve_opt.spaces import Box, Shapes, Subsets, space_of
from reserve_opt.validation import checked

_DEFAULT_EVALUATIONS = {Box: 10_000, Shapes: 30_000, Subsets: 8_000}


class _OnSpaces(GeneticAlgorithm):
    """Without a termination it has a fixed budget, and it never exceeds an "n_eval" one."""

    SEVERAL_OBJECTIVES: ClassVar[bool | None] = None

    termination: Any

    @checked
    def __init__(self, *, pop_size: PopulationSize = 100) -> None:
        super().__init__(pop_size=pop_size, **operators())
        self.termination = None

    def setup(self, problem: Any, **kwargs: Any) -> Self:
        if self.SEVERAL_OBJECTIVES is not None:
            require_objectives(type(self).__name__, problem, self.SEVERAL_OBJECTIVES)
        if self.termination is None:
            budget = _DEFAULT_EVALUATIONS[type(space_of(problem))]
            self.termination = MaximumFunctionCallTermination(budget)
        super().setup(problem, **kwargs)
        return self

    def infill(self) -> Population | None:
        designs = super().infill()
        if designs is None or not isinstance(self.termination, MaximumFunctionCallTermination):
            return designs
        return designs[: int(min(self.termination.n_max_evals - self.evaluator.n_eval, 2**62))]

    def state(self) -> State:
        # An infeasible design has None for its rank and crowding, which becomes NaN.
        standing = {key: self.pop.get(key).astype(float) for key in ("rank", "crowding")}
        return {**{key: self.pop.get(key) for key in ("X", "F", "G")}, **standing}

    def restore(self, state: State) -> None:
        self.pop = Population.new(**state)


class NSGA2(_OnSpaces, nsga2.NSGA2):
    """NSGA-II for subsets, shapes or boxes."""


class GA(_OnSpaces, ga.GA):
    SEVERAL_OBJECTIVES = False


class SMSEMOA(_OnSpaces, sms.SMSEMOA):
    SEVERAL_OBJECTIVES = True
