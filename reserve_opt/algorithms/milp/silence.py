"""Hides a debugging line that HiGHS prints whatever its options say, and that would spoil --json.

Standard output belongs to the whole process, so redirecting it would lose what other threads print.
Where it can be done, only the C library's `stdout` is redirected, which Python does not use.
Elsewhere the file descriptor is, but only while the process has one thread.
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
    if _C_STREAM:
        return _C_STREAM.muted()
    return _descriptor_muted() if threading.active_count() == 1 else contextlib.nullcontext()


class _CStream:
    """The variable `stdout` of the C library. It is muted until the last solver has ended."""

    def __init__(self, symbol: str) -> None:
        self._library = ctypes.CDLL(None)
        self._variable = ctypes.c_void_p.in_dll(self._library, symbol)
        self._usual = self._variable.value
        self._lock = threading.Lock()
        self._solvers = 0

    @functools.cached_property
    def _null_stream(self) -> int | None:
        """A C stream to the null device. It is never closed, since a thread may be using it."""
        self._library.fopen.restype = ctypes.c_void_p
        stream: int | None = self._library.fopen(os.devnull.encode(), b"w")
        return stream

    @contextlib.contextmanager
    def muted(self) -> Iterator[None]:
        with self._lock:
            if not self._solvers:
                self._usual = self._variable.value
                self._variable.value = self._null_stream or self._usual
            self._solvers += 1
        try:
            yield
        finally:
            with self._lock:
                self._solvers -= 1
                if not self._solvers:
                    self._variable.value = self._usual


def _c_stream() -> _CStream | None:
    """Return None where the C library does not let a program set `stdout`: Windows and musl."""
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
