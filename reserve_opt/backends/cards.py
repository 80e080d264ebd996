"""Which GPU this thread may use, or why it can use none. Only this module imports CuPy.

CUDA's current card belongs to a thread. Choosing a card claims it at once, so that waits until a
simulation needs it. A forked child of a process that has used CUDA cannot use it.
"""

import functools
import importlib
import os
import threading
from typing import Any, NamedTuple

from reserve_opt.errors import InputError

INSTALL = (
    'Install it with pip install ".[cuda13]" in the clone of reserve-opt. Take ".[cuda12]" if '
    "nvidia-smi shows CUDA 12, or for a card as old as a V100 or a GTX 1080."
)
INSTALL_CUDA_12 = 'uninstall cupy-cuda13x, and run pip install ".[cuda12]" in the clone.'

# CUDA's error codes.
_NOT_INITIALIZED = 3
_DRIVER_TOO_OLD = 35
_NO_DEVICE = 100

_SPAWN = 'Start processes with the method "spawn" of multiprocessing.'
_FORKED = f"This process was forked from one that had used CUDA, so it cannot use a GPU. {_SPAWN}"
_seat = threading.local()


class NoCudaError(InputError):
    """The CUDA back end cannot run here. The message says what is missing."""


class Card(NamedTuple):
    """The GPU that a thread would use or, without a `number`, the `fault` that prevents it.

    `is_expected` says that the machine seems to have a GPU, so that doing without is news.
    """

    number: int | None
    fault: str = ""
    is_expected: bool = True


class _Cuda(NamedTuple):
    cupy: Any
    cards: int
    process: int


def use_gpu(seat: int, seats: int = 1) -> None:
    """Let this thread, one of so many `seats`, take that GPU once it needs one. Numbers wrap."""
    _seat.number = seat
    _seat.among = seats


def users_of_card() -> int:
    """The most seats that share one of this machine's cards."""
    cuda = _find_cuda()
    return 1 if isinstance(cuda, Card) else -(-getattr(_seat, "among", 1) // cuda.cards)


def current_card() -> Card:
    """This claims no card."""
    cuda = _find_cuda()
    if isinstance(cuda, Card):
        return cuda
    if cuda.process != os.getpid():
        return Card(None, _FORKED)
    seat = getattr(_seat, "number", None)
    return Card(cuda.cupy.cuda.Device().id if seat is None else seat % cuda.cards)


def claim(card: Card) -> Any:
    """Make the card this thread's current one, and return CuPy."""
    cuda = _find_cuda()
    if card.number is None or isinstance(cuda, Card):
        raise NoCudaError(card.fault)
    try:
        cuda.cupy.cuda.Device(card.number).use()
    except cuda.cupy.cuda.runtime.CUDARuntimeError as error:
        raise NoCudaError(
            f"GPU {card.number} cannot be used ({error}), perhaps since another process holds it. "
            "Check nvidia-smi, and choose a free one with CUDA_VISIBLE_DEVICES."
        ) from None
    return cuda.cupy


@functools.cache
def _find_cuda() -> _Cuda | Card:
    try:
        cupy = importlib.import_module("cupy")
    except Exception as error:  # A broken CuPy must not stop those who can do without it.
        missing = isinstance(error, ModuleNotFoundError) and error.name == "cupy"
        trouble = "is not installed" if missing else f"cannot be imported ({error})"
        return Card(None, f"CuPy {trouble}. {INSTALL}", is_expected=not missing)
    runtime = cupy.cuda.runtime
    try:
        if cards := runtime.getDeviceCount():
            return _Cuda(cupy, cards, os.getpid())
    except runtime.CUDARuntimeError as error:
        return _explained(error.status, str(error), runtime.driverGetVersion())
    return _explained(_NO_DEVICE, "", runtime.driverGetVersion())


def _explained(status: int, cause: str, driver: int) -> Card:
    if not driver:  # Without any driver, CUDA's own message blames an old one.
        fault = "CuPy is installed, but NVIDIA's driver is not. Install the driver."
        return Card(None, fault, is_expected=False)
    if status == _NO_DEVICE:
        fault = (
            "CuPy and NVIDIA's driver are installed, but they see no GPU. "
            "Check nvidia-smi and CUDA_VISIBLE_DEVICES."
        )
        return Card(None, fault, is_expected=False)
    if status == _NOT_INITIALIZED:
        return Card(None, f"CUDA cannot start ({cause}), as happens in a forked process. {_SPAWN}")
    named = f"NVIDIA's driver, for CUDA {driver // 1000}.{driver % 1000 // 10},"
    if status == _DRIVER_TOO_OLD:
        other = f" Or {INSTALL_CUDA_12}" if driver // 1000 == 12 else ""
        return Card(None, f"{named} is too old for this CuPy. Update the driver.{other}")
    return Card(None, f"{named} does not work with this CuPy ({cause}). Check nvidia-smi.")
