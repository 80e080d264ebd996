"""Finds a GPU, and compiles and launches kernels on it. Only this module imports CuPy.

The `cuda.py` of each simulator works through the `Device` that `current_device` returns. CUDA's
current card belongs to a thread, and using a card creates a context on it at once, so that is put
off until a simulation needs it. A forked child of a process that has used CUDA cannot use it.

A card that drives a display has a watchdog, which kills long launches. So work is counted in
cell-steps (one cell through one time step), and cut into launches of bounded work. A *block* is a
CUDA thread block, and a *processor* is one of the card's streaming multiprocessors.
"""

import functools
import importlib
import os
import tempfile
import threading
from collections.abc import Iterator
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from reserve_opt.arrays import Array
from reserve_opt.errors import InputError

COMPILE_OPTIONS = ("--std=c++17",)

_OLDEST_CARD_OF_CUDA_13 = 75  # Its compute capability, times ten.
_MEMORY_SHARE = 0.5  # Of the free memory. The rest is left to the display and other processes.
_MOST_BLOCKS = 1 << 20  # In one launch: enough to fill any card, and far below CUDA's limit.
# Meant as a fraction of a second on a slow GPU. Display watchdogs allow about two.
_CELL_STEPS_PER_PROCESSOR = 50_000_000
# Without a watchdog, a launch only has to end soon enough for Ctrl-C.
_LONGER_WITHOUT_WATCHDOG = 10

_INSTALL = (
    'Install it with pip install ".[cuda13]" in the clone of reserve-opt. Take ".[cuda12]" if '
    "nvidia-smi shows CUDA 12, or for a card as old as a V100 or a GTX 1080."
)
_INSTALL_CUDA_12 = 'uninstall cupy-cuda13x, and run pip install ".[cuda12]" in the clone.'

# CUDA's error codes.
_NOT_INITIALIZED = 3
_DRIVER_TOO_OLD = 35
_NO_DEVICE = 100

_SPAWN = 'Start processes with the method "spawn" of multiprocessing.'
_FORKED = f"This process was forked from one that had used CUDA, so it cannot use a GPU. {_SPAWN}"
_worker = threading.local()


class NoCudaError(InputError):
    """The CUDA back end cannot run here. The message says what is missing."""


class Card(NamedTuple):
    """The `number` of the GPU that a thread would use, or None and the `fault` that prevents it.

    `is_expected` says that the machine seems to have a GPU, so that the fault deserves a warning.
    """

    number: int | None
    fault: str = ""
    is_expected: bool = True


class _Cuda(NamedTuple):
    cupy: Any
    cards: int
    process: int


def use_gpu(worker: int, workers: int = 1) -> None:
    """Give this thread the card `worker` modulo the number of cards, once it needs one.

    `workers` is the number of workers that share this machine's cards.
    """
    _worker.number = worker
    _worker.count = workers


def users_of_card() -> int:
    """Return the most workers that share one of this machine's cards."""
    cuda = _find_cuda()
    return 1 if isinstance(cuda, Card) else -(-getattr(_worker, "count", 1) // cuda.cards)


def current_card() -> Card:
    """Find this thread's card, without creating a CUDA context on it."""
    cuda = _find_cuda()
    if isinstance(cuda, Card):
        return cuda
    if cuda.process != os.getpid():
        return Card(None, _FORKED)
    worker = getattr(_worker, "number", None)
    return Card(cuda.cupy.cuda.Device().id if worker is None else worker % cuda.cards)


@functools.cache
def _find_cuda() -> _Cuda | Card:
    """Import CuPy and count the cards, or return a `Card` that says why that failed."""
    try:
        cupy = importlib.import_module("cupy")
    except Exception as error:  # A broken CuPy must not stop those who can do without it.
        missing = isinstance(error, ModuleNotFoundError) and error.name == "cupy"
        trouble = "is not installed" if missing else f"cannot be imported ({error})"
        return Card(None, f"CuPy {trouble}. {_INSTALL}", is_expected=not missing)
    runtime = cupy.cuda.runtime
    try:
        if cards := runtime.getDeviceCount():
            return _Cuda(cupy, cards, os.getpid())
    except runtime.CUDARuntimeError as error:
        return _failure_to_start(error.status, str(error), runtime.driverGetVersion())
    return _failure_to_start(_NO_DEVICE, "", runtime.driverGetVersion())


def _failure_to_start(status: int, cause: str, driver: int) -> Card:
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
        other = f" Or {_INSTALL_CUDA_12}" if driver // 1000 == 12 else ""
        return Card(None, f"{named} is too old for this CuPy. Update the driver.{other}")
    return Card(None, f"{named} does not work with this CuPy ({cause}). Check nvidia-smi.")


class Kernel(NamedTuple):
    """The function of this `name` in the file kernel.cu of a `package`."""

    package: str
    name: str


def kernel_source(kernel: Kernel) -> str:
    return resources.files(kernel.package).joinpath("kernel.cu").read_text(encoding="utf-8")


class Device:
    """One GPU, with its number of multiprocessors and the shared memory that a block may take."""

    def __init__(self, cupy: Any) -> None:
        self._cupy = cupy
        self._device = cupy.cuda.Device()
        name = cupy.cuda.runtime.getDeviceProperties(self._device.id)["name"]
        self.name: str = name.decode(errors="replace")
        self.processors: int = self._device.attributes["MultiProcessorCount"]
        self.shared_bytes: int = self._device.attributes["MaxSharedMemoryPerBlockOptin"]
        self.has_watchdog = bool(self._device.attributes.get("KernelExecTimeout", True))
        self._compiled: dict[Kernel, Any] = {}

    def upload(self, array: Array, dtype: DTypeLike) -> Any:
        """Copy an array to the GPU, contiguous and of this type: a kernel checks neither."""
        return self._cupy.asarray(np.ascontiguousarray(array, dtype=dtype))

    def zeros(self, shape: tuple[int, ...], dtype: DTypeLike) -> Any:
        return self._cupy.zeros(shape, dtype)

    def launch(
        self, kernel: Kernel, blocks: int, threads: int, shared: int, *arguments: Any
    ) -> None:
        """Run a kernel with `shared` bytes a block. Waiting for it lets Ctrl-C be heard."""
        self.compile(kernel)((blocks,), (threads,), arguments, shared_mem=shared)
        self._device.synchronize()

    def parts(self, designs: int, bytes_each: int, least_work: int) -> Iterator[slice]:
        """Split a batch so that each part fits the free memory and the watchdog's limit.

        A design needs `bytes_each` of memory, and at least `least_work` cell-steps in one launch.
        """
        free = self._device.mem_info[0] + self._cupy.get_default_memory_pool().free_bytes()
        fitting = int(_MEMORY_SHARE * free) // bytes_each
        if designs and not fitting:
            raise InputError(
                f"One design needs {bytes_each / 1e6:.3g} MB on the GPU, and half of its free "
                f"memory is {_MEMORY_SHARE * free / 1e6:.3g} MB. Use fewer cells, or the cpu."
            )
        within_watchdog = self.processors * max(self.work_per_launch() // least_work, 1)
        size = max(min(fitting, within_watchdog, _MOST_BLOCKS), 1)
        return (slice(start, start + size) for start in range(0, designs, size))

    def work_per_launch(self, blocks: int = 1) -> int:
        """Return the cell-steps that each of so many blocks may take before it must return."""
        work = _CELL_STEPS_PER_PROCESSOR * (1 if self.has_watchdog else _LONGER_WITHOUT_WATCHDOG)
        return max(work // -(-blocks // self.processors), 1)

    def compile(self, kernel: Kernel) -> Any:
        """Return the kernel as CuPy's function. It is compiled on first use."""
        if kernel in self._compiled:
            return self._compiled[kernel]
        _avoid_unwritable_cache()
        try:
            source = kernel_source(kernel)
            function = self._cupy.RawKernel(source, kernel.name, options=COMPILE_OPTIONS)
            function.compile()
            function.max_dynamic_shared_size_bytes = self.shared_bytes
        except Exception as error:  # CuPy raises many kinds, with no common base.
            raise NoCudaError(
                f"CuPy could not compile the {kernel.name} kernel for {self.name}: {error}. "
                + self._remedy_for_compiling()
            ) from error
        self._compiled[kernel] = function
        return function

    def _remedy_for_compiling(self) -> str:
        capability = int(self._device.compute_capability)
        if capability >= _OLDEST_CARD_OF_CUDA_13:
            return f"It needs NVIDIA's runtime compiler. {_INSTALL}"
        return (
            f"This card has compute capability {capability / 10}. Cards below 7.5 need the CUDA 12 "
            f"build, whatever nvidia-smi shows: {_INSTALL_CUDA_12}"
        )


def current_device() -> Device:
    """Return this thread's GPU, and create a CUDA context on it if there is none yet."""
    card = current_card()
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
    return _device(cuda.cupy, card)


@functools.cache
def _device(cupy: Any, card: Card) -> Device:
    return Device(cupy)


def _avoid_unwritable_cache() -> None:
    """Keep kernels in memory if CuPy's cache cannot be written, which would make it fail."""
    try:
        folder = Path(os.environ.get("CUPY_CACHE_DIR") or Path.home() / ".cupy" / "kernel_cache")
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):
        os.environ.setdefault("CUPY_CACHE_IN_MEMORY", "1")
