"""Runs the replicates and the races of `racing`, and charges them to its budget of evaluations.

Its coroutines yield what a `CoroutineSearch` expects: a number of evaluations to charge, or designs
to evaluate. An *allowance* is the number of replicates that one step may use.
"""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from reserve_opt.arrays import Array, Floats, Ints
from reserve_opt.numerics.coroutines import Coroutine, delegate_coroutine
from reserve_opt.numerics.halving import race_within
from reserve_opt.problems.siting import Siting

_FEWEST_REPLICATES = 25  # A chance then has a standard error of up to 0.1.
_HEAD_START = 2.0  # Standard deviations of one replicate, so it fades in a long race.
_LARGEST_RACE = 48  # Beyond this many designs, a larger allowance buys replicates instead.


class OutOfEvaluations(Exception):
    """The budget cannot pay for the next step."""


class ReplicateBudget:
    """An evaluation pays for `Replication.per_evaluation` replicates, or as many runs of the guide.

    Nothing is charged twice. A `block` is the batch size: races ask for multiples of that many
    replicates. An *allowance* is the number of replicates that one step of the search may spend.
    """

    def __init__(self, siting: Siting, evaluations: int) -> None:
        assert siting.replication
        self.siting = siting
        self.replication = siting.replication
        self.guide = siting.guide
        self._evaluations = evaluations
        self._credit = 0  # Replicates that are paid for and not yet used.
        self._replicates: dict[bytes, int] = {}
        self._guided: set[bytes] = set()
        self._scored: set[bytes] = set()
        self.block = min(_FEWEST_REPLICATES, self.replication.per_evaluation)

    @property
    def left(self) -> int:
        """The replicates left. One evaluation is held back, since the last one ends the search."""
        return max(self._evaluations - 1, 0) * self.replication.per_evaluation + self._credit

    def divided(self, allowance: float, weights: Sequence[float]) -> Iterator[float]:
        """Yield each step's part of the allowance in turn. What one leaves goes to later ones."""
        floor = self.left - allowance
        for step, weight in enumerate(weights):
            yield max(self.left - floor, 0) * weight / sum(weights[step:])

    def in_blocks(self, replicates: float) -> int:
        """Round the replicates down to whole blocks, but to at least one."""
        return self.block * max(int(replicates // self.block), 1)

    def race_size(self, allowance: float) -> int:
        """Return the designs for a race: both they and their replicates grow as a square root."""
        return int(np.clip(1.5 * math.sqrt(max(allowance, 0) / self.block), 4, _LARGEST_RACE))

    def outcomes(self, X: Array, replicates: int) -> Coroutine[Floats]:
        """Return the outcomes of each design's first so many replicates."""
        known = {key: self._replicates.get(key, 0) for key in map(np.ndarray.tobytes, X)}
        yield from self._pay(sum(max(replicates - count, 0) for count in known.values()))
        self._replicates |= {key: max(count, replicates) for key, count in known.items()}
        return self.replication.outcomes(X, replicates)

    def margins(self, X: Array) -> Coroutine[Floats]:
        """Return the guide's margins."""
        assert self.guide
        new = set(map(np.ndarray.tobytes, X)) - self._guided
        yield from self._pay(len(new))
        self._guided |= new
        return self.guide.margins(X)

    def submit(self, X: Array, is_last: bool = False) -> Coroutine[None]:
        """Evaluate as many as can be paid for, which puts them on the record of the search."""
        new = {key: x for x in X if (key := x.tobytes()) not in self._scored}
        if keys := list(new)[: self._evaluations - (not is_last)]:
            self._evaluations -= len(keys)
            self._scored.update(keys)
            for key in keys:
                known = self._replicates.get(key, 0)
                self._replicates[key] = max(known, self.replication.per_evaluation)
            yield np.array([new[key] for key in keys])

    def race(
        self, X: Array, allowance: float, value: Callable[[Array, Floats], Floats]
    ) -> Coroutine[Ints]:
        """Return the designs' rows, best first by the mean of `value(designs, outcomes)`.

        The first design is the incumbent: another must beat it by about one lucky replicate.
        """

        def values(request: tuple[Ints, int]) -> Coroutine[Floats]:
            rows, replicates = request
            found = value(X[rows], (yield from self.outcomes(X[rows], replicates)))
            return found + (rows == 0)[:, None] * _HEAD_START * found.std() / replicates

        return delegate_coroutine(race_within(len(X), allowance, self.block), values)

    def _pay(self, replicates: int) -> Coroutine[None]:
        if replicates > self.left:
            raise OutOfEvaluations
        self._credit -= replicates
        if self._credit < 0:
            evaluations = math.ceil(-self._credit / self.replication.per_evaluation)
            self._credit += evaluations * self.replication.per_evaluation
            self._evaluations -= evaluations
            yield evaluations
