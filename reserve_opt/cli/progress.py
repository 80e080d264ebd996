"""Shows a study's progress on standard error: a bar on a terminal, and plain lines in a log."""

import contextlib
import sys
import time
import warnings
from collections.abc import Iterator

from rich import progress as bars
from rich.console import Console

from reserve_opt.errors import AccuracyWarning, EarlyWarning
from reserve_opt.problems.solution import Progress, duration_text

_SECONDS_BETWEEN_LINES = 10
_SECONDS_BEFORE_ESTIMATING = 5


@contextlib.contextmanager
def showing_progress() -> Iterator[Progress]:
    with warnings.catch_warnings(), _progress_display() as progress:
        warnings.simplefilter("ignore", AccuracyWarning)  # These are printed from the result.
        warnings.simplefilter("default", EarlyWarning)
        yield progress


@contextlib.contextmanager
def _progress_display() -> Iterator[Progress]:
    console = Console(stderr=True)
    if not console.is_terminal:
        yield _ProgressLines()
        return
    columns = bars.TextColumn("{task.description}"), bars.BarColumn(), bars.MofNCompleteColumn()
    with bars.Progress(
        *columns,
        bars.TimeElapsedColumn(),
        bars.TextColumn("{task.fields[left]}"),
        console=console,
        transient=True,
        redirect_stdout=False,
    ) as display:
        starting = "Starting (the first run compiles the simulator)"
        task = display.add_task(starting, total=None, left="")
        time_left = _TimeLeft()

        def update(phase: str, done: int, total: int | None) -> None:
            left = time_left.text(phase, done, total)
            display.update(task, description=phase, completed=done, total=total, left=left)

        yield update


class _TimeLeft:
    """Estimates the time left in a phase, from its mean speed so far."""

    def __init__(self) -> None:
        self._start = ("", 0, 0.0)

    def text(self, phase: str, done: int, total: int | None) -> str:
        if phase != self._start[0] or done < self._start[1]:
            self._start = (phase, done, time.monotonic())
        _, first, started = self._start
        spent = time.monotonic() - started
        if not total or not first < done < total or spent < _SECONDS_BEFORE_ESTIMATING:
            return ""
        return f"about {duration_text(spent * (total - done) / (done - first))} left"


class _ProgressLines:
    def __init__(self) -> None:
        self._phase = ""
        self._printed = 0.0
        self._time_left = _TimeLeft()

    def __call__(self, phase: str, done: int, total: int | None) -> None:
        left = self._time_left.text(phase, done, total)
        if phase != self._phase or time.monotonic() > self._printed + _SECONDS_BETWEEN_LINES:
            self._phase = phase
            self._printed = time.monotonic()
            line = f"{phase}: {done:,} of {total:,}" if total else phase
            print(f"{line}, {left}" if left else line, file=sys.stderr)
