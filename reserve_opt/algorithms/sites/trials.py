"""Runs a search's replicates, and charges them to its budget."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from reserve_opt.arrays import Array, Floats, Ints
from reserve_opt.numerics.coroutines import Coroutine, delegate_coroutine
from reserve_opt.numerics.halving import race_within
from reserve_opt.problems.siting import Siting

FEWEST_REPLICATES = 25
_HEAD_START = 2.0  # Standard deviations of one replicate, so it fades in a long race.
_LARGEST_FIELD = 48


class OutOfEvaluations(Exception):
    """The budget cannot pay for the next step."""


class TrialBudget:
    """An evaluation pays for `Replication.per_evaluation` replicates, or as many runs of the guide.

    Nothing is charged twice. Replicates are asked for in multiples of a `block`.
    """

    def __init__(self, siting: Siting, evaluations: int) -> None:
        assert siting.replication
        self._trials = siting.replication
        self.guide = siting.guide
        self._evaluations = evaluations
        self._credit = 0
        self._replicates: dict[bytes, int] = {}
        self._guided: set[bytes] = set()
        self._scored: set[bytes] = set()
        self.block = min(FEWEST_REPLICATES, self._trials.per_evaluation)

    @property
    def left(self) -> int:
        """In replicates. One evaluation is held back, since the last one ends the search."""
        return max(self._evaluations - 1, 0) * self._trials.per_evaluation + self._credit

    def divided(self, allowance: float, weights: Sequence[float]) -> Iterator[float]:
        """The allowance of each step in its turn. What one leaves goes to the later ones."""
        floor = self.left - allowance
        for step, weight in enumerate(weights):
            yield max(self.left - floor, 0) * weight / sum(weights[step:])

    def in_blocks(self, replicates: float) -> int:
        """Rounded down to whole blocks, but at least one."""
        return self.block * max(int(replicates // self.block), 1)

    def field_size(self, allowance: float) -> int:
        """How many designs a race with so many replicates should have."""
        return int(np.clip(1.5 * math.sqrt(max(allowance, 0) / self.block), 4, _LARGEST_FIELD))

    def outcomes(self, X: Array, replicates: int) -> Coroutine[Floats]:
        known = {key: self._replicates.get(key, 0) for key in map(np.ndarray.tobytes, X)}
        yield from self._pay(sum(max(replicates - count, 0) for count in known.values()))
        self._replicates |= {key: max(count, replicates) for key, count in known.items()}
        return self._trials.outcomes(X, replicates)

    def margins(self, X: Array) -> Coroutine[Floats]:
        """By the guide."""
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
                self._replicates[key] = max(known, self._trials.per_evaluation)
            yield np.array([new[key] for key in keys])

    def raced(
        self, X: Array, allowance: float, value: Callable[[Array, Floats], Floats]
    ) -> Coroutine[Ints]:
        """The rows of the designs, best first by the `value` of designs and their outcomes.

        The first is favoured: another must beat it by more than about one lucky replicate.
        """

        def values(question: tuple[Ints, int]) -> Coroutine[Floats]:
            rows, replicates = question
            found = value(X[rows], (yield from self.outcomes(X[rows], replicates)))
            return found + (rows == 0)[:, None] * _HEAD_START * found.std() / replicates

        return delegate_coroutine(race_within(len(X), allowance, self.block), values)

    def _pay(self, replicates: int) -> Coroutine[None]:
        if replicates > self.left:
            raise OutOfEvaluations
        self._credit -= replicates
        if self._credit < 0:
            evaluations = math.ceil(-self._credit / self._trials.per_evaluation)
            self._credit += evaluations * self._trials.per_evaluation
            self._evaluations -= evaluations
            yield evaluations
