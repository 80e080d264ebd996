"""Runs any pymoo algorithm under an exact budget, and records what it evaluates."""

import contextlib
import time
from collections.abc import Iterator

import numpy as np
from pymoo.core.algorithm import Algorithm
from pymoo.core.population import Population
from pymoo.core.problem import Problem

from reserve_opt.algorithms.base import (
    ArraySearch,
    Proof,
    Restorable,
    planned_evaluations,
    restore_shared,
    set_up,
    shared_state,
)
from reserve_opt.algorithms.names import name_of
from reserve_opt.arrays import Array, State
from reserve_opt.backends.auto import current_choices, recording
from reserve_opt.backends.choice import backend_in_use
from reserve_opt.errors import InputError
from reserve_opt.problems import protocols
from reserve_opt.problems.base import DesignProblem
from reserve_opt.problems.memory import Memory, run_here
from reserve_opt.problems.solution import Progress
from reserve_opt.spaces.base import Space
from reserve_opt.studies.search.budget import BudgetSpent, EvaluationCounter, ProblemView
from reserve_opt.studies.search.control import NO_CONTROL, Checkpointer, SearchControl
from reserve_opt.studies.search.history import History
from reserve_opt.studies.search.stopping import Stopped

SECONDS_BETWEEN_RESTART_POINTS = 1.0

_MOST_IDLE_STEPS = 1000
_EVERYTHING = ProblemView()


class Search:
    """One algorithm on one seed.

    Its state can be taken in the middle of a step, so it holds the algorithm as it was at a mark
    between two earlier steps, or at its start if it is not `Restorable`. The seed fixes every
    step, so a restored search retraces those after the mark, with their simulations remembered.
    """

    def __init__(
        self,
        problem: Problem,
        algorithm: Algorithm,
        seed: int,
        max_evaluations: int | None,
        view: ProblemView = _EVERYTHING,
        follows_algorithm: bool = False,
    ) -> None:
        self.problem = problem = protocols.with_seed(problem, seed)
        self.memory = problem.memory if isinstance(problem, DesignProblem) else Memory()
        self.choices = current_choices()
        self.history = History(problem, follows_algorithm)
        self.counter = EvaluationCounter(problem, self.history, view)
        self.counter.limit = max_evaluations or np.inf  # An algorithm may evaluate as it is set up.
        self._control = NO_CONTROL
        self._checkpointer: Checkpointer | None = None
        self._follows_algorithm = follows_algorithm
        self._mark: State | None = None
        self._marked_at = time.monotonic()
        try:
            self.algorithm = set_up(algorithm, self.counter.counted_problem, seed, max_evaluations)
        except BudgetSpent:
            raise InputError(
                f"{type(algorithm).__name__} needs more than max_evaluations = {max_evaluations:,} "
                "just to set itself up. Raise it."
            ) from None
        if not isinstance(self.algorithm, ArraySearch):
            self.counter.limit = planned_evaluations(self.algorithm) or self.counter.limit
            _impose_first_guess(
                self.algorithm, getattr(self.counter.counted_problem, "space", None)
            )

    @property
    def finished(self) -> bool:
        """False if the budget ran out before the algorithm had had its due."""
        if isinstance(self.algorithm, ArraySearch):
            return self.algorithm.converged
        return (self.algorithm.n_gen or 0) > 2

    @property
    def proof(self) -> Proof | None:
        return self.algorithm.proof() if isinstance(self.algorithm, ArraySearch) else None

    @property
    def backend(self) -> str:
        """It may have used several, as in "cpu+cuda"."""
        return "+".join(sorted(self.memory.backends)) or backend_of(self.problem)

    def candidates(self) -> Array:
        """The designs that are worth confirming."""
        own = self.algorithm.finalists() if isinstance(self.algorithm, ArraySearch) else None
        return self.history.candidates() if own is None else own

    @contextlib.contextmanager
    def controlled_by(self, control: SearchControl) -> Iterator[None]:
        """Save checkpoints and heed requests to stop, after each step and each simulation.

        The first such block restores the search from its checkpoint, if there is one. Inside any,
        the search and every simulation of its problem may raise `Stopped`.
        """
        if self._checkpointer is None:
            self._checkpointer = Checkpointer(control.checkpoint, self)
            self._checkpointer.restore()
        self._control = control
        self.memory.runner = control.runner
        self.memory.after_piece = self._stop_or_save
        try:
            with recording(self.choices, self.memory.backends):
                yield
        except Exception:
            self._checkpointer.save()
            raise
        else:
            self._checkpointer.save_if_due()
        finally:
            self.memory.runner = run_here
            self.memory.after_piece = None

    def _stop_or_save(self, is_new_work: bool = True) -> None:
        if self._control.must_stop(is_new_work):
            raise Stopped
        if self._checkpointer:
            self._checkpointer.save_if_due()

    def run(self, progress: Progress) -> None:
        with contextlib.suppress(BudgetSpent):
            if type(self.algorithm).run is Algorithm.run:
                self._step_to_the_end(progress)
            else:  # It has a loop of its own.
                self.algorithm.run()
                self._follow()
        progress("Searching", self.history.evaluations, self.history.evaluations)

    def _step_to_the_end(self, progress: Progress) -> None:
        algorithm = self.algorithm
        history = self.history
        total = planned_evaluations(algorithm)
        restored = history.evaluations
        is_ours = isinstance(algorithm, ArraySearch)
        idle_steps = 0
        while algorithm.has_next() and (is_ours or history.seen < self.counter.limit):
            expected = getattr(algorithm, "expected_evaluations", total)
            seen = history.seen
            generation = algorithm.n_gen
            progress("Resuming" if seen < restored else "Searching", seen, expected)
            algorithm.next()
            if algorithm.n_gen != generation and not is_ours:
                self._follow()
            idle_steps = 0 if is_ours or history.seen > seen else idle_steps + 1
            if idle_steps == _MOST_IDLE_STEPS:
                self._give_up_on_idling()
                break
            has_marked = self._mark_if_due()
            self._stop_or_save(has_marked or history.evaluations > restored)
        if is_ours:
            self._follow()

    def _give_up_on_idling(self) -> None:
        """One that has evaluated something has merely come to its end without saying so."""
        if not self.history.seen:
            raise InputError(
                f"{type(self.algorithm).__name__} evaluated nothing in {_MOST_IDLE_STEPS:,} steps. "
                "Let its _initialize_infill and _infill return a Population of designs."
            )

    def _follow(self) -> None:
        optimum = self.algorithm.opt
        if self._follows_algorithm and isinstance(optimum, Population) and len(optimum):
            self.history.follow(np.array([each.F for each in optimum], dtype=float))

    def state(self) -> State:
        return {
            "mark": self._mark,
            "recorder": self.history.state(),
            "memory": self.memory.state(),
        }

    def restore(self, state: State) -> None:
        self.memory.restore(state["memory"])
        self.history.restore(state["recorder"])
        if mark := state["mark"]:
            restore_shared(self.algorithm, mark["shared"])
            self.algorithm.restore(mark["own"])
            self._mark = mark
            self.history.seen = mark["seen"]

    def _mark_if_due(self) -> bool:
        algorithm = self.algorithm
        now = time.monotonic()
        is_due = now >= self._marked_at + SECONDS_BETWEEN_RESTART_POINTS
        self._marked_at = now if is_due else self._marked_at
        if not (is_due and algorithm.has_next() and name_of(algorithm)):
            return False
        if not isinstance(algorithm, Restorable):
            return False
        shared = shared_state(algorithm)
        own = algorithm.state()
        self._mark = {"shared": shared, "own": own, "seen": self.history.seen}
        return True


def backend_of(problem: Problem) -> str:
    """The one that it would use in this process."""
    if not isinstance(problem, DesignProblem):
        return "cpu"
    return backend_in_use(protocols.simulator_of(problem), problem.backend)


def _impose_first_guess(algorithm: Algorithm, space: object) -> None:
    """Put the guess in the place of the first design that the algorithm asks for."""
    if not isinstance(space, Space) or not space.IMPOSES_FIRST_GUESS or space.first_guess is None:
        return

    def first_infill() -> Population | None:
        del vars(algorithm)["infill"]
        designs = algorithm.infill()
        if isinstance(designs, Population) and len(designs):
            designs[0].X = np.array(space.first_guess)
        return designs

    vars(algorithm)["infill"] = first_infill
