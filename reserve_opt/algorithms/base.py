"""The base of our searches: a pymoo algorithm that works on arrays, and how a study sets one up."""

import copy
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Annotated, Any, ClassVar, NamedTuple, Protocol, Self, runtime_checkable

import numpy as np
from pydantic import Field
from pymoo.core.algorithm import Algorithm
from pymoo.core.evaluator import Evaluator
from pymoo.core.population import Population
from pymoo.core.termination import NoTermination
from pymoo.termination.max_eval import MaximumFunctionCallTermination
from pymoo.util.display.multi import MultiObjectiveOutput
from pymoo.util.display.single import SingleObjectiveOutput

from reserve_opt.arrays import Array, State
from reserve_opt.errors import InputError
from reserve_opt.pareto import Archive, Batch
from reserve_opt.problems import protocols
from reserve_opt.problems.any_problem import EQUALITY_TOLERANCE, batch_of
from reserve_opt.spaces.box import space_of
from reserve_opt.validation import require_type, settings_of

PopulationSize = Annotated[int, Field(ge=4, le=10_000)]


@runtime_checkable
class Restorable(Protocol):
    """An algorithm that a checkpoint can put back between two steps. Any other is replayed.

    The keys of a state are in users' checkpoints, so they stay when an attribute is renamed.
    """

    def state(self) -> State:
        """Return what `restore` needs besides `shared_state`. Later steps must not change it."""

    def restore(self, state: State) -> None: ...


def shared_state(algorithm: Algorithm) -> State:
    """Return the part of a checkpoint that every pymoo algorithm has."""
    return {
        "evaluations": algorithm.evaluator.n_eval,
        "iteration": algorithm.n_iter,
        "random": algorithm.random_state.bit_generator.state,
    }


def restore_shared(algorithm: Algorithm, state: State) -> None:
    algorithm.evaluator.n_eval = state["evaluations"]
    algorithm.n_iter = state["iteration"]
    algorithm.random_state.bit_generator.state = state["random"]
    algorithm.is_initialized = True
    algorithm.start_time = time.time()


class Proof(NamedTuple):
    """What a search has shown about the designs that it did not report.

    `coverage` is the share of all designs that it visited. `gaps` has, by the `F` of a design, the
    largest share by which it may miss the best. `notes` say the same in words.
    `is_infeasible` says that no design at all keeps to the constraints, as the search scores them.
    `is_whole_front` says that the designs in `gaps` cover every point of the front.
    """

    notes: Sequence[str] = ()
    coverage: float | None = None
    gaps: Mapping[tuple[float, ...], float] = MappingProxyType({})
    is_infeasible: bool = False
    is_whole_front: bool = False


class ArraySearch(Algorithm, ABC):
    """A search that proposes a batch of designs, then learns their scores.

    An `Individual` costs more than a simulation, so `minimize` never makes one for a proposal.
    pymoo's `ask` and `tell` work too. Without a termination the search runs to its own end, and
    it never exceeds an "n_eval" one.
    """

    output: Any
    termination: Any
    is_initialized: bool

    def __init__(self) -> None:
        self.found = Archive()
        self._optimum: tuple[Batch | None, Population | None] = (None, None)
        super().__init__()

    @abstractmethod
    def _propose(self) -> Array:
        """Return the next designs, at most `_evaluations_left` of them."""

    @abstractmethod
    def _learn(self, batch: Batch) -> None:
        """Take in the scores of the last proposals, which are already in `found`."""

    @property
    @abstractmethod
    def finished(self) -> bool:
        """Whether the search has come to its own end, rather than been cut short."""

    @property
    def converged(self) -> bool:
        """Whether that end was the result it looks for, rather than a limit of its own."""
        return self.finished

    def reasons_to_stop(self) -> Sequence[str]:
        """Return a sentence, with the remedy, for each setting that kept it from converging."""
        return ()

    @property
    def planned_evaluations(self) -> int | None:
        """The most evaluations that the search will use, if that is known beforehand."""
        return None if math.isinf(self._budget) else int(self._budget)

    def proof(self) -> Proof | None:
        """Return what the search has proven so far, or None if it has proven nothing."""
        return None

    def finalists(self) -> Array | None:
        """Return the designs to confirm, or None to leave that choice to their scores."""
        return None

    def forecast_seconds(self) -> float | None:
        """Estimate the run time where a count of evaluations cannot. It may advance the search."""
        return None

    def setup(self, problem: Any, **kwargs: Any) -> Self:
        self.space: Any = space_of(problem)
        if self.output is None:
            self.output = SingleObjectiveOutput() if problem.n_obj == 1 else MultiObjectiveOutput()
        if self.termination is None:
            self.termination = NoTermination()
        super().setup(problem, **kwargs)
        return self

    def next(self) -> None:
        """Take one step, on arrays unless the user's evaluator or archive needs `Individual`s."""
        evaluator = self.evaluator
        if type(evaluator) is not Evaluator or evaluator.callback or self.archive is not None:
            super().next()
            return
        if not self.is_initialized:
            self._initialize()
            self.is_initialized = True
        if len(X := self._propose()):
            scores = self.problem.evaluate(X, return_as_dictionary=True, algorithm=self)
            evaluator.n_eval += len(X)
            self._record(batch_of(self.problem, X, scores))
        if self.found.is_new:  # Nothing has been evaluated, so there is nothing to show.
            return
        self._post_advance()
        if self.termination.has_terminated():
            self.finalize()

    @property
    def opt(self) -> Population | None:
        """The best designs of the whole run, made into a `Population` only when asked for."""
        if self.found.is_new:
            return None
        best = self.found.best
        if best is not self._optimum[0]:
            G, H = np.split(best.G, [self.problem.n_ieq_constr], axis=1)
            H = H + EQUALITY_TOLERANCE
            self._optimum = best, Population.new(X=best.X, F=best.F, G=G, H=H)
        return self._optimum[1]

    @opt.setter
    def opt(self, _: Any) -> None:
        """pymoo resets it, but it is derived from `found`."""

    pop = opt

    @property
    def _budget(self) -> float:
        counted = isinstance(self.termination, MaximumFunctionCallTermination)
        return (counted and self.termination.n_max_evals) or math.inf

    @property
    def _evaluations_left(self) -> int:
        return math.ceil(min(self._budget - self.evaluator.n_eval, 2**62))  # It may be infinite.

    def _infill(self) -> Population:
        return Population.new(X=self._propose())

    def _advance(self, infills: Population | None = None, **kwargs: Any) -> None:
        if infills is not None and len(infills):
            scores = {key: infills.get(key) for key in "FGH"}
            self._record(batch_of(self.problem, infills.get("X"), scores))

    _initialize_infill = _infill
    _initialize_advance = _advance

    def _record(self, batch: Batch) -> None:
        self.found.add(batch)
        self._learn(batch)

    def _set_optimum(self) -> None:
        if self.finished:
            self.termination.terminate()

    def __repr__(self) -> str:
        settings = ", ".join(f"{key}={value!r}" for key, value in settings_of(self).items())
        return f"{type(self).__name__}({settings})"


class BudgetedSearch(ArraySearch):
    """A search with no end of its own but its budget."""

    DEFAULT_EVALUATIONS: ClassVar[int]

    def __init__(self) -> None:
        super().__init__()
        self.termination = MaximumFunctionCallTermination(self.DEFAULT_EVALUATIONS)

    @property
    def finished(self) -> bool:
        return self._evaluations_left <= 0 and (self.n_iter or 0) > 2


def require_objectives(algorithm: str, problem: Any, several: bool) -> None:
    if (problem.n_obj > 1) != several:
        needed = "several objectives" if several else "one objective"
        raise InputError(f"{algorithm} needs {needed}, and this problem has {problem.n_obj}.")


def require_continuous(algorithm: str, problem: Any) -> None:
    if space_of(problem).count is not None:
        raise InputError(f"{algorithm} needs real variables, and this problem chooses a subset.")


def simple_designs(problem: Any) -> Array:
    """Return the designs of the problem's rules of thumb, as rows. There may be none."""
    return np.array(list(protocols.simple_designs_of(problem).values()))


def set_up(algorithm: Algorithm, problem: Any, seed: int, max_evaluations: int | None) -> Algorithm:
    """Return a copy of the algorithm that is ready to run. Raises InputError if it does not fit."""
    require_type("algorithm", algorithm, Algorithm)
    if algorithm.is_initialized:
        raise InputError(
            f"This {type(algorithm).__name__} has already run, and would not start afresh. "
            "Give a new one."
        )
    ready = copy.deepcopy(algorithm)
    if max_evaluations:
        ready.termination = MaximumFunctionCallTermination(max_evaluations)
    ready.setup(problem, seed=seed)
    return ready


def planned_evaluations(algorithm: Algorithm) -> int | None:
    budget = getattr(algorithm.termination, "n_max_evals", None)
    return getattr(algorithm, "planned_evaluations", budget)
