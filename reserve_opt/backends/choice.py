"""`Simulator`: the three back ends of one population model, and the choice between them.

A back end is one implementation of the model: `reference` is plain and in double precision, `cpu`
is tuned, and `cuda` runs on a GPU. "auto" takes the faster of the last two for each batch of
designs, as `auto.py` explains. A GPU is used only once its results have agreed with those of `cpu`.
"""

import functools
import math
import pkgutil
import warnings
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from contextvars import ContextVar
from dataclasses import dataclass
from types import ModuleType
from typing import Any, Literal, get_args

import numba

from reserve_opt.arrays import Array, Floats
from reserve_opt.backends.auto import (
    Forecast,
    Workload,
    batch_name,
    current_choices,
    is_cuda_faster,
    least_of_size,
    note_backend,
    recorded_name,
    set_within,
)
from reserve_opt.backends.gpu import (
    Card,
    Kernel,
    NoCudaError,
    current_card,
    current_device,
    users_of_card,
)
from reserve_opt.errors import InputError
from reserve_opt.validation import choose

BackendName = Literal["auto", "cuda", "cpu", "reference"]

_DESIGNS_IN_QUICK_CHECK = 4  # Few, since each process that uses a GPU pays for the check.


@dataclass(eq=False)
class Backend:
    """One way to run a simulator. `run` takes checked designs, and gives one record for each."""

    name: str
    run: Callable[..., Any]


# A simulator, and what "auto" stands for while one piece of a larger batch is simulated.
_pinned: ContextVar[tuple["Simulator", Backend] | None] = ContextVar("pinned", default=None)


@dataclass(frozen=True, eq=False)
class Agreement:
    """How one back end of a simulator is compared with another.

    `trial` runs a fixed batch of so many designs on a back end. `difference` gives the relative
    difference of two back ends in `quantity` over such a batch, which may be up to `tolerance`.
    `timed_designs` has, for each back end, the size of the batch that `reserve-opt check` times.
    """

    quantity: str
    tolerance: float
    trial: Callable[[Backend, int], Floats]
    difference: Callable[[Backend, Backend, int], float]
    timed_designs: Mapping[str, int]


class Simulator:
    """A model's back ends. Each simulator checks the GPU alone, so a bad kernel stops no other.

    The `module` must keep it under the name `SIMULATOR`, since it is pickled as that reference.
    `backends` are the modules reference, cpu and cuda. Each has a `run`, and cuda a `KERNEL`.
    `workload` takes the arguments of a back end's `run`, and describes that batch for timing.
    """

    def __init__(
        self,
        name: str,
        module: str,
        backends: tuple[ModuleType, ModuleType, ModuleType],
        agreement: Agreement,
        workload: Callable[..., Workload],
    ) -> None:
        reference, cpu, cuda = backends
        self.name = name
        self.reference = Backend("reference", reference.run)
        self.cpu = Backend("cpu", cpu.run)
        self.cuda = Backend("cuda", cuda.run)
        self.kernel: Kernel = cuda.KERNEL
        self.agreement = agreement
        self.workload = workload
        self._module = module

    def backend(self, name: str) -> Backend:
        """Return the back end of that name. "auto" may be one that chooses for each batch."""
        if choose("backend", name, get_args(BackendName)) == "auto":
            if (pinned := _pinned.get()) and pinned[0] is self:
                return pinned[1]
            has_choice = _has_working_card(self, current_card()) or current_choices().has_cuda
            return _AutoBackend(self) if has_choice else self.cpu
        if name == "cuda" and (fault := self.cuda_fault()):
            raise NoCudaError(
                f'backend = "cuda" cannot be used. {fault} Or choose "auto" or "cpu".'
            )
        return {"cuda": self.cuda, "cpu": self.cpu, "reference": self.reference}[name]

    def has_choice(self, name: str) -> bool:
        """Whether the back end of that name depends on the batch."""
        return isinstance(self.backend(name), _AutoBackend)

    def workload_of(self, simulate: Callable[[Array], object], X: Array) -> Workload | None:
        """Return the first batch that `simulate(X)` hands to "auto", without running it."""

        def stop(*arguments: Any) -> None:
            raise _Intercepted(arguments)

        try:
            with self.pinned(Backend(self.cpu.name, stop)):
                simulate(X)
        except _Intercepted as intercepted:
            return self.workload(*intercepted.args[0])
        return None

    def choice_for(self, kind: str, size: int, time_both: Callable[[], str]) -> str:
        """Return the study's back end for such batches. `time_both` decides for the first."""
        choices = current_choices()
        batch = recorded_name(self.name, kind, size)
        if _has_working_card(self, current_card()):
            return choices.backend_for(batch, time_both)
        choices.warn_if_card_is_missed(batch)
        return self.cpu.name

    def faster_for(self, workload: Workload, scale: float) -> str:
        """Return the faster back end for `scale` times the designs of the workload."""
        count = math.ceil(scale * workload.designs - 1e-9)
        threads = numba.get_num_threads()
        users = users_of_card()
        known = _timed_batches(current_card(), threads, users)
        if (batch := batch_name(self.name, workload.kind, count)) not in known:
            saturating = current_device().processors * workload.per_processor
            cpu = Forecast(self.cpu.run, workload, count, threads * workload.per_thread)
            cuda = Forecast(self.cuda.run, workload, count, saturating, users)
            try:
                known[batch] = "cuda" if is_cuda_faster(cpu, cuda, workload.periods) else "cpu"
            except (InputError, MemoryError):  # The card is too small, or `cpu` will say why.
                return self.cpu.name
        return known[batch]

    def pinned(self, backend: Backend) -> AbstractContextManager[None]:
        """Inside the block, "auto" is this back end."""
        return set_within(_pinned, (self, backend))

    def cuda_fault(self) -> str | None:
        """Return why CUDA cannot be used, or None if it passes a quick check against `cpu`."""
        return _cuda_fault(self, current_card())

    def __reduce__(self) -> tuple[Any, ...]:
        return pkgutil.resolve_name, (f"{self._module}:SIMULATOR",)


class _Intercepted(BaseException):
    """Carries a back end's arguments out to `workload_of`, past any `except Exception`."""


class _AutoBackend(Backend):
    """Gives each call to `cpu` or to `cuda`. Its `name` lists those that have run."""

    def __init__(self, simulator: Simulator) -> None:
        super().__init__(simulator.cpu.name, self._run)
        self._simulator = simulator
        self._used: set[str] = set()

    def _run(self, *arguments: Any) -> Any:
        simulator = self._simulator
        workload = simulator.workload(*arguments)
        if not (count := workload.designs):
            return simulator.cpu.run(*arguments)
        time_both = functools.partial(simulator.faster_for, workload, least_of_size(count) / count)
        name = simulator.choice_for(workload.kind, count, time_both)
        note_backend(name)
        self._used.add(name)
        self.name = "+".join(sorted(self._used))
        return simulator.backend(name).run(*arguments)


def backend_in_use(simulator: Simulator | None, name: str) -> str:
    """Return the name of the back end that `name` selects. Without a simulator, "auto" is "cpu"."""
    if simulator:
        return simulator.backend(name).name
    return "cpu" if name == "auto" else name


def designs_at_once(backend: str) -> int:
    """Return how many designs this back end simulates in the time of one."""
    return current_device().processors if backend == "cuda" else numba.get_num_threads()


@functools.cache
def _cuda_fault(simulator: Simulator, card: Card) -> str | None:
    """Check the current GPU against `cpu`. `card` is only the key of the cache."""
    agreement = simulator.agreement
    try:
        current_device().compile(simulator.kernel)
        difference = agreement.difference(simulator.cuda, simulator.cpu, _DESIGNS_IN_QUICK_CHECK)
    except NoCudaError as error:
        return str(error)
    except Exception as error:  # Whatever CuPy raises, `auto` must still be able to take `cpu`.
        return f"The GPU failed a trial run: {error!r}."
    if difference <= agreement.tolerance:
        return None
    return f"The GPU disagrees with the cpu back end, by {difference:.2%} in {agreement.quantity}."


@functools.cache
def _has_working_card(simulator: Simulator, card: Card) -> bool:
    fault = _cuda_fault(simulator, card)
    if fault and card.is_expected:
        warnings.warn(f"{fault} The cpu back end runs instead.", RuntimeWarning, stacklevel=2)
    return not fault


@functools.cache
def _timed_batches(card: Card, threads: int, users: int) -> dict[str, str]:
    """Return this process's cache of the faster back end by `batch_name`, on this hardware."""
    return {}
