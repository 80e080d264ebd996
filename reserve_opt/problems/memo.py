"""Simulates equal designs once."""

import hashlib
from collections.abc import Callable
from typing import Any

import numpy as np

from reserve_opt.arrays import Array, Floats

_CAPACITY = 400_000  # About 100 MB. A full memo starts afresh.
_LONGEST_KEY = 64


class Memo:
    """Remembers the `width` numbers that a simulation gave for each design."""

    def __init__(self, width: int) -> None:
        self.width = width
        self.simulations = 0
        self._known: dict[bytes, bytes] = {}

    def look_up(self, X: Array, simulate: Callable[[Array], Floats]) -> Floats:
        """One row a design. `simulate` is called once, on the designs not seen before."""
        if len(self._known) > _CAPACITY:
            self._known = {}
        known, keys = self._known, [_key(row) for row in np.ascontiguousarray(X)]
        new = {key: index for index, key in enumerate(keys) if key not in known}
        if new:
            rows = simulate(X if len(new) == len(X) else X[list(new.values())])
            known.update(zip(new, (row.tobytes() for row in rows.astype(float)), strict=True))
            self.simulations += len(new)
        return np.frombuffer(b"".join([known[key] for key in keys])).reshape(len(X), self.width)

    def __reduce__(self) -> tuple[Any, ...]:
        # pymoo's `save_history` copies the problem in every generation.
        return Memo, (self.width,)


def _key(row: Array) -> bytes:
    return row.tobytes() if row.nbytes <= _LONGEST_KEY else hashlib.sha256(row.data).digest()
