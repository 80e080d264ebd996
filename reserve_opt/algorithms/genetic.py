"""pymoo's GA, NSGA-II and SMS-EMOA, with the genetic operators of the problem's space."""

from typing import Any, ClassVar, Self

import numpy as np
from pymoo.algorithms.base.genetic import GeneticAlgorithm
from pymoo.algorithms.moo import nsga2, sms
from pymoo.algorithms.soo.nonconvex import ga
from pymoo.core.crossover import Crossover
from pymoo.core.duplicate import HashDuplicateElimination
from pymoo.core.mutation import Mutation
from pymoo.core.population import Population
from pymoo.core.repair import Repair
from pymoo.core.sampling import Sampling
from pymoo.termination.max_eval import MaximumFunctionCallTermination

from reserve_opt.algorithms.base import PopulationSize, require_objectives, simple_designs
from reserve_opt.arrays import Array, State
from reserve_opt.spaces.box import space_of
from reserve_opt.validation import checked


class _OnSpaces(GeneticAlgorithm):
    """Gives a pymoo genetic algorithm those operators, a default budget and a checkpoint."""

    SEVERAL_OBJECTIVES: ClassVar[bool | None] = None

    termination: Any

    @checked
    def __init__(self, *, pop_size: PopulationSize = 100, simple_starts: bool = False) -> None:
        super().__init__(
            pop_size=pop_size,
            sampling=SpaceSampling(simple_starts),
            crossover=SpaceCrossover(),
            mutation=MoveMutation(prob=0.7),
            repair=SpaceRepair(),
            eliminate_duplicates=HashDuplicateElimination(_design_bytes),
        )
        self.simple_starts = simple_starts
        self.termination = None

    def setup(self, problem: Any, **kwargs: Any) -> Self:
        if self.SEVERAL_OBJECTIVES is not None:
            require_objectives(type(self).__name__, problem, self.SEVERAL_OBJECTIVES)
        if self.termination is None:
            budget = space_of(problem).SEARCH_DEFAULTS.genetic_evaluations
            self.termination = MaximumFunctionCallTermination(budget)
        super().setup(problem, **kwargs)
        return self

    def infill(self) -> Population | None:
        """Return the next generation, cut short where it would exceed an "n_eval" termination."""
        designs = super().infill()
        if designs is None or not isinstance(self.termination, MaximumFunctionCallTermination):
            return designs
        return designs[: int(min(self.termination.n_max_evals - self.evaluator.n_eval, 2**62))]

    def state(self) -> State:
        # An infeasible design has None for its rank and crowding, which becomes NaN.
        ranks = {key: self.pop.get(key).astype(float) for key in ("rank", "crowding")}
        return {**{key: self.pop.get(key) for key in ("X", "F", "G")}, **ranks}

    def restore(self, state: State) -> None:
        self.pop = Population.new(**state)


class NSGA2(_OnSpaces, nsga2.NSGA2):
    """pymoo's NSGA-II, with the sampling, crossover, mutation and repair of the problem's space.

    It is the usual choice for a front that cannot be enumerated. Without a termination it makes
    10,000 evaluations in a box, 30,000 on shapes and 8,000 on subsets. It never exceeds a
    termination by "n_eval".

    Args:
        pop_size: The number of designs in a generation, from 4 to 10,000. By default it is 100.
        simple_starts: Whether the first generation includes the designs that anyone could make by
            hand, if the question knows any. By default it does not, unless a study names no
            algorithm.

    Raises:
        InputError: If `pop_size` is out of range, or the problem has no finite bounds.

    Examples:
        >>> import reserve_opt as ro
        >>> from pymoo.optimize import minimize
        >>> from pymoo.problems import get_problem
        >>> found = minimize(get_problem("bnh"), ro.NSGA2(pop_size=20), ("n_eval", 400), seed=1)
        >>> found.F.shape
        (20, 2)
    """


class GA(_OnSpaces, ga.GA):
    SEVERAL_OBJECTIVES = False


class SMSEMOA(_OnSpaces, sms.SMSEMOA):
    SEVERAL_OBJECTIVES = True


class SpaceSampling(Sampling):
    """Draws the space's random designs, after the problem's simple ones if those are wanted."""

    def __init__(self, simple_starts: bool = False) -> None:
        super().__init__()
        self.simple_starts = simple_starts

    def _do(self, problem: Any, n_samples: int, *, random_state: Any, **kwargs: Any) -> Array:
        sample = space_of(problem).sample(n_samples, random_state)
        if self.simple_starts and len(simple := simple_designs(problem)):
            return np.vstack([simple, sample])[: max(n_samples, len(simple))]
        return sample


class SpaceRepair(Repair):
    """Turns any rows of numbers into valid designs."""

    def _do(self, problem: Any, X: Array, **kwargs: Any) -> Array:
        return space_of(problem).repair(X)


class MoveMutation(Mutation):
    """Mutates by the space's own random move, at the largest size that annealing uses."""

    def _do(self, problem: Any, X: Array, *, random_state: Any, **kwargs: Any) -> Array:
        space = space_of(problem)
        return space.move(space.repair(X), random_state, 1.0)


class SpaceCrossover(Crossover):
    """Mixes two designs by the space's own crossover."""

    def __init__(self) -> None:
        super().__init__(n_parents=2, n_offsprings=2)

    def _do(self, problem: Any, X: Array, *, random_state: Any, **kwargs: Any) -> Array:
        return space_of(problem).cross(X, random_state)


def _design_bytes(design: Any) -> bytes:
    # pymoo calls this on individuals, and then again on what it returned.
    return design if isinstance(design, bytes) else design.X.tobytes()
