"""Ending a study early: on a signal, at a time limit, or when a program asks."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from multiprocessing import resource_tracker
from types import FrameType

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class Stopped(Exception):
    """Unwinds a search from a point at which its work is safe."""


def cause_of_stop(must_stop: Callable[[bool], bool]) -> str:
    """The words that follow "was stopped early". Only a time limit spares work that is retraced."""
    return " at its time limit" if must_stop(True) and not must_stop(False) else ""


class SignalStop(threading.Event):
    """Is set by the first Ctrl-C or SIGTERM. A second Ctrl-C acts as usual."""

    received: signal.Signals | None = None

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        usual = {number: signal.getsignal(number) for number in _SIGNALS}
        if threading.current_thread() is not threading.main_thread():
            usual = {}  # Python delivers signals to the main thread alone.
        usual = {k: v for k, v in usual.items() if v not in (signal.SIG_IGN, None)}

        def hear(number: int, _: FrameType | None) -> None:
            self.received = signal.Signals(number)
            self.set()
            if number == signal.SIGINT:
                signal.signal(number, usual[signal.SIGINT])

        for number in usual:
            signal.signal(number, hear)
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
    """This process still gets a Ctrl-C. Processes that are started meanwhile never do."""
    if not hasattr(signal, "pthread_sigmask"):  # Windows.
        yield
        return
    resource_tracker.ensure_running()  # Started later, it would lift the mask.
    usual = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, usual)
