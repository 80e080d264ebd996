"""Spreads a batch over threads.

The kernels release the GIL and run on an ordinary pool. Unlike `numba.prange`, that survives a
fork and calls from several threads, balances uneven work, and hears Ctrl-C between chunks.
`NUMBA_NUM_THREADS` and `numba.set_num_threads` still set the number of threads.
"""

import functools
import os
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numba


def spread(task: Callable[[slice], object], count: int, chunk: int = 1) -> None:
    """Call `task` on consecutive slices that cover `range(count)`."""
    if 0 < count <= chunk:
        task(slice(0, count))
        return
    waiting = deque(slice(start, start + chunk) for start in range(0, count, chunk))

    def work() -> None:
        try:
            while part := _next(waiting):
                task(part)
        finally:
            waiting.clear()  # After an error, the other threads stop too.

    threads = min(numba.get_num_threads(), len(waiting))
    helpers = [_pool(os.getpid()).submit(work) for _ in range(threads - 1)]
    work()
    for helper in helpers:
        if not helper.cancel():
            helper.result()


def _next(waiting: deque[slice]) -> slice | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool a process, since a forked child inherits no threads."""
    return ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS, thread_name_prefix="reserve-opt")
