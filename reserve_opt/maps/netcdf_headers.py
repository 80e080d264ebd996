"""Checks that a classic NetCDF file holds what its header promises.

The NetCDF library believes every count in a header, and so can fill the memory. It also reads the
missing end of a file as zeros.
"""

import math
from pathlib import Path
from typing import BinaryIO

from reserve_opt.errors import InputError

# For each version of the format, the bytes of a count and those of an offset.
_WIDTHS = {b"CDF\x01": (4, 4), b"CDF\x02": (4, 8), b"CDF\x05": (8, 8)}
_TYPE_SIZES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), start=1))


def require_whole(path: Path) -> None:
    """NetCDF-4 has checks of its own."""
    with path.open("rb") as file:
        if not (widths := _WIDTHS.get(file.read(4))):
            return
        try:
            _Header(file, path.stat().st_size, *widths).check()
        except (EOFError, LookupError):
            raise InputError(
                f"{path} is not a readable NetCDF file, since it is damaged or cut short: copy or "
                "export it again."
            ) from None


class _Header:
    def __init__(self, file: BinaryIO, size: int, count_width: int, offset_width: int) -> None:
        self._file = file
        self._size = size
        self._count_width = count_width
        self._offset_width = offset_width

    def check(self) -> None:
        records = self._count()
        if records == 256**self._count_width - 1:  # A stream does not say how many it has.
            records = 0
        lengths = []
        for _ in self._list():
            self._skip(self._count())
            lengths.append(self._count() or records)
        self._skip_attributes()
        for _ in self._list():
            self._skip(self._count())
            cells = math.prod([lengths[self._count()] for _ in range(self._count())])
            self._skip_attributes()
            size = cells * _TYPE_SIZES[self._number(4)]
            self._count()
            if self._number(self._offset_width) + size > self._size and size:
                raise EOFError

    def _skip_attributes(self) -> None:
        for _ in self._list():
            self._skip(self._count())
            self._skip(_TYPE_SIZES[self._number(4)] * self._count())

    def _list(self) -> range:
        self._number(4)  # Its tag.
        return range(self._count())

    def _count(self) -> int:
        return self._number(self._count_width)

    def _number(self, width: int) -> int:
        if len(data := self._file.read(width)) < width:
            raise EOFError
        return int.from_bytes(data, "big")

    def _skip(self, size: int) -> None:
        """Each item is padded to a multiple of four bytes."""
        if (end := self._file.tell() + size + -size % 4) > self._size:
            raise EOFError
        self._file.seek(end)
