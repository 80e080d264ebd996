"""Memoizes a problem's simulations, so that no design is simulated twice.

`Memory.look_up` returns the known rows of a batch, and has the rest simulated by a *runner*: in
this process, or on a cluster. A runner works in short pieces, between which a study can save a
checkpoint or stop. The memory itself is saved in checkpoints.
"""

import hashlib
import itertools
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np

from reserve_opt.arrays import Array, Floats, State
from reserve_opt.backends.auto import least_of_size, sample_of, scoring_piece_of
from reserve_opt.backends.choice import Simulator, backend_in_use, designs_at_once

_CAPACITY = 400_000  # About 100 MB for each kind. A full memory forgets its older half.
_LONGEST_KEY = 64  # In bytes. A longer design is stored under its hash, to bound the memory.
_PIECE_SECONDS = 0.5  # A study that is told to stop waits for about this long.
_LEAST_SECONDS = 1e-7  # A measured time is a divisor, and so must not be 0.

# It is called with how many of a batch's new designs are done, and their number.
BatchProgress: TypeAlias = Callable[[int, int], None] | None


@dataclass(eq=False)
class Simulation:
    """One kind of simulation, which can be pickled and sent to a worker.

    `name` is its key in the memory, and `run` gives `width` numbers for each design. `seconds` is a
    rough time for one design on one core, and only decides how batches are split. A user's `score`
    `is_timed`: its `seconds` are a first guess, which every run corrects. A simulation that
    `is_a_check` runs on a fixed back end, which is not reported as the study's.
    """

    name: str
    run: Callable[[Array], Floats]
    width: int
    seconds: float
    backend: str
    simulator: Simulator | None = None
    is_timed: bool = False
    is_a_check: bool = False
    _kind: str = field(default="", init=False)  # That of its `Workload`, once it is known.

    @property
    def has_choice(self) -> bool:
        """Whether the back end is "auto" on a machine where it depends on the batch."""
        return bool(self.simulator and self.simulator.has_choice(self.backend))

    def backend_for(self, X: Array, size: int, workers: int = 1) -> str:
        """Choose one back end for all pieces of a batch of `size` designs like `X`.

        `workers` is the number of processes that share the batch.
        """
        simulator = self.simulator
        if not (simulator and self.has_choice):
            return backend_in_use(simulator, self.backend)

        def time_both() -> str:
            sample = sample_of(X)
            workload = simulator.workload_of(self.run, sample)
            scale = least_of_size(size) / workers / len(sample)
            return simulator.faster_for(workload, scale) if workload else "cpu"

        if not self._kind and (first := simulator.workload_of(self.run, X[:1])):
            self._kind = first.kind
        return simulator.choice_for(self._kind, size, time_both) if self._kind else "cpu"

    def run_piece(self, X: Array, size: int, backend: str) -> Floats:
        """Simulate a piece of a batch of `size` designs, on the back end chosen for that batch."""
        if self.is_timed:
            with scoring_piece_of(size):
                return self.run(X)
        if self.simulator and self.backend == "auto":
            with self.simulator.pinned(self.simulator.backend(backend)):
                return self.run(X)
        return self.run(X)

    def designs_at_once(self, backend: str) -> int:
        """How many designs that back end simulates here in the time of one."""
        return 1 if self.is_timed else designs_at_once(backend)

    def note_time(self, designs: int, seconds: float) -> None:
        if self.is_timed:
            self.seconds = max(seconds / designs, _LEAST_SECONDS)


# A runner simulates designs, and yields each piece's slice, rows and back end, in any order. Its
# last argument is the size of the whole batch, which is larger if the batch is being resumed.
Runner: TypeAlias = Callable[[Simulation, Array, int], Iterator[tuple[slice, Floats, str]]]


def run_here(simulation: Simulation, X: Array, size: int) -> Iterator[tuple[slice, Floats, str]]:
    """The `Runner` of this process. Its pieces are short, so that a study can stop between two."""
    backend = simulation.backend_for(X, size)
    at_once = simulation.designs_at_once(backend) if len(X) > 1 else 1
    start = 0
    while start < len(X):
        length = at_once * max(int(_PIECE_SECONDS / simulation.seconds), 1)
        piece = slice(start, start + length)
        started = time.perf_counter()
        rows = simulation.run_piece(X[piece], size, backend)
        simulation.note_time(len(rows), time.perf_counter() - started)
        yield piece, rows, backend
        start += length


class Memory:
    """The results of a problem's simulations, by the simulation's name and the design.

    A study sets `runner` to simulate elsewhere, and `after_piece` to save its work or to stop.
    `simulations` counts the designs that were simulated, and `backends` names what ran them.
    """

    def __init__(self) -> None:
        self.simulations = 0
        self.backends: set[str] = set()
        self.runner: Runner = run_here
        self.after_piece: Callable[[], None] | None = None
        self._known: dict[str, dict[bytes, bytes]] = {}
        # The size of a batch decides its back end, so one that was stopped halfway keeps its size.
        self._unfinished: dict[str, int] = {}
        self._resumed: dict[str, int] = {}

    def look_up(self, simulation: Simulation, X: Array, told: BatchProgress = None) -> Floats:
        """Return a row for each design, and simulate those that are not yet known."""
        known = self._room_for(simulation.name)
        keys = list(map(_key, np.ascontiguousarray(X)))
        if new := {key: index for index, key in enumerate(keys) if key not in known}:
            waiting = list(new)
            done = 0
            designs = X if len(new) == len(X) else X[list(new.values())]
            size = self._resumed.pop(simulation.name, len(new))
            self._unfinished[simulation.name] = size
            for piece, rows, backend in self.runner(simulation, designs, size):
                packed = map(np.ndarray.tobytes, np.asarray(rows, dtype=float))
                known.update(zip(waiting[piece], packed, strict=True))
                if not simulation.is_a_check:
                    self.backends.add(backend)
                self.simulations += len(rows)
                done += len(rows)
                if done == len(new):
                    self._unfinished.pop(simulation.name, None)
                if told:
                    told(done, len(new))
                self.pause()
        return _table([known[key] for key in keys], float, simulation.width)

    def note(self, simulation: Simulation, x: Array, row: Floats) -> None:
        """Remember a simulation that was made by other means, unless the design is known."""
        known = self._room_for(simulation.name)
        known.setdefault(_key(np.ascontiguousarray(x)), row.astype(float).tobytes())
        if not simulation.has_choice:  # Otherwise "auto" itself reports what it ran.
            self.backends.add(backend_in_use(simulation.simulator, simulation.backend))

    def pause(self) -> None:
        """Let a study save a checkpoint or stop. Call it between two pieces of long work."""
        if self.after_piece:
            self.after_piece()

    def remembered(self, simulation: Simulation) -> Floats:
        return _table(list(self._known.get(simulation.name, {}).values()), float, simulation.width)

    def state(self) -> State:
        tables = {
            name: {"keys": _table(list(known), np.uint8), "rows": _table([*known.values()], float)}
            for name, known in self._known.items()
            if known
        }
        unfinished = self._resumed | self._unfinished
        return {"tables": tables, "backends": sorted(self.backends), "unfinished": unfinished}

    def restore(self, state: State) -> None:
        self.backends.update(state["backends"])
        self._resumed = {name: int(size) for name, size in state.get("unfinished", {}).items()}
        for name, table in state["tables"].items():
            keys, rows = (map(np.ndarray.tobytes, table[part]) for part in ("keys", "rows"))
            self._known.setdefault(name, {}).update(zip(keys, rows, strict=True))

    def _room_for(self, name: str) -> dict[bytes, bytes]:
        """Return the table of a simulation, after dropping its older half if it is full."""
        if len(known := self._known.setdefault(name, {})) > _CAPACITY:
            self._known[name] = dict(itertools.islice(known.items(), _CAPACITY // 2, None))
        return self._known[name]

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy starts empty: pymoo's `save_history` copies the problem in every generation.
        return Memory, ()


def _key(row: Array) -> bytes:
    return row.tobytes() if row.nbytes <= _LONGEST_KEY else hashlib.sha256(row.data).digest()


def _table(rows: list[bytes], kind: type, width: int = -1) -> Array:
    return np.frombuffer(b"".join(rows), kind).reshape(len(rows), width)
