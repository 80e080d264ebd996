"""Times `cpu` against `cuda` on the start of a batch, to tell which would finish it sooner.

Both run the same designs over the same share of the horizon, which grows until the times tell them
apart. The last two times of each give its overhead and its time for a step, and so a forecast for
the whole batch. A long batch is therefore timed as quickly as a short one.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np

from reserve_opt.arrays import Array, Ints

_SAMPLE_SIZE = 128
_GROWTH = 4
_LEAST_SECONDS = 0.002  # A smaller difference between two trials is mostly noise.
_AMPLE_SECONDS = 0.025
_LONGEST_SECONDS = 0.25
_CLEAR_RATIO = 4
# A forecast is rough, and a tie is better settled for the back end that every machine has.
_MOST_SHARE_OF_CPU = 0.8


@dataclass(frozen=True)
class Workload:
    """A batch of `designs`, as far as its timing goes. Those of one `kind` take about as long.

    The horizon can be cut into so many equal `periods`. `trial` gives the arguments of a back end's
    `run` for the designs at some places, over the first so many periods. With `per_thread` designs
    for each thread, or `per_processor` for each multiprocessor, more take longer in proportion.
    """

    kind: str
    designs: int
    periods: int
    trial: Callable[[Ints, int], tuple[Any, ...]]
    per_thread: int
    per_processor: float


def sample_of(X: Array) -> Array:
    """Enough designs to stand for a batch, evenly spread over it."""
    return X[np.linspace(0, len(X) - 1, min(len(X), _SAMPLE_SIZE), dtype=int)]


class Forecast:
    """The `seconds` that `run` would take for `count` designs, from trials of at most `most`.

    Its hardware is shared among so many `users`, who would all be at work.
    """

    def __init__(
        self, run: Callable[..., Any], workload: Workload, count: int, most: float, users: int = 1
    ) -> None:
        self._run = run
        self._workload = workload
        tried = min(count, math.ceil(most))
        self._places = np.arange(tried) * workload.designs // tried
        self._scale = users * count / tried
        self._last = (0, 0.0)
        self.seconds = math.inf
        # Once there are two trials: the last one's time, and its rise over the one before.
        self.trial_seconds = self.rise = 0.0

    def try_over(self, periods: int) -> None:
        arguments = self._workload.trial(self._places, periods)
        seconds = self._time(arguments)
        if seconds < _AMPLE_SECONDS:  # A first call may have to allocate, or be interrupted.
            seconds = min(seconds, self._time(arguments))
        periods_before, seconds_before = self._last
        self._last = (periods, seconds)
        rise = max(seconds - seconds_before, 0)
        if periods_before:
            self.trial_seconds, self.rise = seconds, rise
        rest = (self._workload.periods - periods) / (periods - periods_before)
        self.seconds = self._scale * (seconds + rise * rest)

    def _time(self, arguments: tuple[Any, ...]) -> float:
        started = perf_counter()
        self._run(*arguments)
        return perf_counter() - started


def is_cuda_faster(cpu: Forecast, cuda: Forecast, periods: int) -> bool:
    tried = 0
    while tried < periods and not _are_told_apart(cpu, cuda):
        tried = min(max(_GROWTH * tried, 1), periods)
        cpu.try_over(tried)
        cuda.try_over(tried)
    return cuda.seconds < _MOST_SHARE_OF_CPU * cpu.seconds


def _are_told_apart(cpu: Forecast, cuda: Forecast) -> bool:
    """A close contest gets longer trials."""
    shorter, longer = sorted((cpu.seconds, cuda.seconds))
    enough = _LEAST_SECONDS if longer > _CLEAR_RATIO * shorter else _AMPLE_SECONDS
    return any(
        each.rise >= enough or each.trial_seconds >= _LONGEST_SECONDS for each in (cpu, cuda)
    )
