"""HiGHS prints a debugging line whatever its options say, which would spoil --json.

Standard output belongs to the whole process, so it cannot simply be turned away while HiGHS runs:
other threads would lose what they print.
"""

import contextlib
import ctypes
import functools
import os
import platform
import sys
import threading
from collections.abc import Iterator
from pathlib import Path

_STANDARD_OUTPUT = 1


def without_solver_output() -> contextlib.AbstractContextManager[None]:
    if stream := _C_STREAM:
        return stream.muted()
    is_alone = threading.active_count() == 1
    return _descriptor_muted() if is_alone else contextlib.nullcontext()


class _CStream:
    """The variable `stdout` of the C library. HiGHS prints through it, and Python does not."""

    def __init__(self, symbol: str) -> None:
        self._library = ctypes.CDLL(None)
        self._variable = ctypes.c_void_p.in_dll(self._library, symbol)
        self._usual = self._variable.value
        self._lock = threading.Lock()
        self._solvers = 0

    @functools.cached_property
    def _nowhere(self) -> int | None:
        """It is never closed, since another thread may be writing to it."""
        self._library.fopen.restype = ctypes.c_void_p
        stream: int | None = self._library.fopen(os.devnull.encode(), b"w")
        return stream

    @contextlib.contextmanager
    def muted(self) -> Iterator[None]:
        with self._lock:
            if not self._solvers:
                self._usual = self._variable.value
                self._variable.value = self._nowhere or self._usual
            self._solvers += 1
        try:
            yield
        finally:
            with self._lock:
                self._solvers -= 1
                if not self._solvers:
                    self._variable.value = self._usual


def _c_stream() -> _CStream | None:
    """None where the C library does not let a program set it, as on Windows and with musl."""
    if sys.platform == "darwin":
        return _CStream("__stdoutp")
    return _CStream("stdout") if platform.libc_ver()[0] == "glibc" else None


_C_STREAM = _c_stream()


@contextlib.contextmanager
def _descriptor_muted() -> Iterator[None]:
    try:
        kept = os.dup(_STANDARD_OUTPUT)
    except OSError:  # There is none.
        yield
        return
    _flush_c_streams()
    try:
        with Path(os.devnull).open("wb") as nowhere:
            os.dup2(nowhere.fileno(), _STANDARD_OUTPUT)
        yield
    finally:
        _flush_c_streams()
        os.dup2(kept, _STANDARD_OUTPUT)
        os.close(kept)


def _flush_c_streams() -> None:
    with contextlib.suppress(OSError, TypeError):  # Windows has no such library.
        ctypes.CDLL(None).fflush(None)
