"""A simulator's three back ends, and the choice between them."""

import functools
import pkgutil
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numba

from reserve_opt.arrays import Floats
from reserve_opt.backends.cards import Card, NoCudaError, current_card
from reserve_opt.backends.gpu import Kernel, current_device
from reserve_opt.validation import choose

BackendName = Literal["auto", "cuda", "cpu", "reference"]

_NAMES = get_args(BackendName)
_DESIGNS_IN_QUICK_CHECK = 4


@dataclass(frozen=True)
class Backend:
    """One way to run a simulator. `run` takes checked designs, and gives one record for each."""

    name: str
    run: Callable[..., Any]


@dataclass(frozen=True, eq=False)
class Agreement:
    """How one back end of a simulator is compared with another.

    `trial` runs a fixed batch of so many designs on a back end. `difference` gives the share by
    which two back ends differ in `quantity`, over a trial of that size. `timed_designs` is, for
    each back end, the size of a trial that is long enough to be timed.
    """

    quantity: str
    tolerance: float
    trial: Callable[[Backend, int], Floats]
    difference: Callable[[Backend, Backend, int], float]
    timed_designs: Mapping[str, int]


@dataclass(frozen=True, eq=False)
class Simulator:
    """Each simulator is checked alone, so a kernel that fails on a GPU disables no other.

    `home` is where the simulator is defined, as "module:name". A copy refers to it there.
    """

    name: str
    home: str
    reference: Backend
    cpu: Backend
    cuda: Backend
    kernel: Kernel
    agreement: Agreement

    def backend(self, name: str) -> Backend:
        """The back end of that name. "auto" is CUDA if that works here, and otherwise `cpu`."""
        if choose("backend", name, _NAMES) == "auto":
            return _automatic_backend(self, current_card())
        if name == "cuda" and (fault := self.cuda_fault()):
            raise NoCudaError(
                f'backend = "cuda" cannot be used. {fault} Or choose "auto" or "cpu".'
            )
        return {"cuda": self.cuda, "cpu": self.cpu, "reference": self.reference}[name]

    def cuda_fault(self) -> str | None:
        """Why CUDA cannot be used, or None once the GPU has passed a quick check against `cpu`."""
        return _cuda_fault(self, current_card())

    def __reduce__(self) -> tuple[Any, ...]:
        return pkgutil.resolve_name, (self.home,)


def backend_in_use(simulator: Simulator | None, name: str) -> str:
    """What a back end's name comes to on this machine. Code without a simulator has no GPU."""
    if simulator:
        return simulator.backend(name).name
    return "cpu" if name == "auto" else name


def designs_at_once(backend: str) -> int:
    """How many designs this back end simulates in the time of one."""
    return current_device().processors if backend == "cuda" else numba.get_num_threads()


@functools.cache
def _cuda_fault(simulator: Simulator, card: Card) -> str | None:
    """`card` is the current one, and is here so that each card gets its own check."""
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
def _automatic_backend(simulator: Simulator, card: Card) -> Backend:
    fault = _cuda_fault(simulator, card)
    if not fault:
        return simulator.cuda
    if card.is_expected:
        warnings.warn(f"{fault} The cpu back end runs instead.", RuntimeWarning, stacklevel=2)
    return simulator.cpu
