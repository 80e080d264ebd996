"""Progress and warnings in the terminal."""

import contextlib
import sys
import time
import warnings
from collections.abc import Iterator

from rich import progress as bars
from rich.console import Console

from reserve_opt.errors import AccuracyWarning
from reserve_opt.problems.solution import Progress

_SECONDS_BETWEEN_LINES = 10


@contextlib.contextmanager
def working() -> Iterator[Progress]:
    """Show the progress of a study."""
    with warnings.catch_warnings(), _progress_display() as progress:
        warnings.simplefilter("ignore", AccuracyWarning)  # These are printed from the result.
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
        *columns, bars.TimeElapsedColumn(), console=console, transient=True, redirect_stdout=False
    ) as display:
        task = display.add_task("Starting (the first run compiles the simulator)", total=None)
        yield lambda phase, done, total: display.update(
            task, description=phase, completed=done, total=total
        )


class _ProgressLines:
    def __init__(self) -> None:
        self._phase = ""
        self._printed = 0.0

    def __call__(self, phase: str, done: int, total: int | None) -> None:
        if phase != self._phase or time.monotonic() > self._printed + _SECONDS_BETWEEN_LINES:
            self._phase = phase
            self._printed = time.monotonic()
            print(f"{phase}: {done:,} of {total:,}" if total else phase, file=sys.stderr)
