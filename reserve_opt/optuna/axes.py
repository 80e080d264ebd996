"""What both samplers share: a parameter as a position or an index, and a lock that copies."""

import math
import threading
from typing import Any

from optuna.distributions import BaseDistribution, CategoricalDistribution, IntDistribution


class Axis:
    """Converts between a distribution's values, their positions from 0 to 1, and their indices.

    `count` is the number of values. It is None where they are continuous, and have no indices.
    """

    def __init__(self, distribution: BaseDistribution) -> None:
        self.distribution = distribution
        self.is_categorical = isinstance(distribution, CategoricalDistribution)
        given: Any = distribution
        self._low = 0 if self.is_categorical else given.low
        self._high = len(given.choices) - 1 if self.is_categorical else given.high
        self._step = getattr(given, "step", 1)
        self._log = getattr(given, "log", False)
        self.count = round((self._high - self._low) / self._step) + 1 if self._step else None
        # Half a step at each end gives the end values their full share of the line.
        slack = (self._step or 0) / 2
        self._start = self._scaled(self._low - slack)
        self._end = self._scaled(self._high + slack)

    def position(self, value: Any) -> float:
        scaled = self._scaled(self.distribution.to_internal_repr(value))
        return (scaled - self._start) / (self._end - self._start)

    def value_at(self, position: float) -> Any:
        number = self._start + float(position) * (self._end - self._start)
        number = math.exp(number) if self._log else number
        if self.count is None:
            return min(max(number, self._low), self._high)
        return self.value(min(max(round((number - self._low) / self._step), 0), self.count - 1))

    def index(self, value: Any) -> int:
        return round((self.distribution.to_internal_repr(value) - self._low) / self._step)

    def value(self, index: int) -> Any:
        number = min(self._low + index * self._step, self._high)
        if isinstance(self.distribution, IntDistribution):
            return int(number)
        return self.distribution.to_external_repr(float(number))

    def _scaled(self, number: float) -> float:
        return math.log(number) if self._log else number


class CopyableLock:
    """A lock that a pickled or copied sampler gets anew."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.acquire = self.lock.acquire
        self.release = self.lock.release

    def __enter__(self) -> None:
        self.lock.acquire()

    def __exit__(self, *_: object) -> None:
        self.lock.release()

    def __reduce__(self) -> tuple[Any, ...]:
        return CopyableLock, ()
