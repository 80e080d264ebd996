"""Watches over a search: restores it, saves it now and then, and stops it when told to."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from reserve_opt.algorithms.base import Restorable
from reserve_opt.problems.memory import Runner, run_here
from reserve_opt.results.checkpoints import read_checkpoint, restoring, try_checkpoint

SECONDS_BETWEEN_SAVES = 2.0

_SAVING_SHARE = 0.01  # Of the time. A large checkpoint is written less often.


def _never(is_new_work: bool) -> bool:
    return False


@dataclass(frozen=True)
class SearchControl:
    """`must_stop` is told whether the search is doing new work, or retracing its steps."""

    checkpoint: Path | None = None
    must_stop: Callable[[bool], bool] = _never
    runner: Runner = run_here


NO_CONTROL = SearchControl()


class Checkpointer:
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
