"""Runs the CPU kernel of a simulator on a batch, in threads, by guided self-scheduling.

The kernels release the GIL and run on an ordinary pool. Unlike `numba.prange`, that survives a fork
and calls from several threads, balances uneven work, and hears Ctrl-C between chunks.
`NUMBA_NUM_THREADS` and `numba.set_num_threads` still set the number of threads.
"""

import functools
import os
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numba


def spread(task: Callable[[slice], object], count: int, chunk: int = 1, most: int = 1) -> None:
    """Call `task` on slices that cover `range(count)`, each of 1 to `most` chunks of `chunk` items.

    Slices shrink towards the end, so that there are few and yet the threads finish together.
    """
    if 0 < count <= chunk:
        task(slice(0, count))
        return
    threads = numba.get_num_threads()
    start = 0
    waiting: deque[slice] = deque()
    while start < count:
        size = chunk * min(max((count - start) // (2 * threads * chunk), 1), most)
        waiting.append(slice(start, start + size))
        start += size

    def work() -> None:
        try:
            while part := _next(waiting):
                task(part)
        finally:
            waiting.clear()  # After an error, the other threads stop too.

    futures = [_pool(os.getpid()).submit(work) for _ in range(min(threads, len(waiting)) - 1)]
    work()
    for future in futures:
        if not future.cancel():
            future.result()


def _next(waiting: deque[slice]) -> slice | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Return the pool of the process with this id: a forked child inherits no threads."""
    return ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS, thread_name_prefix="reserve-opt")
