"""How `backend = "auto"` chooses between `cpu` and `cuda`, and how a study keeps its choices.

Both back ends run the same designs over the start of the horizon, in ever longer trials. A line
through the last two times of each gives its overhead and its time for a period, and so a forecast
for the whole batch. `Simulator` does this once for each kind and size class of batch.

The back ends differ in their last bits, and timings differ from day to day. So a study records its
choices in `Choices`, and follows them when it is resumed or repeated.
"""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from reserve_opt.arrays import Array, Ints

_WITHOUT_CARD = (
    "The study first ran some batches on a GPU. None can be used here, so the cpu back end takes "
    "them, and the results may differ in their last bits. A search may then find other designs."
)

_SAMPLE_SIZE = 128  # Enough to show a batch's mix of short and long runs, and cheap to send.
_GROWTH = 4  # Each trial has this many times the periods, so the last takes most of the time.
# A trial is long enough once it takes `_AMPLE_SECONDS` longer than the one before. Where the
# forecasts differ by `_CLEAR_RATIO`, `_LEAST_SECONDS` will do, just above the clock's noise.
_LEAST_SECONDS = 0.002
_AMPLE_SECONDS = 0.025
_CLEAR_RATIO = 4
_LONGEST_SECONDS = 0.25  # A trial this long is the last, so that timing delays no study.
# `cuda` is chosen only below this share of the cpu's time. A forecast is rough, and a tie is better
# settled for the back end that every machine has.
_MOST_SHARE_OF_CPU = 0.8


@dataclass(frozen=True)
class Workload:
    """A simulator's description of one batch of `designs`, by which the batch is timed.

    Designs of one `kind` take about as long each. The horizon consists of `periods` equal parts.
    `trial(indices, n)` gives the arguments of a back end's `run` for those designs over the first n
    periods. The processor is saturated by `per_thread` designs for each thread, and the GPU by
    `per_processor` for each multiprocessor: beyond that, the time grows in proportion.
    """

    kind: str
    designs: int
    periods: int
    trial: Callable[[Ints, int], tuple[Any, ...]]
    per_thread: int
    per_processor: float


def sample_of(X: Array) -> Array:
    """Return a few designs that stand for a batch, evenly spread over it."""
    return X[np.linspace(0, len(X) - 1, min(len(X), _SAMPLE_SIZE), dtype=int)]


class Forecast:
    """The `seconds` that `run` would take for `count` designs, from trials of up to `most` designs.

    The time is multiplied by the number of `users` who share the hardware.
    """

    def __init__(
        self, run: Callable[..., Any], workload: Workload, count: int, most: float, users: int = 1
    ) -> None:
        self._run = run
        self._workload = workload
        tried = min(count, math.ceil(most))
        self._indices = np.arange(tried) * workload.designs // tried
        self._scale = users * count / tried
        self._last = (0, 0.0)
        self.seconds = math.inf
        # Once there are two trials: the last one's time, and its rise over the one before.
        self.trial_seconds = self.rise = 0.0

    def try_over(self, periods: int) -> None:
        """Time a trial of so many periods, and extrapolate from it and the one before."""
        arguments = self._workload.trial(self._indices, periods)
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
    """Run ever longer trials, and return whether `cuda` is forecast to save enough time."""
    tried = 0
    while tried < periods and not _are_trials_long_enough(cpu, cuda):
        tried = min(max(_GROWTH * tried, 1), periods)
        cpu.try_over(tried)
        cuda.try_over(tried)
    return cuda.seconds < _MOST_SHARE_OF_CPU * cpu.seconds


def _are_trials_long_enough(cpu: Forecast, cuda: Forecast) -> bool:
    shorter, longer = sorted((cpu.seconds, cuda.seconds))
    enough = _LEAST_SECONDS if longer > _CLEAR_RATIO * shorter else _AMPLE_SECONDS
    return any(
        each.rise >= enough or each.trial_seconds >= _LONGEST_SECONDS for each in (cpu, cuda)
    )


class Choices:
    """A study's choices: `table` has "cpu" or "cuda" for each `batch_name`.

    `keep` is called with the table after each change, to save it. `notes` are for the result.
    """

    def __init__(
        self,
        table: Mapping[str, str] | None = None,
        keep: Callable[[Mapping[str, str]], None] | None = None,
    ) -> None:
        self.table = dict(table or {})
        self.notes: tuple[str, ...] = ()
        self._keep = keep

    def backend_for(self, batch: str, choose: Callable[[], str]) -> str:
        """Return the recorded back end of a batch, after calling `choose` if there is none."""
        if batch not in self.table:
            self.add({batch: choose()})
        return self.table[batch]

    def add(self, made: Mapping[str, str]) -> None:
        """Record choices. One that was made before stands."""
        if made.keys() - self.table.keys():
            self.table = {**self.table, **made, **self.table}
            if self._keep:
                self._keep(self.table)

    @property
    def has_cuda(self) -> bool:
        return "cuda" in self.table.values()

    def warn_if_card_is_missed(self, batch: str) -> None:
        """On a machine without a GPU, warn of the first batch that was recorded for one."""
        if self.table.get(batch) == "cuda" and not self.notes:
            self.notes = (_WITHOUT_CARD,)
            warnings.warn(_WITHOUT_CARD, RuntimeWarning, stacklevel=2)


class _Recording(NamedTuple):
    choices: Choices
    backends: set[str]


_recording: ContextVar[_Recording | None] = ContextVar("recording", default=None)
_enclosing_size: ContextVar[int | None] = ContextVar("enclosing_size", default=None)


def least_of_size(designs: int) -> int:
    """Return the least size in a batch's size class, which runs between powers of two.

    A class is timed at that size, since a GPU does worst there.
    """
    return 1 << (max(designs, 1).bit_length() - 1)


def batch_name(simulator: str, kind: str, designs: int) -> str:
    least = least_of_size(designs)
    return f"{simulator}, {kind}, batch of {f'{least} to {2 * least - 1}' if least > 1 else 1}"


def recorded_name(simulator: str, kind: str, designs: int) -> str:
    """Return the `batch_name` under which a study records its choice for this batch."""
    if size := _enclosing_size.get():
        return batch_name(simulator, f"{kind}, within a score", size)
    return batch_name(simulator, kind, designs)


@contextmanager
def set_within(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def scoring_piece_of(size: int) -> AbstractContextManager[None]:
    """Inside the block, count each batch as one of `size` designs.

    A user's `score` gets its batch in pieces whose sizes depend on the clock. The choice must not.
    """
    return set_within(_enclosing_size, size)


def recording(choices: Choices, backends: set[str] | None = None) -> AbstractContextManager[None]:
    """Inside the block, "auto" follows and extends `choices`, and adds what ran to `backends`."""
    return set_within(_recording, _Recording(choices, set() if backends is None else backends))


def current_choices() -> Choices:
    """Return the running study's choices. Outside a study, they are empty and are not kept."""
    now = _recording.get()
    return now.choices if now else Choices()


def note_backend(name: str) -> None:
    if now := _recording.get():
        now.backends.add(name)
