"""Checkpoints a search, and stops it early: on a signal, at a time limit, or when a program asks.

Stopping is cooperative. A signal only sets a flag, which the search looks at after each step and
each piece of a batch of simulations. It then raises `Stopped`, and saves a checkpoint.
"""

import contextlib
import signal
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from multiprocessing import resource_tracker
from pathlib import Path
from types import FrameType

from reserve_opt.algorithms.base import Restorable
from reserve_opt.problems.memory import Runner, run_here
from reserve_opt.results.checkpoints import read_checkpoint, restoring, try_checkpoint

# A killed study loses about this much work. A large checkpoint is saved less often, so that saving
# takes no more than this share of the time.
SECONDS_BETWEEN_SAVES = 2.0
_SAVING_SHARE = 0.01

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class Stopped(Exception):
    """Ends a search early, from a point at which its state can be saved."""


@dataclass(frozen=True)
class SearchControl:
    """Where a search keeps its checkpoint, when it must stop, and what runs its simulations.

    `must_stop` is given True for new work, and False while a restored search is replaying steps.
    """

    checkpoint: Path | None = None
    must_stop: Callable[[bool], bool] = lambda is_new_work: False
    runner: Runner = run_here


NO_CONTROL = SearchControl()


def cause_of_stop(must_stop: Callable[[bool], bool]) -> str:
    """Return the words that follow "was stopped early". Only a time limit lets a replay go on."""
    return " at its time limit" if must_stop(True) and not must_stop(False) else ""


class Checkpointer:
    """Saves a search to its checkpoint file at intervals. Without a path it does nothing."""

    def __init__(self, path: Path | None, search: Restorable) -> None:
        self._path = path
        self._search = search
        self._due = time.monotonic() + SECONDS_BETWEEN_SAVES
        self._has_warned = False

    def restore(self) -> None:
        if self._path and (state := read_checkpoint(self._path)):
            with restoring(self._path):
                self._search.restore(state)

    def save_if_due(self) -> None:
        if time.monotonic() >= self._due:
            self.save()

    def save(self) -> None:
        if self._path is None:
            return
        started = time.monotonic()
        self._has_warned |= not try_checkpoint(self._path, self._search.state(), self._has_warned)
        now = time.monotonic()
        self._due = now + max(SECONDS_BETWEEN_SAVES, (now - started) / _SAVING_SHARE)


class SignalStop(threading.Event):
    """An event that the first Ctrl-C or SIGTERM sets. A second Ctrl-C acts as usual."""

    received: signal.Signals | None = None

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        usual = {number: signal.getsignal(number) for number in _SIGNALS}
        if threading.current_thread() is not threading.main_thread():
            usual = {}  # Python delivers signals to the main thread alone.
        usual = {k: v for k, v in usual.items() if v not in (signal.SIG_IGN, None)}

        def handle(number: int, _: FrameType | None) -> None:
            self.received = signal.Signals(number)
            self.set()
            if number == signal.SIGINT:
                signal.signal(number, usual[signal.SIGINT])

        for number in usual:
            signal.signal(number, handle)
        try:
            yield
        finally:
            for number, handler in usual.items():
                signal.signal(number, handler)


@contextlib.contextmanager
def deferred_signals() -> Iterator[SignalStop]:
    """Hold a signal back until the results are written, so that a script still ends with it."""
    with (stop := SignalStop()).listening():
        yield stop
    if stop.received:
        signal.raise_signal(stop.received)


@contextlib.contextmanager
def holding_ctrl_c() -> Iterator[None]:
    """Delay a Ctrl-C until the block ends. Processes that are started in it never get one."""
    if not hasattr(signal, "pthread_sigmask"):  # Windows.
        yield
        return
    resource_tracker.ensure_running()  # Started later, it would lift the mask.
    usual = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, usual)
