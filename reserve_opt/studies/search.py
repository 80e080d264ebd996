"""Runs any pymoo algorithm under an exact budget, and records what it evaluates."""

import copy
import time
from collections.abc import Callable

import numpy as np
from pymoo.core.algorithm import Algorithm

from reserve_opt.algorithms.base import (
    ArraySearch,
    Proof,
    Restorable,
    planned_evaluations,
    restore_shared,
    set_up,
    shared_state,
)
from reserve_opt.arrays import State
from reserve_opt.backends.choice import backend_in_use
from reserve_opt.problems.base import DesignProblem
from reserve_opt.problems.solution import Progress
from reserve_opt.studies.recorder import Recorder

SECONDS_BETWEEN_MARKS = 1.0


class Search:
    """One algorithm on one seed.

    Its state can be taken in the middle of a step, so it holds the algorithm as it was at a mark
    between two earlier steps, or at its start if it is not `Restorable`. The seed fixes every
    step, so a restored search retraces those after the mark, with their simulations remembered.
    """

    def __init__(
        self, problem: DesignProblem, algorithm: Algorithm, seed: int, max_evaluations: int | None
    ) -> None:
        self.problem = problem
        watched = copy.copy(problem)
        self.recorder = Recorder(problem)
        watched.callback = self.recorder
        watched.count_probes = self.recorder.count_probes  # type: ignore[method-assign]
        self.algorithm = set_up(algorithm, watched, seed, max_evaluations)
        self.after_step: Callable[[bool], None] | None = None
        self._mark: State | None = None
        self._marked_at = time.monotonic()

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
        """A study that was resumed or spread may have used several, as in "cpu+cuda"."""
        used = self.problem.memory.backends or {
            backend_in_use(self.problem.SIMULATOR, self.problem.backend)
        }
        return "+".join(sorted(used))

    def run(self, progress: Progress) -> None:
        recorder = self.recorder
        total = planned_evaluations(self.algorithm)
        restored = recorder.evaluations
        while self.algorithm.has_next():
            expected = getattr(self.algorithm, "expected_evaluations", total)
            progress(
                "Resuming" if recorder.seen < restored else "Searching", recorder.seen, expected
            )
            if not self._step(total and total - recorder.seen):
                break
            has_marked = self._mark_if_due()
            if self.after_step:
                self.after_step(has_marked or recorder.evaluations > restored)
        progress("Searching", recorder.evaluations, recorder.evaluations)

    def state(self) -> State:
        memory = self.problem.memory
        return {"mark": self._mark, "recorder": self.recorder.state(), "memory": memory.state()}

    def restore(self, state: State) -> None:
        self.problem.memory.restore(state["memory"])
        self.recorder.restore(state["recorder"])
        if mark := state["mark"]:
            restore_shared(self.algorithm, mark["shared"])
            self.algorithm.restore(mark["own"])
            self._mark = mark
            self.recorder.seen = mark["seen"]

    def _step(self, left: float | None) -> bool:
        """pymoo would finish a generation. If that is too many, evaluate what is left, and stop."""
        algorithm = self.algorithm
        if isinstance(algorithm, ArraySearch):
            algorithm.next()
            return True
        designs = algorithm.ask()
        if designs is not None:
            if left is not None and len(X := np.atleast_2d(designs.get("X"))) > left:
                algorithm.problem.evaluate(X[: int(left)])
                return False
            algorithm.evaluator.eval(algorithm.problem, designs, algorithm=algorithm)
        algorithm.tell(infills=designs)
        return True

    def _mark_if_due(self) -> bool:
        algorithm = self.algorithm
        now = time.monotonic()
        is_due = now >= self._marked_at + SECONDS_BETWEEN_MARKS
        self._marked_at = now if is_due else self._marked_at
        if not (is_due and algorithm.has_next() and isinstance(algorithm, Restorable)):
            return False
        shared = shared_state(algorithm)
        own = algorithm.state()
        self._mark = {"shared": shared, "own": own, "seen": self.recorder.seen}
        return True
