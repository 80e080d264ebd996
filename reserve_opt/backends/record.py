"""The record of which back end "auto" took for each kind and size of batch.

`cpu` and `cuda` differ in the last bits, and timings differ from day to day. So a study makes each
choice once, and keeps it when it is resumed or repeated.
"""

import contextlib
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextvars import ContextVar
from typing import NamedTuple

_WITHOUT_CARD = (
    "The study first ran some batches on a GPU. None can be used here, so the cpu back end takes "
    "them, and the results may differ in their last bits. A search may then find other designs."
)


class Choices:
    """`table` has "cpu" or "cuda" for each `batch_name`. `keep` is given it after each change."""

    def __init__(
        self,
        table: Mapping[str, str] | None = None,
        keep: Callable[[Mapping[str, str]], None] | None = None,
    ) -> None:
        self.table = dict(table or {})
        self.notes: tuple[str, ...] = ()
        self._keep = keep

    def backend_for(self, batch: str, choose: Callable[[], str]) -> str:
        if batch not in self.table:
            self.add({batch: choose()})
        return self.table[batch]

    def add(self, made: Mapping[str, str]) -> None:
        """A choice that was made before stands."""
        if made.keys() - self.table.keys():
            self.table = {**self.table, **made, **self.table}
            if self._keep:
                self._keep(self.table)

    @property
    def has_cuda(self) -> bool:
        return "cuda" in self.table.values()

    def do_without_card(self, batch: str) -> None:
        """Warn of the first batch that should run on a GPU."""
        if self.table.get(batch) == "cuda" and not self.notes:
            self.notes = (_WITHOUT_CARD,)
            warnings.warn(_WITHOUT_CARD, RuntimeWarning, stacklevel=2)


class _Recording(NamedTuple):
    choices: Choices
    backends: set[str]


_recording: ContextVar[_Recording | None] = ContextVar("recording", default=None)
_enclosing_size: ContextVar[int | None] = ContextVar("enclosing_size", default=None)


def least_of_size(designs: int) -> int:
    """Batches are of one size from a power of two up to the next.

    They are timed at that least number of designs, since a GPU does worst there.
    """
    return 1 << (max(designs, 1).bit_length() - 1)


def batch_name(simulator: str, kind: str, designs: int) -> str:
    least = least_of_size(designs)
    return f"{simulator}, {kind}, batch of {f'{least} to {2 * least - 1}' if least > 1 else 1}"


def recorded_name(simulator: str, kind: str, designs: int) -> str:
    """A user's `score` gets pieces that the clock has cut, so it counts as their whole batch."""
    if size := _enclosing_size.get():
        return batch_name(simulator, f"{kind}, within a score", size)
    return batch_name(simulator, kind, designs)


@contextlib.contextmanager
def scoring_piece_of(size: int) -> Iterator[None]:
    token = _enclosing_size.set(size)
    try:
        yield
    finally:
        _enclosing_size.reset(token)


@contextlib.contextmanager
def recording(choices: Choices, backends: set[str] | None = None) -> Iterator[None]:
    """Inside the block, "auto" follows `choices` and adds to them. `backends` gets those it ran."""
    token = _recording.set(_Recording(choices, set() if backends is None else backends))
    try:
        yield
    finally:
        _recording.reset(token)


def current_choices() -> Choices:
    """Outside a study, they are empty and nobody keeps them."""
    now = _recording.get()
    return now.choices if now else Choices()


def note_backend(name: str) -> None:
    if now := _recording.get():
        now.backends.add(name)
