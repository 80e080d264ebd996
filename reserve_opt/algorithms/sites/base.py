"""What both site searches share: running as a coroutine, and weighted sums of their costs."""

import itertools
from abc import abstractmethod
from typing import Any

import numpy as np

from reserve_opt.algorithms.base import ArraySearch
from reserve_opt.arrays import Array
from reserve_opt.numerics.coroutines import Coroutine
from reserve_opt.pareto import Batch
from reserve_opt.problems.protocols import count_probes, siting_of
from reserve_opt.problems.siting import Siting
from reserve_opt.spaces.allocations import Allocations, LinearCost

_LARGEST_BATCH = 4096  # A study can only stop, or show progress, between two batches.
_WIDEST_RATIO = 30  # Between two weights. The lighter cost is then only 3% of an even design's.


class CoroutineSearch(ArraySearch):
    """A pymoo algorithm whose steps are written in order, as the generator `_search`.

    The generator yields designs and is sent their `Batch`. Before it simulates anything by itself,
    it yields the number of evaluations to charge for that. A generator cannot be copied, so a copy
    of the algorithm starts a new one and replays the replies so far.
    """

    def __init__(self) -> None:
        super().__init__()
        self._running: Coroutine[Array] | None = None
        self._replies: list[Batch | None] = []
        self._request: Array | int | None = None
        self._scored: Batch | None = None
        self._finalists: Array | None = None
        self._is_cut_short = False

    @abstractmethod
    def _search(self) -> Coroutine[Array]:
        """Return the finalists. It must first yield designs, and draw no random numbers itself."""

    @property
    def _siting(self) -> Siting:
        siting = siting_of(self.problem)
        assert siting
        return siting

    @property
    def finished(self) -> bool:
        return self._finalists is not None or self._is_cut_short

    @property
    def converged(self) -> bool:
        return self._finalists is not None

    def finalists(self) -> Array | None:
        return self._finalists

    def _propose(self) -> Array:
        if self._request is None:
            self._resume()
        request = self._request
        if isinstance(request, np.ndarray):
            done = len(self._scored) if self._scored else 0
            return request[done : done + min(self._evaluations_left, _LARGEST_BATCH)]
        if request is not None:
            self._is_cut_short = request > self._evaluations_left
            if not self._is_cut_short:
                self.evaluator.n_eval += request
                count_probes(self.problem, request)
                self._reply(None)
        return np.empty((0, self.problem.n_var))

    def _learn(self, batch: Batch) -> None:
        self._scored = self._scored + batch if self._scored else batch
        if len(self._scored) == np.shape(self._request)[0]:  # type: ignore[arg-type]
            self._reply(self._scored)

    def _reply(self, reply: Batch | None) -> None:
        self._replies.append(reply)
        self._request = None
        self._scored = None

    def _resume(self) -> None:
        """Run the generator up to its next request, or to its end."""
        replies = self._replies[-1:]
        if self._running is None:
            self._running = self._search()
            replies = [None, *self._replies]
        try:
            for reply in replies:
                self._request = self._running.send(reply)
        except StopIteration as end:
            self._request = None
            self._finalists = end.value

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_running": None}


def scalarizations(space: Allocations, siting: Siting, count: int) -> list[LinearCost]:
    """Return `count` weighted sums of each two costs, the most even first, or else the one cost.

    Minimizing each in turn traces the front between the costs: the weighted-sum method.
    """
    costs = np.array([cost.weights for cost in siting.costs.values() or [space.expense]])
    costs /= np.where(costs[:, :-1].any(axis=1), costs[:, :-1].max(axis=1), 1)[:, None]
    ratios = np.geomspace(1 / _WIDEST_RATIO, _WIDEST_RATIO, count)
    ratios = ratios[np.argsort(np.abs(np.log(ratios)), kind="stable")]
    pairs = itertools.combinations(costs, 2)
    sums = [one + ratio * other for one, other in pairs for ratio in ratios] or list(costs)
    return [LinearCost.from_weights(each).without_free_cohorts() for each in sums]
