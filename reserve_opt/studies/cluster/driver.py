"""The driver's side of a Dask cluster: starts or joins one, and hands out work.

A run spreads each batch of simulations over the workers, by guided self-scheduling
(Polychronopoulos and Kuck, 1987). A sweep or a comparison spreads whole searches. If a worker is
lost, Dask itself repeats its tasks.
"""

import contextlib
import logging
import math
import time
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import reserve_opt
from reserve_opt.arrays import Array, Floats
from reserve_opt.backends.auto import current_choices, least_of_size, sample_of
from reserve_opt.errors import ClusterError, InputError
from reserve_opt.problems.memory import Simulation, run_here
from reserve_opt.studies.cluster import worker
from reserve_opt.studies.search.control import SearchControl, Stopped, holding_ctrl_c

Key = TypeVar("Key")

HOST = "127.0.0.1"
LEAST_SECONDS_TO_SPREAD = 0.05  # Less work than this is done before it could be sent.

# A shorter piece would spend much of its time in transit. A longer one would delay a stop, and
# lose more work with its worker.
_SHORTEST_PIECE_SECONDS = 0.25
_LONGEST_PIECE_SECONDS = 5.0
_CONNECT_SECONDS = 10
_SECONDS_WITHOUT_WORKERS = 120  # Ample for Dask to replace a dead worker on a busy machine.
_POLL_SECONDS = 0.25  # How often the driver looks for a stop while it waits.
_LOCAL_CLUSTER = {
    # A kernel keeps its core busy for minutes, which is no sign of trouble.
    "distributed.scheduler.worker-ttl": None,
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.limit": "1h",
    "logging.distributed": "critical",
}


@contextlib.contextmanager
def connect(
    count: int | None, address: str | None, must_stop: Callable[[bool], bool]
) -> Iterator["Workers"]:
    """Start `count` workers on this machine, or join the scheduler at `address`."""
    try:
        import distributed
    except ImportError:
        raise InputError(
            'Workers need Dask: install it with pip install ".[dask]" in the clone of reserve-opt.'
        ) from None
    with contextlib.ExitStack() as stack:
        target = stack.enter_context(_local_cluster(count)) if count else address
        try:
            client = distributed.Client(target, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"scheduler = {address!r} cannot be reached ({error}). Give the address that "
                f"`dask scheduler` prints, such as tcp://{HOST}:8786."
            ) from None
        yield Workers(stack.enter_context(client), must_stop, is_ours=bool(count))


@contextlib.contextmanager
def _local_cluster(count: int) -> Iterator[Any]:
    import dask
    from distributed import LocalCluster

    if count > (cores := worker.usable_cores()):
        message = f"{count} workers would share {cores} cores, so {cores} are started."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    with contextlib.ExitStack() as stack:
        stack.enter_context(dask.config.set(_LOCAL_CLUSTER))
        with holding_ctrl_c():  # A Ctrl-C would break the workers' imports.
            cluster = LocalCluster(
                n_workers=min(count, cores),
                threads_per_worker=1,
                host=HOST,
                memory_limit=0,
                scheduler_kwargs={"dashboard": False},
                dashboard_address=f"{HOST}:0",
                preload=[worker.__name__],
                silence_logs=logging.CRITICAL,
            )
        yield stack.enter_context(cluster)


def pieces_of(count: int, seconds_each: float, workers: int, at_once: int) -> Iterator[slice]:
    """Cut a batch into pieces that shrink, so that workers of uneven speed finish together.

    A worker simulates `at_once` designs in the time of one.
    """
    least = at_once * math.ceil(_SHORTEST_PIECE_SECONDS / seconds_each)
    most = at_once * math.ceil(_LONGEST_PIECE_SECONDS / seconds_each)
    start = 0
    while start < count:
        size = min(max((count - start) // (2 * workers), least), most, math.ceil(count / workers))
        yield slice(start, min(start + size, count))
        start += size


class Workers:
    """The workers of a cluster, of which each is given one call at a time."""

    def __init__(self, client: Any, must_stop: Callable[[bool], bool], is_ours: bool) -> None:
        self._client = client
        self._must_stop = must_stop
        self._token = uuid.uuid4().hex
        self._context = worker.Context(reserve_opt.__version__, is_ours, self._token)
        self._sent: dict[Simulation, Any] = {}
        self._at_once: dict[tuple[Simulation, int], int] = {}
        self._is_ours = is_ours
        self._give_up_at: float | None = None  # It is set while there is no worker.

    def simulate(
        self, simulation: Simulation, X: Array, size: int
    ) -> Iterator[tuple[slice, Floats, str]]:
        """Yield the simulated pieces of `X` as they finish. This is a `Runner` for a `Memory`."""
        if len(X) * simulation.seconds < LEAST_SECONDS_TO_SPREAD:
            yield from run_here(simulation, X, size)
            return
        if simulation not in self._sent:
            # Dask can recompute a task's result if its worker dies, but not scattered data.
            self._sent[simulation] = self._submit(None, worker.receive, simulation)
        sent = self._sent[simulation]
        count = len(self._addresses())
        if (batch := (simulation, least_of_size(size))) not in self._at_once:
            call = (None, worker.capacity, sent, sample_of(X), size, count)
            ((_, self._at_once[batch]),) = self._results(iter([call]))
        pieces = pieces_of(len(X), simulation.seconds, count, self._at_once[batch])
        calls = ((piece, worker.simulate, sent, X[piece], size, count) for piece in pieces)
        for piece, (rows, backend, seconds) in self._results(calls):
            simulation.note_time(len(rows), seconds)
            yield piece, rows, backend

    def run_tasks(
        self, tasks: Iterable[tuple[Key, Path, Callable[[SearchControl], Any]]], folder_key: str
    ) -> Iterator[tuple[Key, Any]]:
        """Run whole searches, each with its checkpoint file. A stopped one may yield nothing."""
        results = self._results(
            (key, worker.run_task, task, path.resolve(), folder_key, self._token)
            for key, path, task in tasks
        )
        return ((key, outcome) for key, outcome in results if outcome is not None)

    def _addresses(self) -> list[str | None]:
        """Return the workers' addresses. While there are none, None stands for the first.

        A user's scheduler is waited for, since its workers may stand in a batch system's queue. Our
        own cluster gets no more workers once Dask has failed to replace them.
        """
        with self._translating_errors():
            addresses = list(self._client.nthreads())
            now = time.monotonic()
            if addresses:
                self._give_up_at = None
            elif self._give_up_at is None:
                self._give_up_at = now + _SECONDS_WITHOUT_WORKERS
            elif now > self._give_up_at:
                if self._is_ours:
                    raise ConnectionError("all its workers have died")
                self._give_up_at = math.inf
                message = "The scheduler has no workers. The study waits until one joins."
                warnings.warn(message, RuntimeWarning, stacklevel=1)
            return addresses or [None]

    def _submit(self, address: str | None, function: Callable[..., Any], *arguments: Any) -> Any:
        # Left to itself, Dask queues every piece at the worker that holds their simulation.
        where = {"workers": [address], "allow_other_workers": True} if address else {}
        context = replace(self._context, choices=current_choices().table)
        return self._client.submit(worker.serve, context, function, *arguments, pure=False, **where)

    def _results(self, calls: Iterator[tuple[Any, ...]]) -> Iterator[tuple[Any, Any]]:
        """Run calls, each a key, a function and its arguments, and yield results by their keys.

        After a stop no call is begun, and those under way are asked to end with what they have.
        """
        running: dict[Any, tuple[Any, str | None]] = {}
        stopping = False
        try:
            while True:
                busy = {address for _, address in running.values()}
                idle = [each for each in self._addresses() if each not in busy and not stopping]
                with self._translating_errors():
                    for address, (key, *call) in zip(idle, calls, strict=False):
                        running[self._submit(address, *call)] = key, address
                if not running:
                    break
                for future, result in self._finished(list(running)):
                    yield running.pop(future)[0], result
                if stopping := self._must_stop(True):
                    self._ask_to_stop()
        finally:
            with contextlib.suppress(Exception):
                for future in running:
                    future.cancel()
        if next(calls, None):
            raise Stopped

    def _finished(self, futures: list[Any]) -> Iterator[tuple[Any, Any]]:
        import distributed

        with self._translating_errors():
            with contextlib.suppress(TimeoutError), self._client.as_current():
                distributed.wait(futures, _POLL_SECONDS, "FIRST_COMPLETED")
            ready = {future: future.result() for future in futures if future.done()}
            chosen = self._client.get_metadata([self._token], {})
        current_choices().add(chosen)
        for future, (result, messages) in ready.items():
            for message in messages:
                warnings.warn(message, RuntimeWarning, stacklevel=2)
            yield future, result

    def _ask_to_stop(self) -> None:
        with self._translating_errors():
            if not self._client.run(worker.request_stop, self._token, self._must_stop(False)):
                raise Stopped  # No worker is left to wait for.

    @contextlib.contextmanager
    def _translating_errors(self) -> Iterator[None]:
        """Raise `Stopped` or `ClusterError` in place of Dask's errors for a lost cluster."""
        from concurrent.futures import CancelledError

        from distributed import KilledWorker

        try:
            yield
        except Exception as error:
            if self._must_stop(True):  # A batch system signals the workers too.
                raise Stopped from None
            is_lost = isinstance(error, KilledWorker | CancelledError | ConnectionError)
            if is_lost or self._client.status != "running":
                raise ClusterError(
                    f"The cluster failed: {str(error).splitlines()[0] if str(error) else error!r}. "
                    "The finished work is saved: go on with reserve-opt resume."
                ) from None
            raise
