"""What runs on a Dask worker: a piece of a batch of simulations, or a whole search.

The driver calls every function here through `serve`, which gives the worker its share of the
machine's cores and GPUs. A worker writes nothing but checkpoints, and never logs to MLflow.
"""

import functools
import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numba
import numpy as np

import reserve_opt
from reserve_opt.arrays import Array, Floats
from reserve_opt.backends.auto import Choices, recording
from reserve_opt.backends.gpu import use_gpu
from reserve_opt.errors import AccuracyWarning, InputError
from reserve_opt.problems.memory import Simulation
from reserve_opt.results.manifest import read_manifest
from reserve_opt.studies.search.control import SearchControl, Stopped

_SECONDS_BETWEEN_WORKER_COUNTS = 30
_ONE_TASK = threading.Lock()  # A task uses all of the worker's threads.
_STOPS: dict[str, bool] = {}  # By a study's token: whether even a replaying search must stop.


@dataclass(frozen=True)
class Context:
    """What the driver sends with every call.

    Only workers that the driver started `may_fill_machine`: a user's keep to their own threads.
    `token` names the study, since others may share the workers. `choices` has the back end for each
    kind of batch, as far as the driver knows.
    """

    version: str
    may_fill_machine: bool
    token: str = ""
    choices: Mapping[str, str] = field(default_factory=dict)


class _SharedChoices(Choices):
    """The first worker to meet a kind of batch chooses for all, and tells the scheduler."""

    def __init__(self, context: Context) -> None:
        super().__init__(context.choices)
        self._token = context.token

    def backend_for(self, batch: str, choose: Callable[[], str]) -> str:
        if batch in self.table:
            return self.table[batch]
        from distributed import Lock, get_client

        client = get_client()
        with Lock(self._token):
            self.add(client.get_metadata([self._token], {}))
            backend = super().backend_for(batch, choose)
            client.set_metadata([self._token, batch], backend)
        return backend


def serve(context: Context, function: Callable[..., Any], *arguments: Any) -> tuple[Any, list[str]]:
    """Call the function on this worker's share of its machine. Its warnings go back with it."""
    from distributed import get_worker

    if context.version != reserve_opt.__version__:
        raise InputError(
            f"A worker has reserve-opt {reserve_opt.__version__} and the driver has "
            f"{context.version}: install the same version on both."
        )
    this = get_worker()
    with _ONE_TASK, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore", AccuracyWarning)  # These are part of the result.
        neighbours = _neighbours(this, int(time.monotonic() / _SECONDS_BETWEEN_WORKER_COUNTS))
        given = None if context.may_fill_machine else this.state.nthreads
        numba.set_num_threads(thread_share(len(neighbours), given))
        use_gpu(neighbours.index(str(this.name)), len(neighbours))
        with recording(_SharedChoices(context)):
            return function(*arguments), [str(warning.message) for warning in caught]


def receive(simulation: Simulation) -> Simulation:
    return simulation


def capacity(received: tuple[Simulation, list[str]], X: Array, size: int, workers: int) -> int:
    """Return how many designs it simulates at once, of a batch shared by so many workers."""
    simulation, _ = received
    return simulation.designs_at_once(simulation.backend_for(np.array(X), size, workers))


def simulate(
    received: tuple[Simulation, list[str]], X: Array, size: int, workers: int
) -> tuple[Floats, str, float]:
    """Simulate a piece of a batch of `size`. Return its rows, the back end and the seconds."""
    simulation, _ = received
    X = np.array(X)
    backend = simulation.backend_for(X, size, workers)
    started = time.perf_counter()
    rows = simulation.run_piece(X, size, backend)
    return rows, backend, time.perf_counter() - started


def request_stop(token: str, even_if_replaying: bool) -> None:
    _STOPS[token] = even_if_replaying


def run_task(
    task: Callable[[SearchControl], Any], checkpoint: Path, folder_key: str, token: str
) -> Any:
    """Run a whole search, with a checkpoint if this worker can see the study's folder."""
    from distributed import get_worker

    try:
        is_shared = read_manifest(checkpoint.parent.parent).key == folder_key
    except InputError:
        is_shared = False
    own = get_worker().state.tasks[get_worker().get_current_task()]

    def must_stop(is_new_work: bool) -> bool:
        return own.state == "cancelled" or (token in _STOPS and (is_new_work or _STOPS[token]))

    try:
        return task(SearchControl(checkpoint if is_shared else None, must_stop))
    except Stopped:
        return None


def usable_cores() -> int:
    from dask.system import CPU_COUNT  # It knows of affinity and of containers' quotas.

    return int(CPU_COUNT)


def thread_share(neighbours: int, given: int | None) -> int:
    """Return the threads for one of so many workers on this machine, so that all fit its cores."""
    cores = usable_cores()
    # A batch system confines each worker that it starts to cores of its own.
    share = min(given, cores, (os.cpu_count() or 1) // neighbours) if given else cores // neighbours
    return int(max(min(share, numba.config.NUMBA_NUM_THREADS), 1))


def dask_setup(_: Any) -> None:
    """Dask calls this in each local worker. Ctrl-C is for the driver, which then ends them."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


@functools.lru_cache(1)
def _neighbours(this: Any, period: int) -> list[str]:
    """Return the names of the workers on this machine. `period` serves to expire the cache."""
    from distributed.utils import sync

    workers = sync(this.loop, this.scheduler.identity, n_workers=-1)["workers"].values()
    return sorted({str(this.name), *(str(w["name"]) for w in workers if w["host"] == this.ip)})
