"""Searches that are written as generators, so that they read in the order in which they work."""

from abc import abstractmethod
from typing import Any

import numpy as np

from reserve_opt.algorithms.base import ArraySearch
from reserve_opt.arrays import Array
from reserve_opt.numerics.coroutines import Coroutine
from reserve_opt.pareto import Batch
from reserve_opt.problems.protocols import count_probes, siting_of
from reserve_opt.problems.siting import Siting

_LARGEST_BATCH = 4096


class ScriptedSearch(ArraySearch):
    """Its script yields designs, and is sent their `Batch`. It returns the finalists.

    Before any other work, the script yields the number of evaluations that this is worth. A copy of
    the search retraces the script from the answers so far, since a generator cannot be copied.
    """

    def __init__(self) -> None:
        super().__init__()
        self._running: Coroutine[Array] | None = None
        self._replies: list[Batch | None] = []
        self._question: Array | int | None = None
        self._scored: Batch | None = None
        self._finalists: Array | None = None
        self._is_cut_short = False

    @abstractmethod
    def _script(self) -> Coroutine[Array]:
        """It must begin with some designs, and take all its randomness from the problem."""

    @property
    def _siting(self) -> Siting:
        siting = siting_of(self.problem)
        assert siting
        return siting

    @property
    def finished(self) -> bool:
        return self.converged or self._is_cut_short

    @property
    def converged(self) -> bool:
        return self._finalists is not None

    def finalists(self) -> Array | None:
        return self._finalists

    def _propose(self) -> Array:
        if self._question is None:
            self._go_on()
        question = self._question
        if isinstance(question, np.ndarray):
            done = len(self._scored) if self._scored else 0
            return question[done : done + min(self._evaluations_left, _LARGEST_BATCH)]
        if question is not None:
            self._is_cut_short = question > self._evaluations_left
            if not self._is_cut_short:
                self.evaluator.n_eval += question
                count_probes(self.problem, question)
                self._answer(None)
        return np.empty((0, self.problem.n_var))

    def _learn(self, batch: Batch) -> None:
        self._scored = self._scored + batch if self._scored else batch
        if len(self._scored) == np.shape(self._question)[0]:  # type: ignore[arg-type]
            self._answer(self._scored)

    def _answer(self, reply: Batch | None) -> None:
        self._replies.append(reply)
        self._question = None
        self._scored = None

    def _go_on(self) -> None:
        replies = self._replies[-1:]
        if self._running is None:
            self._running = self._script()
            replies = [None, *self._replies]
        try:
            for reply in replies:
                self._question = self._running.send(reply)
        except StopIteration as end:
            self._question = None
            self._finalists = end.value

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_running": None}
