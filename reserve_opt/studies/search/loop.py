"""Runs any pymoo algorithm step by step, under an exact budget, and can save and restore it.

The algorithm sees the problem through `budget.py`, which counts each evaluation and adds it to the
`history.py`. `control.py` says when to save and when to stop.

A search resumes by checkpoint and deterministic replay. It may be saved in the middle of a step, so
the checkpoint has the algorithm's state at a restart point between two earlier steps, and the
results of the simulations. The seed fixes every step, so the restored search replays those after
the restart point without simulating again. An algorithm that is not `Restorable` replays them all.
"""

import contextlib
import time
from collections.abc import Iterator
from typing import Any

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
from reserve_opt.studies.search.control import NO_CONTROL, Checkpointer, SearchControl, Stopped
from reserve_opt.studies.search.history import History

# Taking an algorithm's state costs time, and a second of steps is soon replayed.
SECONDS_BETWEEN_RESTART_POINTS = 1.0

# A user's algorithm that evaluates nothing for this many steps in a row would never end.
_MOST_IDLE_STEPS = 1000
_WHOLE_PROBLEM = ProblemView()


class Search:
    """One run of one algorithm from one seed. The given algorithm is copied, and never changed.

    With `follows_algorithm`, the history has the front that the algorithm holds, and not the best
    of all that it evaluated.
    """

    def __init__(
        self,
        problem: Problem,
        algorithm: Algorithm,
        seed: int,
        max_evaluations: int | None,
        view: ProblemView = _WHOLE_PROBLEM,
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
        self._restart_point: State | None = None
        self._restart_point_time = time.monotonic()
        try:
            self.algorithm = set_up(algorithm, self.counter.counted_problem, seed, max_evaluations)
        except BudgetSpent:
            raise InputError(
                f"{type(algorithm).__name__} needs more than max_evaluations = {max_evaluations:,} "
                "just to set itself up. Raise it."
            ) from None
        if not isinstance(self.algorithm, ArraySearch):
            self.counter.limit = planned_evaluations(self.algorithm) or self.counter.limit
            space: Any = getattr(self.counter.counted_problem, "space", None)
            is_imposed = isinstance(space, Space) and space.IMPOSES_FIRST_GUESS
            if is_imposed and (guess := space.first_guess) is not None:
                _impose_first_guess(self.algorithm, guess)

    @property
    def finished(self) -> bool:
        """Whether it converged or, if it cannot tell, got past its first two generations."""
        if isinstance(self.algorithm, ArraySearch):
            return self.algorithm.converged
        return (self.algorithm.n_gen or 0) > 2

    @property
    def proof(self) -> Proof | None:
        return self.algorithm.proof() if isinstance(self.algorithm, ArraySearch) else None

    @property
    def backend(self) -> str:
        """The back ends that it has used, as in "cpu" or "cpu+cuda"."""
        return "+".join(sorted(self.memory.backends)) or backend_of(self.problem)

    def candidates(self) -> Array:
        """Return the designs to confirm: the algorithm's finalists, or else the best evaluated."""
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
            else:  # The algorithm overrides `run`, and so has a loop of its own.
                self.algorithm.run()
                self._record_algorithms_front()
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
                self._record_algorithms_front()
            idle_steps = 0 if is_ours or history.seen > seen else idle_steps + 1
            if idle_steps == _MOST_IDLE_STEPS:
                if history.seen:  # The algorithm has finished without saying so.
                    break
                raise InputError(
                    f"{type(algorithm).__name__} evaluated nothing in {_MOST_IDLE_STEPS:,} steps. "
                    "Let its _initialize_infill and _infill return a Population of designs."
                )
            has_restart_point = self._take_restart_point_if_due()
            self._stop_or_save(has_restart_point or history.evaluations > restored)
        if is_ours:
            self._record_algorithms_front()

    def _record_algorithms_front(self) -> None:
        optimum = self.algorithm.opt
        if self.history.follows_algorithm and isinstance(optimum, Population) and len(optimum):
            self.history.follow(np.array([each.F for each in optimum], dtype=float))

    def state(self) -> State:
        """Return what a checkpoint holds. The keys are part of its format."""
        return {
            "mark": self._restart_point,
            "recorder": self.history.state(),
            "memory": self.memory.state(),
        }

    def restore(self, state: State) -> None:
        self.memory.restore(state["memory"])
        self.history.restore(state["recorder"])
        if point := state["mark"]:
            restore_shared(self.algorithm, point["shared"])
            self.algorithm.restore(point["own"])
            self._restart_point = point
            self.history.seen = point["seen"]

    def _take_restart_point_if_due(self) -> bool:
        algorithm = self.algorithm
        if (now := time.monotonic()) < self._restart_point_time + SECONDS_BETWEEN_RESTART_POINTS:
            return False
        self._restart_point_time = now
        if not (algorithm.has_next() and name_of(algorithm) and isinstance(algorithm, Restorable)):
            return False
        shared = shared_state(algorithm)
        self._restart_point = {
            "shared": shared,
            "own": algorithm.state(),
            "seen": self.history.seen,
        }
        return True


def backend_of(problem: Problem) -> str:
    """Return the back end that the problem would use in this process."""
    if not isinstance(problem, DesignProblem):
        return "cpu"
    return backend_in_use(protocols.simulator_of(problem), problem.backend)


def _impose_first_guess(algorithm: Algorithm, guess: Array) -> None:
    """Put the guess in the place of the first design that a pymoo algorithm asks for.

    pymoo has no hook between asking and evaluating, and an algorithm may evaluate in its own way.
    So until it first asks, it is an instance of a subclass that overrides `infill`.
    """
    kind: Any = algorithm.__class__

    class StartsFromGuess(kind):
        def infill(self) -> Population | None:
            self.__class__ = kind
            is_first = not self.is_initialized  # A restored search is past its first generation.
            designs = kind.infill(self)
            if is_first and isinstance(designs, Population) and len(designs):
                designs[0].X = np.array(guess)
            return designs

    StartsFromGuess.__name__ = kind.__name__
    algorithm.__class__ = StartsFromGuess
