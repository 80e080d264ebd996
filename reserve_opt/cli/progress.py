"""Progress and warnings in the terminal."""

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
_SECONDS_TO_FIND_THE_PACE = 5


@contextlib.contextmanager
def working() -> Iterator[Progress]:
    """Show the progress of a study."""
    with warnings.catch_warnings(), _progress_display() as progress:
        warnings.simplefilter("ignore", AccuracyWarning)  # These are printed from the result.
        warnings.simplefilter("default", EarlyWarning)
        yield progress


@contextlib.contextmanager
def _progress_display() -> Iterator[Progress]:
    """Bars on a terminal, and a line now and then in a log. Both go to standard error."""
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
        task = display.add_task(
            "Starting (the first run compiles the simulator)", total=None, left=""
        )
        pace = _Pace()
        yield lambda phase, done, total: display.update(
            task, description=phase, completed=done, total=total, left=pace.left(phase, done, total)
        )


class _Pace:
    """The time left in a phase, from its pace so far."""

    def __init__(self) -> None:
        self._start = ("", 0, 0.0)

    def left(self, phase: str, done: int, total: int | None) -> str:
        if phase != self._start[0] or done < self._start[1]:
            self._start = (phase, done, time.monotonic())
        _, first, started = self._start
        spent = time.monotonic() - started
        if not total or not first < done < total or spent < _SECONDS_TO_FIND_THE_PACE:
            return ""
        return f"about {duration_text(spent * (total - done) / (done - first))} left"


class _ProgressLines:
    def __init__(self) -> None:
        self._phase = ""
        self._printed = 0.0
        self._pace = _Pace()

    def __call__(self, phase: str, done: int, total: int | None) -> None:
        left = self._pace.left(phase, done, total)
        if phase != self._phase or time.monotonic() > self._printed + _SECONDS_BETWEEN_LINES:
            self._phase = phase
            self._printed = time.monotonic()
            line = f"{phase}: {done:,} of {total:,}" if total else phase
            print(f"{line}, {left}" if left else line, file=sys.stderr)
